"""The coordinates that Laplace's approximation gives to HMC are an exact change of variables."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import torchst as st
from tests.algebra import areal_cases
from tests.algebra.laplace.textbook import poisson
from tests.algebra.textbook import lag, log_density
from tests.examples import table, tensor
from torchst import kernels as K
from torchst.inference.target import Run
from torchst.linalg import triangles
from torchst.model.problems import sampled_unknowns, whitening

PRIORS = {
    "field.variance": dist.LogNormal(tensor(-1.0), tensor(0.3)),
    "field.space.rho": dist.Beta(tensor(8.0), tensor(8.0)),
    "region.variance": dist.LogNormal(tensor(-2.0), tensor(0.3)),
    "beta[Intercept]": dist.Normal(tensor(0.5), tensor(3.0)),
    "beta[a]": dist.Normal(tensor(-0.25), tensor(2.0)),
}


@pytest.mark.parametrize("intercept", ["given a prior", "centred"])
def test_the_density_is_the_joint_one_times_the_jacobian(monkeypatch, intercept):
    monkeypatch.setattr(sampled_unknowns, "_LEAST_UNKNOWNS", 1)
    # In the order of a state's entries.
    cells = table(7, 3, missing=2).sort_values(["t", "site"])
    cells["z"] = np.floor(np.exp(cells.z - 1))
    is_observed = cells.z.notna().to_numpy(copy=True)
    effects = {"field": K.Separable(K.Leroux(), K.AR1()), "region": K.Separable(K.IID(), K.Constant())}
    given = {name: prior for name, prior in PRIORS.items() if intercept != "centred" or "Inter" not in name}
    model = st.Model("z ~ a", effects, "poisson", given | {"field.time.rho": 0.6})
    problem = model.bind(st.Data(cells, **areal_cases.ROLES), None, "cpu")
    run = Run.seeded(0, problem.device)
    space = whitening.whitened_space(problem.approximation(), list(problem.fields.values()), run)
    names = [*PRIORS, "field.state", "region.state"]

    def natural(point):
        values = space.constrain(point[None])[0]
        return torch.cat([values[name].flatten() for name in names])

    def dense_log_joint(numbers):
        own, field, region = numbers.split([len(PRIORS), len(cells), 7])
        p = dict(zip(PRIORS, own, strict=True))
        total = sum(prior.log_prob(p[name]) for name, prior in given.items())
        if intercept == "centred":
            mean, sd, _ = problem.normal_priors(["beta[Intercept]"])
            at_centre = p["beta[Intercept]"] + p["beta[a]"] * cells.a[is_observed].mean()
            total += dist.Normal(mean[0], sd[0]).log_prob(at_centre)
        in_space = areal_cases.between(areal_cases.leroux(p["field.space.rho"]), cells, cells)
        total += log_density(field, p["field.variance"] * in_space * 0.6 ** lag(cells, cells).abs())
        total += log_density(region, p["region.variance"] * areal_cases.IDENTITY)
        eta = p["beta[Intercept]"] + p["beta[a]"] * tensor(cells.a) + field + region.repeat(3)
        return total + poisson(tensor(cells.z))(eta)[is_observed].sum()

    # The last point lies beyond the reach of the approximation.
    points = torch.randn(4, len(space.start), generator=run.generator, dtype=torch.float64)
    points = points * tensor([0, 1, 1, 5])[:, None]
    values, log_prior = space.constrain(points)
    found = log_prior + problem.log_likelihood(values)
    jacobians = torch.stack([torch.autograd.functional.jacobian(natural, point) for point in points])
    expected = torch.stack([dense_log_joint(natural(point)) for point in points]) + jacobians.slogdet()[1]
    assert_close(found - found[0], expected - expected[0], rtol=1e-9, atol=1e-8)


def counts(periods=3):
    """Counts of about 50, in the order of a state's entries."""
    cells = table(7, periods, missing=2).sort_values(["t", "site"])
    return cells.assign(z=np.floor(50 * np.exp((cells.z - cells.z.mean()) / 2)))


def whitened(monkeypatch, model, data):
    monkeypatch.setattr(sampled_unknowns, "_LEAST_UNKNOWNS", 1)
    monkeypatch.setattr(whitening, "_MOST_MISFIT", np.inf)
    problem = model.bind(data, None, "cpu")
    run = Run.seeded(0, problem.device)
    return problem, whitening.whitened_space(problem.approximation(), list(problem.fields.values()), run)


