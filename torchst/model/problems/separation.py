"""Coefficients that the data push towards infinity, so that only their prior holds them.

A row's `side` s is 1 if its density never falls as the predictor grows, -1 if it never falls as the predictor
shrinks, and otherwise 0. The likelihood has no maximum if some direction b has

    x_i' b = 0 where s_i = 0,    s_i x_i' b >= 0 elsewhere,

with at least one strict inequality. A linear programme looks for one.
"""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog
from torch import Tensor

from torchst.algebra.laplace.newton import RowDensity, expand

# So far along a log or a logit, a density that still rises will never fall.
_FAR = 30.0
# If these many rows already pin every coefficient down, so do all.
_FIRST_ROWS = 2000


def unbounded_columns(density: RowDensity, rough: Tensor, x: Tensor) -> list[int]:
    """The columns of X (N, p) in a combination along which no row's density falls, and some rise.

    That is separation for a binary response (Albert and Anderson 1984), and a group of zeros for counts.

    Args:
        density: Each row's log density, given the linear predictor.
        rough: A predictor (N,) near each row's response.
        x: The matrix X.
    """
    far = expand(density, rough + _FAR)
    # A zero that may be an extra one falls and then levels out.
    rises = (far.slope >= 0) & (far.value >= density(rough))
    falls = expand(density, rough - _FAR).slope <= 0
    informative = ~(rises & falls)
    side = (rises.double() - falls.double())[informative].cpu().numpy()
    columns = x[informative].cpu().numpy()
    if not columns.size:
        return []
    columns = columns / np.abs(columns).max(0).clip(1e-300)
    some = slice(None, None, 1 + len(side) // _FIRST_ROWS)
    spans_all = np.linalg.matrix_rank(columns[some]) == columns.shape[1]
    if spans_all and not _escape(columns[some], side[some]).any():
        return []
    return np.flatnonzero(_escape(columns, side)).tolist()


def _escape(x: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Which coefficients (p,) move when rows go as far as they like to their `side`: 1, -1, or 0 for none."""
    none = np.zeros(x.shape[1], dtype=bool)
    is_pinned = side == 0
    pinned = x[is_pinned]
    # A basis of the directions that move no pinned row, and how far each takes the others to their sides.
    free = null_space(pinned.T @ pinned, rcond=1e-12) if len(pinned) else np.eye(x.shape[1])
    gains = np.unique(side[~is_pinned, None] * x[~is_pinned] @ free, axis=0)
    if not gains.size:
        return none
    found = linprog(-gains.sum(0), A_ub=-gains, b_ub=np.zeros(len(gains)), bounds=(-1, 1))
    if found.success and found.fun < -1e-6:
        return np.abs(free @ found.x) > 1e-6
    return none
