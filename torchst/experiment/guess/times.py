"""Which column is the time, and how it is spelt."""

import re
import warnings
from typing import NamedTuple

import pandas as pd

from torchst.data.tables.columns import require_columns
from torchst.data.tables.reshape import has_geometry
from torchst.data.times.axis import TimeAxis
from torchst.data.times.parsing import parse_times
from torchst.errors import DataError, DataWarning, listing, warn
from torchst.experiment.guess.calendar import calendar_parts, joined, with_clock
from torchst.experiment.guess.names import is_named, is_only_named, named
from torchst.experiment.guess.sketch import Sketch, is_constant_within, is_number, is_whole, toml

_TWO_DIGIT_YEARS = [
    mark.join(order) + clock
    for mark in "./-"
    for order in (("%d", "%m", "%y"), ("%m", "%d", "%y"), ("%d", "%b", "%y"))
    for clock in ("", " %H:%M", " %H:%M:%S")
]
_TRIED_VALUES = 50


class Reading(NamedTuple):
    """One way to read a column as times."""

    date_format: str | None
    times: pd.Series


def guess_time(sketch: Sketch, place: list[str]) -> None:
    """Set `time`, to False if there is none, and any `date_format` and `time_unit`.

    `place` are the columns that tell places apart.
    """
    table = sketch.table
    if "time" not in sketch.data:
        _choose_column(sketch, place)
    if sketch.data["time"] is False:
        return
    require_columns(table, [sketch.data["time"]])
    if "date_format" not in sketch.data and sketch.data["time"] not in sketch.made:
        _choose_format(sketch, table[sketch.data["time"]])
    _choose_unit(sketch)


def date_columns(table: pd.DataFrame) -> list[str]:
    """The columns of dates that vary. Those named like a time come first, and those with gaps last."""
    dates = [name for name in table if table[name].nunique() > 1 and _holds_dates(table[name].dropna())]
    likeliest = dict.fromkeys([*named(dates, "time"), *dates])
    return sorted(likeliest, key=lambda name: table[name].isna().any())


def readings(column: pd.Series) -> list[Reading]:
    """The ways in which every value is a time, the likeliest first. There may be none."""
    distinct = column.dropna().drop_duplicates()
    plain, complaints = _tried(distinct, None)
    # The reader's own messages name the patterns that it would accept.
    patterns = re.findall(r"'(%[^']+|excel|iso_week|epi_week|quarter)'", complaints)
    if plain is None:
        patterns += _TWO_DIGIT_YEARS
    found = []
    for pattern in dict.fromkeys(patterns):
        times, _ = _tried(distinct, pattern)
        if times is not None:
            found.append(Reading(pattern, times))
    if not found and plain is not None:
        return [Reading(None, plain)]
    weekly = [reading for reading in found if str(reading.date_format).endswith("_week")]
    if weekly and (len(weekly) == len(found) or re.search("week|woche|kw|ww", str(column.name).lower())):
        # 202103 could also be a month. The two kinds of week differ by a day, which changes no model.
        epidemiological = re.search("epi|mmwr", str(column.name).lower())
        return weekly[-1:] if epidemiological else weekly[:1]
    return sorted(found, key=_oddness)


def _choose_column(sketch: Sketch, place: list[str]) -> None:
    table = sketch.table
    varying = [name for name in table if name not in place and table[name].nunique() > 1]
    dates = date_columns(table[varying])
    by_name = [name for name in named(varying, "time") if name not in dates]
    counters = [name for name in by_name if is_number(table[name]) and is_only_named(name, "time")]
    if dates:
        return _choose_dates(sketch, place, dates, counters)
    clocks = [name for name in named(varying, "hour") if not is_number(table[name])]
    for clock in clocks:  # The readings of one day, whose date is constant or absent.
        stamps = with_clock(_only_day(table), table[clock])
        if stamps is not None:
            time = sketch.make_column("timestamp", stamps, f"puts {toml(clock)} on one day")
            return sketch.choose("time", time, "No column of dates varies.")
    parts = calendar_parts(table)
    if sum(name in varying for name in parts.values()) > 1:
        return _choose_from_parts(sketch, parts, counters)
    if counters:
        # Of a year and a running count of weeks, the finer one is the time.
        best = max(counters, key=lambda name: table[name].nunique())
        others = [name for name in counters if name != best]
        return sketch.choose("time", best, "It is named like a time, and varies.", others)
    labelled = [name for name in by_name if is_only_named(name, "time")]
    if labelled:
        return sketch.choose("time", labelled[0], "It is named like a time, and varies.", labelled[1:])
    return _choose_unnamed(sketch, place, varying, by_name)


def _choose_dates(sketch: Sketch, place: list[str], dates: list[str], counters: list[str]) -> None:
    table = sketch.table
    best, *others = dates
    clocks = [name for name in named(table, "hour") if name != best and table[name].nunique() > 1]
    repeats = table.duplicated([*place, best]).any()
    for clock in clocks if repeats else ():
        days = _dates_of(table[best])
        stamps = None if days is None else with_clock(days, table[clock])
        if stamps is not None:
            time = sketch.make_column("timestamp", stamps, f"joins {toml(best)} and {toml(clock)}")
            return sketch.choose("time", time, "Places have several rows on one date.", [best])
    return sketch.choose("time", best, "It holds dates.", [*others, *counters])


