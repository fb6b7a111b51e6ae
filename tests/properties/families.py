"""A tiny seeded data set and a built-in model with default priors, for each family of models.

Tables have the columns `site`, `t`, the covariate `a` and the response `z`, and all but the areal ones have
`x` and `y`. They come from NumPy alone, so a change to torchst's own simulation leaves them as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import torchst as st
from torchst import kernels as K

SITES = pd.DataFrame(
    {"site": list("ABCDEF"), "x": [0.4, 2.1, 4.6, 1.2, 3.3, 4.9], "y": [0.7, 0.2, 1.1, 3.4, 2.6, 4.3]}
)
NEW_SITE = {"site": "new", "x": 2.4, "y": 1.8}
EDGES = [("A", "B"), ("A", "D"), ("B", "C"), ("B", "E"), ("C", "E"), ("D", "E"), ("E", "F")]
PERIODS = (0.0, 1.0, 2.0, 3.0, 4.0, 5.0)
IRREGULAR_TIMES = (0.0, 0.75, 2.0, 2.5, 4.25, 5.0)


@dataclass(frozen=True, eq=False)
class Family:
    """`roles` are the keywords of `st.Data`. `frame` has two gaps, as NaN.

    `rows` are to predict: the gaps, an observed cell, a forecast and, with coordinates, a new site.
    """

    model: st.Model
    frame: pd.DataFrame
    roles: dict[str, Any]
    rows: pd.DataFrame

    @cached_property
    def data(self) -> st.Data:
        return st.Data(self.frame, **self.roles)


def separable() -> Family:
    return _at_points(st.Model("z ~ a", {"field": K.Separable(K.Matern(1.5), K.AR1())}), _table(seed=1))


def gneiting() -> Family:
    return _at_points(st.Model("z ~ a", {"field": K.Gneiting()}), _table(seed=2, times=IRREGULAR_TIMES))


def mercer() -> Family:
    frame = _table(seed=3, trial=[0, 1])
    # Each trial needs a field of its own, or the mode has no Mercer effect.
    level, tilt = np.random.default_rng(3).normal(size=(2, 2, len(PERIODS)))[
        :, frame.trial, frame.t.astype(int)
    ]
    frame["z"] += (level + 0.5 * tilt * (frame.x - frame.x.mean())).round(3)
    return _at_points(st.models.mercer("z ~ a", "II", rank=3, knots=3), frame, replicate="trial")


def dynamic() -> Family:
    return _at_points(st.models.dynamic_coefficients("z ~ a"), _table(seed=4))


def car_counts() -> Family:
    frame, rng = _table(seed=5), np.random.default_rng(5)
    frame["expected"] = rng.uniform(5, 15, len(frame)).round(1)
    counts = rng.poisson(frame.expected * np.exp(0.4 * (frame.z.fillna(0) - frame.z.mean())))
    frame["z"] = np.where(frame.z.isna(), np.nan, counts)
    return _on_regions(st.models.car_ar("z ~ a + offset(log(expected))"), frame)


def areal_process() -> Family:
    return _on_regions(st.models.areal_process("z ~ a"), _table(seed=6, times=IRREGULAR_TIMES))


def multivariate() -> Family:
    model = st.models.conditional_multivariate("z ~ gas + a", process="gas")
    return _at_points(model, _table(seed=7, gas=["no2", "ozone"]))


FAMILIES: dict[str, Callable[[], Family]] = {
    build.__name__: build
    for build in (separable, gneiting, mercer, dynamic, car_counts, areal_process, multivariate)
}


def _table(seed: int, times: tuple[float, ...] = PERIODS, **copies: list) -> pd.DataFrame:
    """A line in `a`, a travelling wave and noise, at each site, time and value of the further columns."""
    frame, rng = SITES, np.random.default_rng(seed)
    for name, values in {"t": times, **copies}.items():
        frame = frame.merge(pd.DataFrame({name: values}), how="cross")
    frame["a"] = rng.normal(2, 1, len(frame)).round(3)
    wave = np.sin(0.6 * frame.x + 0.4 * frame.y - 0.7 * frame.t)
    frame["z"] = (3 + 0.5 * frame.a + wave + rng.normal(0, 0.4, len(frame))).round(3)
    frame.loc[[len(frame) // 4, 2 * len(frame) // 3 + 2], "z"] = np.nan
    return frame


def _fitted_sites_rows(frame: pd.DataFrame) -> pd.DataFrame:
    forecast = frame.tail(1).assign(t=frame.t.max() + 1)
    return pd.concat([frame[frame.z.isna()], frame.head(1), forecast], ignore_index=True).drop(columns="z")


def _at_points(model: st.Model, frame: pd.DataFrame, **roles: str) -> Family:
    rows = _fitted_sites_rows(frame)
    rows = pd.concat([rows, rows.head(1).assign(**NEW_SITE)], ignore_index=True)
    return Family(model, frame, {"time": "t", "site": "site", "coords": ["x", "y"], **roles}, rows)


def _on_regions(model: st.Model, frame: pd.DataFrame) -> Family:
    frame = frame.drop(columns=["x", "y"])
    roles = {"time": "t", "site": "site", "graph": st.Graph.from_edges(EDGES)}
    return Family(model, frame, roles, _fitted_sites_rows(frame))
