"""Empirical orthogonal functions, or EOFs (Banerjee, Carlin and Gelfand, section 11.1.1).

With Y the sites by times, less each site's mean, and Y = U diag(d) V', the patterns are the first columns of
U and the components those of V diag(d). Gaps are filled from those modes, shrunk for noise, until they settle
(Josse and Husson 2012).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchst.errors import ConvergenceWarning, DataError, check_count, warn
from torchst.explore.panel import Panel, require_panel

_MOST_ROUNDS = 500
_TOLERANCE = 1e-5


class EOFs(NamedTuple):
    """A panel, less each site's mean, is about patterns @ components.T. Modes are numbered from 1.

    Attributes:
        patterns: Sites by modes. They are orthonormal, with a positive sum.
        components: Times by modes.
        variance: Each component's variance.
        share: That over the sum of the sites' variances.
        panel: The panel that they describe.
    """

    patterns: pd.DataFrame
    components: pd.DataFrame
    variance: pd.Series
    share: pd.Series
    panel: Panel


def eofs(panel: Panel, modes: int = 3) -> EOFs:
    """The spatial patterns that explain most of a panel's variance over time.

    Args:
        panel: The values. Gaps are fine.
        modes: How many patterns to find: at most the number of sites, and fewer than the times.

    Example:
        >>> import torchst as st
        >>> table = pd.DataFrame({"x": [0, 1] * 3, "t": [1, 1, 2, 2, 3, 3], "y": [3, 4, 6, 8, 0, 0]})
        >>> panel = Panel(st.Data(table, time="t", coords=["x"]), "y")
        >>> eofs(panel, modes=1).patterns[1].round(2).tolist()
        [0.6, 0.8]
    """
    check_count("modes", modes)
    require_panel(panel).data.require_time("An empirical orthogonal function")
    values = panel.values
    n_sites, n_times = values.shape
    rank = min(n_sites, n_times - 1)
    if modes > rank:
        raise DataError(f"{n_sites} sites at {n_times} times have at most {rank} modes, not {modes}.")
    gaps = np.isnan(values)
    filled = np.where(gaps, np.nanmean(values, axis=1, keepdims=True), values)
    for _ in range(_MOST_ROUNDS):
        means = filled.mean(1, keepdims=True)
        vectors, squares = _leading(filled - means)
        patterns = vectors[:, :modes]
        noise = squares[modes:rank].mean() if modes < rank else 0
        signal_share = 1 - noise / np.maximum(squares[:modes], 1e-300)
        fitted = means + patterns * signal_share @ (patterns.T @ (filled - means))
        change = np.where(gaps, fitted - filled, 0)
        if np.square(change).sum() <= _TOLERANCE**2 * squares.sum():
            break
        filled += change
    else:
        warn(
            "The filled gaps had not settled, so the EOFs are rough. Ask for fewer modes.", ConvergenceWarning
        )
    patterns = patterns * np.where(patterns.sum(0) < 0, -1, 1)
    index = pd.RangeIndex(1, modes + 1, name="mode")
    return EOFs(
        patterns=pd.DataFrame(patterns, panel.sites, index),
        components=pd.DataFrame((filled - means).T @ patterns, panel.times, index),
        variance=pd.Series(squares[:modes] / (n_times - 1), index),
        share=pd.Series(squares[:modes] / (squares.sum() or 1), index),
        panel=panel,
    )


def _leading(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Left singular vectors and squared singular values. Long series go through the smaller Gram matrix."""
    if matrix.shape[1] < 2 * len(matrix):
        vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
        return vectors, values**2
    squares, vectors = np.linalg.eigh(matrix @ matrix.T)
    return vectors[:, ::-1], squares[::-1].clip(0)
