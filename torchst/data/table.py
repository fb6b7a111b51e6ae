"""Reading of delimited text files into tables."""

import csv
import io
import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from torchst.data.columns import LINE, parse_numbers, refuse
from torchst.errors import DataError, DataWarning, warn

_DELIMITERS = ",;\t|"
_HEADER_SEARCH_LINES = 100
MISSING = {"na", "n/a", "nan", "null", "#n/a", "<na>"}
# Spreadsheets run text that starts so, unless an apostrophe comes first.
FORMULA_START = r"[-=+@\t\r]"
_COMMA_NUMBER = r"[-+]?\d*,\d+(?:[eE][-+]?\d+)?"
_POINT_NUMBER = r"[-+]?\d*\.\d+(?:[eE][-+]?\d+)?"
_MAYBE_THOUSANDS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"


def parse_table(
    text: str,
    path: str,
    expected: Collection[str],
    text_columns: Collection[str] | None,
    decimal: str | None,
    markers: Sequence[str | float],
    unnamed_first: bool,
) -> pd.DataFrame:
    """A table indexed by line number. Its header is the first line with most of the `expected` names.

    A column becomes numeric if all its values are numbers and it is not among `text_columns`; None
    keeps all as text. Columns with no name are dropped, except a first one with `unnamed_first`.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")
    cells, delimiter = _split(text, expected, str(path))
    cells = cells.loc[
        :,
        (cells.columns != "")
        | (unnamed_first & (np.arange(cells.shape[1]) == 0) & (cells.iloc[:, 0] != "").any()),
    ]
    names = list(cells.columns)
    text_columns = names if text_columns is None else text_columns
    values = [cells.iloc[:, i] for i, name in enumerate(names) if name not in text_columns]
    decimal = decimal or ("." if delimiter == "," else _decimal_mark(values))
    columns = [
        cells.iloc[:, i].mask(cells.iloc[:, i] == "")
        if name in text_columns
        else _typed(cells.iloc[:, i], decimal, markers)
        for i, name in enumerate(names)
    ]
    return pd.concat(columns, axis=1)


def _split(text: str, expected: Collection[str], path: str) -> tuple[pd.DataFrame, str]:
    if not text.strip():
        raise DataError(f"{path!r} is empty.")
    reader = None
    try:
        skipped, delimiter = _find_header(text, expected)
        reader = csv.reader(
            io.StringIO(text.split("\n", skipped)[-1]), delimiter=delimiter, skipinitialspace=True
        )
        header = [_unguarded(name.strip()) for name in next(reader)]
        width = len(header)
        while width and not header[width - 1]:
            width -= 1
        rows, stray = {}, list[int]()
        for fields in reader:
            row = [_unguarded(field.strip(" \t\n\0\u200b\u3000")) for field in fields]
            if not any(row) or row == header:
                continue
            if any(
                line.count(delimiter) >= width - 1 > 0 for field in fields for line in field.split("\n")[1:]
            ):
                raise DataError(
                    f"A quotation mark in {path!r} opens a field that runs on over other rows, to line "
                    f"{skipped + reader.line_num}: {delimiter.join(row)[:80]!r}. Close it, or remove it."
                )
            stray += [skipped + reader.line_num] * any(
                re.fullmatch(r"[\d.]+", field) for field in row[width : len(header)]
            )
            if len(row) < width or any(row[len(header) :]):
                raise DataError(
                    f"Line {skipped + reader.line_num} of {path!r} has {len(row)} fields, but the header has "
                    f"{width}: {delimiter.join(row)[:80]!r}. Every row needs one field for each column."
                )
            rows[skipped + reader.line_num] = row[:width]
    except csv.Error as error:
        raise DataError(f"{path!r} is not a delimited text file: {error}.") from error
    if stray:
        warn(
            f"Line {stray[0]} of {path!r} has a number under no column name, which is ignored. Is it a "
            "decimal comma?",
            DataWarning,
        )
    if not rows:
        raise DataError(f"{path!r} has a header but no rows.")
    cells = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name=LINE), columns=header[:width])
    return cells, delimiter


def _unguarded(field: str) -> str:
    return field[1:] if field[:1] == "'" and re.match(FORMULA_START, field[1:]) else field


def _find_header(text: str, expected: Collection[str]) -> tuple[int, str]:
    lines = text.split("\n", _HEADER_SEARCH_LINES)[:_HEADER_SEARCH_LINES]

    def merit(candidate: tuple[int, str]) -> tuple[int, bool, int, int]:
        number, delimiter = candidate
        fields = next(csv.reader([lines[number]], delimiter=delimiter, skipinitialspace=True), [])
        names = {field.strip().lower() for field in fields} - {""}
        return sum(name.lower() in names for name in map(str, expected)), len(names) > 1, -number, len(names)

    return max(((number, delimiter) for number in range(len(lines)) for delimiter in _DELIMITERS), key=merit)


def _decimal_mark(columns: list[pd.Series]) -> str:
    """The mark that some value proves. A value such as 1,234 proves neither."""
    for mark, pattern in ((",", _COMMA_NUMBER), (".", _POINT_NUMBER)):
        if any((c.str.fullmatch(pattern) & ~c.str.fullmatch(_MAYBE_THOUSANDS)).any() for c in columns):
            return mark
    for column in columns:
        problem = "whose mark could be a decimal mark or separate thousands"
        refuse(column, column.str.fullmatch(_MAYBE_THOUSANDS), problem, "Give decimal='.' or decimal=','.")
    return "."


def _typed(column: pd.Series, decimal: str, markers: Sequence[str | float]) -> pd.Series:
    column = column.mask(column.isin(["", *map(str, markers)]) | column.str.lower().isin(MISSING))
    if decimal == ",":
        problem = "but the file's decimal mark is a comma"
        refuse(column, column.str.fullmatch(_POINT_NUMBER, na=False), problem, "Use one mark throughout.")
        column = column.mask(column.str.fullmatch(_COMMA_NUMBER, na=False), column.str.replace(",", "."))
    values = parse_numbers(column.str.replace("\u2212", "-"))
    sentinel = np.isin(values, parse_numbers(pd.Series(list(markers), dtype=object)))
    if (np.isnan(values) & column.notna().to_numpy()).any():
        return column.mask(sentinel)
    values[sentinel] = np.nan
    whole = column.str.fullmatch(r"[-+]?\d{1,15}", na=False).all() and not sentinel.any()
    return pd.Series(values.astype(np.int64) if whole else values, index=column.index, name=column.name)
