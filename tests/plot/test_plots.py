import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import torchst as st
from tests import examples
from tests.examples import PARAMS, ROLES, table


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_the_map_puts_each_value_at_its_place():
    fit = examples.model().condition(st.Data(table(), **ROLES), PARAMS)
    mean_axes, sd_axes = st.plot.effect_map(fit, time=2, resolution=5)
    corners = mean_axes.collections[0].get_coordinates()
    x, y = (corners[1, 3] + corners[2, 4]) / 2
    expected = fit.predict_effect(pd.DataFrame({"x": [x], "y": [y], "t": [2]}))
    assert mean_axes.collections[0].get_array()[1, 3] == pytest.approx(expected.mean[0])
    assert sd_axes.collections[0].get_array()[1, 3] == pytest.approx(expected.sd[0])


@pytest.mark.parametrize(
    "place", [{"coords": ["x"]}, {"coords": ["x", "y", "height"]}, {"lonlat": ["x", "y"]}]
)
def test_maps_of_other_geometries(place):
    frame = table(times=pd.date_range("2020-01-01", periods=3), replicates=2).assign(
        height=lambda f: f.x * f.y
    )
    fit = examples.model().condition(st.Data(frame, time="t", replicate="copy", **place), PARAMS)
    assert st.plot.effect_map(fit, resolution=4)[1].get_title() == "field: sd\nt 2020-01-02"


def test_traces_and_predictions_show_the_fits_numbers():
    data = examples.simulated()
    fit = examples.model().fit(data, "laplace")
    axes = st.plot.trace(fit, ["field.time.rho"])
    np.testing.assert_array_equal(
        axes[0, 0].lines[0].get_ydata(), fit.posterior["posterior"]["field.time.rho"][0]
    )
    prediction = fit.predict(data.frame.dropna(), draws=10)
    points = st.plot.predicted_vs_observed(prediction).lines[0].get_data()
    np.testing.assert_array_equal(points, [data.frame.z.dropna(), prediction.mean])
