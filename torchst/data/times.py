"""Times as the user gives them, and as the numbers that kernels see."""

import re
from dataclasses import dataclass
from datetime import timezone
from functools import partial

import numpy as np
import pandas as pd

from torchst.data.columns import label, numbers, parse_numbers, refuse, require_complete
from torchst.data.dates import infer_format
from torchst.errors import DataError, DataWarning, warn

_FIXED_UNITS = {"weeks": pd.Timedelta(days=7), "days": pd.Timedelta(days=1), "hours": pd.Timedelta(hours=1)}
_MONTHS_IN = {"years": 12, "months": 1}
_YEAR_FIRST = r"\d{4}[-/.]\d{1,2}(?:[-/.]\d{1,2}(?:[T ][-+\d:.,Z ]+)?)?"
_HAS_OFFSET = r".*\d:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:Z|[-+]\d\d(?::?\d\d)?)"


def parse_times(column: pd.Series, date_format: str | None = None, instants: bool = False) -> pd.Series:
    """Floats or timestamps. Dates in text that can be read two ways need `date_format`.

    With `instants`, times with offsets are never moved to keep their time of day.
    """
    require_complete(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if pd.api.types.is_datetime64_any_dtype(column):
        return column
    if pd.api.types.is_timedelta64_dtype(column):
        return column / _FIXED_UNITS["days"]
    if date_format == "excel" and not np.isnan(parse_numbers(column)).all():
        days = pd.Series(numbers(column), column.index, name=column.name)
        refuse(column, ~days.between(61, 100_000), "which is not one of Excel's day numbers")
        return pd.to_datetime(days, unit="D", origin="1899-12-30").dt.round("s")
    if date_format is None and np.mean(np.isnan(parse_numbers(column))) < 0.5:
        return _numeric_times(column)
    text = column.astype(str).str.strip()
    if date_format and not date_format.startswith("%Y") and text.str.fullmatch(_YEAR_FIRST).all():
        date_format = None  # New rows may always put the year first.
    date_format = date_format or format_of(column)
    zoned = text.str.fullmatch(_HAS_OFFSET)
    if zoned.any():
        refuse(column, ~zoned, "which has no UTC offset although other rows have one")
    try:
        dates = pd.to_datetime(text, format=date_format or "ISO8601", errors="coerce", utc=bool(zoned.any()))
    except (ValueError, re.error) as error:
        raise DataError(f"Column {column.name!r} cannot be read as dates: {error}") from error
    refuse(
        column,
        dates.isna(),
        "which is not a date" + (f" like {date_format!r}" if date_format else ""),
        "Correct it, or give a date_format.",
    )
    return _on_local_clock(text, dates, date_format) if zoned.any() and not instants else dates


def format_of(column: pd.Series) -> str | None:
    """The pattern of dates in text that mostly do not start with the year. Other times need none."""
    if not (pd.api.types.is_string_dtype(column.dtype) or isinstance(column.dtype, pd.CategoricalDtype)):
        return None
    distinct = pd.Series(column.dropna().unique()).astype(str).str.strip()
    if not len(distinct) or np.mean(np.isnan(parse_numbers(distinct))) < 0.5:
        return None
    if distinct.str.fullmatch(_YEAR_FIRST).mean() < 0.5:
        return infer_format(column.dropna())
    plain = column.isna() | column.astype(str).str.strip().str.fullmatch(_YEAR_FIRST)
    refuse(column, ~plain, "which is not a year-first date like the others")
    return None


def _on_local_clock(text: pd.Series, instants: pd.Series, date_format: str | None) -> pd.Series:
    """Times with offsets, in the offset of the earliest. If all show one time of day, that is kept."""
    local = text.str.replace(r"\s*(?:Z|[-+]\d\d(?::?\d\d)?)$", "", regex=True)
    clock = pd.to_datetime(local, format=date_format.replace("%z", "").strip() if date_format else "ISO8601")
    zone = timezone((clock - instants.dt.tz_localize(None)).iloc[instants.argmin()])
    # Daylight saving makes some days 23 hours long, but they are still days.
    daily = clock.dt.time.nunique() == 1 and clock.nunique() == instants.nunique()
    return clock.dt.tz_localize(zone) if daily else instants.dt.tz_convert(zone)


def _numeric_times(column: pd.Series) -> pd.Series:
    times = pd.Series(numbers(column), index=column.index, name=column.name)
    distinct, low, high = pd.Series(times.unique()), times.min(), times.max()
    spellings = {}
    if 1800_01_01 <= low < high <= 2200_12_31 or 1800_01 <= low < high <= 2200_12:
        spellings["%Y%m%d" if low > 2200_12 else "%Y%m"] = distinct.map(label)
    if 1800 <= low < high <= 2200 and (distinct == distinct.round(2)).all():
        spellings["%Y.%m"] = distinct.map("{:.2f}".format)
    coded = [
        form
        for form, text in spellings.items()
        if pd.to_datetime(text, format=form, errors="coerce").notna().all()
    ]
    if 20_000 <= low < high <= 80_000 and "dat" in str(column.name).lower():
        coded.append("excel")
    if coded:
        warn(
            f"Column {column.name!r} is used as plain numbers, but {label(distinct[0])} looks like a date. "
            f"If it is one, give date_format={coded[0]!r}.",
            DataWarning,
        )
    return times


def time_labels(times: pd.Series) -> list[str]:
    """Times as short text."""
    return list(times.astype(str)) if pd.api.types.is_datetime64_any_dtype(times) else list(map(label, times))


@dataclass(frozen=True)
class TimeAxis:
    """Counts dates in `unit`s from `origin`. With no origin, times are numbers and stay as they are."""

    origin: pd.Timestamp | None = None
    unit: str | None = None
    month_ends: bool = False
    wall_clock: bool = True

    @classmethod
    def infer(cls, times: pd.Series) -> "TimeAxis":
        """The longest calendar unit in which all the times are whole steps apart, or else days."""
        if not pd.api.types.is_datetime64_any_dtype(times):
            return cls()
        distinct = times.drop_duplicates()
        origin, month_ends = distinct.min(), bool(distinct.dt.is_month_end.all())
        if len(distinct) > 1:
            for unit in (*_MONTHS_IN, *_FIXED_UNITS):
                # A day is a day on the local clock, also when daylight saving makes it 23 hours.
                for wall_clock in (False,) if unit == "hours" else (True, False):
                    axis = cls(origin, unit, month_ends, wall_clock)
                    steps = axis.steps(distinct)
                    if np.array_equal(steps, steps.round()):
                        return axis
        return cls(origin, "days", wall_clock=False)

    def steps(self, times: pd.Series) -> np.ndarray:
        """The numbers that kernels see, shape (N,)."""
        if pd.api.types.is_datetime64_any_dtype(times) != (self.origin is not None):
            wanted, given = ("numbers", "dates") if self.origin is None else ("dates", "numbers")
            raise DataError(f"Column {times.name!r} holds {given}, but the fitted data have {wanted} there.")
        if self.origin is None or self.unit is None:
            return times.to_numpy(dtype=float)
        origin, stamps = self.origin, pd.DatetimeIndex(times)
        if (stamps.tz is None) != (origin.tz is None):
            raise DataError(
                f"Column {times.name!r} must have a time zone exactly when the fitted data have one."
            )
        if origin.tz is not None:
            zone = origin.tz if self.wall_clock else "UTC"
            origin, stamps = (
                origin.tz_convert(zone).tz_localize(None),
                stamps.tz_convert(zone).tz_localize(None),
            )
        if self.unit in _FIXED_UNITS:
            return np.asarray((stamps - origin) / _FIXED_UNITS[self.unit], dtype=float)
        codes, distinct = pd.factorize(stamps)
        return np.array([self._months(origin, stamp) for stamp in distinct])[codes] / _MONTHS_IN[self.unit]

    def stamps(self, steps: np.ndarray) -> np.ndarray | pd.DatetimeIndex:
        """The inverse of `steps`."""
        if self.origin is None or self.unit is None:
            return steps
        origin = self.origin.tz_localize(None) if self.wall_clock else self.origin
        distinct, which = np.unique(steps, return_inverse=True)
        if self.unit in _FIXED_UNITS:
            found = origin + pd.to_timedelta(distinct * _FIXED_UNITS[self.unit].total_seconds(), "s").round(
                "us"
            )
        else:
            wholes, parts = divmod((distinct * _MONTHS_IN[self.unit]).round(9), 1)
            starts, ends = (
                pd.DatetimeIndex([self._boundary(origin, int(k) + more) for k in wholes]) for more in (0, 1)
            )
            found = starts + (ends - starts) * parts
        if self.wall_clock and self.origin.tz is not None:
            found = found.tz_localize(self.origin.tz, np.ones(len(found), dtype=bool), "shift_forward")
        return found[which]

    def _boundary(self, origin: pd.Timestamp, months: int) -> pd.Timestamp:
        moved = origin + pd.DateOffset(months=months)
        return moved + pd.offsets.MonthEnd(0) if self.month_ends else moved

    def _months(self, origin: pd.Timestamp, stamp: pd.Timestamp) -> float:
        boundary = partial(self._boundary, origin)
        whole = 12 * (stamp.year - origin.year) + stamp.month - origin.month
        whole -= boundary(whole) > stamp
        return whole + (stamp - boundary(whole)) / (boundary(whole + 1) - boundary(whole))
