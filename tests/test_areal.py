import numpy as np
import pandas as pd
import pytest

import torchst as st

FRAME = pd.DataFrame(
    {"age": ["young", "old"] * 2, "sex": "f", "cases": [1, 6, 3, np.nan], "people": [100, 20, 300, 50]},
    index=[7, 5, 3, 1],
)


def test_internal_standardisation_uses_the_known_counts():
    found = st.areal.expected_counts(FRAME, "cases", "people", "age")
    pd.testing.assert_series_equal(found, pd.Series([1.0, 6, 3, 15], FRAME.index, name="expected"))
    np.testing.assert_allclose(st.areal.expected_counts(FRAME, "cases", "people"), FRAME.people / 42)


def test_external_standardisation():
    rates = {("old", "f"): 0.1, ("young", "f"): 0.02}
    found = st.areal.expected_counts(FRAME, None, "people", ["age", "sex"], rates)
    np.testing.assert_allclose(found, [2, 2, 6, 5])
    with pytest.raises(st.DataError, match="no valid rate for the strata 'young'"):
        st.areal.expected_counts(FRAME, None, "people", "age", {"old": 0.1})


def test_the_freeman_tukey_transform_steadies_the_variance():
    counts = np.random.default_rng(0).poisson([5, 200], (20_000, 2))
    np.testing.assert_allclose(st.areal.freeman_tukey(counts, 4000).var(0), 0.25, rtol=0.05)


def test_a_freeman_tukey_response_is_predicted_as_a_count():
    frame = pd.DataFrame({"x": [0.0, 1.0], "t": 0, "cases": [3, 8]})
    params = {"beta[Intercept]": 8**0.5 + 3, "noise.variance": 0.5}
    fit = st.Model("freeman_tukey(cases) ~ 1").condition(st.Data(frame, time="t", coords=["x"]), params)
    prediction = fit.predict(frame, draws=20_000)
    np.testing.assert_allclose(prediction.quantiles[1], 8)
    np.testing.assert_allclose(prediction.draws.mean(0), prediction.mean, rtol=0.01)
    np.testing.assert_allclose(prediction.draws.std(0), prediction.sd, rtol=0.03)
