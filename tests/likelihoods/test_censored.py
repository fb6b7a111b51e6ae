import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import torchst as st
from tests import examples
from tests.examples import PARAMS, ROLES, table

TRUTH = {"beta[Intercept]": 1.0, "beta[a]": 0.5, "noise.variance": 1.0}
MODEL = st.Model("z ~ a", likelihood="censored_gaussian")


def reported(frame, low=1.5, high=3.5):
    return frame.assign(
        z=frame.z.astype(object).mask(frame.z < low, f"<{low}").mask(frame.z > high, f"> {high}")
    )


def densities(frame, mean, sd, low=1.5, high=3.5):
    law = stats.norm(mean, sd)
    return np.select([frame.z < low, frame.z > high], [law.logcdf(low), law.logsf(high)], law.logpdf(frame.z))


def test_a_limit_has_the_probability_beyond_it_on_the_transformed_scale():
    frame = table()
    model = st.Model("log(z) ~ a", likelihood="censored_gaussian")
    data = st.Data(reported(frame.assign(z=np.exp(frame.z)), 4, 30), **ROLES)
    found = st.evaluate.pointwise_log_likelihood(model.condition(data, TRUTH), draws=2)[0]
    np.testing.assert_allclose(found, densities(frame, 1 + frame.a / 2, 1, np.log(4), np.log(30)), rtol=1e-10)


def test_the_mode_is_the_tobit_estimate():
    frame = table(30, 20)
    fit = MODEL.fit(st.Data(reported(frame), **ROLES), "map")
    best = optimize.minimize(lambda x: -densities(frame, x[0] + x[1] * frame.a, x[2] ** 0.5).sum(), [1, 1, 1])
    assert [fit.params[name] for name in TRUTH] == pytest.approx(best.x, abs=0.01)
    assert stats.kstest(st.evaluate.quantile_residuals(fit, draws=100), "norm").pvalue > 0.001
    assert stats.kstest(fit.predict(fit.data, draws=100).pit(), "uniform").pvalue > 0.001
    check = st.evaluate.predictive_check(fit, draws=50).to_frame()
    assert check.observed["mean"] == pytest.approx(frame.z.clip(1.5, 3.5).mean())
    assert 0 < check.p["mean"] < 1


def test_with_no_limits_it_is_the_gaussian_model():
    data = examples.simulated()
    found = examples.model(likelihood="censored_gaussian").log_likelihood(data, PARAMS)
    assert float(found) == pytest.approx(float(examples.model().log_likelihood(data, PARAMS)), abs=1e-7)


def test_scores_are_of_clipped_values_and_survive_saving(tmp_path):
    frame = table(missing=3)
    data = st.Data(reported(frame), **ROLES)
    examples.model(likelihood="censored_gaussian").condition(data, PARAMS).save(tmp_path / "fit.nc")
    fit = st.load(tmp_path / "fit.nc")
    prediction = fit.predict(data, draws=50)
    assert prediction.draws.min() < 1.5
    expected = st.scores.crps(frame.z.clip(1.5, 3.5), prediction.draws.clip(1.5, 3.5))
    assert prediction.score()["crps"] == pytest.approx(expected)
    assert prediction.score(frame.z)["crps"] == pytest.approx(st.scores.crps(frame.z, prediction.draws))
    assert fit.model.simulate(data, PARAMS | TRUTH).frame.z.min() < 1.5
    with pytest.warns(st.DataWarning, match="most measured values lie outside"):
        fit.score(data.frame.assign(z=data.frame.z.mask(frame.index == 0, "<3.4")), draws=2)
    with pytest.raises(st.DataError, match="errors need measured values"):
        st.evaluate.prediction_errors(fit, data)


def test_folds_keep_their_limits():
    data = st.Data(reported(table()), **ROLES)
    found = st.cross_validate(MODEL, data, folds=2, method="map", prediction_draws=20, progress=False)
    assert found.scores.loc["all", "rows"] == len(data)
    assert found.scores.loc["all", "crps"] == pytest.approx(found.prediction.score()["crps"])


@pytest.mark.parametrize(
    "text", ["x,z\n1,<0.5\n2,1.25\n3,>=2\n4,<0.5", "x;z\n1;< 0,5\n2;1,25\n3;\u22652\n4;\u22640,5\n"]
)
def test_limits_are_read_from_files(text, tmp_path):
    (tmp_path / "table.csv").write_text(text, encoding="utf-8")
    data = st.Data.read(tmp_path / "table.csv", coords=["x"])
    found = st.Model("z ~ 0", likelihood="censored_gaussian").log_likelihood(data, {"noise.variance": 1.0})
    law = stats.norm()
    assert float(found) == pytest.approx(2 * law.logcdf(0.5) + law.logpdf(1.25) + law.logsf(2))


@pytest.mark.parametrize(
    ("likelihood", "values", "message"),
    [
        ("censored_gaussian", [1, "<LOD", 2], "'<LOD' in row 1, which is neither a number nor a limit"),
        ("censored_gaussian", ["<1", "<2", None], "only limits"),
        ("gaussian", [1, "<4", 2], "'<4' in row 1.*censored_gaussian"),
    ],
)
def test_limits_that_cannot_be_used_are_refused(likelihood, values, message):
    data = st.Data(pd.DataFrame({"x": range(3), "z": values}), coords=["x"])
    with pytest.raises(st.DataError, match=message):
        st.Model("z ~ 1", likelihood=likelihood).fit(data, "map")


def test_labels_that_look_like_limits_stay_as_they_are(tmp_path):
    (tmp_path / "table.csv").write_text("x;size;income\n1,5;<0,5;<1.000\n2,5;>0,5;>1.000\n")
    frame = st.Data.read(tmp_path / "table.csv", coords=["x"]).frame
    assert frame.iloc[0].tolist() == [1.5, "<0,5", "<1.000"]
