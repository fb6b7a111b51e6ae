"""Transformed responses, and the way back to the original scale."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from torchst.data.tables.censoring import response_numbers
from torchst.data.tables.columns import refuse, require_columns

LOG_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}


@dataclass(frozen=True)
class Response:
    """The modelled quantity z = transform(y + shift).

    Attributes:
        column: The column that holds y.
        transform: "log", "log2", "log10", "sqrt", "freeman_tukey" (sqrt(y) + sqrt(y + 1)) or None.
        shift: The constant that is added first.
    """

    column: str
    transform: str | None = None
    shift: float = 0.0

    def read(self, frame: pd.DataFrame, is_censored: bool = False) -> np.ndarray:
        """z, shape (N,), with NaN where y is missing.

        Args:
            frame: N rows that have the column.
            is_censored: Whether it may hold limits such as "<4", which are then transformed.
        """
        require_columns(frame, [self.column])
        y = response_numbers(frame[self.column], is_censored) + self.shift
        if self.transform is None:
            return y
        if self.transform in ("sqrt", "freeman_tukey"):
            refuse(frame[self.column], y < 0, "whose square root is undefined")
            return np.sqrt(y) if self.transform == "sqrt" else np.sqrt(y) + np.sqrt(y + 1)
        remedy = f"Use sqrt({self.column}), or add a constant as in log({self.column} + 1)."
        refuse(frame[self.column], y <= 0, "whose logarithm is undefined", remedy)
        return np.log(y) / self._rate

    def back(self, z: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
        """E[y] when the transformed response is N(z, noise). With no noise, the inverse transform.

        Args:
            z: Transformed values, in any shape.
            noise: A variance, which broadcasts against z.
        """
        if self.transform is None:
            return z
        if self.transform == "sqrt":
            return z**2 + noise - self.shift
        if self.transform == "freeman_tukey":
            if np.any(noise):
                each = (
                    weight * self.back(z + node * np.sqrt(noise))
                    for node, weight in zip(*_normal_nodes(), strict=True)
                )
                return sum(each, np.zeros_like(z))
            # Below 1, the transform of zero, there is no count.
            return ((np.maximum(z, 1) - 1 / np.maximum(z, 1)) / 2) ** 2 - self.shift
        return np.exp(self._rate * z + self._rate**2 * noise / 2) - self.shift

    def back_normal(
        self, mean: np.ndarray, variance: np.ndarray, noise: np.ndarray | float, levels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The exact mean (N,), sd (N,) and quantiles (Q, N) of `back(z, noise)` for normal z.

        Args:
            mean, variance: Those of z, shape (N,).
            noise: As for `back`.
            levels: The quantiles' probabilities, shape (Q,).
        """
        sd = np.sqrt(variance)
        expected = self.back(mean, noise + variance)
        quantiles = mean + sd * stats.norm.ppf(levels)[:, None]
        if self.transform is None:
            return expected, sd, quantiles
        if self.transform == "freeman_tukey":
            squares = sum(
                weight * (self.back(mean + node * sd, noise) - expected) ** 2
                for node, weight in zip(*_normal_nodes(), strict=True)
            )
            return expected, np.sqrt(squares), self.back(quantiles, noise)
        if self.transform != "sqrt":
            spread = (expected + self.shift) * np.sqrt(np.expm1(self._rate**2 * variance))
            return expected, spread, self.back(quantiles, noise)
        # Squaring folds the distribution at zero. Beyond 8 sd, the folded mass is below rounding error.
        size = np.abs(mean)
        quantiles += size - mean
        near = size < 8 * sd
        quantiles[:, near] = sd[near] * np.sqrt(
            stats.ncx2.ppf(levels[:, None], 1, (size[near] / sd[near]) ** 2)
        )
        return expected, np.sqrt(4 * mean**2 * variance + 2 * variance**2), self.back(quantiles, noise)

    @property
    def _rate(self) -> float:
        return math.log(LOG_BASES[str(self.transform)])


def _normal_nodes() -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite quadrature for N(0, 1), for the one transform whose moments have no closed form."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    return nodes, weights / weights.sum()
