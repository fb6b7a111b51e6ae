"""Laplace's method on every solver, against dense algebra, for random models under each likelihood."""

import functools
import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import torchst as st
from tests.algebra.case import BETA_PRIORS, Case
from tests.algebra.combinations import random_case
from tests.algebra.laplace.textbook import laplace, mode_weights, poisson
from tests.algebra.suite import gradients_by_name, leaves
from tests.examples import table, tensor
from torchst.algebra.solvers.choose import usable

L = st.likelihoods
LIMIT = 1.5
# Two measurements in one cell can have the same count.
pytestmark = pytest.mark.filterwarnings("ignore:The site, time and response")


class Probit(L.Likelihood):
    link = "probit"

    def distribution(self, predictor):
        return dist.Bernoulli(torch.special.ndtr(predictor))

    def log_prob(self, response, predictor):
        return torch.special.log_ndtr((2 * response - 1) * predictor)


def negative_binomial(y, eta, p):
    size = p["noise.concentration"]
    ways = torch.lgamma(y + size) - torch.lgamma(size) - torch.lgamma(y + 1)
    return ways + size * size.log() + y * eta - (y + size) * (size + eta.exp()).log()


def binomial(total):
    def density(y, eta, p):
        ways = math.lgamma(total + 1) - torch.lgamma(y + 1) - torch.lgamma(total - y + 1)
        return ways + y * eta - total * eta.exp().log1p()

    return density


def gamma(y, eta, p):
    shape = p["noise.shape"]
    return shape * (shape.log() - eta) + (shape - 1) * y.log() - shape * y / eta.exp() - torch.lgamma(shape)


def student_t(y, eta, p):
    df, scale = p["noise.df"], p["noise.scale"]
    constant = torch.lgamma((df + 1) / 2) - torch.lgamma(df / 2) - (df * math.pi).log() / 2 - scale.log()
    return constant - (df + 1) / 2 * (((y - eta) / scale) ** 2 / df).log1p()


def tweedie(y, eta, p):
    """A Poisson number of gamma amounts."""
    dispersion, power = p["noise.dispersion"], p["noise.power"]
    rate = ((2 - power) * eta).exp() / (dispersion * (2 - power))
    number = tensor(range(1, 60)).view(-1, *[1] * eta.dim())
    amounts = dist.Gamma(
        number * (2 - power) / (power - 1), ((1 - power) * eta).exp() / (dispersion * (power - 1))
    )
    each = poisson(number)(rate.log()) + amounts.log_prob(y + (y == 0))
    return torch.where(y == 0, -rate, each.logsumexp(0))


def beta(y, eta, p):
    a, b = p["noise.precision"] / (1 + (-eta).exp()), p["noise.precision"] / (1 + eta.exp())
    return (a - 1) * y.log() + (b - 1) * (1 - y).log() + torch.lgamma(a + b) - a.lgamma() - b.lgamma()


def log_normal(y, eta, p):
    return dist.Normal(eta - p["noise.scale"] ** 2 / 2, p["noise.scale"]).log_prob(y.log()) - y.log()


def censored(y, eta, p):
    law = dist.Normal(eta, p["noise.variance"].sqrt())
    return torch.where(y == LIMIT, torch.special.log_ndtr((y - eta) / law.scale), law.log_prob(y))


def plain_poisson(y, eta, p):
    return poisson(y)(eta)


def inflated(plain):
    def density(y, eta, p):
        extra, counted = p["noise.zero_probability"], plain(y, eta, p)
        return torch.where(y == 0, (extra + (1 - extra) * counted.exp()).log(), (1 - extra).log() + counted)

    return density


def truncated(plain):
    return lambda y, eta, p: plain(y, eta, p) - (1 - plain(0 * y, eta, p).exp()).log()


def counts(z):
    return np.floor(np.exp(z - 1))


