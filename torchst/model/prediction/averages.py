"""Predictions of averages over blocks and over intervals of time.

The average of Y over a block A and the times t_1, ..., t_J is sum_i sum_j w_i Y(s_i, t_j) / J, where the
points s_i of A have weights w_i that sum to one. So all the averages are one sparse matrix times the
predictions at points.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from torchst.data.blocks import Blocks
from torchst.data.data import Data
from torchst.data.design.design import Design
from torchst.data.design.response import Response
from torchst.data.tables.columns import refuse, require_columns
from torchst.errors import DataError, check_choice, check_count
from torchst.inference.diagnostics import LEVELS
from torchst.model.prediction.predictor import Predictor
from torchst.model.problems.problem import Problem
from torchst.parameters.parameter import Values

KINDS = ("mean", "latent", "risk")
_DEFAULT_STEPS = 16
_MOST_POINTS = 20_000_000
# Times that differ by less than this share of a period are the same.
_TOLERANCE = 1e-6


class Averages:
    """m averages, as weights on M points.

    Args:
        problem: The fitted model and its data.
        blocks, rows, kind, until, steps: As for `Fit.predict_blocks`.

    Attributes:
        rows: The block and the time of each average.
        points: The M rows at which to predict.
        weights: A sparse matrix, shape (m, M).
    """

    def __init__(
        self, problem: Problem, blocks: Blocks, rows: Any, kind: str, until: str | None, steps: int | None
    ) -> None:
        if not isinstance(blocks, Blocks):
            raise DataError("Expected st.Blocks. For polygons, use Blocks.from_polygons.")
        check_choice("kind of average", kind, KINDS)
        design = problem.design
        data = design.data
        self._problem = problem
        self._kind = kind
        self.rows = _rows(blocks, rows, data)
        self._block = blocks.index(self.rows[blocks.id])
        row, times = _times(design, self.rows, until, steps)
        if np.bincount(blocks.members)[self._block[row]].sum() > _MOST_POINTS:
            raise DataError(
                f"These averages need over {_MOST_POINTS:,} points. Ask for fewer blocks or times at once."
            )
        instants = pd.DataFrame({"block": self._block[row], "row": row, "time": times})
        members = pd.DataFrame({"block": blocks.members, "point": np.arange(len(blocks.members))})
        pairs = instants.merge(members)
        # A column of the rows, such as a covariate, overrides the points' own.
        own = _points(blocks, data).iloc[pairs.point].reset_index(drop=True)
        rest = self.rows.drop(columns=[blocks.id, data.site, *data.position_columns], errors="ignore")
        own = own.drop(columns=rest.columns, errors="ignore")
        points = own.join(rest.iloc[pairs.row].reset_index(drop=True))
        self.points = data.with_times(points, design.axis.stamps(pairs.time.to_numpy()))
        weights = blocks.weights[pairs.point] / np.bincount(row)[pairs.row]
        self.weights = sparse.csr_array(
            (weights, (pairs.row, pairs.index)), shape=(len(self.rows), len(pairs))
        )

    def predictor(self, points: Any = slice(None)) -> Predictor:
        """What draws jointly at the points, or at those with the given numbers."""
        return Predictor(self._problem, self.points.iloc[points], self._kind, joint=True)

    def moments(self, values: Values) -> np.ndarray | None:
        """The exact mean, sd and quantiles (5, m) at one set of values, if the averages are normal."""
        problem = self._problem
        if not problem.has_exact_law or (self._kind == "mean" and problem.design.formula.response.transform):
            return None
        means, variances = np.empty((2, len(self.rows)))
        one_block_at_a_time = all(term.splits for term in problem.terms())
        groups = self._block if one_block_at_a_time else np.zeros_like(self._block)
        for rows in pd.Series(groups).groupby(groups).indices.values():
            points = np.unique(self.weights[rows].indices)
            mean, covariance = self.predictor(points).law(values, self.weights[rows][:, points].toarray())
            means[rows] = mean[0].cpu().numpy()
            variances[rows] = covariance[0].diagonal().clamp_min(0).cpu().numpy()
        return np.vstack(Response("").back_normal(means, variances, 0.0, LEVELS))


def _rows(blocks: Blocks, rows: Any, data: Data) -> pd.DataFrame:
    """The user's times or table, for every block unless it names the blocks."""
    if rows is None:
        if data.time is not None:
            raise DataError("Give `rows`: the times at which to average, or a table of them.")
        return pd.DataFrame({blocks.id: blocks.names})
    table = rows.frame if isinstance(rows, Data) else rows
    if not isinstance(table, pd.DataFrame):
        time = data.require_time("An average at given times")
        table = pd.DataFrame({time: list(rows) if pd.api.types.is_list_like(rows) else [rows]})
    require_columns(table, data.time_columns)
    if table.empty:
        raise DataError("There are no times at which to average.")
    if blocks.id in table:
        return table.copy()
    return pd.DataFrame({blocks.id: blocks.names}).merge(table, how="cross")


def _points(blocks: Blocks, data: Data) -> pd.DataFrame:
    """The blocks' points, in the data's columns and coordinate system."""
    if blocks.position_columns:
        blocks.require_like(data.position_columns, bool(data.lonlat))
        blocks = blocks.in_crs(data.crs)
    elif data.site is None or data.site == blocks.id or data.site not in blocks.points:
        raise DataError("Blocks without coordinates need a column of the fitted sites, beside their own ids.")
    points = blocks.points_as(data.position_columns)
    if blocks.position_columns and (data.blocks or data.site == blocks.id):
        # A fitted block's name would stand for that whole block, and not for the point.
        return points.drop(columns=[data.site], errors="ignore")
    return points


def _times(
    design: Design, rows: pd.DataFrame, until: str | None, steps: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The row that each time belongs to, and the times as steps."""
    data = design.data
    start = design.axis.steps(data.times_of(rows))
    if until is None:
        return np.arange(len(rows)), start
    data.require_time("`until`")
    require_columns(rows, [until])
    length = design.axis.steps(data.read_times(rows[until])) - start
    refuse(rows[until], length < 0, "which is before the start of its interval")
    fitted = design.layout.times.cpu().numpy()
    gaps = np.diff(fitted)
    period = float(gaps.min()) if len(gaps) else 1.0
    multiples = gaps / period
    by_period = steps is None and np.allclose(multiples, multiples.round(), rtol=0, atol=_TOLERANCE)
    steps = _DEFAULT_STEPS if steps is None else steps
    check_count("steps", steps)
    counts = (
        np.floor(length / period + _TOLERANCE).astype(int) + 1 if by_period else np.full(len(rows), steps)
    )
    if counts.sum() > _MOST_POINTS:
        raise DataError("These intervals hold too many periods. Give `steps`.")
    row = np.repeat(np.arange(len(rows)), counts)
    rank = np.arange(len(row)) - (counts.cumsum() - counts)[row]  # Each time's number within its row.
    elapsed = rank * period if by_period else (rank + 0.5) / steps * length[row]
    return row, _snapped(start[row] + elapsed, fitted, _TOLERANCE * period)


def _snapped(times: np.ndarray, fitted: np.ndarray, tolerance: float) -> np.ndarray:
    """Rounding must not turn a fitted time into a new one."""
    nearest = fitted[np.searchsorted(fitted, times - tolerance).clip(max=len(fitted) - 1)]
    return np.where(np.abs(nearest - times) <= tolerance, nearest, times)
