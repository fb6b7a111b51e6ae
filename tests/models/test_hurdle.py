import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import torchst as st
from tests.examples import ROLES, separable, table

BETA = {
    "presence.beta[Intercept]": -1.5,
    "presence.beta[a]": 1.0,
    "positive.beta[Intercept]": 0.2,
    "positive.beta[a]": 0.3,
}
TRUTH = BETA | {"positive.noise.shape": 3.0}
FIELD = {"field.variance": 0.4, "field.space.lengthscale": 2.0, "field.time.rho": 0.5}


def simulated(*shape, positive="gamma", truth=TRUTH):
    model = st.models.hurdle("z ~ a", positive=positive)
    frame = model.simulate(st.Data(table(*shape), **ROLES), truth).frame.sample(frac=1, random_state=0)
    return model, st.Data(frame.assign(z=frame.z.mask(frame.index == 2)), **ROLES)


def laws(frame):
    """The chance of a positive value, and its mean."""
    return special.expit(frame.a.to_numpy() - 1.5), np.exp(0.2 + 0.3 * frame.a.to_numpy())


@pytest.mark.parametrize(
    ("positive", "noise", "density"),
    [
        ("gamma", {"shape": 3.0}, lambda y, m: stats.gamma.logpdf(y, 3, scale=m / 3)),
        ("lognormal", {"scale": 1.0}, lambda y, m: stats.lognorm.logpdf(y, 1, scale=m / np.exp(0.5))),
        ("poisson", {}, lambda y, m: stats.poisson.logpmf(y, m) - stats.poisson.logsf(0, m)),
        (
            "truncated_negative_binomial",
            {"concentration": 1.0},
            lambda y, m: stats.geom.logpmf(y, 1 / (1 + m)),
        ),
    ],
)
def test_densities_match_scipy(positive, noise, density):
    truth = BETA | {f"positive.noise.{name}": value for name, value in noise.items()}
    model, data = simulated(positive=positive, truth=truth)
    frame = data.frame.dropna()
    chance, mean = laws(frame)
    expected = np.where(frame.z > 0, np.log(chance) + density(frame.z, mean), np.log1p(-chance))
    assert float(model.log_likelihood(data, truth)) == pytest.approx(expected.sum())
    fit = model.condition(data, truth)
    np.testing.assert_allclose(st.evaluate.pointwise_log_likelihood(fit, draws=2)[0], expected)
    assert st.evaluate.dic(fit, draws=2).dic == pytest.approx(-2 * expected.sum())


def test_predictions_and_moments_are_those_of_the_product():
    model, data = simulated()
    fit = model.condition(data, TRUTH)
    frame = data.frame.dropna()
    chance, mean = laws(frame)
    variance = chance * mean**2 * (1 + 1 / 3) - (chance * mean) ** 2
    np.testing.assert_allclose(fit.predict(frame, kind="mean", draws=2).mean, chance * mean)
    prediction = fit.predict(frame, draws=2500)
    assert (abs(prediction.mean - chance * mean) < 5 * np.sqrt(variance) / 50).all()
    np.testing.assert_allclose((prediction.draws > 0).mean(0), chance, atol=0.05)
    loss = st.evaluate.gelfand_ghosh(fit, draws=2)
    assert (loss.g, loss.p) == pytest.approx((((frame.z - chance * mean) ** 2).sum(), variance.sum()))
    # A positive value's residual needs no randomising, so it follows the distribution function.
    shares = stats.norm.cdf(st.evaluate.quantile_residuals(fit, draws=10_000))
    exact = 1 - chance + chance * stats.gamma.cdf(frame.z, 3, scale=mean / 3)
    np.testing.assert_allclose(shares[frame.z > 0], exact[frame.z > 0], atol=0.025)
    assert (shares[frame.z == 0] < exact[frame.z == 0] + 0.025).all()