# The likelihood, its parameters, its response from a normal one, and its log density.
FAMILIES = {
    "poisson": (L.Poisson(), {}, counts, plain_poisson),
    "negative binomial": (L.NegativeBinomial(), {"noise.concentration": 3.0}, counts, negative_binomial),
    "binomial": (L.Binomial("trials"), {}, lambda z: np.floor(z).clip(0, 4), binomial(4)),
    "bernoulli": (L.Bernoulli(), {}, lambda z: np.floor(z - 1).clip(0, 1), binomial(1)),
    "gamma": (L.Gamma(), {"noise.shape": 2.0}, lambda z: np.exp(z / 2), gamma),
    # The first row is an outlier, whose curvature is negative.
    "student t": (
        L.StudentT(),
        {"noise.scale": 1.5, "noise.df": 5.0},
        lambda z: z + 12 * (z.index == 0),
        student_t,
    ),
    "probit": (
        Probit(),
        {},
        lambda z: np.floor(z - 1).clip(0, 1),
        lambda y, eta, p: torch.special.log_ndtr((2 * y - 1) * eta),
    ),
}
# These have one seed each, which is their key.
SIZE, EXTRA = {"noise.concentration": 3.0}, {"noise.zero_probability": 0.2}
FURTHER = {
    100: (L.Tweedie(), {"noise.dispersion": 2.0, "noise.power": 1.4}, lambda z: (z - 1).clip(0), tweedie),
    101: (L.Beta(), {"noise.precision": 5.0}, lambda z: 1 / (1 + np.exp(2 - z)), beta),
    102: (L.LogNormal(), {"noise.scale": 0.7}, np.exp, log_normal),
    103: (L.CensoredGaussian(), {"noise.variance": 0.8}, lambda z: z.clip(LIMIT), censored),
    104: (L.ZeroInflatedPoisson(), EXTRA, counts, inflated(plain_poisson)),
    105: (L.ZeroInflatedNegativeBinomial(), SIZE | EXTRA, counts, inflated(negative_binomial)),
    106: (L.TruncatedPoisson(), {}, lambda z: 1 + counts(z), truncated(plain_poisson)),
    107: (L.TruncatedNegativeBinomial(), SIZE, lambda z: 1 + counts(z), truncated(negative_binomial)),
}


@functools.cache
def under_family(seed):
    """A random case with another likelihood, and each row's log density at some parameters."""
    case = random_case(1000 + seed)
    likelihood, own, response, density = FURTHER.get(seed, list(FAMILIES.values())[seed % len(FAMILIES)])
    case.frame = case.frame.assign(z=response(case.frame.z), trials=4)
    case.observed = case.frame.dropna(subset="z")
    z = case.frame.z
    reported = z.astype(object).mask(z == LIMIT, f"<{LIMIT}") if likelihood.is_censored else z
    case.data = st.Data(case.frame.assign(z=reported), **case.roles())
    case.model = st.Model(
        "z ~ a", case.effects, likelihood, {k: dist.Normal(*v) for k, v in BETA_PRIORS.items()}
    )
    case.params = {name: value for name, value in case.params.items() if name != "noise.variance"} | own
    case.params |= [{}, {"beta[a]": 0.4}, {"beta[Intercept]": 0.2, "beta[a]": 0.1}][seed % 3]
    return case, lambda p: lambda eta: density(tensor(case.observed.z), eta, p)


def prior_of(case, p):
    return case.mean(case.observed, p), case.latent_covariance(case.observed, case.observed, p)


def dense_prediction(case, density, rows, p):
    """The variances at the mode, and the mean that maximises the expected log joint density with them."""
    mean, covariance = prior_of(case, p)
    curvature = laplace(density, mean, covariance).curvature.detach()
    inverse = torch.linalg.solve(
        torch.ones_like(mean).diag() + curvature[:, None] * covariance, curvature.diag()
    )
    sd = (covariance - covariance @ inverse @ covariance).diag().clamp_min(0).sqrt()
    nodes, shares = map(tensor, np.polynomial.hermite_e.hermegauss(9))
    weights = mode_weights(
        lambda eta: shares @ density(eta + nodes[:, None] * sd) / shares.sum(), mean, covariance
    )
    cross = case.latent_covariance(rows, case.observed, p)
    variance = (case.latent_covariance(rows, rows, p) - cross @ inverse @ cross.T).diag()
    return (case.mean(rows, p) + cross @ weights).detach(), variance


