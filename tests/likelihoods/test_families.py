"""Amounts, shares, and counts with too many zeros or none."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchst as st
from tests.examples import ROLES, glmmtmb_on_cod, table, tensor
from torchst import kernels as K
from torchst.likelihoods import LIKELIHOODS
from torchst.likelihoods.tweedie import log_series


def tweedie(y, mean, dispersion, power, terms=400):
    """Straight from the definition: a Poisson mixture of gamma densities."""
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    number = np.arange(1, terms)[:, None]
    amounts = stats.gamma(
        number * (2 - power) / (power - 1), scale=dispersion * (power - 1) * mean ** (power - 1)
    )
    each = stats.poisson.logpmf(number, rate) + amounts.logpdf(np.where(y > 0, y, 1))
    return np.where(y > 0, special.logsumexp(each, axis=0), -rate)


def inflated(law, y):
    return np.logaddexp(np.where(y == 0, np.log(0.3), -np.inf), np.log(0.7) + law.logpmf(y))


def truncated(law, y):
    return law.logpmf(y) - law.logsf(0)


def poisson(x):
    return stats.poisson(np.exp(x))


def overdispersed(x):
    return stats.nbinom(1.5, 1.5 / (1.5 + np.exp(x)))


# The parameters, the log density of y at a predictor x, and responses that cannot be.
FAMILIES = {
    "tweedie": ({"dispersion": 2.0, "power": 1.4}, lambda y, x: tweedie(y, np.exp(x), 2.0, 1.4), [-0.1]),
    "beta": (
        {"precision": 6.0},
        lambda y, x: stats.beta.logpdf(y, 6 * special.expit(x), 6 * special.expit(-x)),
        [0, 1, 37],
    ),
    "lognormal": ({"scale": 0.4}, lambda y, x: stats.lognorm.logpdf(y, 0.4, scale=np.exp(x - 0.08)), [0]),
    "zero_inflated_poisson": ({"zero_probability": 0.3}, lambda y, x: inflated(poisson(x), y), [-1, 0.5]),
    "zero_inflated_negative_binomial": (
        {"concentration": 1.5, "zero_probability": 0.3},
        lambda y, x: inflated(overdispersed(x), y),
        [-1, 0.5],
    ),
    "truncated_poisson": ({}, lambda y, x: truncated(poisson(x), y), [0, 1.5]),
    "truncated_negative_binomial": ({"concentration": 1.5}, lambda y, x: truncated(overdispersed(x), y), [0]),
}
FIELD = {"field.variance": 0.3, "field.space.lengthscale": 2.0, "field.time.rho": 0.5}


def truth(name):
    noise = {f"noise.{key}": value for key, value in FAMILIES[name][0].items()}
    return {"beta[Intercept]": -0.5, "beta[a]": 0.6} | noise


def simulated(name, *shape):
    model = st.Model("z ~ a", likelihood=name)
    return model, model.simulate(st.Data(table(*shape), **ROLES), truth(name))


@pytest.mark.parametrize("name", FAMILIES)
def test_densities_match_scipy(name):
    model, data = simulated(name)
    found = st.evaluate.pointwise_log_likelihood(model.condition(data, truth(name)), draws=2)[0]
    frame = data.frame
    expected = FAMILIES[name][1](frame.z.to_numpy(), -0.5 + 0.6 * frame.a.to_numpy())
    np.testing.assert_allclose(found, expected, atol=1e-11)
    assert float(model.log_likelihood(data, truth(name))) == pytest.approx(expected.sum(), abs=1e-9)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("predictor", [-1.0, 1.0])
def test_draws_and_moments_follow_the_density(name, predictor):
    values, density, _ = FAMILIES[name]
    law = LIKELIHOODS[name]().distribution(tensor([predictor]), **{k: tensor(v) for k, v in values.items()})
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = law.sample((20_000,))[:, 0].numpy()
    if law.support.is_discrete:
        y = np.arange(float("truncated" in name), 150)
        chances = np.exp(density(y, predictor))
    else:
        edges = np.linspace(0, 1 if name == "beta" else 8, 401) ** 2
        y = (edges[1:] + edges[:-1]) / 2
        chances = np.exp(density(y, predictor)) * np.diff(edges)
        y, chances = np.append(0, y), np.append(1 - chances.sum(), chances)
    assert float(law.mean) == pytest.approx(chances @ y, rel=2e-3)
    assert float(law.variance) == pytest.approx(chances @ y**2 - (chances @ y) ** 2, rel=5e-3)
    ends = y if law.support.is_discrete else edges
    assert (
        np.abs(np.searchsorted(np.sort(draws), ends, "right") / len(draws) - chances.cumsum()).max() < 0.014
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_an_impossible_response_is_named(name):
    model, data = simulated(name)
    for value in FAMILIES[name][2]:
        frame = data.frame.assign(z=data.frame.z.mask(data.frame.index.isin([3, 8]), value))
        with pytest.raises(st.DataError, match=r"row 3 \(and 1 more\).*cannot produce. It takes.*rows 3, 8"):
            model.fit(st.Data(frame, **ROLES), "map")


@pytest.mark.parametrize("name", FAMILIES)
def test_a_fit_with_a_field_is_saved(name, tmp_path):
    model = st.Model("z ~ a", {"field": K.Separable(K.Matern(1.5), K.AR1())}, name)
    params = truth(name) | FIELD
    data = model.simulate(st.Data(table(5, 5), **ROLES), params)
    fit = model.condition(data, params)
    fit.save(tmp_path / "fit.nc")
    assert st.load(tmp_path / "fit.nc").score(data, draws=20) == fit.score(data, draws=20)


@pytest.mark.parametrize("name", FAMILIES)
def test_parameters_are_recovered_and_residuals_are_normal(name):
    model, data = simulated(name, 30, 20)
    fit = model.fit(data, "map")
    # By Wilks's theorem, twice the gain over the true values is chi-squared.
    gain = fit.log_marginal_likelihood - float(model.log_likelihood(data, truth(name)))
    assert 0 < 2 * gain < stats.chi2.ppf(0.999, len(truth(name)))
    assert stats.kstest(st.evaluate.quantile_residuals(fit, draws=100), "norm").pvalue > 0.001


def test_residuals_show_a_wrong_likelihood_and_keep_the_rows_labels():
    frame = simulated("zero_inflated_negative_binomial", 30, 20)[1].frame
    frame = frame.assign(z=frame.z.mask(frame.index == 5)).sample(frac=1, random_state=0)
    fit = st.Model("z ~ a", likelihood="poisson").fit(st.Data(frame, **ROLES), "map")
    residuals = st.evaluate.quantile_residuals(fit, draws=100)
    assert residuals.index.equals(frame.index.drop(5))
    assert residuals[frame.z > 9].min() > 0 > residuals[frame.z == 0].mean()
    assert stats.kstest(residuals, "norm").pvalue < 1e-6


@pytest.mark.parametrize("power", [1.01, 1.3, 1.7, 1.99])
@pytest.mark.parametrize("dispersion", [0.05, 1.0, 300.0])
def test_the_tweedie_series_holds_from_one_term_to_thousands(power, dispersion):
    y = np.array([0, 1e-8, 0.01, 0.6, 3, 17, 250])
    values = {"dispersion": tensor(dispersion), "power": tensor(power)}
    found = LIKELIHOODS["tweedie"]().log_prob(tensor(y), tensor(np.log(y + 0.1)), **values)
    np.testing.assert_allclose(found, tweedie(y, y + 0.1, dispersion, power, 6000), rtol=1e-10, atol=1e-9)
    inputs = [value.requires_grad_() for value in values.values()]
    assert torch.autograd.gradcheck(lambda *both: log_series(tensor(y), *both), inputs, eps=1e-7, atol=1e-4)


@pytest.mark.parametrize("point", ["fixed_point", "estimates"])
def test_trawled_densities_agree_with_glmmtmb(external, point):
    tows, at, reference = glmmtmb_on_cod(external, "tweedie", point)
    model = st.Model("density ~ depth_scaled + depth_scaled2", {"field": K.Matern(0.5)}, "tweedie")
    params = {f"beta[{name}]": at[name] for name in ("depth_scaled", "depth_scaled2")}
    params |= {
        "beta[Intercept]": at["intercept"],
        "noise.dispersion": at["dispersion"],
        "noise.power": at["power"],
    }
    params |= {"field.variance": at["field_sd"] ** 2, "field.lengthscale": at["scale_km"]}
    found = model.log_likelihood(st.Data(tows, coords=["x_km", "y_km"]), params)
    assert float(found) == pytest.approx(reference["log_likelihood"], abs=1e-5)


@pytest.mark.parametrize("power", [1, 2, 2.5])
def test_a_power_outside_its_interval_is_refused(power):
    model, data = simulated("tweedie")
    with pytest.raises(st.ModelError, match=r"noise\.power"):
        model.log_likelihood(data, truth("tweedie") | {"noise.power": power})


def test_an_extra_zero_may_have_a_huge_mean():
    data = st.Data(table(3, 3).assign(z=[0] + [5000] * 8), **ROLES)
    fit = st.Model("z ~ 1", likelihood="zero_inflated_poisson").fit(data, "map")
    assert fit.params["beta[Intercept]"] == pytest.approx(np.log(5000), abs=1e-3)


@pytest.mark.parametrize("name", ["tweedie", "zero_inflated_poisson"])
def test_a_group_of_zeros_is_reported(name):
    frame = simulated(name)[1].frame
    data = st.Data(frame.assign(z=frame.z.mask(frame.t == 2, 0), third=1.0 * (frame.t == 2)), **ROLES)
    fit = st.Model("z ~ third", likelihood=name).condition(
        data, {k: v for k, v in truth(name).items() if "noise" in k}
    )
    assert any("separate the values" in message for message in fit.warnings)


@pytest.mark.filterwarnings("ignore::torchst.errors.ConvergenceWarning")
def test_chains_do_not_start_where_a_field_has_taken_up_all_the_noise():
    model = st.Model("z ~ a", {"field": K.Separable(K.Matern(1.5), K.AR1())}, "lognormal")
    data = model.simulate(st.Data(table(8, 6), **ROLES), truth("lognormal") | FIELD)
    fit = model.fit(data, "hmc", chains=2, warmup=0, draws=4, max_steps=2)
    assert 0.1 < fit.params["noise.scale"] < 1.6  # The truth is 0.4, and the joint mode below 0.001.
