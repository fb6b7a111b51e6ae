"""Random models and tables, each with its covariance written out by hand."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

import torchst as st
from tests.algebra.case import Case
from tests.algebra.textbook import distance, lag, matern, same_replicate
from tests.examples import table, tensor
from torchst import kernels as K

SITES = 4
NAMES = [f"s{site:03}" for site in range(SITES)]
# A path of three regions, and an island.
GRAPH = st.Graph.from_edges([NAMES[:2], NAMES[1:3]], NAMES)


def on_graph(covariance):
    def between(a, b, p):
        weights = tensor(GRAPH.weights.toarray())
        return covariance(weights, p)[a.site.map(NAMES.index).to_list()][:, b.site.map(NAMES.index).to_list()]

    return between


def leroux(weights, p):
    laplacian = weights.sum(1).diag() - weights
    return (p["rho"] * laplacian + (1 - p["rho"]) * tensor(np.eye(SITES))).inverse()


def car(weights, p):
    return (weights.sum(1).clamp_min(1).diag() - p["alpha"] * weights).inverse()


def icar(weights, p):
    islands = (weights.sum(1) == 0).double().diag()
    return torch.linalg.pinv(weights.sum(1).diag() - weights) + islands


def bym2(weights, p):
    structured = icar(weights, p)
    scale = torch.cat([structured.diag()[:3].log().mean().exp().expand(3), tensor([1.0])])
    return (1 - p["rho"]) * tensor(np.eye(SITES)) + p["rho"] * structured / scale


def since_origin(a, b):
    """The first time of every table is 0."""
    return torch.minimum(tensor(a.t)[:, None], tensor(b.t)[None]) + 1


def started_ar1(a, b, p):
    return p["rho"] ** lag(a, b).abs() * (1 - p["rho"] ** (2 * since_origin(a, b))) / (1 - p["rho"] ** 2)


def matern_in(separation, nu):
    return (
        lambda: K.Matern(nu),
        {"lengthscale": 2.0},
        lambda a, b, p: matern(separation(a, b).abs(), p["lengthscale"], nu),
    )


# Each factor is a constructor, its parameters, and its covariance between two tables.
CONSTANT = (K.Constant, {}, lambda a, b, p: tensor(np.ones((len(a), len(b)))))
ANYWHERE = [(K.IID, {}, lambda a, b, p: (distance(a, b) == 0).double()), CONSTANT]
AT_POINTS = [*ANYWHERE, matern_in(distance, 0.5), matern_in(distance, 1.5)]
ON_GRAPH = [
    *ANYWHERE,
    (K.Leroux, {"rho": 0.7}, on_graph(leroux)),
    (K.CAR, {"alpha": 0.6}, on_graph(car)),
    (K.ICAR, {}, on_graph(icar)),
    (K.BYM2, {"rho": 0.4}, on_graph(bym2)),
]
IN_TIME = [
    (K.IID, {}, lambda a, b, p: (lag(a, b) == 0).double()),
    CONSTANT,
    (K.AR1, {"rho": 0.6}, lambda a, b, p: p["rho"] ** lag(a, b).abs()),
    (lambda: K.AR1(start="innovation"), {"rho": 0.8}, started_ar1),
    (K.RandomWalk, {}, lambda a, b, p: since_origin(a, b)),
    matern_in(lag, 0.5),
    matern_in(lag, 1.5),
]


def within(params, prefix):
    return {name.removeprefix(prefix): value for name, value in params.items() if name.startswith(prefix)}


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_table(rng):
    """Perhaps with irregular times, replicates, gaps, repeated measurements and uneven weights."""
    times = pick(rng, [[0, 1, 2, 3, 4], [0, 1, 2, 3, 4], [0, 1, 3, 4, 7], [0, 0.5, 1.75, 2, 3.25]])
    frame = table(SITES, times, seed=int(rng.integers(1000)), replicates=pick(rng, [None, 2, 3]))
    cell = frame.groupby(["site", "t"]).ngroup()
    gaps = pick(rng, [cell < 0, cell.isin([3, 7, 11]), rng.random(len(frame)) < 0.2])
    frame["z"] = frame.z.mask(gaps & (frame.t > 0))
    if rng.random() < 0.2:
        frame = pd.concat([frame, frame.iloc[[0, 9]].assign(z=[0.3, 2.5])], ignore_index=True)
    frame["instrument"] = rng.integers(2, size=len(frame))
    weighted_by = pick(rng, ["site", "t", "a", *(["copy"] if "copy" in frame else [])])
    return frame.assign(weight=1 + frame.groupby(weighted_by).ngroup() % 3)


def random_effect(rng, name, areal, in_space=None, in_time=None, shared=None):
    """An effect, its parameters, and its covariance. Its factors are picked from those given, if any."""
    is_plain = in_space is not None
    space, space_params, in_space = pick(rng, in_space or (ON_GRAPH if areal else AT_POINTS))
    time, time_params, in_time = pick(rng, in_time or IN_TIME)
    shared = bool(rng.random() < 0.4) if shared is None else shared
    is_slope = rng.random() < 0.2 and not is_plain
    effect = st.Effect(K.Separable(space(), time()), shared=shared, covariates="0 + a" if is_slope else None)
    params = {f"{name}.variance": rng.uniform(0.3, 1.5)}
    params |= {f"{name}.space.{key}": value for key, value in space_params.items()}
    params |= {f"{name}.time.{key}": value for key, value in time_params.items()}

    def covariance(a, b, p):
        matrix = in_space(a, b, within(p, f"{name}.space.")) * in_time(a, b, within(p, f"{name}.time."))
        if "copy" in a and not shared:
            matrix = matrix * same_replicate(a, b)
        if is_slope:
            matrix = matrix * torch.outer(tensor(a.a), tensor(b.a))
        return p[f"{name}.variance"] * matrix

    return effect, params, covariance


@dataclass
class Combination(Case):
    areal: bool = False
    group: str | None = None
    weighted: bool = False
    parts: dict | None = None

    def __post_init__(self):
        super().__post_init__()
        if self.group:
            self.column = "t" if self.group == "time" else self.group
            self.levels = sorted(self.observed[self.column].unique())
            self.params |= {"noise.variance": np.linspace(0.2, 0.9, len(self.levels))}

    def roles(self):
        return super().roles() | ({"coords": None, "graph": GRAPH} if self.areal else {})

    def likelihood(self):
        return st.likelihoods.Gaussian(by=self.group, weights="weight" if self.weighted else None)

    def noise(self, rows, p):
        variance = p["noise.variance"]
        if self.group:
            variance = variance[rows[self.column].map(self.levels.index).to_list()]
        return variance / tensor(rows.weight if self.weighted else np.ones(len(rows)))

    def new_rows(self):
        """Gaps, fitted rows, a later time, and where the data allow, a new site and a new replicate."""
        some = self.observed.iloc[[1, -1]]
        rows = [self.frame[self.frame.z.isna()].head(3), some, some.assign(t=9)]
        if not self.areal:
            rows.append(some.assign(site="new", x=1.3, y=0.2))
        if "copy" in self.frame:
            rows.append(some.assign(copy=99))
        return pd.concat(rows, ignore_index=True)


def random_case(seed):
    rng = np.random.default_rng(seed)
    frame = random_table(rng)
    areal = rng.random() < 0.5
    drawn = {name: random_effect(rng, name, areal) for name in "fgh"[: pick(rng, [0, 1, 1, 1, 2, 3])]}
    groups = [None, None, "site", "time", "instrument", *(["copy"] * 2 if "copy" in frame else [])]
    return combined(frame, drawn, areal=areal, group=pick(rng, groups), weighted=rng.random() < 0.3)


def random_grid_sum(seed):
    """A field, and some of the effects that may stand beside it on the grid solvers."""
    rng = np.random.default_rng(seed)
    frame = random_table(rng)
    areal = rng.random() < 0.5
    in_space = ON_GRAPH if areal else AT_POINTS
    by_site = rng.random() < 0.5
    joining = (in_space, IN_TIME[:1]) if by_site else (ANYWHERE[:1], IN_TIME)
    extras = [joining, joining, (in_space, [CONSTANT]), (in_space, [CONSTANT]), ([CONSTANT], IN_TIME)]
    parts = [(in_space[2:], IN_TIME[2:]), *(extra for extra in extras if rng.random() < 0.6)]
    shared = pick(rng, [True, False, None])
    drawn = {
        name: random_effect(rng, name, areal, *part, shared)
        for name, part in zip("fghijk", parts, strict=False)
    }
    return combined(frame, drawn, areal=areal, group=pick(rng, [None, "site" if by_site else "time"]))


def combined(frame, drawn, **options):
    params = {"noise.variance": 0.3}
    for _, own, _ in drawn.values():
        params |= own

    def covariance(a, b, p):
        return sum((part(a, b, p) for _, _, part in drawn.values()), tensor(np.zeros((len(a), len(b)))))

    effects = {name: effect for name, (effect, _, _) in drawn.items()}
    parts = {name: part for name, (_, _, part) in drawn.items()}
    return Combination(frame, effects, covariance, params, parts=parts, **options)
