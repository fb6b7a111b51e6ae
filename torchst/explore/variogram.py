"""The empirical space-time variogram and covariance, and what they say of separability."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from torchst.data.columns import require_columns
from torchst.data.layout import Layout
from torchst.errors import DataError, ModelError, check_count
from torchst.explore.panel import Panel, mean_products, require_panel
from torchst.model import Fit

_DEFAULT_LAGS = 4


def variogram(
    panel: Panel,
    *,
    lags: int | Sequence[int] = _DEFAULT_LAGS,
    bins: int | Sequence[float] = 15,
    cutoff: float | None = None,
    period: float | None = None,
    fit: Fit | None = None,
) -> pd.DataFrame:
    """For each `lag` and bin of distances: `pairs`, their mean `distance`, `gamma` and `covariance`.

    gamma is half the mean squared difference, and the covariance is about the overall mean. Bin 0 is
    distance zero.

    Args:
        lags: The largest lag in periods, or a list of them.
        bins: How many equal bins reach to `cutoff`, by default a third of the sites' diagonal; or their
            upper ends.
        period: The length of a period in time units, by default the median gap. Times are rounded to it.
        fit: Adds `model_gamma` and `model_covariance`: its effects and noise over the same pairs, at
            `fit.params`
            and from the middle time.
    """
    distances = require_panel(panel).distances()
    values, period = _by_period(panel, period)
    edges, wanted = _edges(panel, distances, bins, cutoff), _lags(lags)
    which = np.searchsorted(edges, distances * (1 - 1e-12)).ravel()
    seen, z, tables = 1.0 * ~np.isnan(values), np.nan_to_num(values - np.nanmean(values)), []
    for lag in (lag for lag in wanted if lag < values.shape[1]):
        now, later = slice(None, values.shape[1] - lag), slice(lag, None)
        counts, products = seen[:, now] @ seen[:, later].T, z[:, now] @ z[:, later].T
        halves = (z[:, now] ** 2 @ seen[:, later].T + seen[:, now] @ z[:, later].T ** 2) / 2 - products
        sums = {
            "pairs": counts,
            "distance": counts * np.nan_to_num(distances, posinf=0),
            "gamma": halves,
            "covariance": products,
        }
        if fit is not None:
            gamma, covariance = _modelled(fit, panel, lag * period)
            sums |= {"model_gamma": counts * gamma, "model_covariance": counts * covariance}
        # At lag 0 each pair of sites counts once, and each site with itself gives the variance.
        once = (np.triu(np.ones_like(counts)) if lag == 0 else np.ones_like(counts)).ravel()
        table = pd.DataFrame(
            {k: np.bincount(which, v.ravel() * once, len(edges) + 1)[:-1] for k, v in sums.items()}
        )
        table = table[table.pairs > 0]
        tables.append(
            table.div(table.pairs, axis=0)
            .assign(pairs=table.pairs.round().astype(int))
            .reset_index(names="bin")
        )
        tables[-1].insert(0, "lag", lag * period)
    if not tables:
        raise DataError(f"The data span {values.shape[1]} periods, so they have no pair at these lags.")
    found = pd.concat(tables, ignore_index=True)
    found.attrs = {"label": panel.label, "distance": _distance_label(panel), "time": panel.axis.unit}
    return found


def separability(table: pd.DataFrame) -> pd.DataFrame:
    """From a `variogram`: each `covariance` C(h, u) with h, u > 0 beside the `product` C(h, 0) C(0,
    u) / C(0, 0).

    Under separability they are proportional (BCG, exercise 11.6), with a slope above 1 if there is noise.
    """
    require_columns(table, ["lag", "bin", "distance", "pairs", "covariance"])
    own = table.set_index(["lag", "bin"]).covariance
    inner = table[(table.lag > 0) & (table.bin > 0)]
    if (0, 0) not in own or inner.empty:
        raise DataError("Separability needs a variogram with lag 0 and a later one, at several sites.")
    space, time = (
        own.reindex(pd.MultiIndex.from_arrays(key)).to_numpy()
        for key in ([0 * inner.lag, inner.bin], [inner.lag, 0 * inner.bin])
    )
    return inner[["lag", "distance", "pairs", "covariance"]].assign(product=space * time / own[0, 0]).dropna()


def separability_of_pairs(
    panel: Panel, *, bins: int = 30, pairs: int = 500_000, seed: int = 0
) -> pd.DataFrame:
    """BCG's exercise 11.3, for random pairs of cells: y(s, t) y(s', t') against a(s, s') b(t, t') / variance.

    a and b are mean products over times and over sites. The pairs are averaged in `bins` of equal size.
    The slope is 1 in theory, and above that when few sites or times are independent.
    """
    check_count("bins", bins)
    check_count("pairs", pairs, bins)
    z = require_panel(panel).values - np.nanmean(panel.values)
    site, time = np.nonzero(~np.isnan(z))
    one, other = np.random.default_rng(seed).integers(len(site), size=(2, pairs))
    (i, k), (j, m) = (site[one], site[other]), (time[one], time[other])
    product = mean_products(z)[i, k] * mean_products(z.T)[j, m] / np.nanmean(z**2)
    table = pd.DataFrame({"covariance": z[i, j] * z[k, m], "product": product})[(i != k) & (j != m)].dropna()
    groups = table.groupby(table["product"].rank(method="first").sub(1).mul(bins).floordiv(len(table)))
    return groups.mean().assign(pairs=groups.size()).reset_index(drop=True)


def _by_period(panel: Panel, period: float | None) -> tuple[np.ndarray, float]:
    if period is None:
        period = float(np.median(np.diff(panel.steps))) if len(panel.steps) > 1 else 1.0
    if (
        not isinstance(period, int | float)
        or not period > 0
        or np.ptp(panel.steps) / period > 100 * len(panel.steps) + 1000
    ):
        raise DataError(
            f"A period of {period!r} does not suit times that span {np.ptp(panel.steps):g}. Give `period`."
        )
    index = np.round((panel.steps - panel.steps[0]) / period).astype(int)
    return pd.DataFrame(panel.values.T).groupby(index).mean().reindex(
        range(index[-1] + 1)
    ).to_numpy().T, period


def _lags(lags: int | Sequence[int]) -> list[int]:
    for lag in np.ravel(lags).tolist():
        check_count("A lag", lag, 0)
    return sorted(set(np.ravel(lags).tolist())) if np.ndim(lags) else list(range(np.ravel(lags)[0] + 1))


def _edges(
    panel: Panel, distances: np.ndarray, bins: int | Sequence[float], cutoff: float | None
) -> np.ndarray:
    if np.ndim(bins):
        return np.unique(np.append(0, np.abs(bins)))
    check_count("bins", bins)
    if cutoff is not None and not (isinstance(cutoff, int | float) and cutoff > 0):
        raise ModelError(f"cutoff must be positive, not {cutoff!r}.")
    if panel.data.graph is not None:
        return np.arange(1 + (cutoff or min(np.ravel(bins)[0], distances[np.isfinite(distances)].max())))
    return np.linspace(
        0, cutoff or np.linalg.norm(np.ptp(panel.positions, axis=0)) / 3, np.ravel(bins)[0] + 1
    )


def _distance_label(panel: Panel) -> str:
    data = panel.data
    if data.graph is not None:
        return "links between regions"
    unit = "km" if data.lonlat else (data.units or {}).get(data.position_columns[0])
    return f"distance ({unit or 'in units of ' + data.position_columns[0]})"


@torch.no_grad()
def _modelled(fit: Fit, panel: Panel, lag: float) -> tuple[np.ndarray, np.ndarray]:
    problem, n = fit._problem, len(panel.sites)
    if not fit.model._integrates or problem.design.layout.covariates:
        raise ModelError(
            "Only a Gaussian model whose effects are kernels, with no covariates, has a variogram."
        )
    if (panel.positions.shape[1], panel.axis.unit) != (
        problem.design.layout.positions.shape[1],
        problem.design.axis.unit,
    ):
        raise DataError("The fit and the panel need the same kind of coordinates and the same time unit.")
    values, times, site = (
        problem.read_one(fit.params),
        problem.design.layout.times,
        torch.arange(n, device=problem.device),
    )
    middle = times[(len(times) - 1) // 2]
    now, later = (
        Layout(problem.design.tensor(panel.positions), (middle + u)[None], site, 0 * site, 0 * site)
        for u in (0, lag)
    )
    noise = float(problem.observation.distribution(problem.design.response[None], values).variance.mean())
    covariance, variances = noise * (lag == 0) * np.eye(n), np.full((2, n), noise)
    for term in problem.terms():
        covariance += term.matrix(now, later)(values)[0].cpu().numpy()
        variances += torch.cat([term.diagonal(rows)(values) for rows in (now, later)]).cpu().numpy()
    return (variances[0][:, None] + variances[1]) / 2 - covariance, covariance