def test_a_fit_recovers_its_simulation_and_beats_a_tweedie():
    model, data = simulated(25, 16)
    fit = model.fit(data, "map")
    assert isinstance(fit, st.Fit)
    assert list(fit.summary().index) == list(fit.params) == list(TRUTH)
    gain = fit.log_marginal_likelihood - float(model.log_likelihood(data, TRUTH))
    assert 0 < 2 * gain < stats.chi2.ppf(0.999, len(TRUTH))
    assert fit.aic == pytest.approx(10 - 2 * fit.log_marginal_likelihood)
    assert stats.kstest(st.evaluate.quantile_residuals(fit, draws=100), "norm").pvalue > 0.001
    assert 0 < st.evaluate.predictive_check(fit, draws=50).to_frame().p["share of zeros"] < 1
    tweedie = st.Model("z ~ a", likelihood="tweedie").fit(data, "map")
    compared = st.compare({"tweedie": tweedie, "hurdle": fit}, ["loo", "waic"], draws=100)
    assert compared.index[0] == "hurdle"
    assert compared.loo["hurdle"] == pytest.approx(compared.waic["hurdle"], abs=2)
    with pytest.raises(st.DataError, match="probability for a zero"):
        st.compare([fit, st.Model("z ~ a").condition(data, {"noise.variance": 1.0})])


def test_each_part_has_its_own_formula_and_effects_and_all_is_saved(tmp_path):
    data = simulated()[1]
    frame = data.frame
    model = st.models.hurdle("z ~ a", {"presence.field": separable()}, presence_formula="~ t")
    params = {f"presence.{name}": value for name, value in FIELD.items()} | {"positive.noise.shape": 3.0}
    presence = st.Model("z ~ t", {"field": separable()}, "bernoulli")
    expected = presence.log_likelihood(st.Data(frame.assign(z=np.sign(frame.z)), **ROLES), FIELD)
    positive = st.Model("z ~ a", likelihood="gamma")
    expected += positive.log_likelihood(st.Data(frame[frame.z > 0], **ROLES), {"noise.shape": 3.0})
    assert float(pickle.loads(pickle.dumps(model)).log_likelihood(data, params)) == pytest.approx(
        float(expected)
    )
    fit = model.condition(data, params)
    fit.save(tmp_path / "fit.nc")
    for loaded in (st.load(tmp_path / "fit.nc"), st.load(tmp_path / "fit.nc", model)):
        pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
        assert loaded.score(frame, draws=10) == fit.score(frame, draws=10)
    with pytest.raises(st.ModelError, match="not the one that was fitted"):
        st.load(tmp_path / "fit.nc", presence)
    with pytest.raises(st.ModelError, match=r"fit\.presence or fit\.positive"):
        fit.predict_effect(frame)


def test_chains_are_joined_and_resumed(tmp_path, interrupt_at):
    model, data = simulated()
    options = {"chains": 2, "warmup": 0, "draws": 4, "max_steps": 2, "checkpoint": tmp_path}
    with interrupt_at(2), pytest.raises(KeyboardInterrupt):
        model.fit(data, **options)
    with pytest.warns(st.ConvergenceWarning, match="In the (presence|positive) part"):
        fit = model.fit(data, resume=True, **options)
    assert fit.posterior["posterior"]["positive.beta"].shape == (2, 4, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": "log(z) ~ a"}, "untransformed"),
        ({"positive": "tweedie"}, "gives no zeros"),
        ({"priors": {"noise.shape": 2.0}}, r"'positive\.noise\.shape'"),
        ({"presence_formula": "a ~ t"}, "another response"),
        ({"presence_formula": "~ z"}, "cannot be a covariate"),
    ],
)
def test_a_model_that_makes_no_sense_is_refused(arguments, message):
    with pytest.raises(st.ModelError, match=message):
        st.models.hurdle(**{"formula": "z ~ a"} | arguments)


@pytest.mark.parametrize(
    ("positive", "values", "message"),
    [
        ("gamma", [0, -1, 2], "'z' has -1 in row 1"),
        ("poisson", [0, 1, 2.5], r"'z' has 2\.5 in row 2"),
        ("gamma", [0, 0, None], "no positive value"),
    ],
)
def test_an_impossible_response_is_named(positive, values, message):
    data = st.Data(pd.DataFrame({"x": range(3), "z": values}), coords=["x"])
    with pytest.raises(st.DataError, match=message):
        st.models.hurdle("z ~ 1", positive=positive).fit(data, "map")


def test_totals_are_of_the_expected_response():
    model, data = simulated()
    frame = data.frame
    found = model.condition(data, TRUTH).predict_total(frame, weights=2.0, by="t", draws=2)
    expected = pd.Series(2 * np.prod(laws(frame), axis=0)).groupby(frame.t.to_numpy()).sum()
    np.testing.assert_allclose(found.mean, expected)
