"""Models and layouts for the solver suite, each with its covariance written out by hand."""

import math

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

import torchst as st
from tests import examples
from tests.algebra.case import Case, matern_ar1
from tests.algebra.textbook import distance, lag, matern, mercer_in_space, offsets, same_replicate
from tests.examples import PARAMS, table, tensor
from torchst import kernels as K

# Some cases put one stock kernel over space and time on purpose.
ALLOW_BARE_KERNELS = pytest.mark.filterwarnings("ignore:.*sees the coordinates and the time together")


def oscillating(a, b, p):
    space = matern(distance(a, b), p["field.space.lengthscale"], 1.5)
    return (
        p["field.variance"]
        * space
        * p["field.time.rho"].abs() ** lag(a, b).abs()
        * torch.cos(math.pi * lag(a, b))
    )


def without(params, *names):
    return {name: value for name, value in params.items() if name not in names}


def lattice():
    return [(i, j) for i in range(3) for j in range(3)]


def absent_rows():
    frame = table(missing=6)
    return Case(frame[frame.z.notna() & (frame.t != 3)])


def empty_site_and_time():
    frame = table(missing=3)
    return Case(frame.assign(z=frame.z.mask((frame.site == "s001") | (frame.t == 0))))


def repeated_measurements(**options):
    frame = table(missing=3)
    return Case(
        pd.concat([frame, frame.iloc[[0, 0, 9]].assign(z=[0.1, 2.2, 3.0])], ignore_index=True), **options
    )


def smooth_lattice():
    def covariance(a, b, p):
        space = matern(distance(a, b), p["field.space.lengthscale"], math.inf)
        return p["field.variance"] * space * matern(lag(a, b).abs(), p["field.time.lengthscale"], 2.5)

    kernel = K.Separable(K.Matern(math.inf), K.Matern(2.5))
    params = without(PARAMS, "field.time.rho") | {"field.time.lengthscale": 3.0}
    return Case(table(lattice(), missing=7), {"field": kernel}, covariance, params, new_times=(-0.5, 1.25, 9))


def series_at_each_site():
    def covariance(a, b, p):
        return p["field.variance"] * (distance(a, b) == 0) * p["field.time.rho"] ** lag(a, b).abs()

    kernel = K.Separable(K.IID(), K.AR1())
    return Case(table(missing=5), {"field": kernel}, covariance, without(PARAMS, "field.space.lengthscale"))


def spatial(time_kernel, in_time, frame=None, **options):
    def covariance(a, b, p):
        return (
            p["field.variance"] * matern(distance(a, b), p["field.space.lengthscale"], 0.5) * in_time(a, b, p)
        )

    options.setdefault("params", without(PARAMS, "field.time.rho"))
    frame = table(missing=5) if frame is None else frame
    return Case(frame, {"field": K.Separable(K.Matern(0.5), time_kernel)}, covariance, **options)


def random_walk():
    def since_start(a, b, p):
        return torch.minimum(tensor(a.t)[:, None], tensor(b.t)[None]) - 1999

    return spatial(
        K.RandomWalk(), since_start, table(times=range(2000, 2007), missing=5), new_times=(1999.5, 2001, 2009)
    )


def innovation_start():
    def recursion(a, b, p):
        steps = torch.arange(12, dtype=torch.float64, device="cpu")
        loadings = torch.tril(p["field.time.rho"] ** (steps[:, None] - steps).abs())
        return (loadings @ loadings.T)[a.t.tolist()][:, b.t.tolist()]

    return spatial(K.AR1(start="innovation"), recursion, params=PARAMS, new_times=(0, 1, 9))


