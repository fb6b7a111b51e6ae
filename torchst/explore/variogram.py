"""The empirical space-time variogram and covariance, and what they say of separability.

Over the pairs of values that lie about h apart in space and u in time, with z the values less their mean,

    gamma(h, u) = mean (z - z')^2 / 2,    C(h, u) = mean z z'.

A separable covariance has C(h, u) = C(h, 0) C(0, u) / C(0, 0). The two checks of that are exercises in
chapter 11 of Banerjee, Carlin and Gelfand (BCG).
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from torchst.data.design.layout import Layout
from torchst.data.tables.columns import require_columns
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
    """Half the mean squared difference, and the covariance about the overall mean, by lag and distance.

    Args:
        panel: The values. Gaps are fine.
        lags: The largest lag in periods, or a list of them.
        bins: How many equal bins of distance reach to `cutoff`, or their upper ends. Bin 0 is distance zero.
        cutoff: The largest distance, by default a third of the sites' diagonal.
        period: The length of a period in time units, by default the median gap. Times are rounded to it.
        fit: Adds `model_gamma` and `model_covariance`: its effects and noise over the same pairs, at
            `fit.params` and from the middle time.

    Returns:
        A row for each `lag` and `bin`: its count of `pairs`, their mean `distance`, `gamma` and `covariance`.

    Example:
        >>> import torchst as st
        >>> table = pd.DataFrame({"x": [0, 1, 2], "t": 1, "y": [0.0, 2.0, 4.0]})
        >>> panel = Panel(st.Data(table, time="t", coords=["x"]), "y")
        >>> variogram(panel, lags=0, bins=[1, 2]).gamma.round(6).tolist()
        [0.0, 2.0, 8.0]
    """
    distances = require_panel(panel).distances()
    values, period = _by_period(panel, period)
    n_periods = values.shape[1]
    edges = _edges(panel, distances, bins, cutoff)
    # A distance that is on an edge, up to rounding, belongs to the bin below it.
    bin_of_pair = np.searchsorted(edges, distances * (1 - 1e-12))
    seen = 1.0 * ~np.isnan(values)
    z = np.nan_to_num(values - np.nanmean(values))
    tables = []
    for lag in _lags(lags):
        if lag >= n_periods:
            break
        # Each matrix holds, for each pair of sites, a sum over the periods in which both have a value.
        now, later = slice(None, n_periods - lag), slice(lag, None)
        counts = seen[:, now] @ seen[:, later].T
        products = z[:, now] @ z[:, later].T
        squares = z[:, now] ** 2 @ seen[:, later].T + seen[:, now] @ z[:, later].T ** 2
        sums = {
            "pairs": counts,
            "distance": counts * np.nan_to_num(distances, posinf=0),
            "gamma": squares / 2 - products,
            "covariance": products,
        }
        if fit is not None:
            gamma, covariance = _modelled(fit, panel, lag * period)
            sums |= {"model_gamma": counts * gamma, "model_covariance": counts * covariance}
        if lag == 0:  # Each pair of sites counts once, and each site with itself gives the variance.
            sums = {name: np.triu(matrix) for name, matrix in sums.items()}
        table = _means_by_bin(sums, bin_of_pair, len(edges))
        table.insert(0, "lag", lag * period)
        tables.append(table)
    if not tables:
        raise DataError(f"The data span {n_periods} periods, so they have no pair at these lags.")
    found = pd.concat(tables, ignore_index=True)
    found.attrs = {"label": panel.label, "distance": _distance_label(panel), "time": panel.axis.unit}
    return found


def separability(table: pd.DataFrame) -> pd.DataFrame:
    """Each `covariance` C(h, u) with h, u > 0, beside the `product` C(h, 0) C(0, u) / C(0, 0).

    Under separability they are proportional (BCG, exercise 11.6), with a slope above 1 if there is noise.

    Args:
        table: A `variogram` with lag 0 and a later one.
    """
    require_columns(table, ["lag", "bin", "distance", "pairs", "covariance"])
    covariance = table.set_index(["lag", "bin"]).covariance
    inner = table[(table.lag > 0) & (table.bin > 0)]
    if (0, 0) not in covariance or inner.empty:
        raise DataError("Separability needs a variogram with lag 0 and a later one, at several sites.")
    in_space = covariance.reindex(pd.MultiIndex.from_arrays([0 * inner.lag, inner.bin])).to_numpy()
    in_time = covariance.reindex(pd.MultiIndex.from_arrays([inner.lag, 0 * inner.bin])).to_numpy()
    product = in_space * in_time / covariance[0, 0]
    return inner[["lag", "distance", "pairs", "covariance"]].assign(product=product).dropna()


def separability_of_pairs(
    panel: Panel, *, bins: int = 30, pairs: int = 500_000, seed: int = 0
) -> pd.DataFrame:
    """The `covariance` z(s, t) z(s', t') beside the `product` a(s, s') b(t, t') / variance, for random pairs.

    a and b are mean products over times and over sites, so no distance is needed (BCG, exercise 11.3). Under
    separability the slope is 1 in theory, and above that when few sites or times are independent.

    Args:
        panel: The values. z is them less their mean.
        bins: The pairs are sorted by their product, and averaged in this many groups of equal size.
        pairs: How many pairs to draw. Those that share a site or a time are dropped.
        seed: The seed of that draw.
    """
    check_count("bins", bins)
    check_count("pairs", pairs, bins)
    require_panel(panel).data.require_time("Separability")
    z = panel.values - np.nanmean(panel.values)
    sites, times = np.nonzero(~np.isnan(z))
    drawn = np.random.default_rng(seed).integers(len(sites), size=(2, pairs))
    site, other_site = sites[drawn]
    time, other_time = times[drawn]
    covariance = z[site, time] * z[other_site, other_time]
    product = mean_products(z)[site, other_site] * mean_products(z.T)[time, other_time] / np.nanmean(z**2)
    apart = (site != other_site) & (time != other_time)
    table = pd.DataFrame({"covariance": covariance, "product": product})[apart].dropna()
    rank = table["product"].rank(method="first") - 1
    groups = table.groupby(rank * bins // len(table))
    return groups.mean().assign(pairs=groups.size()).reset_index(drop=True)


def _means_by_bin(sums: dict[str, np.ndarray], bin_of_pair: np.ndarray, n_bins: int) -> pd.DataFrame:
    """From sums (n, n) for each pair of sites to a row of means for each bin that has `pairs`."""
    totals = pd.DataFrame(
        {name: np.bincount(bin_of_pair.ravel(), x.ravel(), n_bins)[:n_bins] for name, x in sums.items()}
    )
    totals = totals[totals.pairs > 0]
    means = totals.div(totals.pairs, axis=0)
    return means.assign(pairs=totals.pairs.round().astype(int)).reset_index(names="bin")


def _by_period(panel: Panel, period: float | None) -> tuple[np.ndarray, float]:
    """The values averaged within evenly spaced periods (n, periods), and the period's length."""
    if period is None:
        period = float(np.median(np.diff(panel.steps))) if len(panel.steps) > 1 else 1.0
    span = np.ptp(panel.steps)
    most_periods = 100 * len(panel.steps) + 1000
    if not isinstance(period, int | float) or not period > 0 or span / period > most_periods:
        raise DataError(f"A period of {period!r} does not suit times that span {span:g}. Give `period`.")
    index = np.round((panel.steps - panel.steps[0]) / period).astype(int)
    means = pd.DataFrame(panel.values.T).groupby(index).mean()
    return means.reindex(range(index[-1] + 1)).to_numpy().T, period


