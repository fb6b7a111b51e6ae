"""Which rows each fold of a cross-validation hides, and which it scores."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from torchst.data.data import Data
from torchst.data.design.covariates import without_exposure
from torchst.data.tables.censoring import response_numbers
from torchst.data.tables.columns import flags, labels, require_columns
from torchst.errors import DataError, ModelError, check_choice, check_count
from torchst.model import Model

SCHEMES = ("site", "block", "period", "rolling")


def split(
    model: Model, data: Data, by: str, folds: int | None, buffer: float, horizon: int, seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each fold, masks (N,) of the rows to hide and to score. Arguments are `cross_validate`'s."""
    check_choice("kind of fold", by, SCHEMES)
    check_count("horizon", horizon)
    check_count("seed", seed, 0)
    if not (isinstance(buffer, int | float) and buffer >= 0):
        raise ModelError(f"buffer must be at least 0, not {buffer!r}.")
    known = _has_response(model, data.rows.table)
    known &= ~_lacks_exposure(model, data, known)
    in_space = by in ("site", "block")
    if in_space:
        positions = _positions(model, data)
    else:
        data.require_time(f"Cross-validation by {by!r}")
        times = data.rows.times
        positions = data.time_axis(times[known]).steps(times)[:, None]
    # A unit is one place or one time. Sites at one position go together, or one would give the other away.
    places, unit = np.unique(positions, axis=0, return_inverse=True)
    unit = unit.ravel()
    units = np.unique(unit[known])
    most = (len(units) - 1) // horizon if by == "rolling" else len(units)
    count = most if folds is None else folds
    check_count("folds", count, 1 if by == "rolling" else 2)
    if count > most:
        raise DataError(f"These data allow at most {most} folds by {by}, not {count}.")
    distance = _Distances(data if in_space else None, places)
    if by == "site":
        groups = np.array_split(np.random.default_rng(seed).permutation(units), count)
    elif by == "block":
        groups = _halved(units, count, distance)
    else:
        groups = np.array_split(units[-count * horizon :] if by == "rolling" else units, count)
    for group in groups:
        hidden = distance.to(group) <= buffer
        if by == "rolling":
            hidden[group[0] :] = True
        yield hidden[unit], np.isin(unit, group) & known


def _has_response(model: Model, table: pd.DataFrame) -> np.ndarray:
    """The rows that can be scored. A suppressed count cannot."""
    response = model.spec.formula.response.column
    marks = model.likelihood.suppressed
    require_columns(table, [response, marks] if marks else [response])
    known = ~np.isnan(response_numbers(table[response], model.likelihood.is_censored))
    return known & ~flags(table[marks]) if marks else known


def _lacks_exposure(model: Model, data: Data, known: np.ndarray) -> np.ndarray:
    """The `known` rows with a population of zero, whose count of zero any model would predict."""
    formula, lacks = model.spec.formula, np.zeros_like(known)
    # A column that each fold prepares is not there yet.
    at_hand = set(data.rows.table) - {data.time}
    if formula.offsets and known.any() and set(formula.offset_columns) <= at_hand:
        lacks[known] = without_exposure(formula, data.rows.table[known], (data.site, data.replicate))
    return lacks


def _positions(model: Model, data: Data) -> np.ndarray:
    """Each row's position (N, d). Atoms that share a count get the same one."""
    rows = data.rows
    pool = model.likelihood.pooled_by
    if pool is None:
        return rows.positions
    require_columns(rows.table, [pool])
    pools = pd.DataFrame(rows.positions).groupby(labels(rows.table[pool]))
    return pools.transform("min" if data.graph else "mean").to_numpy()


class _Distances:
    """Between places or times; on a graph, in links."""

    def __init__(self, data: Data | None, places: np.ndarray) -> None:
        self._graph = data and data.graph
        self._places = places

    def to(self, group: np.ndarray) -> np.ndarray:
        """From every place to the nearest of a group."""
        if not self._graph:
            return KDTree(self._places[group]).query(self._places)[0]
        index = self._places[:, 0].astype(int)
        links = dijkstra(self._graph.weights, unweighted=True, indices=index[group], min_only=True)
        return links[index].clip(max=1e9)


def _halved(units: np.ndarray, count: int, distance: _Distances) -> list[np.ndarray]:
    """Compact groups of about equal size, by cutting across the line between two far places."""
    if count == 1:
        return [units]
    from_first = distance.to(units[:1])[units]
    from_one_end = distance.to(units[[from_first.argmax()]])[units]
    from_other_end = distance.to(units[[from_one_end.argmax()]])[units]
    along_line = units[np.argsort(from_one_end**2 - from_other_end**2, kind="stable")]
    near, far = np.split(along_line, [len(units) * (count // 2) // count])
    return _halved(near, count // 2, distance) + _halved(far, count - count // 2, distance)