def stock_factors():
    def covariance(a, b, p):
        space = torch.exp(-(offsets(a, b) / p["field.space.lengthscale"]).square().sum(-1) / 2)
        phase = torch.sin(math.pi * lag(a, b) / p["field.time.period_length"])
        return p["field.variance"] * space * torch.exp(-2 * phase**2 / p["field.time.lengthscale"])

    kernel = K.Separable(gpytorch.kernels.RBFKernel(ard_num_dims=2), gpytorch.kernels.PeriodicKernel())
    own = {
        "field.space.lengthscale": [1.5, 2.5],
        "field.time.lengthscale": 1.2,
        "field.time.period_length": 4.3,
    }
    return Case(table(missing=5), {"field": kernel}, covariance, without(PARAMS, "field.time.rho") | own)


class Unbatched(gpytorch.kernels.Kernel):
    """exp(-rate |u|), written for plain matrices only."""

    def __init__(self):
        super().__init__()
        self.register_parameter("raw_rate", torch.nn.Parameter(torch.zeros(1)))
        self.register_constraint("raw_rate", gpytorch.constraints.Positive())

    def forward(self, x1, x2, **params):
        return torch.exp(-self.raw_rate_constraint.transform(self.raw_rate) * (x1[:, :1] - x2[:, 0]).abs())


def unbatched_factor():
    params = without(PARAMS, "field.time.rho") | {"field.time.rate": 0.4}
    return spatial(
        Unbatched(), lambda a, b, p: torch.exp(-p["field.time.rate"] * lag(a, b).abs()), params=params
    )


def replicates(shared, balanced, **options):
    frame = table(4, 4, 0 if balanced else 5, replicates=3)
    if balanced:
        frame.loc[(frame.site == "s001") & (frame.t == 2), "z"] = np.nan
    effects = {"field": st.Effect(examples.separable(), shared=shared)}
    return Case(
        frame, effects, lambda a, b, p: matern_ar1(a, b, p) * (shared | same_replicate(a, b)), **options
    )


def additive():
    def covariance(a, b, p):
        places = p["places.variance"] * matern(distance(a, b), p["places.space.lengthscale"], 2.5)
        return places + p["days.variance"] * p["days.time.rho"] ** lag(a, b).abs()

    effects = {"places": K.Separable(K.Matern(2.5), K.Constant()), "days": K.Separable(K.Constant(), K.AR1())}
    params = {
        "places.variance": 1.1,
        "places.space.lengthscale": 2.0,
        "days.variance": 0.7,
        "days.time.rho": 0.4,
    }
    return Case(table(missing=5), effects, covariance, params | {"noise.variance": 0.3})


def joint_stock_kernel(frame):
    def covariance(a, b, p):
        squares = distance(a, b) ** 2 + lag(a, b) ** 2
        return (
            p["field.variance"]
            * (1 + squares / (2 * p["field.alpha"] * p["field.lengthscale"] ** 2)) ** -p["field.alpha"]
        )

    params = {"field.variance": 1.7, "field.lengthscale": 2.0, "field.alpha": 0.8, "noise.variance": 0.3}
    return Case(frame, {"field": gpytorch.kernels.RQKernel()}, covariance, params)


def scattered():
    return table(25, 1).assign(t=np.random.default_rng(1).uniform(0, 6, 25))


def shared_and_independent(missing):
    def covariance(a, b, p):
        return matern_ar1(a, b, p) * same_replicate(a, b) + matern_ar1(a, b, p, "common")

    effects = {"field": examples.separable(), "common": st.Effect(examples.separable(), shared=True)}
    common = {"common.variance": 0.8, "common.space.lengthscale": 1.1, "common.time.rho": 0.2}
    return Case(table(4, 4, missing, replicates=3), effects, covariance, PARAMS | common)


def no_effects(**options):
    return Case(table(missing=4), {}, lambda a, b, p: 0 * lag(a, b), {"noise.variance": 0.3}, **options)


def gneiting_covariance(a, b, p):
    psi = 1 + ((lag(a, b).abs() + (lag(a, b) == 0)) / p["field.timescale"]) ** (2 * p["field.alpha"]) * (
        lag(a, b) != 0
    )
    margin = matern(distance(a, b) / psi ** (p["field.interaction"] / 2), p["field.lengthscale"], 1.5)
    return (
        p["field.variance"]
        * ((1 - p["field.nugget"]) * margin + p["field.nugget"] * (distance(a, b) == 0))
        / psi
    )


