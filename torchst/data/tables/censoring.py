"""Responses such as "<4", which give a limit in place of a value."""

import numpy as np
import pandas as pd

from torchst.data.tables.columns import LIMIT_SIGN, numbers, parse_numbers, refuse
from torchst.errors import DataWarning, warn


def split_limits(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Each row's value or limit (N,), and its side (N,): -1 below the limit, 1 above it, or 0 if measured.

    Example:
        >>> split_limits(pd.Series(["<4", "7.5", None, ">= 90"]))
        (array([ 4. ,  7.5,  nan, 90. ]), array([-1.,  0.,  0.,  1.]))
    """
    if pd.api.types.is_numeric_dtype(column):
        return numbers(column), np.zeros(len(column))
    text = column.astype(str).str.strip().str.replace("\u2212", "-")
    parts = text.str.extract(f"^({LIMIT_SIGN})?(.*)$").fillna("")
    sides = parts[0].str[:1].map({"<": -1, "\u2264": -1, ">": 1, "\u2265": 1, "": 0}).to_numpy(dtype=float)
    values = parse_numbers(parts[1])
    is_given = column.notna().to_numpy()
    refuse(
        column,
        is_given & ~np.isfinite(values),
        "which is neither a number nor a limit",
        "Write a limit with its value, as in <4 or >90. Name any mark of a missing value in na_values.",
    )
    return np.where(is_given, values, np.nan), np.where(is_given, sides, 0)


def response_numbers(column: pd.Series, is_censored: bool) -> np.ndarray:
    """A response's values (N,). If it `is_censored`, a limit stands for the value that it hides."""
    return split_limits(column)[0] if is_censored else numbers(column)


def common_range(values: np.ndarray, sides: np.ndarray) -> tuple[float, float]:
    """The highest lower limit and the lowest upper one. Clipped to these, every response is known exactly.

    Leaving the censored rows out would instead select rows by their outcome, and favour a biased model.

    Args:
        values, sides: As `split_limits` gives them.
    """
    low = values[sides < 0].max(initial=-np.inf)
    high = values[sides > 0].min(initial=np.inf)
    measured = values[(sides == 0) & ~np.isnan(values)]
    if 2 * ((measured < low) | (measured > high)).sum() > len(measured):
        warn(
            f"Responses and predictions are compared within the limits that all rows share, {low:g} to "
            f"{high:g}, and most measured values lie outside. Leave out the rows with the tightest limits.",
            DataWarning,
        )
    return float(low), float(high)
