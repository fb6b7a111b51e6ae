"""Models whose effects are integrated out by Laplace's method, as a user meets them."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torchst as st
from tests import examples
from tests.algebra.case import BETA_PRIORS, Case
from tests.algebra.laplace.textbook import laplace, poisson
from tests.examples import ROLES, glmmtmb_on_cod, table, tensor
from torchst import kernels as K

FIELD = {"field.variance": 0.5, "field.space.lengthscale": 2.3, "field.time.rho": 0.6}
BETA = {"beta[Intercept]": 0.7, "beta[a]": 0.3}
FIXED = {name: value for name, value in FIELD.items() if name != "field.variance"}
VARIANCE = dist.LogNormal(tensor(-1.0), tensor(0.7))
PRIORS = {name: dist.Normal(*moments) for name, moments in BETA_PRIORS.items()}


def count_model(likelihood="poisson", fixed=None, **options):
    return examples.model(likelihood=likelihood, priors=PRIORS | (fixed or {}), **options)


@pytest.fixture(scope="module")
def data():
    return count_model().simulate(st.Data(table(6, 5), **ROLES), FIELD | BETA, seed=0)


def dense(data, params, added=0):
    case, rows = Case(data.frame), data.frame
    prior = case.mean(rows, params) + added, case.latent_covariance(rows, rows, params)
    return laplace(poisson(tensor(rows.z)), *prior)


@pytest.mark.parametrize("point", ["fixed_point", "estimates"])
@pytest.mark.parametrize("solver", ["dense", "precision"])
def test_binary_trawls_agree_with_glmmtmb(external, point, solver):
    tows, at, reference = glmmtmb_on_cod(external, "binomial", point)
    effects = {"field": K.Separable(K.Matern(0.5), K.IID())}
    model = st.Model("present ~ depth_scaled + depth_scaled2", effects, "bernoulli")
    params = {f"beta[{name}]": at[name] for name in ("depth_scaled", "depth_scaled2")}
    params["beta[Intercept]"] = at["intercept"]
    params |= {"field.variance": at["field_sd"] ** 2, "field.space.lengthscale": at["scale_km"]}
    found = model.log_likelihood(st.Data(tows, time="year", coords=["x_km", "y_km"]), params, solver=solver)
    assert float(found) == pytest.approx(reference["log_likelihood"], abs=1e-6)


def test_the_objective_trains_a_network_on_counts(data):
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1)).double()
    priors = {f"mean_function.{name}": dist.Normal(0.0, 2.0) for name, _ in network.named_parameters()}
    objective = count_model(fixed=FIELD | priors, mean=st.MeanFunction(network, ["x"])).objective(data)
    weights = list(network.parameters())

    def expected():
        added = network(tensor(data.frame.x)[:, None])[:, 0]
        log_prior = sum(stats.norm(0, 2).logpdf(0) * one.numel() - one.square().sum() / 8 for one in weights)
        fixed = {name: tensor(value) for name, value in FIELD.items()}
        return -dense(data, fixed, added).log_likelihood - log_prior

    first = expected()
    assert_close(torch.autograd.grad(objective(), weights), torch.autograd.grad(first, weights))
    optimiser = torch.optim.Adam(objective.parameters(), lr=0.05)
    for _ in range(10):
        optimiser.zero_grad()
        objective().backward()
        optimiser.step()
    assert_close(objective(), expected(), rtol=0, atol=1e-6)
    assert objective() < first - 0.1
    assert np.isfinite(objective.to_fit().predict(data, draws=10).mean).all()


def test_the_marginal_likelihood_and_the_aic_hold_the_coefficients_at_their_estimates(data):
    fit = count_model().fit(data, "map", progress=False)
    expected = dense(data, {name: tensor(value) for name, value in fit.params.items()}).log_likelihood.item()
    assert fit.params.keys() == (FIELD | BETA).keys()
    assert fit.log_marginal_likelihood == pytest.approx(expected, abs=1e-6)
    assert fit.aic == pytest.approx(2 * 5 - 2 * expected, abs=1e-5)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("solver", ["dense", "kalman", "precision"])
def test_the_gradient_mode_changes_nothing(data, mode, solver, tmp_path):
    params = FIELD | {"noise.concentration": 4.0}

    def results(fit):
        prediction = fit.predict(data, kind="latent", draws=5)
        found = [prediction.mean, prediction.draws, st.evaluate.leave_out(fit), len(fit.warnings)]
        return list(map(tensor, found))

    plain = count_model("negative_binomial").condition(data, params, solver=solver)
    plain.save(tmp_path / "fit.nc")
    expected = results(plain)
    loaded_outside = st.load(tmp_path / "fit.nc")
    model = count_model("negative_binomial")
    with mode():
        value = model.log_likelihood(data, params, solver=solver)
        fits = [model.condition(data, params, solver=solver), st.load(tmp_path / "fit.nc"), loaded_outside]
        inside = [results(fit) for fit in fits]
    for found in (*inside, *map(results, fits)):
        assert_close(found, expected)
    variance = tensor(FIELD["field.variance"]).requires_grad_()
    later = model.log_likelihood(data, params | {"field.variance": variance}, solver=solver)
    later.backward()
    assert_close(later, value)


@pytest.fixture(scope="module")
def fit(data):
    """By "laplace", with the field's variance free."""
    model = count_model(fixed=FIXED | {"field.variance": VARIANCE})
    return model.fit(data, "laplace", progress=False)


