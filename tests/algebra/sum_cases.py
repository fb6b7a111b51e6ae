"""Sums of separable effects that the grid solvers take, each with its covariance written out by hand."""

import torchst as st
from tests.algebra.case import Case
from tests.algebra.combinations import ANYWHERE, CONSTANT, IN_TIME, matern_in, within
from tests.algebra.textbook import distance, lag
from tests.examples import table
from torchst import kernels as K

IID_IN_TIME, _, AR1, _, WALK, *_ = IN_TIME
EFFECTS = {
    "field": (matern_in(distance, 1.5), AR1),
    "offsets": (ANYWHERE[0], CONSTANT),
    "local": (ANYWHERE[0], matern_in(lag, 1.5)),
    "places": (matern_in(distance, 0.5), CONSTANT),
    "trend": (CONSTANT, matern_in(lag, 0.5)),
    "weather": (matern_in(distance, 0.5), IID_IN_TIME),
    "wide": (matern_in(distance, 2.5), WALK),
    "narrow": (matern_in(distance, 0.5), WALK),
    "drift": (ANYWHERE[0], AR1),
}


def effect_covariance(name, a, b, p):
    (_, _, in_space), (_, _, in_time) = EFFECTS[name]
    factors = in_space(a, b, within(p, f"{name}.space.")) * in_time(a, b, within(p, f"{name}.time."))
    return p[f"{name}.variance"] * factors


def sum_of(names, frame, **options):
    effects, params = {}, {"noise.variance": 0.3}
    for index, name in enumerate(names.split()):
        (space, space_params, _), (time, time_params, _) = EFFECTS[name]
        effects[name] = st.Effect(K.Separable(space(), time()))
        params[f"{name}.variance"] = 1.5 - 0.25 * index
        params |= {f"{name}.space.{key}": value for key, value in space_params.items()}
        params |= {f"{name}.time.{key}": value for key, value in time_params.items()}

    def covariance(a, b, p):
        return sum(effect_covariance(name, a, b, p) for name in effects)

    return Case(frame, effects, covariance, params, new_times=(0, 1, 9), **options)


LATTICE = [(i, j) for i in range(2) for j in range(3)]
ALL = {
    "all parts": lambda: sum_of("field offsets local places trend", table(missing=7)),
    "local series, noise by time": lambda: sum_of("field local", table(LATTICE), noise_by="time"),
    "a field in each period, noise by site": lambda: sum_of(
        "field weather offsets", table(LATTICE, missing=5), noise_by="site"
    ),
    "one kernel in time": lambda: sum_of("wide narrow trend", table(missing=4)),
    "one kernel in space": lambda: sum_of("drift local", table(missing=4)),
}