GNEITING = {"field.variance": 1.7, "field.lengthscale": 2.0, "field.timescale": 1.4, "field.alpha": 0.7}
GNEITING |= {"field.interaction": 0.8, "field.nugget": 0.1, "noise.variance": 0.3}


def gneiting(frame, **options):
    return Case(frame, {"field": K.Gneiting(1.5, nugget=True)}, gneiting_covariance, GNEITING, **options)


def advected():
    def covariance(a, b, p):
        moved = offsets(a, b) - lag(a, b)[..., None] * p["field.velocity"]
        space = torch.exp(-moved.square().sum(-1) / (2 * p["field.base.space.lengthscale"] ** 2))
        return p["field.variance"] * space * p["field.base.time.rho"] ** lag(a, b).abs()

    params = {"field.variance": 1.7, "field.velocity": [0.8, -0.3], "field.base.space.lengthscale": 1.5}
    kernel = K.Lagrangian(K.Separable(K.Matern(math.inf), K.AR1()))
    return Case(
        table(missing=5),
        {"field": kernel},
        covariance,
        params | {"field.base.time.rho": 0.7, "noise.variance": 0.3},
    )


def mercer(variant, rank=3, knots=(0, 2, 4), replicates=3, missing=0, **options):
    """Lan's models, with u taken between its knots by the GP conditional."""
    frame, name = table(4, 5, missing, replicates=replicates), {"I": "mean", "II": "field"}[variant]

    def covariance(a, b, p):
        spatial = mercer_in_space(a, b, frame, knots, p[f"{name}.u"], p[f"{name}.amplitude.lengthscale"])
        in_time = p["mean.variance"] * matern(lag(a, b).abs(), p["mean.time.lengthscale"], 0.5)
        if variant == "I":
            return in_time * spatial
        independent = (lag(a, b) == 0) & (same_replicate(a, b) if replicates else True)
        return in_time * (distance(a, b) == 0) + p["field.variance"] * spatial * independent

    kernels = {"space": K.Matern(1.5, lengthscale=2.0), "time": K.Matern(0.5), "amplitude": K.Matern(2.5)}
    effects = dict(st.models.mercer("z ~ a", variant, rank=rank, knots=len(knots), **kernels).effects)
    params = {
        "mean.variance": 1.2,
        "mean.time.lengthscale": 2.5,
        f"{name}.variance": 1.7,
        "noise.variance": 0.3,
    }
    params |= {
        f"{name}.amplitude.lengthscale": 1.8,
        f"{name}.u": np.random.default_rng(0).normal(0.7, 1, (rank, len(knots))),
    }
    return Case(frame, effects, covariance, params, new_times=(-1, 1, 2.5, 6), **options)


