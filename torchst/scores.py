"""Scoring rules on arrays. Rows whose observation is NaN are left out."""

import numpy as np
from numpy.typing import ArrayLike

from torchst.errors import DataError, check_share

__all__ = ["bias", "coverage", "crps", "interval_score", "mae", "mspe", "pit", "rmse"]


def rmse(observed: ArrayLike, predicted: ArrayLike) -> float:
    """sqrt(mean((y - prediction)^2)), for two arrays of shape (N,)."""
    return float(np.sqrt(mspe(observed, predicted)))


def mspe(observed: ArrayLike, predicted: ArrayLike) -> float:
    """mean((y - prediction)^2), for two arrays of shape (N,)."""
    y, guess = _observed_rows(observed, predicted)
    return float(np.mean((y - guess) ** 2))


def bias(observed: ArrayLike, predicted: ArrayLike) -> float:
    """mean(prediction - y), for two arrays of shape (N,)."""
    y, guess = _observed_rows(observed, predicted)
    return float(np.mean(guess - y))


def mae(observed: ArrayLike, predicted: ArrayLike) -> float:
    """mean(|y - prediction|), for two arrays of shape (N,)."""
    y, guess = _observed_rows(observed, predicted)
    return float(np.mean(np.abs(y - guess)))


def crps(observed: ArrayLike, draws: ArrayLike) -> float:
    """mean(E|X - y| - E|X - X'| / 2), with X uniform on the draws. Shapes: (N,) and (S, N)."""
    y, sample = _observed_rows(observed, draws, dimensions=2)
    count = len(sample)
    rank_weights = (2 * np.arange(count) + 1 - count) / count**2
    return float(np.mean(np.abs(sample - y).mean(0) - rank_weights @ np.sort(sample, axis=0)))


def coverage(observed: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> float:
    """The share of rows with lower <= y <= upper, for three arrays of shape (N,)."""
    y, low = _observed_rows(observed, lower)
    _, high = _observed_rows(observed, upper)
    return float(np.mean((low <= y) & (y <= high)))


def interval_score(observed: ArrayLike, lower: ArrayLike, upper: ArrayLike, level: float = 0.95) -> float:
    """mean(width + 2 / (1 - level) times the distance outside), for central intervals (Gneiting and
    Raftery 2007).
    """
    check_share("level", level)
    y, low = _observed_rows(observed, lower)
    _, high = _observed_rows(observed, upper)
    return float(np.mean(high - low + 2 / (1 - level) * (np.maximum(low - y, 0) + np.maximum(y - high, 0))))


def pit(observed: ArrayLike, draws: ArrayLike, seed: int = 0) -> np.ndarray:
    """The probability integral transform of each observed row: its rank among the draws (S, N), in (0, 1).

    Ties are broken at random, so calibrated predictions give uniform values, also for counts.
    """
    y, sample = _observed_rows(observed, draws, dimensions=2)
    spread = np.random.default_rng(seed).random(len(y)) * (1 + (sample == y).sum(0))
    return ((sample < y).sum(0) + spread) / (len(sample) + 1)


def _observed_rows(
    observed: ArrayLike, other: ArrayLike, dimensions: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    y, values = np.asarray(observed, dtype=float), np.asarray(other, dtype=float)
    if y.ndim != 1 or values.ndim != dimensions or values.shape[-1] != len(y):
        wanted = "(N,)" if dimensions == 1 else "(draws, N)"
        raise DataError(f"Scores need shapes (N,) and {wanted}, not {y.shape} and {values.shape}.")
    seen = ~np.isnan(y)
    if not seen.any():
        raise DataError("There is nothing to score: every observed value is missing.")
    if np.isnan(values[..., seen]).any():
        raise DataError("A prediction is NaN in a row that has an observed value.")
    return y[seen], values[..., seen]
