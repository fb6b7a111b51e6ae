"""Empirical orthogonal functions (BCG 11.1)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchst.errors import ConvergenceWarning, DataError, check_count, warn
from torchst.explore.panel import Panel, require_panel

_MOST_ROUNDS = 500
_TOLERANCE = 1e-5


class EOFs(NamedTuple):
    """A panel, less each site's mean, is about patterns @ components.T. Modes are numbered from 1.

    `patterns` (sites by modes) are orthonormal, with a positive sum. `components` are times by modes.
    `variance` is each component's, and `share` is that over the sum of the sites' variances.
    """

    patterns: pd.DataFrame
    components: pd.DataFrame
    variance: pd.Series
    share: pd.Series
    panel: Panel


def eofs(panel: Panel, modes: int = 3) -> EOFs:
    """The leading modes.

    Gaps are filled from those modes, shrunk for noise, until they settle (Josse and Husson 2012).
    """
    check_count("modes", modes)
    values = require_panel(panel).values
    gaps, most = np.isnan(values), min(len(values), values.shape[1] - 1)
    if modes > most:
        raise DataError(
            f"{len(values)} sites at {values.shape[1]} times have at most {most} modes, not {modes}."
        )
    filled = np.where(gaps, np.nanmean(values, axis=1, keepdims=True), values)
    for _ in range(_MOST_ROUNDS):
        means = filled.mean(1, keepdims=True)
        patterns, squares = _leading(filled - means)
        patterns, noise = patterns[:, :modes], squares[modes:most].mean() if modes < most else 0
        kept = 1 - noise / np.maximum(squares[:modes], 1e-300)
        change = np.where(gaps, means + patterns * kept @ (patterns.T @ (filled - means)) - filled, 0)
        if np.square(change).sum() <= _TOLERANCE**2 * squares.sum():
            break
        filled += change
    else:
        warn(
            "The filled gaps had not settled, so the EOFs are rough. Ask for fewer modes.", ConvergenceWarning
        )
    patterns, index = (
        patterns * np.where(patterns.sum(0) < 0, -1, 1),
        pd.RangeIndex(1, modes + 1, name="mode"),
    )
    return EOFs(
        pd.DataFrame(patterns, panel.sites, index),
        pd.DataFrame((filled - means).T @ patterns, panel.times, index),
        pd.Series(squares[:modes] / (values.shape[1] - 1), index),
        pd.Series(squares[:modes] / (squares.sum() or 1), index),
        panel,
    )


def _leading(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Left singular vectors and squared singular values. Long series go through the smaller Gram matrix."""
    if matrix.shape[1] < 2 * len(matrix):
        vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
        return vectors, values**2
    squares, vectors = np.linalg.eigh(matrix @ matrix.T)
    return vectors[:, ::-1], squares[::-1].clip(0)
