"""Reading of delimited text files into tables."""

import csv
import io
import re
from collections.abc import Collection, Sequence
from itertools import product
from statistics import median_high

import numpy as np
import pandas as pd

from torchst.data.tables.columns import LIMIT_SIGN, LINE, parse_numbers, refuse
from torchst.data.tables.margins import Margins, Row
from torchst.errors import DataError, DataWarning, warn
from torchst.limits import require_room

_DELIMITERS = ",;\t|"
_HEADER_SEARCH_LINES = 100
_MOST_HEADER_LINES = 10
# Each cell is a Python string until its column is typed.
_BYTES_PER_CELL = 50
_PADDING = " \t\n\0\u200b\u3000"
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
    islands: bool = False,
) -> pd.DataFrame:
    """A table indexed by line number, without its titles and footer. `attrs["units"]` has any row of units.

    Args:
        text: The decoded file.
        path: Its name, for messages.
        expected: The header is the first line with most of these names.
        text_columns: These stay text, or all do if it is None. Another becomes numeric if all its values are.
        decimal: The decimal mark. By default the values must show it.
        markers: Values that mean missing, beside `MISSING`.
        unnamed_first: Whether to keep a first column with no name. Other such columns are dropped.
        islands: Whether the table lists neighbours, so that a name alone on a row is data.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")
    header, rows, delimiter = _split(text, expected, path, islands)
    names = list(header)
    while names and not names[-1]:
        names.pop()
    if not names:
        raise DataError(f"{path!r} has no header. Its first line must name the columns.")
    if islands:
        labels = [name for name in names if name.lower() in ("from", "to")] or names[:1]
    else:
        names = _in_case_of(expected, names)
        labels = list(text_columns or ())
    missing = MISSING | {str(marker).lower() for marker in markers}
    rows, units = Margins(rows, names, expected, labels, missing, islands).split(path)
    _check_widths(rows, len(names), len(header), delimiter, path)

    lines = pd.Index([row.line for row in rows], name=LINE)
    cells = pd.DataFrame([row.fields[: len(names)] for row in rows], index=lines, columns=names)
    kept = np.asarray(cells.columns != "")
    kept[0] |= unnamed_first and (cells.iloc[:, 0] != "").any()
    cells = cells.loc[:, kept]
    decimal = decimal or ("." if delimiter == "," else None)
    table = with_numbers(cells, names if text_columns is None else text_columns, decimal, markers)
    if units:
        table.attrs["units"] = {name: unit for name, unit in units.items() if name in table}
    if text_columns is None:
        table.attrs["decimal"] = decimal  # For a later call of `with_numbers`.
    return table


def with_numbers(
    cells: pd.DataFrame,
    text_columns: Collection[str],
    decimal: str | None,
    markers: Sequence[str | float] = (),
) -> pd.DataFrame:
    """A table of text, with numbers in each column that holds nothing else. Arguments: see `parse_table`."""
    columns = [column for _, column in cells.items()]
    decimal = decimal or _decimal_mark([column for column in columns if column.name not in text_columns])
    typed = [
        column.mask(column == "") if column.name in text_columns else _typed(column, decimal, markers)
        for column in columns
    ]
    return pd.concat(typed, axis=1)


def _split(
    text: str, expected: Collection[str], path: str, islands: bool
) -> tuple[list[str], list[Row], str]:
    """The header, the rows below it that are neither empty nor its repeats, and the delimiter."""
    if not text.strip():
        raise DataError(f"{path!r} is empty.")
    rows = []
    try:
        skipped, delimiter = _find_header(text, expected, islands)
        size = _BYTES_PER_CELL * (text.count(delimiter) + text.count("\n"))
        require_room(f"Reading {path!r}", size, "Cut it down first.", error=DataError)
        body = io.StringIO(text.split("\n", skipped)[-1])
        reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
        header = [_unguarded(name.strip().strip(_PADDING)) for name in next(reader)]
        width = max((place + 1 for place, name in enumerate(header) if name), default=0)
        after_gap = False
        for raw in reader:
            line = skipped + reader.line_num
            fields = [_unguarded(field.strip(_PADDING)) for field in raw]
            if any(fields) and fields != header:
                if _swallows_rows(raw, delimiter, width):
                    raise DataError(
                        f"A quotation mark in {path!r} opens a field that runs on over other rows, to line "
                        f"{line}: {delimiter.join(fields)[:80]!r}. Close it, or remove it."
                    )
                rows.append(Row(line, fields, after_gap))
            after_gap = not any(fields)
    except csv.Error as error:
        raise DataError(f"{path!r} is not a delimited text file: {error}.") from error
    if not rows:
        raise DataError(f"{path!r} has a header but no rows.")
    return header, rows, delimiter


def _in_case_of(expected: Collection[str], names: list[str]) -> list[str]:
    """A header that is in another letter case throughout, as databases export it, in the `expected` one."""
    spellings = {str(name).lower(): name for name in expected}
    found = spellings.keys() & {name.lower() for name in names}
    if 2 * len(found) < len(spellings) or any(name in expected for name in names):
        return names
    # The other columns follow, unless a name is absent: then the table is wide, and they are sites.
    in_capitals = found == spellings.keys() and "".join(names).isupper()
    lower = in_capitals and "".join(map(str, expected)).islower()
    return [spellings.get(name.lower(), name.lower() if lower else name) for name in names]


def _swallows_rows(fields: list[str], delimiter: str, width: int) -> bool:
    """Whether a quoted field holds a later line that has the delimiters of a whole row."""
    later_lines = (line for field in fields if "\n" in field for line in field.split("\n")[1:])
    return width > 1 and any(line.count(delimiter) >= width - 1 for line in later_lines)


def _check_widths(rows: list[Row], named: int, width: int, delimiter: str, path: str) -> None:
    """Refuse rows that do not match a header of `width` fields, whose last name is in field `named`."""
    for row in rows:
        if len(row.fields) < named or any(row.fields[width:]):
            raise DataError(
                f"Line {row.line} of {path!r} has {len(row.fields)} fields, but the header has {named}: "
                f"{delimiter.join(row.fields)[:80]!r}. Every row needs one field for each column."
            )
    for row in rows if named < width else ():
        if any(re.fullmatch(r"[\d.]+", field) for field in row.fields[named:]):
            warn(
                f"Line {row.line} of {path!r} has a number under no column name, which is ignored. Is it a "
                "decimal comma?",
                DataWarning,
            )
            return


def _unguarded(field: str) -> str:
    return field[1:] if field[:1] == "'" and re.match(FORMULA_START, field[1:]) else field


def _find_header(text: str, expected: Collection[str], islands: bool) -> tuple[int, str]:
    """The number of lines above the header, and the delimiter."""
    lines = text.split("\n", _HEADER_SEARCH_LINES)[:_HEADER_SEARCH_LINES]
    records = {}
    for number, delimiter in product(range(len(lines)), _DELIMITERS):
        # A quoted name may be wrapped over several lines.
        below = (f"{line}\n" for line in lines[number : number + _MOST_HEADER_LINES])
        fields = next(csv.reader(below, delimiter=delimiter, skipinitialspace=True), [])
        records[number, delimiter] = [field.strip().strip(_PADDING).lower() for field in fields]
    wanted = [str(name).lower() for name in expected]
    # A matrix has no names to look for, but its header is as full as its rows, apart from the corner.
    least_filled = dict.fromkeys(_DELIMITERS, 0)
    for delimiter in _DELIMITERS if islands else ():
        counts = [sum(map(bool, records[number, delimiter])) for number in range(len(lines))]
        least_filled[delimiter] = median_high([count for count in counts if count] or [0]) - 1

    def merit(candidate: tuple[int, str]) -> tuple[int, bool, int, int]:
        number, delimiter = candidate
        names = set(records[candidate]) - {""}
        found = sum(name in names for name in wanted)
        is_full = len(names) > 1 and len(names) >= least_filled[delimiter]
        return found, is_full, -number, len(names)

    return max(records, key=merit)


def _decimal_mark(columns: list[pd.Series]) -> str:
    """The mark that some value proves. A value such as 1,234 proves neither."""
    for mark, pattern in ((",", _COMMA_NUMBER), (".", _POINT_NUMBER)):
        for column in columns:
            if (column.str.fullmatch(pattern) & ~column.str.fullmatch(_MAYBE_THOUSANDS)).any():
                return mark
    for column in columns:
        problem = "whose mark could be a decimal mark or separate thousands"
        refuse(column, column.str.fullmatch(_MAYBE_THOUSANDS), problem, "Give decimal='.' or decimal=','.")
    return "."


def _without_limit_signs(column: pd.Series) -> pd.Series:
    """Among numbers, "<0,5" is a limit, and loses its sign. Among other text it is a label, and stays."""
    bare = column.str.replace(f"^{LIMIT_SIGN}", "", regex=True)
    is_number = bare.str.fullmatch(r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?", na=True)
    return bare if is_number.all() and (bare == column).any() else column


def _typed(column: pd.Series, decimal: str, markers: Sequence[str | float]) -> pd.Series:
    column = column.mask(column.isin(["", *map(str, markers)]) | column.str.lower().isin(MISSING))
    if decimal == ",":
        problem = "but the file's decimal mark is a comma"
        bare = _without_limit_signs(column)
        refuse(column, bare.str.fullmatch(_POINT_NUMBER, na=False), problem, "Use one mark throughout.")
        column = column.mask(bare.str.fullmatch(_COMMA_NUMBER, na=False), column.str.replace(",", "."))
    values = parse_numbers(column.str.replace("\u2212", "-"))
    sentinel = np.isin(values, parse_numbers(pd.Series(list(markers), dtype=object)))
    if (np.isnan(values) & column.notna().to_numpy()).any():
        return column.mask(sentinel)
    values[sentinel] = np.nan
    whole = column.str.fullmatch(r"[-+]?\d{1,15}", na=False).all() and not sentinel.any()
    return pd.Series(values.astype(np.int64) if whole else values, index=column.index, name=column.name)