def _choose_from_parts(sketch: Sketch, parts: dict[str, str], counters: list[str]) -> None:
    table = sketch.table
    columns = list(parts.values())
    periods = len(table[columns].drop_duplicates())
    # Months that tell December from January still put them in the wrong order.
    running = [name for name in counters if name not in columns or "year" not in parts]
    for name in running:
        if table[name].nunique() == periods and is_constant_within(table, name, columns):
            others = [other for other in counters if other != name]
            return sketch.choose("time", name, f"It numbers the periods of {toml(columns)}.", others)
    times = joined(table, parts)
    if times is None:
        raise DataError(
            f"The time seems to be split over {listing(columns)}, which do not make dates. Join them in one "
            "column of dates, or name the one to use: --set data.time=COLUMN."
        )
    time = sketch.make_column("period" if is_number(times) else "date", times, f"joins {toml(columns)}")
    return sketch.choose("time", time, "No single column tells the periods apart.", columns)


def _choose_unnamed(sketch: Sketch, place: list[str], varying: list[str], by_name: list[str]) -> None:
    """With no date and no plain name, a time is what numbers the visits to each place."""
    table = sketch.table
    hinted = [name for name in by_name if is_whole(table[name]) and not is_named(name, "covariate")]
    if _is_seen_once(table, place):
        years = [name for name in hinted if table[name].between(1800, 2200).all()]
        if years:
            return sketch.choose("time", years[0], "It seems to hold years.", years[1:])
        return sketch.choose("time", False, "No column looks like a time: the data are spatial.", hinted)
    most_visits = table.groupby(place, observed=True).size().max() if place else 0
    visits = [
        name
        for name in dict.fromkeys([*hinted, *varying])
        if is_number(table[name])
        and table[name].nunique() <= 1.2 * most_visits
        and not table.duplicated([*place, name]).any()
    ]
    if not visits:
        raise DataError(
            f"No column that varies looks like a time among {listing(table.columns)}. Name it: "
            "--set data.time=COLUMN. For purely spatial data, use --set data.time=false."
        )
    return sketch.choose("time", visits[0], "Each place has one row for each of its values.", visits[1:])


def _is_seen_once(table: pd.DataFrame, place: list[str]) -> bool:
    """Whether most places have just one row."""
    if place:
        return bool(table.duplicated(place).mean() < 0.25)
    return has_geometry(table) and bool(table.geometry.duplicated().mean() < 0.25)


def _choose_format(sketch: Sketch, column: pd.Series) -> None:
    found = readings(column)
    if not found or found[0].date_format is None:
        return
    best, *rest = found
    others = [other.date_format for other in rest if not other.times.equals(best.times)]
    span = f"The times then run from {best.times.min()} to {best.times.max()}.".replace(" 00:00:00", "")
    sketch.choose("date_format", best.date_format, span, others)
    if others and not str(best.date_format).startswith("%d.%m."):
        warn(
            f"Column {column.name!r} can be read in several ways. The draft takes {best.date_format!r}, and "
            f"not {listing(others)}. {span}",
            DataWarning,
        )


def _choose_unit(sketch: Sketch) -> None:
    """Count in the data's own step, if that is not the unit. In days, AR1 refuses steps of minutes."""
    column = sketch.table[sketch.data["time"]].dropna().drop_duplicates()
    times, _ = _tried(column, sketch.data.get("date_format"))
    if times is None or is_number(times) or times.nunique() < 2:
        return
    axis = TimeAxis.infer(times)
    spacing = axis.spacing(times.drop_duplicates()) or ""
    gap = times.drop_duplicates().sort_values().diff().median()
    reason = "The step in which rho and timescales count."
    if spacing != axis.unit and re.search("minute|second|quarter|half", spacing):
        sketch.choose("time_unit", spacing, reason)
    elif gap < pd.Timedelta(hours=1):
        sketch.choose("time_unit", "minutes" if gap >= pd.Timedelta(minutes=1) else "seconds", reason)


def _holds_dates(column: pd.Series) -> bool:
    if pd.api.types.is_datetime64_any_dtype(column) or isinstance(column.dtype, pd.PeriodDtype):
        return True
    if is_number(column):  # Such as 20210113. A price could look the same, so the name must agree.
        plausible = is_named(str(column.name), "time") and column.min() > 9999
    else:
        plausible = column.head(_TRIED_VALUES).astype(str).str.contains(r"\d\d").all()
    found = readings(column.drop_duplicates().head(_TRIED_VALUES)) if plausible else []
    return bool(found) and not is_number(found[0].times)


def _only_day(table: pd.DataFrame) -> pd.Series:
    """For each row, the date that a constant column gives, or else 1 January 1970."""
    constant = [name for name in table if table[name].nunique(dropna=False) == 1]
    days = [_dates_of(table[name]) for name in constant if _holds_dates(table[name].dropna())]
    return days[0] if days else pd.Series(pd.Timestamp(0), table.index)


def _dates_of(column: pd.Series) -> pd.Series | None:
    """A column's dates in their likeliest reading, or None."""
    found = readings(column)
    return _tried(column, found[0].date_format)[0] if found else None


def _tried(column: pd.Series, date_format: str | None) -> tuple[pd.Series | None, str]:
    """The times, or None if they are refused; and the reader's warnings or error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            times = parse_times(column, date_format)
        except DataError as error:
            return None, str(error)
    return times, " ".join(str(one.message) for one in caught)


def _oddness(reading: Reading) -> tuple[bool, bool, float]:
    """Dots go with the day first. Otherwise firsts of months are likeliest, and then the shorter span."""
    if is_number(reading.times):
        return True, True, float("inf")
    month_first_with_dots = str(reading.date_format).startswith("%m.%d")
    monthly = bool((reading.times.dt.day == 1).all())
    span = reading.times.max() - reading.times.min()
    return month_first_with_dots, not monthly, span.total_seconds()