def _lags(lags: int | Sequence[int]) -> list[int]:
    """The lags in rising order."""
    given = np.ravel(lags).tolist()
    for lag in given:
        check_count("A lag", lag, 0)
    return sorted(set(given)) if np.ndim(lags) else list(range(given[0] + 1))


def _edges(
    panel: Panel, distances: np.ndarray, bins: int | Sequence[float], cutoff: float | None
) -> np.ndarray:
    """The upper end of each bin, starting with zero."""
    if np.ndim(bins):
        return np.unique(np.append(0, np.abs(bins)))
    check_count("bins", bins)
    if cutoff is not None and not (isinstance(cutoff, int | float) and cutoff > 0):
        raise ModelError(f"cutoff must be positive, not {cutoff!r}.")
    count = np.ravel(bins)[0]
    if panel.data.graph is not None:  # One bin for each number of links.
        diameter = distances[np.isfinite(distances)].max()
        return np.arange(1 + (cutoff or min(count, diameter)))
    diagonal = np.linalg.norm(np.ptp(panel.positions, axis=0))
    return np.linspace(0, cutoff or diagonal / 3, count + 1)


def _distance_label(panel: Panel) -> str:
    data = panel.data
    if data.graph is not None:
        return "links between regions"
    unit = "km" if data.lonlat else (data.units or {}).get(data.position_columns[0])
    return f"distance ({unit or 'in units of ' + data.position_columns[0]})"


@torch.no_grad()
def _modelled(fit: Fit, panel: Panel, lag: float) -> tuple[np.ndarray, np.ndarray]:
    """The fit's gamma and covariance (n, n) between the sites at its middle time and `lag` later."""
    problem = fit.result.problem
    design = problem.design
    if not fit.model.spec.is_gaussian or design.layout.covariates.keys() - design.formula.smooths.keys():
        raise ModelError(
            "Only a Gaussian model whose effects are kernels, with no covariates, has a variogram. For a "
            "term such as (1 | site), use an effect with an IID kernel."
        )
    if panel.positions.shape[1] != design.layout.positions.shape[1] or panel.axis.unit != design.axis.unit:
        raise DataError("The fit and the panel need the same kind of coordinates and the same time unit.")
    values = problem.read_one(fit.params)
    n_sites = len(panel.sites)
    site = torch.arange(n_sites, device=problem.device)
    middle = design.layout.times[(len(design.layout.times) - 1) // 2]
    now, later = (
        Layout(design.tensor(panel.positions), time[None], site, 0 * site, 0 * site)
        for time in (middle, middle + lag)
    )
    noise = float(problem.observation.distribution(design.response[None], values).variance.mean())
    covariance = noise * (lag == 0) * np.eye(n_sites)
    variances = np.full((2, n_sites), noise)
    for term in problem.terms(list(fit.model.effects)):  # The panel's residuals have no smooths left in them.
        covariance += term.matrix(now, later)(values)[0].cpu().numpy()
        variances += torch.cat([term.diagonal(rows)(values) for rows in (now, later)]).cpu().numpy()
    return (variances[0][:, None] + variances[1]) / 2 - covariance, covariance