@pytest.fixture(scope="module")
def exact(data):
    """Draws (S, N) of the linear predictor from the exact posterior, by importance sampling."""
    torch.manual_seed(0)
    case, rows = Case(data.frame), data.frame
    draws, log_weights = [], []
    for variance in VARIANCE.icdf((torch.arange(25.0).double() + 0.5) / 25):
        params = {name: tensor(value) for name, value in FIXED.items()} | {"field.variance": variance}
        mean, covariance = case.mean(rows, params), case.latent_covariance(rows, rows, params)
        # Any proposal gives the exact law. This one, from a few plain Newton steps, gives it quickly.
        mode = (tensor(rows.z) + 0.5).log()
        for _ in range(6):
            precision = covariance.inverse() + mode.exp().diag()
            slope = tensor(rows.z) - mode.exp() - torch.linalg.solve(covariance, mode - mean)
            mode = mode + torch.linalg.solve(precision, slope)
        proposal = dist.MultivariateNormal(mode, precision_matrix=precision)
        eta = proposal.sample((4000,))
        log_joint = dist.MultivariateNormal(mean, covariance).log_prob(eta)
        log_joint += poisson(tensor(rows.z))(eta).sum(1)
        draws.append(eta)
        log_weights.append(log_joint - proposal.log_prob(eta))
    chosen = torch.multinomial(torch.cat(log_weights).softmax(0), 20_000, replacement=True)
    return torch.cat(draws)[chosen].numpy()


def test_risks_and_exceedances(data, fit, exact):
    found = fit.predict(data, kind="risk", draws=4000)
    risk = np.exp(exact)
    assert np.abs((found.mean - risk.mean(0)) / risk.std(0)).max() < 0.1
    np.testing.assert_allclose(found.sd, risk.std(0), rtol=0.12)
    np.testing.assert_allclose(found.exceedance(4.0), (risk > 4).mean(0), atol=0.05)


def test_blocks(data, fit, exact):
    is_first = (data.frame.t == 0).to_numpy()
    points = data.frame[is_first][["x", "y", "a"]].assign(area=list("aaabbb"))
    found = fit.predict_blocks(st.Blocks(points, "area", coords=["x", "y"]), 0, kind="risk", draws=4000)
    averages = np.exp(exact[:, is_first]).reshape(-1, 2, 3).mean(2)
    assert np.abs((found.mean - averages.mean(0)) / averages.std(0)).max() < 0.1
    np.testing.assert_allclose(found.sd, averages.std(0), rtol=0.1)


def test_dic_and_waic(data, fit, exact):
    y = data.frame.z.to_numpy()
    each = stats.poisson.logpmf(y, np.exp(exact))
    dic = -4 * each.sum(1).mean() + 2 * stats.poisson.logpmf(y, np.exp(exact.mean(0))).sum()
    waic = -2 * (np.log(np.exp(each).mean(0)) - each.var(0)).sum()
    assert st.evaluate.dic(fit, draws=4000).dic == pytest.approx(dic, abs=1)
    assert st.evaluate.waic(fit, draws=4000).waic == pytest.approx(waic, abs=1.5)


def test_cross_validation_predicts_as_a_fit_without_the_fold(data, fit):
    found = st.evaluate.cross_validate(
        fit.model, data, "rolling", 1, method="laplace", prediction_draws=2000, progress=False
    )
    is_last = data.frame.t == 4
    earlier = fit.model.fit(st.Data(data.frame[~is_last], **ROLES), "laplace", progress=False)
    expected = earlier.predict(data.frame[is_last], draws=2000)
    assert np.abs((found.prediction.mean - expected.mean) / expected.sd).max() < 0.15


def test_a_fit_is_saved_without_a_field_for_each_draw(data, fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = st.load(tmp_path / "fit.nc")
    assert "latent" not in loaded.posterior.children
    assert all(draws[0].numel() == 1 for draws in loaded.result.draws.values())
    rows = data.frame.assign(t=data.frame.t + 2)
    expected = fit.predict(rows, kind="latent", draws=50).draws
    np.testing.assert_array_equal(loaded.predict(rows, kind="latent", draws=50).draws, expected)
    with torch.inference_mode():
        np.testing.assert_array_equal(loaded.predict(rows, kind="latent", draws=50).draws, expected)


def test_only_a_map_fit_has_an_aic(fit):
    with pytest.raises(st.ModelError, match="belong to a 'map' fit"):
        fit.aic  # noqa: B018
