"""Checks and conversions of single columns, with messages that point at the row."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from torchst.errors import DataError, unknown

# The name of an index that holds the line numbers of a file.
LINE = "line in file"
# What turns a number into a limit, as in "<4".
LIMIT_SIGN = "(?:[<>]=?|[\u2264\u2265]) *"
_GROUPED_DIGITS = r"[-+]?\d+([.,' ]\d+)+"


def column_names(columns: Sequence[str] | None) -> tuple[str, ...] | None:
    """One name or several as a tuple. None stays None."""
    if columns is None:
        return None
    return (columns,) if isinstance(columns, str) else tuple(columns)


def require_columns(frame: pd.DataFrame, names: Iterable[str]) -> None:
    """Refuse a table that lacks one of the columns, or has it twice."""
    for name in names:
        count = list(frame.columns).count(name)
        if count == 0:
            raise DataError(unknown("column", name, frame.columns))
        if count > 1:
            raise DataError(f"The table has {count} columns named {name!r}. Rename or drop all but one.")


def where(column: pd.Series, bad: np.ndarray) -> str:
    """The first flagged row, as the user would look for it, and how many more there are.

    Args:
        column: N values, indexed by row or by line in a file.
        bad: Flags, shape (N,), of which at least one is set.
    """
    rows = column.index[np.asarray(bad)]
    if column.index.name == LINE:
        rows = rows.sort_values()
    more = f" (and {len(rows) - 1} more)" if len(rows) > 1 else ""
    return f"{'line' if column.index.name == LINE else 'row'} {rows[0]}{more}"


def refuse(column: pd.Series, bad: np.ndarray, problem: str, remedy: str = "") -> None:
    """Raise if any row is flagged, naming the column, the value and the row.

    Args:
        column: N values, indexed by row or by line in a file.
        bad: Flags, shape (N,).
        problem: A clause about the value, such as "which is not a number".
        remedy: A sentence that says what to do.
    """
    if np.any(bad):
        flagged = column[np.asarray(bad)]
        value = (flagged.sort_index() if column.index.name == LINE else flagged).iloc[0]
        shown = repr(value) if isinstance(value, str) else value
        raise DataError(
            f"Column {column.name!r} has {shown} in {where(column, bad)}, {problem}. {remedy}".strip()
        )


def require_complete(column: pd.Series, remedy: str = "Fill it in or drop the row.") -> None:
    """Refuse a column with missing values."""
    if column.isna().any():
        raise DataError(f"Column {column.name!r} is missing in {where(column, column.isna())}. {remedy}")


def parse_numbers(column: pd.Series) -> np.ndarray:
    """Floats, with NaN wherever the value is missing or is not a number."""
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    # Python's parser rounds correctly, which pandas' own does not always do.
    codes, distinct = pd.factorize(column)
    return np.array([*map(_parse_number, distinct), np.nan])[codes]


def numbers(column: pd.Series) -> np.ndarray:
    """Finite floats, with NaN for missing values. Anything else is refused."""
    values = parse_numbers(column)
    unread = np.isnan(values) & column.notna().to_numpy()
    remedy = "Correct it, or if it marks a missing value, name it in na_values when reading the file."
    if unread.any() and column[unread].astype(str).str.fullmatch(_GROUPED_DIGITS).all():
        remedy = "Remove any separators of thousands. For decimal commas, read the file with decimal=','."
    elif unread.any() and column[unread].astype(str).str.match(LIMIT_SIGN).all():
        remedy = "A response may have detection limits under likelihood='censored_gaussian'."
    refuse(column, unread, "which is not a number", remedy)
    refuse(column, np.isinf(values), "which is not finite")
    return values


def flags(column: pd.Series) -> np.ndarray:
    """A column of 0 and 1, or false and true, as booleans."""
    found = parse_numbers(column.map(lambda value: {"true": 1, "false": 0}.get(str(value).lower(), value)))
    refuse(column, ~np.isin(found, (0, 1)), "but takes only 0 and 1")
    return found == 1


def labels(column: pd.Series) -> np.ndarray:
    """Identifiers as text, so that 7, 7.0 and "7" name one site."""
    require_complete(column)
    codes, distinct = pd.factorize(column)
    return np.array([label(value) for value in distinct], dtype=object)[codes]


def label(value: object) -> str:
    """One identifier as text."""
    return str(int(value)) if isinstance(value, float | np.floating) and value.is_integer() else str(value)


def respelt(names: Iterable[object], ids: Iterable[str]) -> dict[object, str]:
    """For each name that is not among the ids, the only id that differs from it in letter case alone.

    Args:
        names: The names to match.
        ids: The known ids. One that is itself among the names is no match for another.
    """
    spellings = defaultdict(set)
    for one in ids:
        spellings[one.casefold()].add(one)
    present = set(names)
    matches = {name: spellings[str(name).casefold()] for name in present}
    return {name: min(found) for name, found in matches.items() if len(found) == 1 and not found & present}


def sorted_labels(names: np.ndarray) -> list[str]:
    """The distinct labels, in numeric order if they are all numbers."""
    distinct = sorted(set(names))
    values = np.array([_parse_number(name) for name in distinct])
    return distinct if np.isnan(values).any() else [distinct[i] for i in np.argsort(values, kind="stable")]


def _parse_number(value: object) -> float:
    if isinstance(value, str) and "_" in value:
        return np.nan
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return np.nan
