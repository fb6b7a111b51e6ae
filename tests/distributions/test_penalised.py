import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import quad

import torchst as st
from tests.examples import tensor
from torchst import kernels as K
from torchst.distributions import PCCorrelation0, PCCorrelation1, PCMixing, PCRange, PCVariance, spec

NAMES = list("abcdef")
GRAPH = st.Graph.from_edges([("a", "b"), ("b", "c"), ("c", "d"), ("d", "e"), ("b", "f")])
FRAME = pd.DataFrame({"region": NAMES * 4, "t": np.arange(4).repeat(6), "y": np.arange(24) % 5})
DATA = st.Data(FRAME, time="t", site="region", graph=GRAPH)


def model(priors):
    return st.Model("y ~ 1", {"field": K.Separable(K.BYM2(), K.AR1())}, "poisson", priors)


def mass(prior, low, high):
    return quad(lambda x: math.exp(prior.log_prob(tensor(x))), low, high)[0]


@pytest.mark.parametrize(
    ("prior", "stated", "rest", "probability"),
    [
        (PCVariance(0.5, 0.1), (0.25, np.inf), [(0, 0.25)], 0.1),
        (PCRange(10, 0.05), (0, 5), [(5, np.inf)], 0.05),
        (PCRange(10, 0.3, dimension=1), (0, 5), [(5, np.inf)], 0.3),
        (PCCorrelation0(0.5, 0.1), (-0.5, 0.5), [(-1, -0.5), (0.5, 1)], 0.9),
        (PCCorrelation1(0.7, 0.7), (0.7, 1), [(-1, 0.7)], 0.7),
    ],
)
def test_the_density_and_the_draws_keep_the_stated_probability(prior, stated, rest, probability):
    assert mass(prior, *stated) == pytest.approx(probability, abs=1e-6)
    assert sum(mass(prior, *part) for part in rest) == pytest.approx(1 - probability, abs=1e-5)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = prior.sample((40_000,))
    assert ((draws > stated[0]) & (draws < stated[1])).double().mean() == pytest.approx(probability, abs=0.01)
    assert spec.build(spec.describe(prior)).rate == prior.rate


def test_the_mixing_prior_is_exponential_in_the_divergence_from_independence():
    weights = GRAPH.weights.toarray()
    structured = np.linalg.pinv(np.diag(weights.sum(1)) - weights)
    structured /= np.exp(np.log(np.diag(structured)).mean())

    def distance(rho):
        covariance = (1 - rho) * np.eye(6) + rho * structured
        return math.sqrt(np.trace(covariance) - 6 - np.linalg.slogdet(covariance)[1])

    def cumulative(rho):
        return 1 - (1 / 3) ** (distance(rho) / distance(0.5))

    prior = model({"field.space.rho": PCMixing(0.5, 2 / 3)}).bind(DATA, None, "cpu").free["field.space.rho"]
    kept = cumulative(1 / (1 + math.exp(-12)))
    for rho in (0.01, 0.5, 0.99):
        assert mass(prior, 0, rho) == pytest.approx(cumulative(rho) / kept, rel=1e-6)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert (prior.sample((20_000,)) < 0.5).double().mean() == pytest.approx(2 / 3 / kept, abs=0.015)


def test_the_density_has_a_finite_slope_at_independence():
    rho = tensor(0.0).requires_grad_()
    assert torch.autograd.grad(PCCorrelation0(0.5, 0.5).log_prob(rho), rho)[0] == 0


def test_a_fit_under_these_priors_is_saved_with_them(tmp_path):
    priors = {
        "field.variance": PCVariance(1, 0.01),
        "field.space.rho": PCMixing(0.5, 0.5),
        "field.time.rho": PCCorrelation1(0.5, 0.7),
    }
    fit = model(priors).fit(DATA, "map", progress=False)
    fit.save(tmp_path / "fit.nc")
    loaded = st.load(tmp_path / "fit.nc").model
    assert loaded.objective(DATA)() == fit.model.objective(DATA)() != model({}).objective(DATA)()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PCVariance(0, 0.1), "threshold must be one number in"),
        (lambda: PCRange(1, 1.5), "probability must be one number in"),
        (lambda: PCRange(1, 0.5, dimension=0.5), "dimension must be 1, 2 or 3"),
        (lambda: PCCorrelation1(0.5, 0.4), "needs a probability above 0.5"),
        (lambda: PCMixing(0.5, 0.5).log_prob(tensor(0.2)), "only as the prior of a model"),
        (lambda: model({"field.time.rho": PCMixing(0.5, 0.5)}).objective(DATA), "not for 'field.time.rho'"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(st.ModelError, match=message):
        make()
