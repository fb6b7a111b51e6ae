"""Times as the user gives them: numbers, dates, labels of periods and text with offsets."""

from datetime import timezone

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype, is_float_dtype, is_string_dtype, is_timedelta64_dtype

from torchst.data.tables.calendars import date_names, has_folded_days
from torchst.data.tables.columns import label, numbers, parse_numbers, refuse, require_complete
from torchst.data.tables.dates import either, infer_format, read_dates
from torchst.data.times.periods import PERIOD_UNITS, date_hint, period_format, period_starts
from torchst.errors import DataWarning, warn

_YEAR_FIRST = r"\d{4}[-/.]\d{1,2}(?:[-/.]\d{1,2}(?:[T ][-+\d:.,Z ]+)?)?"
_WHOLE_DATE = r"\d{4}-\d\d-\d\d(?:[T ][-+\d:.,Z ]+)?"
_HAS_OFFSET = r".*\d:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:Z|[-+]\d\d(?::?\d\d)?)"
_OFFSET = r"(?:Z|([-+])(\d\d):?(\d\d)?)$"


def parse_times(column: pd.Series, date_format: str | None = None, seasons: bool = True) -> pd.Series:
    """A whole column as floats or timestamps, with a warning if plain numbers look like dates.

    Args:
        column: Numbers, dates, periods or text.
        date_format: As for `Data`.
        seasons: If false, 2007-08 is a month unless `date_format` says otherwise.

    Example:
        >>> time_labels(parse_times(pd.Series(["2020-W53", "2021-W01"])))
        ['2020-12-28', '2021-01-04']
    """
    require_complete(column)
    times, offsets = read_times(column, date_format or format_of(column, seasons))
    warn_of_dates(times)
    return times if offsets is None else on_one_clock(times, offsets)


