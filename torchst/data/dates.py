"""Dates as people spell them, and clock times in a time zone."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from torchst.data.columns import refuse
from torchst.errors import DataError, unknown

_TRIED_VALUES = 40
# Spellings that pandas does not guess.
_DAYS = ("%m/%d/%Y", "%Y-%m-%d", "%d%b%Y")
_CLOCKS = ("", " %I:%M %p", " %I:%M:%S %p", " %H:%M %Z", " %H:%M:%S %Z")
_OTHERS = {"%b %Y", "%B %Y", "%b-%Y", "%m/%Y", "%m-%Y", *(day + clock for day in _DAYS for clock in _CLOCKS)}


def infer_format(column: pd.Series) -> str:
    """The one pattern that reads every value. 13/04/2020 settles the order of day and month for a column."""
    text = column.astype(str).str.strip()
    distinct = pd.Series(sorted(text.unique()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        some = distinct[:: 1 + len(distinct) // _TRIED_VALUES]
        guesses = {guess_datetime_format(value, dayfirst=first) for value in some for first in (False, True)}
    patterns = {
        one for one in guesses if one and "%Y" in one and any(month in one for month in ("%m", "%b", "%B"))
    }
    patterns |= _OTHERS
    # The other order must be ruled out by the values, and not by the guess.
    patterns |= {
        p.replace("%d", "\0").replace("%m", "%d").replace("\0", "%m")
        for p in patterns
        if "%d" in p and "%m" in p
    }
    readings = {
        p: pd.to_datetime(distinct, format=p, errors="coerce", utc=True)
        for p in sorted(patterns)
        if not re.match("%Y.?%d", p)
    }
    whole = {pattern: dates for pattern, dates in readings.items() if dates.notna().all()}
    if not whole:
        best = min(
            readings.values(), key=lambda dates: dates.isna().sum(), default=pd.Series(pd.NaT, distinct.index)
        )
        remedy = "Write dates as 2020-12-31, or give date_format, such as '%d/%m/%y'."
        refuse(
            column,
            text.isin(distinct[best.isna()]),
            "which is not a number, or a date spelt like the others",
            remedy,
        )
    (pattern, dates), *others = whole.items()
    for other, differently in others:
        remedy = f"Give date_format={pattern!r} or date_format={other!r}."
        refuse(
            column,
            text.isin(distinct[dates != differently]),
            "whose day and month could be either way round",
            remedy,
        )
    return pattern


def in_zone(times: pd.Series, zone: str, repeated_hour: str | None, keys: Sequence[pd.Series]) -> pd.Series:
    """Times in a zone. `keys` tell the series apart, for the hour that occurs twice when summer time ends."""
    if repeated_hour not in (None, "first", "second", "in_order"):
        raise DataError(unknown("repeated_hour", repeated_hour, ["first", "second", "in_order"]))
    if not pd.api.types.is_datetime64_any_dtype(times):
        raise DataError(f"A time zone needs dates, but {times.name!r} holds numbers.")
    try:
        if times.dt.tz is not None:
            return times.dt.tz_convert(zone)
        # Where summer time starts at midnight, that day starts an hour later.
        skipped = "shift_forward" if (times == times.dt.normalize()).all() else "NaT"
        first, second = (
            times.dt.tz_localize(zone, np.full(len(times), summer), skipped) for summer in (True, False)
        )
    except (KeyError, ValueError, TypeError, OSError) as error:
        raise DataError(f"Unknown time zone {zone!r}. Use a name such as 'Europe/Rome' or 'UTC'.") from error
    fixed = "If the clock keeps standard time all year, give its offset, such as timezone='+01:00'."
    refuse(times, first.isna(), f"which the clocks of {zone} skipped", fixed)
    if repeated_hour is None:
        remedy = "Give repeated_hour='in_order' if the rows are in time order, or else 'first' or 'second'."
        refuse(times, first != second, f"which occurred twice in {zone}", remedy)
    later = np.full(len(times), repeated_hour == "second")
    if repeated_hour == "in_order":
        seen = times.groupby([key.to_numpy() for key in (times, *keys)]).cumcount().to_numpy()
        refuse(
            times,
            (seen > 1) & (first != second),
            "more than twice at one site",
            "Write the times with offsets.",
        )
        later = seen == 1
    return first.mask(later, second)
