"""Moran's I in each period."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree
from scipy.stats import norm

from torchst.data.graph import Graph
from torchst.data.graph_series import GraphSeries
from torchst.errors import check_count
from torchst.explore.panel import Panel, require_panel

_LEAST_SITES = 4


def morans_i(panel: Panel, graph: Graph | None = None, *, neighbours: int = 5) -> pd.DataFrame:
    """For each time: `sites`, `I` = n z' W z / (sum(W) z' z) for centred z, its `expected` value,
    `z` and `p`.

    W is `graph`, or the data's, or else links each site with its nearest `neighbours` both ways. The one-
    sided p is from the normal approximation under randomisation (Cliff and Ord 1981).
    """
    check_count("neighbours", neighbours)
    graph = graph or require_panel(panel).data.graph
    found: list[dict[str, float]] = []
    for number, column in enumerate(panel.values.T):
        seen = np.flatnonzero(~np.isnan(column))
        own = (
            graph.graphs[graph.which(panel.times[[number]].to_series())[0]]
            if isinstance(graph, GraphSeries)
            else graph
        )
        if len(seen) < _LEAST_SITES:
            found.append({"sites": len(seen)})
        elif own is None:
            found.append(_statistics(column[seen], _nearest(panel.positions[seen], neighbours)))
        else:
            index = own.index(panel.sites[seen])
            found.append(_statistics(column[seen], own.weights[index][:, index]))
    return pd.DataFrame(found, panel.times, ["sites", "I", "expected", "z", "p"])


def _nearest(positions: np.ndarray, count: int) -> sparse.csr_array:
    near = KDTree(positions).query(positions, min(count + 1, len(positions)))[1]
    rows = np.repeat(np.arange(len(near)), near.shape[1])
    links = sparse.csr_array((1.0 * (rows != near.ravel()), (rows, near.ravel())), shape=(len(near),) * 2)
    return links.maximum(links.T)


def _statistics(values: np.ndarray, weights: sparse.csr_array) -> dict[str, float]:
    z, n, s0 = values - values.mean(), len(values), weights.sum()
    if not (s0 and np.ptp(values)):
        return {"sites": n}
    statistic, expected = n * (z @ (weights @ z)) / (s0 * z @ z), -1 / (n - 1)
    s1, s2, kurtosis = (
        2 * (weights**2).sum(),
        4 * (weights.sum(1) ** 2).sum(),
        n * (z**4).sum() / (z @ z) ** 2,
    )
    square = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2) - kurtosis * (
        (n * n - n) * s1 - 2 * n * s2 + 6 * s0**2
    )
    variance = square / ((n - 1) * (n - 2) * (n - 3) * s0**2) - expected**2
    score = (statistic - expected) / np.sqrt(variance) if variance > 1e-12 else np.nan
    return {"sites": n, "I": statistic, "expected": expected, "z": score, "p": norm.sf(score)}