def read_times(
    column: pd.Series, date_format: str | None, new: bool = False
) -> tuple[pd.Series, pd.Series | None]:
    """Floats or timestamps, and for text with offsets from UTC, those.

    Among `new` rows, any one may put the year first, whatever the format.
    """
    require_complete(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp(), None
    if is_datetime64_any_dtype(column):
        return column, None
    if is_timedelta64_dtype(column):
        return column / pd.Timedelta(days=1), None
    if date_format == "excel" and not np.isnan(parse_numbers(column)).all():
        days = pd.Series(numbers(column), column.index, name=column.name)
        refuse(column, ~days.between(61, 100_000), "which is not one of Excel's day numbers")
        return pd.to_datetime(days, unit="D", origin="1899-12-30").dt.round("s"), None
    if date_format is None and np.mean(np.isnan(parse_numbers(column))) < 0.5:
        return pd.Series(numbers(column), column.index, name=column.name), None
    text = _as_text(column, date_format)
    if date_format in PERIOD_UNITS:
        return _read_periods(column, text, str(date_format)), None
    zoned = text.str.fullmatch(_HAS_OFFSET)
    if zoned.any():
        refuse(column, ~zoned, "which has no UTC offset although other rows have one")
        return _read_text(column, text, date_format, new, utc=True), _offsets(text)
    return _read_text(column, text, date_format, new, utc=False), None


def format_of(column: pd.Series, seasons: bool = True) -> str | None:
    """The `date_format` of text that is not in plain year-first dates. Other times need none.

    Without `seasons`, 2007-08 is always a month.
    """
    if not (is_string_dtype(column.dtype) or isinstance(column.dtype, pd.CategoricalDtype)):
        return None
    given = column.dropna().drop_duplicates()
    distinct = given.astype(str).str.strip()
    if not len(distinct) or np.mean(np.isnan(parse_numbers(distinct))) < 0.5:
        return None
    if isinstance(given.iloc[0], pd.Period) and isinstance(column.dtype, pd.CategoricalDtype):
        return None
    if kind := period_format(given, seasons):
        return kind
    if distinct.str.fullmatch(_YEAR_FIRST).mean() < 0.5:
        return infer_format(column.dropna())
    plain = column.isna() | column.astype(str).str.strip().str.fullmatch(_YEAR_FIRST)
    refuse(column, ~plain, "which is not a year-first date like the others")
    return None


def on_one_clock(instants: pd.Series, offsets: pd.Series) -> pd.Series:
    """Times with offsets, in the offset of the earliest. If all show one time of day, that is kept.

    Args:
        instants: The times in UTC, shape (N,).
        offsets: Each one's offset from UTC, shape (N,).
    """
    zone = timezone(offsets.iloc[instants.argmin()].to_pytimedelta())  # Else pandas 2.2 can make it UTC.
    clock = instants.dt.tz_convert(None) + offsets.to_numpy()
    # Daylight saving makes some days 23 hours long, but they are still days.
    daily = clock.dt.time.nunique() == 1 and clock.nunique() == instants.nunique()
    return clock.dt.tz_localize(zone).rename(instants.name) if daily else instants.dt.tz_convert(zone)


def warn_of_dates(times: pd.Series) -> None:
    """Warn of plain numbers that look like dates."""
    if is_float_dtype(times) and (hint := date_hint(times)):
        warn(
            f"Column {times.name!r} is used as plain numbers, but {label(times.iloc[0])} looks like {hint}.",
            DataWarning,
        )


def time_labels(times: pd.Series) -> list[str]:
    """Times as short text."""
    if not is_datetime64_any_dtype(times):
        return list(map(label, times))
    if pd.DatetimeIndex(times).tz is None and has_folded_days(times):
        return date_names(times)
    return list(times.astype(str))


def _as_text(column: pd.Series, date_format: str | None) -> pd.Series:
    """A column as text. A float has lost the zero that ends 2020.10, and gained one in 202010.0."""
    if not is_float_dtype(column):
        return column.astype(str).str.strip()
    two_places = date_format in ("%Y.%m", "iso_week", "epi_week")
    return column.map(lambda value: f"{value:.2f}" if two_places and value % 1 else label(value))


def _read_periods(column: pd.Series, text: pd.Series, kind: str) -> pd.Series:
    starts = period_starts(text, kind)
    if starts.isna().any():
        dates = read_dates(text.where(text.str.fullmatch(_WHOLE_DATE), ""), None, utc=False)
        starts = either(starts, dates.dt.tz_localize(None))
    others = " The CDC's years have 53 weeks at other times: for those, give date_format='epi_week'."
    remedy = "Correct it." + (others if kind == "iso_week" else "")
    refuse(column, starts.isna(), f"which is no {kind.replace('_', ' ')} of a year", remedy)
    return starts


def _read_text(
    column: pd.Series, text: pd.Series, date_format: str | None, new: bool, utc: bool
) -> pd.Series:
    year_first = text.str.fullmatch(_YEAR_FIRST)
    if date_format and not date_format.startswith("%Y") and year_first.all():
        date_format = None
    dates = read_dates(text, date_format, utc)
    if new and date_format and dates.isna().any() and not date_format.startswith("%Y-%d"):
        spelt_out = text.str.fullmatch(_WHOLE_DATE) if date_format.startswith("%Y") else year_first
        dates = either(dates, read_dates(text.where(spelt_out, ""), None, utc))
    refuse(
        column,
        dates.isna(),
        "which is not a date" + (f" like {date_format!r}" if date_format else ""),
        "Correct it, or give a date_format. A climate model's 30 February needs its `calendar`.",
    )
    return dates


def _offsets(text: pd.Series) -> pd.Series:
    fields = text.str.extract(_OFFSET)
    minutes = 60 * fields[1].astype(float).fillna(0) + fields[2].astype(float).fillna(0)
    signed = minutes.where(fields[0] != "-", -minutes)
    return pd.Series(signed.to_numpy().astype("timedelta64[m]").astype("timedelta64[s]"), text.index)