def assert_changes_variables(problem, space, natural, log_joint):
    """The density is `log_joint` of the `natural` numbers, times their Jacobian, up to a constant."""
    generator = torch.Generator().manual_seed(0)
    points = torch.randn(3, len(space.start), generator=generator, dtype=torch.float64)
    values, log_prior = space.constrain(points)
    found = log_prior + problem.log_likelihood(values)

    def numbers(point):
        return natural(space.constrain(point[None])[0])

    jacobians = torch.stack([torch.autograd.functional.jacobian(numbers, point) for point in points])
    expected = torch.stack([log_joint(numbers(point)) for point in points]) + jacobians.slogdet()[1]
    assert_close(found - found[0], expected - expected[0], rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize("one_factor", [True, False])
@pytest.mark.parametrize("banded", [True, False])
def test_sums_of_zero_and_variances_by_period_keep_the_density(monkeypatch, banded, one_factor):
    monkeypatch.setattr(whitening, "_MOST_MISFIT_OF_ONE_FACTOR", np.inf if one_factor else 0)
    monkeypatch.setattr(whitening, "_MOST_CROSSED", 2)
    monkeypatch.setattr(whitening, "_EVEN", 0)
    if not banded:
        monkeypatch.setattr(triangles, "_CALL_COST", 0)
        monkeypatch.setattr(triangles, "_MOST_BAND", 0)
    cells = counts()
    prior = PRIORS["field.variance"]
    effects = {"field": st.Effect(K.Separable(K.ICAR(), K.IID()), by_period=True)}
    model = st.Model("z ~ 1", effects, "poisson", {"field.variance": prior, "beta[Intercept]": 4.0})
    problem, space = whitened(monkeypatch, model, st.Data(cells, **areal_cases.ROLES))
    assert any(space._unknowns._is_pinned)
    # The regions 3 and 5 follow from the others of their components.
    free = [0, 1, 2, 4, 6]
    completion = areal_cases.IDENTITY[free]
    completion[:3, 3] = completion[3, 5] = -1

    def natural(values):
        maps = values["field.state"].view(3, 7)
        assert_close(maps, maps[:, free] @ completion)
        return torch.cat([values["field.variance"][0], maps[:, free].flatten()])

    def log_joint(numbers):
        variances, maps = numbers[:3], numbers[3:].view(3, 5)
        covariance = torch.kron(variances.diag(), areal_cases.icar()[free][:, free])
        rows = poisson(tensor(cells.z))(4 + (maps @ completion).flatten())
        return prior.log_prob(variances).sum() + log_density(maps.flatten(), covariance) + rows.nansum()

    assert_changes_variables(problem, space, natural, log_joint)


def test_a_rough_field_at_stations_keeps_the_density(monkeypatch):
    cells = counts()
    prior = PRIORS["field.variance"]
    fixed = {"beta[Intercept]": 4.0, "field.variance": 0.3, "field.time.rho": 0.6}
    field = K.Separable(K.Matern(0.5), K.AR1())
    model = st.Model("z ~ 1", {"field": field}, "poisson", fixed | {"field.space.lengthscale": prior})
    problem, space = whitened(monkeypatch, model, st.Data(cells, time="t", coords=["x", "y"]))
    entry = problem.fields["field"].entries(problem.support)[:, 0]
    grid = problem.fields["field"].cells
    places, times = grid.positions[grid.site], grid.times[grid.time]

    def natural(values):
        return torch.cat([values["field.space.lengthscale"], values["field.state"].flatten()])

    def log_joint(numbers):
        distance = (places[:, None] - places).norm(dim=2)
        covariance = 0.3 * (-distance / numbers[0]).exp() * 0.6 ** (times[:, None] - times).abs()
        rows = poisson(problem.design.response)(4 + numbers[1:][entry])
        return prior.log_prob(numbers[0]) + log_density(numbers[1:], covariance) + rows.sum()

    assert_changes_variables(problem, space, natural, log_joint)


def test_a_kernel_too_smooth_to_invert_keeps_the_plain_coordinates(monkeypatch):
    field = K.Separable(K.Matern(2.5), K.AR1())
    model = st.Model("z ~ 1", {"field": field}, "poisson", {"field.space.lengthscale": 100.0})
    assert whitened(monkeypatch, model, st.Data(counts(), time="t", coords=["x", "y"]))[1] is None


def test_smooths_and_random_slopes_keep_the_density_and_are_whitened(monkeypatch):
    cells = counts().assign(g=np.resize(list("uv"), 21))
    prior = PRIORS["field.variance"]
    by_group = tensor([[0.3, 0.1], [0.1, 0.2]])
    fixed = {"field.variance": 0.3, "field.space.rho": 0.5, "g.covariance": by_group}
    given = {"s(a).variance": prior} | {name: PRIORS[name] for name in ("beta[Intercept]", "beta[a]")}
    effects = {"field": K.Separable(K.Leroux(), K.IID())}
    model = st.Model("z ~ a + s(a, k=4) + (a | g)", effects, "poisson", fixed | given)
    problem, space = whitened(monkeypatch, model, st.Data(cells, **areal_cases.ROLES))
    basis = tensor(problem.design.random["s(a)"].encode(cells)[:, 1:])
    group, a = torch.arange(21) % 2, tensor(cells.a)

    def natural(values):
        return torch.cat(
            [values[name].flatten() for name in [*given, "field.state", "s(a).state", "g.state"]]
        )

    def log_joint(numbers):
        (variance, intercept, slope), field, curve, weights = numbers.split([3, 21, 2, 4])
        total = sum(one.log_prob(value) for one, value in zip(given.values(), numbers, strict=False))
        total += log_density(field, 0.3 * torch.block_diag(*[areal_cases.leroux(0.5)] * 3))
        total += log_density(curve, variance * tensor(np.eye(2)))
        total += log_density(weights, torch.kron(by_group, tensor(np.eye(2))))
        eta = intercept + weights[group] + (slope + weights[2 + group]) * a + basis @ curve + field
        is_observed = cells.z.notna().to_numpy(copy=True)
        return total + poisson(tensor(cells.z.fillna(0)))(eta)[is_observed].sum()

    assert_changes_variables(problem, space, natural, log_joint)

    # With counts this large, all but the parameter are nearly standard normal.
    identity = tensor(np.eye(len(space.start)))
    points = (1e-4 * identity * (1 - identity[0])).requires_grad_()
    values, log_prior = space.constrain(points)
    slopes = torch.autograd.grad((log_prior + problem.log_likelihood(values)).sum(), points)[0][:, 1:]
    assert slopes[0].abs().max() < 0.1
    assert_close((slopes[0] - slopes[1:]) / 1e-4, identity[1:, 1:], rtol=0, atol=0.05)
