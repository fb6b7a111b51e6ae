"""Cubic splines whose roughness, the integral of f''(x)^2, is the sum of their squared weights.

Such a spline is a straight line plus sum_j d_j r(x - c_j), where r(u) = |u|^3 / 12 and d is orthogonal to the
straight lines at the centres c. Its roughness is d' E d, with E_ij = r(c_i - c_j). A thin plate regression
spline has a centre at every value, and keeps the k leading eigenvectors of E (Wood 2003, "Thin plate
regression splines"). On a cycle of length 1, r(u) = -u^2 (1 - u)^2 / 24, and only the constant is free.
"""

import numpy as np
from scipy.linalg import eigh

DEFAULT_SIZE = 10
# With more distinct values than this, a thin plate spline has its centres at so many quantiles.
_MOST_CENTRES = 400
_CHUNK_SIZE = 4096


class SmoothBasis:
    """The curved part of a smooth, in the bases of mgcv's "tp", "cr" and "cc".

    Over the fitted values each column has no mean and, unless it is cyclic, no linear trend. The squares of a
    row add up to 1 on average. Beyond the fitted range, the columns go on as straight lines.

    Args:
        x: The fitted values (N,), of which at least `size` are distinct unless there is a cycle.
        size: mgcv's k. There are k - 2 columns.
        period: The length of the cycle, if any. Its k knots are evenly spaced from 0 to that.
        on_knots: Whether the centres are k quantiles of the distinct values.

    Example:
        >>> basis = SmoothBasis(np.arange(7.0), size=5, period=7)
        >>> basis(np.array([1.0, 8.0])).shape, np.allclose(basis(np.array([1.0])), basis(np.array([8.0])))
        ((2, 3), True)
    """

    def __init__(self, x: np.ndarray, size: int, period: float | None = None, on_knots: bool = False) -> None:
        self._is_cyclic = period is not None
        self._origin = 0.0 if period else float(x.min())
        self._unit = period or float(np.ptp(x))
        unit_x = (x - self._origin) / self._unit
        distinct = np.unique(unit_x)
        if self._is_cyclic:
            self._centres = np.arange(size - 1) / (size - 1)
        else:
            count = size if on_knots else min(len(distinct), _MOST_CENTRES)
            self._centres = np.quantile(distinct, np.linspace(0, 1, count))
        self._weights = self._whitened_weights(size)

        raw, free = self._raw(unit_x), self._free(unit_x)
        self._trend = np.linalg.lstsq(free, raw, rcond=None)[0]
        self._scale = np.sqrt(np.square(raw - free @ self._trend).sum(1).mean())

    @property
    def is_flat(self) -> bool:
        """Whether no column varies over the fitted values, as when they lie whole cycles apart."""
        return bool(self._scale < 1e-10)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The columns (M, k - 2) at any values (M,)."""
        unit_x = (x - self._origin) / self._unit
        return (self._raw(unit_x) - self._free(unit_x) @ self._trend) / self._scale

    def _whitened_weights(self, size: int) -> np.ndarray:
        """Columns d that span the splines, with d' E d the identity."""
        energy = self._radial(self._centres)
        span = np.eye(len(energy)) if len(energy) <= size else _leading_eigenvectors(energy, size)
        free = span.T @ self._free(self._centres)
        span = span @ np.linalg.qr(free, mode="complete")[0][:, free.shape[1] :]
        # The symmetric root is the same whichever eigenvectors come back, so a saved fit keeps its meaning.
        roughness, vectors = eigh(span.T @ energy @ span)
        is_resolved = roughness > 1e-14 * roughness[-1]
        vectors = vectors[:, is_resolved]
        return span @ (vectors / np.sqrt(roughness[is_resolved])) @ vectors.T

    def _raw(self, unit_x: np.ndarray) -> np.ndarray:
        distinct, which = np.unique(unit_x, return_inverse=True)
        chunks = np.array_split(distinct, 1 + len(distinct) // _CHUNK_SIZE)
        return np.concatenate([self._radial(chunk) @ self._weights for chunk in chunks])[which]

    def _radial(self, unit_x: np.ndarray) -> np.ndarray:
        """r(x - c), shape (M, centres)."""
        apart = unit_x[:, None] - self._centres
        if self._is_cyclic:
            return -np.square(apart % 1 * (1 - apart % 1)) / 24
        return np.abs(apart) * np.square(apart) / 12

    def _free(self, unit_x: np.ndarray) -> np.ndarray:
        """The functions that have no roughness."""
        return np.vander(unit_x, 1 if self._is_cyclic else 2, increasing=True)


def _leading_eigenvectors(matrix: np.ndarray, count: int) -> np.ndarray:
    """Those of the largest eigenvalues by size, each with a positive first entry."""
    values, vectors = eigh(matrix)
    leading = vectors[:, np.argsort(-np.abs(values))[:count]]
    return leading * np.where(leading[0] < 0, -1, 1)
