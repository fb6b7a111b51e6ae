"""A response, or its residuals, as a matrix of sites by times."""

import re
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from torchst.data.data import Data
from torchst.errors import DataError, ModelError, NumericalError
from torchst.model import Model
from torchst.model.problem import Problem

_MOST_CELLS = 50_000_000
_NEWTON_STEPS = 50


class Panel:
    """`values` (n, T), with NaN where there is none. Rows that share a site and a time are averaged.

    Args:
        formula: A column, for its own values; or a formula, for the residuals of that regression with no
            effects.
        likelihood: The regression's. "poisson", "bernoulli" and `Binomial` give deviance residuals.

    Attributes:
        sites, times: The labels of the two axes. Sites without names are numbered.
        places: A row for each site, with its coordinates or its id.
        label: The name of the values, with any unit.
    """

    def __init__(self, data: Data, formula: str, likelihood: Any = "gaussian") -> None:
        raw = "~" not in formula
        if raw and isinstance(data, Data) and formula in data._rows.table:
            formula = f"`{formula}`"
        problem = Model(f"{formula} ~ 0" if raw else formula, likelihood=likelihood)._bind(data, None, "cpu")
        design, name = problem.design, re.sub("`", "", formula.partition("~")[0].strip())
        layout, rows = design.layout, design.observed.rows
        site, time = layout.site.numpy(), layout.time.numpy()
        shape = (len(layout.positions), len(layout.times))
        if shape[0] * shape[1] > _MOST_CELLS:
            raise DataError(
                f"{shape[0]:,} sites at {shape[1]:,} times are too many. Round the times, or take a subset."
            )
        values = design.response.numpy() if raw else _residuals(problem)
        cell, size = site * shape[1] + time, shape[0] * shape[1]
        with np.errstate(invalid="ignore"):
            self.values = (np.bincount(cell, values, size) / np.bincount(cell, minlength=size)).reshape(shape)
        first = np.unique(site, return_index=True)[1]
        self.data, self.positions, self.steps, self.axis = (
            data,
            layout.positions.numpy(),
            layout.times.numpy(),
            design.axis,
        )
        self.sites = pd.Index(
            np.arange(shape[0]) if rows.sites is None else rows.sites[first], name=data.site or "site"
        )
        given = rows.table[data.time] if pd.api.types.is_integer_dtype(rows.table[data.time]) else rows.times
        self.times = pd.Index(given.iloc[np.unique(time, return_index=True)[1]], name=data.time)
        self.places = rows.table.iloc[first][list(data.position_columns) or [str(data.site)]].reset_index(
            drop=True
        )
        own = data.label(name) if problem.likelihood.link == "identity" or raw else name
        self.label = own if raw else f"residual of {own}"

    def to_frame(self) -> pd.DataFrame:
        """Sites by times."""
        return pd.DataFrame(self.values, self.sites, self.times)

    def distances(self) -> np.ndarray:
        """Between sites, (n, n). On a graph it is the number of links."""
        if len(self.sites) ** 2 > _MOST_CELLS:
            raise DataError(f"{len(self.sites):,} sites have too many pairs. Take a subset.")
        if self.data.graph is None:
            return cdist(self.positions, self.positions)
        index = self.positions[:, 0].astype(int)
        return shortest_path(self.data.graph.weights, unweighted=True, indices=index)[:, index]

    def __repr__(self) -> str:
        return f"Panel({self.label!r}, {len(self.sites)} sites, {len(self.times)} times)"


def spatial_covariance(panel: Panel, *, correlation: bool = False) -> pd.DataFrame:
    """Sites by sites: the mean product over shared times, about each site's own mean (BCG 11.1.1).

    With gaps the matrix need not be positive semi-definite.
    """
    return pd.DataFrame(_covariance(require_panel(panel).values, correlation), panel.sites, panel.sites)


def temporal_covariance(panel: Panel, *, correlation: bool = False) -> pd.DataFrame:
    """Times by times: the mean product over shared sites, about each time's own mean."""
    return pd.DataFrame(_covariance(require_panel(panel).values.T, correlation), panel.times, panel.times)


def require_panel(panel: Panel) -> Panel:
    if not isinstance(panel, Panel):
        raise DataError(
            f"Expected a Panel, not {type(panel).__name__}. Use st.explore.Panel(data, 'column')."
        )
    return panel


def mean_products(values: np.ndarray) -> np.ndarray:
    """For each pair of rows, the mean product over the columns that both have."""
    if len(values) ** 2 > _MOST_CELLS:
        raise DataError(f"A covariance matrix of side {len(values):,} is too large. Take a subset.")
    seen, known = 1.0 * ~np.isnan(values), np.nan_to_num(values)
    with np.errstate(invalid="ignore"):
        return known @ known.T / (seen @ seen.T)


def _covariance(values: np.ndarray, correlation: bool) -> np.ndarray:
    found = mean_products(values - np.nanmean(values, axis=1, keepdims=True))
    with np.errstate(invalid="ignore", divide="ignore"):
        return found / np.sqrt(np.outer(found.diagonal(), found.diagonal())) if correlation else found


@torch.no_grad()
def _residuals(problem: Problem) -> np.ndarray:
    design, kind = problem.design, type(problem.likelihood).__name__
    y, x, beta = design.response, design.matrix, problem.least_squares
    if kind == "Gaussian":
        return (y - design.offset - x @ beta).numpy()
    if (
        kind not in ("Poisson", "Binomial", "Bernoulli")
        or problem.likelihood.suppressed
        or problem.observation.pools
    ):
        raise ModelError("Residuals are for plain Gaussian, Poisson, binomial and Bernoulli likelihoods.")
    for _ in range(_NEWTON_STEPS):
        law = problem.observation.distribution((design.offset + x @ beta)[None], {})
        mean, sd = law.mean[0], law.variance[0].sqrt().clamp_min(1e-150)
        step = torch.linalg.lstsq(x * sd[:, None], ((y - mean) / sd)[:, None]).solution[:, 0]
        beta = beta + step
        if (x @ step * sd).abs().max() < 1e-9:
            break
    else:
        raise NumericalError("The regression did not converge. Do its covariates separate the counts?")
    counts, expected = y.numpy(), mean.numpy()
    total = None if kind == "Poisson" else problem.observation.columns.get("total", torch.ones(1)).numpy()
    sides = [(counts, expected)] + ([] if total is None else [(total - counts, total - expected)])
    halves = sum(xlogy(seen, seen) - xlogy(seen, fitted) - seen + fitted for seen, fitted in sides)
    return np.sign(counts - expected) * np.sqrt(2 * np.maximum(halves, 0))
