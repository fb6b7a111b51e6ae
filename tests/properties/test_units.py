"""Units and origins change nothing, once parameters and results are converted."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from tests.properties.compare import (
    GAUSSIAN,
    ROUNDING,
    SEARCH,
    assert_near,
    assert_same_params,
    edited,
    kriged,
    log_likelihood,
    log_posterior,
    mode,
    original,
    original_log_posterior,
    original_mode,
)
from tests.properties.families import FAMILIES


@dataclass(frozen=True)
class Change:
    """Each column becomes value * unit + origin."""

    space: float = 1.0
    time: float = 1.0
    response: float = 1.0
    covariate: float = 1.0
    origins: tuple[tuple[str, float], ...] = ()
    tolerance: float = ROUNDING

    def suited_to(self, name):
        """Counts have no unit or origin. Graphs have none in space, and their tables have no x and y."""
        suited = self if name in CONTINUOUS_IN_TIME else replace(self, time=1.0)
        origins = tuple(pair for pair in self.origins if pair[0] != "z")
        return suited if name in GAUSSIAN else replace(suited, response=1.0, origins=origins)

    def of_table(self, table):
        units = {"x": self.space, "y": self.space, "t": self.time, "z": self.response, "a": self.covariate}
        return table.assign(
            **{name: table[name] * unit + self.origin(name) for name, unit in units.items() if name in table}
        )

    def of_params(self, params):
        return {name: value * self._unit_of(name) for name, value in params.items()}

    def origin(self, column):
        return dict(self.origins).get(column, 0.0)

    def log_jacobian(self, family):
        return family.frame.z.count() * np.log(self.response)

    def _unit_of(self, name):
        if name.endswith(("timescale", "time.lengthscale", "amplitude.lengthscale")):
            return self.time
        if name.endswith("lengthscale"):
            return self.space
        if name.endswith(".covariance"):
            return self.response**2 / np.outer([1, self.covariate], [1, self.covariate])
        if name == "beta[a]":
            return self.response / self.covariate
        return self.response**2 if name.endswith(".variance") else 1.0


# The others step in time units: AR1's rho is per unit, walks start one unit early, a lattice links units.
CONTINUOUS_IN_TIME = ["gneiting", "mercer", "areal_process"]
# The factors all differ, so that two wrong units cannot cancel.
CHANGES = {
    "huge numbers": Change(space=1e6, time=86400.0, response=1e9, covariate=1e4),
    "tiny numbers": Change(space=1e-6, time=1 / 86400, response=1e-9, covariate=1e-4),
    # The times are whole quarters, so this shift is exact.
    "epoch origin": Change(origins=(("t", 1.7e9),)),
    # Adding millions rounds a value by up to 5e-10, and some tens of such errors add up.
    "utm and response origins": Change(origins=(("x", 5e5), ("y", 4.5e6), ("z", 1e6)), tolerance=1e-8),
}
OTHER_SOLVERS = [
    ("separable", "markov"),
    ("separable", "kalman"),
    ("separable", "lagged"),
    ("dynamic", "kalman"),
    ("areal_process", "markov"),
]


def cases(names):
    return [
        pytest.param(name, solver, change.suited_to(name), id=f"{name}-{solver or 'default'}-{label}")
        for label, change in CHANGES.items()
        for name, solver in [*((name, None) for name in names), *OTHER_SOLVERS]
        if not change.suited_to(name).of_table(original(name).frame).equals(original(name).frame)
    ]


@cache
def original_results(name, solver):
    family, params = original(name), original_mode(name).params
    return log_likelihood(family, params, solver), *kriged(family, params, solver)


@pytest.mark.parametrize(("name", "solver", "change"), cases(FAMILIES))
def test_the_log_posterior_and_its_gradient(name, solver, change):
    family = original(name)
    value, gradient, params = original_log_posterior(name, solver)
    found = log_posterior(edited(family, change.of_table), solver=solver)
    assert_near(found[0] + change.log_jacobian(family), value, change.tolerance)
    assert_near(found[1], gradient, change.tolerance)
    assert_same_params(found[2], change.of_params(params), change.tolerance)


@pytest.mark.parametrize(("name", "solver", "change"), cases(GAUSSIAN))
def test_the_log_likelihood_and_exact_predictions(name, solver, change):
    other, params = edited(original(name), change.of_table), change.of_params(original_mode(name).params)
    value, mean, sd = original_results(name, solver)
    assert_near(log_likelihood(other, params, solver) + change.log_jacobian(other), value, change.tolerance)
    found = kriged(other, params, solver)
    assert_near((found[0] - change.origin("z")) / change.response, mean, change.tolerance)
    assert_near(found[1] / change.response, sd, change.tolerance)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_mode_when_all_units_and_origins_change_together(name):
    origins = (("x", 5e5), ("y", 4.5e6), ("t", 1.7e9))
    change = Change(space=1e3, time=86400.0, response=1e-6, covariate=1e4, origins=origins).suited_to(name)
    fit, expected = mode(edited(original(name), change.of_table)), original_mode(name)
    assert_same_params(fit.params, change.of_params(expected.params), SEARCH)
    slope, expected_slope = (one.summary()["mean"]["beta[a]"] for one in (fit, expected))
    assert_near(slope * change.covariate / change.response, expected_slope, SEARCH)


@pytest.mark.parametrize("unit", [24.0, 0.25])
def test_ar1s_rho_is_the_correlation_over_one_time_unit(unit):
    family, params = original("separable"), original_mode("separable").params
    other = edited(family, Change(time=unit).of_table)
    converted = params | {"field.time.rho": params["field.time.rho"] ** (1 / unit)}
    assert_near(log_likelihood(other, converted), log_likelihood(family, params), ROUNDING)
    assert_near(kriged(other, converted), kriged(family, params), ROUNDING)


@pytest.mark.parametrize("name", ["separable", "mercer", "dynamic", "car_counts", "multivariate"])
@pytest.mark.parametrize("frequency", ["W", "MS"])
def test_regular_dates_count_as_whole_steps(name, frequency):
    family, dates = original(name), pd.date_range("2023-11-01", periods=7, freq=frequency)
    dated = replace(family, frame=family.frame.assign(t=dates[family.frame.t.astype(int)]))
    assert log_posterior(dated)[0] == original_log_posterior(name)[0]