SEPARABLE = {
    "complete": lambda: Case(table()),
    "gaps": lambda: Case(table(missing=9)),
    "mostly gaps": lambda: Case(table(missing=28)),
    "gaps, more sites than times": lambda: Case(table(14, 3, missing=9)),
    "absent rows": absent_rows,
    "empty site and time": empty_site_and_time,
    "shuffled rows": lambda: Case(table(missing=5).sample(frac=1, random_state=1)),
    "lattice": lambda: Case(table(lattice())),
    "lattice with gaps": lambda: Case(table(lattice(), missing=8)),
    "duplicate sites": lambda: Case(table([(0, 0), (1, 2), (0, 0), (3, 1)], missing=3)),
    "one site": lambda: Case(table(1, 8, missing=1)),
    "even number of many times": lambda: Case(table(2, 50, missing=4)),
    "odd number of many times": lambda: Case(table(2, 49, missing=4)),
    "one time": lambda: Case(table(7, 1)),
    "negative rho": lambda: Case(
        table(missing=4),
        covariance=oscillating,
        params=PARAMS | {"field.time.rho": -0.7},
        new_times=(-2, 1.3, 9),
    ),
    "zero rho": lambda: Case(table(missing=4), params=PARAMS | {"field.time.rho": 0.0}),
    "noise by site": lambda: Case(table(missing=6), noise_by="site"),
    "noise by time": lambda: Case(table(missing=6), noise_by="time"),
    "series at each site": series_at_each_site,
    "field in each period": lambda: spatial(K.IID(), lambda a, b, p: lag(a, b) == 0),
    "constant in time": lambda: spatial(K.Constant(), lambda a, b, p: 1),
    "smooth lattice": smooth_lattice,
    "irregular times": lambda: Case(
        table(times=[0, 0.3, 1.9, 2.07, 5.5], missing=4), new_times=(-0.7, 1, 6.1)
    ),
    "repeated measurements": repeated_measurements,
    "repeated measurements, noise by site": lambda: repeated_measurements(noise_by="site"),
    "random walk": random_walk,
    "innovation start": innovation_start,
    "stock factors": stock_factors,
    "factor that cannot batch": unbatched_factor,
    "independent replicates": lambda: replicates(shared=False, balanced=True),
    "independent replicates, own gaps": lambda: replicates(shared=False, balanced=False, noise_by="site"),
    "shared replicates": lambda: replicates(shared=True, balanced=True, noise_by="time"),
    "shared replicates, own gaps": lambda: replicates(shared=True, balanced=False),
}
NO_EFFECTS = {"no effects": no_effects, "no effects, noise by site": lambda: no_effects(noise_by="site")}
GENERAL = {
    "additive": additive,
    "gneiting": lambda: gneiting(table(missing=5), new_times=(-2, 1, 1.4, 9)),
    "gneiting, duplicate sites": lambda: gneiting(table([(0, 0), (1, 2), (0, 0)], missing=2)),
    "gneiting at scattered points": lambda: gneiting(scattered()),
    "advected": advected,
    "mercer with gaps": lambda: mercer("II", missing=3),
    "joint kernel on a grid": lambda: joint_stock_kernel(table(missing=5)),
    "joint kernel at scattered points": lambda: joint_stock_kernel(scattered()),
    "separable at scattered points": lambda: Case(scattered()),
    "shared and independent effects": lambda: shared_and_independent(0),
    "shared and independent effects, own gaps": lambda: shared_and_independent(4),
}
MERCER = {
    "model I": lambda: mercer("I"),
    "model I, full rank, no replicates": lambda: mercer("I", rank=4, replicates=None),
    "model II": lambda: mercer("II"),
    "model II, one function": lambda: mercer("II", rank=1),
    "model II, a knot at every time": lambda: mercer("II", rank=4, knots=(0, 1, 2, 3, 4)),
    "model II, noise by time": lambda: mercer("II", noise_by="time"),
    "model II, no replicates": lambda: mercer("II", replicates=None),
}
ALL = SEPARABLE | NO_EFFECTS | GENERAL | MERCER


def smooth_in_time(nu, timescale):
    def covariance(a, b, p):
        space = p["field.variance"] * matern(distance(a, b), p["field.space.lengthscale"], 1.5)
        return space * matern(lag(a, b).abs(), p["field.time.lengthscale"], nu)

    params = {name: value for name, value in PARAMS.items() if "rho" not in name} | {
        "field.time.lengthscale": timescale
    }
    frame = table(4, [0, 1e-3, 0.4, 1, 2.5, 2.6, 7], missing=2)
    return Case(
        frame,
        {"field": K.Separable(K.Matern(1.5), K.Matern(nu))},
        covariance,
        params,
        new_times=(-2, 0.7, 1, 9),
    )


SMOOTH_IN_TIME = {
    f"Matern {nu}, timescale {timescale}": (lambda nu=nu, timescale=timescale: smooth_in_time(nu, timescale))
    for nu, timescale in ((0.5, 2.0), (1.5, 2.0), (2.5, 0.1), (2.5, 2.0), (2.5, 500.0))
}