def accepting_solvers(case):
    system = case.model.bind(case.data, "dense", "cpu").system
    return [solver.name for solver in usable(system, exact=True)]


# Each family at least twice, and between them every solver that can smooth.
SEEDS = [0, 2, 4, 6, 7, 8, 10, 12, 13, 14, 16, 22, 24, 25, 26, 40]


def test_the_seeds_cover_every_family_and_smoother():
    solvers = {name for seed in SEEDS for name in accepting_solvers(under_family(seed)[0])}
    assert solvers == {"diagonal", "blocks", "kalman", "dense", "precision"}
    assert {seed % len(FAMILIES) for seed in SEEDS} == set(range(len(FAMILIES)))
    built_in = set(L.LIKELIHOODS.values()) - {L.Gaussian}
    assert built_in <= {type(likelihood) for likelihood, *_ in (FAMILIES | FURTHER).values()}


@pytest.mark.parametrize("seed", [*SEEDS, *FURTHER])
def test_value_gradients_and_predictions(seed):
    case, density = under_family(seed)
    params = leaves(case.params)
    expected = laplace(density(params), *prior_of(case, params)).log_likelihood
    slopes = gradients_by_name(expected, params) if params else {}
    rows, held = case.new_rows(), {name: tensor(value) for name, value in case.params.items()}
    mean, variance = dense_prediction(case, density(held), rows, held)
    solvers = accepting_solvers(case)
    assert {"dense", "precision" if case.effects else "diagonal"} <= set(solvers)
    for solver in solvers:
        found = case.model.log_likelihood(case.data, params, solver=solver)
        assert_close(found, expected, rtol=0, atol=1e-6, msg=f"{solver} gives {found}, not {expected}.")
        if params:
            assert_close(gradients_by_name(found, params), slopes, rtol=1e-5, atol=1e-6)
        fit = case.model.condition(case.data, case.params, solver=solver)
        prediction = fit.predict(rows, kind="latent", draws=4000)
        assert_close(tensor(prediction.mean), mean, rtol=0, atol=1e-3)
        assert_close(tensor(prediction.sd) ** 2, variance, rtol=1e-5, atol=1e-8)
        # Five standard errors of a mean, and of a variance.
        draws = tensor(prediction.draws)
        assert ((draws.mean(0) - mean).abs() <= 1e-3 + 5 * (variance / 4000).sqrt()).all()
        assert ((draws.var(0) - variance).abs() <= 1e-8 + 5 * variance * (2 / 4000) ** 0.5).all()


@pytest.mark.parametrize("size", [1e4, 1e6])
def test_large_counts_cost_no_digits(size):
    frame = table(6, 5)
    frame["z"] = (size * np.exp(frame.z - 2)).round()
    case = Case(frame)
    params = {name: tensor(value) for name, value in case.params.items() if name != "noise.variance"}
    # Such counts are all but Gaussian observations of their logs, so a few steps in the precision suffice.
    mean, covariance = prior_of(case, params)
    y = tensor(frame.z)
    mode = y.log()
    for _ in range(5):
        slope = y - mode.exp() - torch.linalg.solve(covariance, mode - mean)
        mode = mode + torch.linalg.solve(covariance.inverse() + mode.exp().diag(), slope)
    energy = (mode - mean) @ torch.linalg.solve(covariance, mode - mean)
    logdet = torch.logdet(torch.ones_like(y).diag() + covariance * mode.exp())
    expected = poisson(y)(mode).sum() - (energy + logdet) / 2
    model = st.Model("z ~ a", case.effects, "poisson", case.model.priors)
    for solver in ("dense", "kalman", "precision"):
        assert_close(model.log_likelihood(case.data, params, solver=solver), expected, rtol=0, atol=1e-6)
