"""Fits and evaluations of a family, to compare before and after its data change."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import torch

from tests.properties.families import FAMILIES
from torchst.errors import ConvergenceWarning

GAUSSIAN = [name for name in FAMILIES if name != "car_counts"]
AT_POINTS = ["separable", "gneiting", "mercer", "dynamic", "multivariate"]
# Double precision, times condition numbers of up to a million.
ROUNDING = 1e-10
# The search for a mode stops at this gradient, in coordinates where the curvature is about 1 or more.
SEARCH = 1e-4


@cache
def original(name):
    return FAMILIES[name]()


@cache
def original_mode(name):
    return mode(original(name))


def edited(family, edit):
    """The family after the same edit to its table and to its rows to predict."""
    return replace(family, frame=edit(family.frame), rows=edit(family.rows))


def quiet_fit(family, method, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Short chains and modes of counts always warn.
        return family.model.fit(family.data, method, progress=False, **options)


def mode(family, **options):
    fit = quiet_fit(family, "map", **options)
    assert fit.diagnostics["converged"]
    return fit


def log_posterior(family, point=None, solver=None):
    """The value, its gradient and the parameters, at a point of the objective away from its start."""
    objective = family.model.objective(family.data, solver=solver)
    point = np.random.default_rng(0).normal(0, 0.5, len(objective.point)) if point is None else point
    with torch.no_grad():
        objective.point[:] = torch.as_tensor(point, dtype=torch.float64)
    value = -objective()
    value.backward()
    params = {name: tensor.detach().numpy() for name, tensor in objective.params.items()}
    return value.item(), objective.point.grad.numpy(), params


@cache
def original_log_posterior(name, solver=None):
    return log_posterior(original(name), solver=solver)


def log_likelihood(family, params, solver=None):
    return family.model.log_likelihood(family.data, params, solver=solver).item()


def kriged(family, params, solver=None):
    """Exact predictive means and sds at the family's rows."""
    found = family.model.condition(family.data, params, solver=solver).predict(family.rows, draws=2)
    return found.mean, found.sd


def expected_responses(fit, rows):
    return fit.predict(rows, kind="mean", draws=2).mean


def assert_near(found, expected, tolerance, name=""):
    """Equal to within a share of the largest expected entry, so that the unit does not matter."""
    bound = tolerance * np.abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=bound, equal_nan=False, err_msg=name)


def assert_same_params(found, expected, tolerance):
    assert found.keys() == expected.keys()
    for name in expected:
        assert_near(found[name], expected[name], tolerance, name)
