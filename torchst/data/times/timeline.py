"""How one table's times are read. It is settled by that table, and then holds for any new row."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from datetime import timezone as FixedOffset
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype, is_datetime64_dtype, is_float_dtype

from torchst.data.tables.calendars import Calendar, model_calendar
from torchst.data.tables.columns import refuse, require_complete, where
from torchst.data.tables.dates import in_zone
from torchst.data.times.axis import TimeAxis, unit_name
from torchst.data.times.parsing import format_of, on_one_clock, read_times, time_labels, warn_of_dates
from torchst.data.times.periods import PERIOD_UNITS
from torchst.errors import DataError, DataWarning, unknown, warn

# The value of `time_rules` for a fit whose file holds no axis.
FIRST_RULES = "0.1"
_SUMMER_SHIFT = pd.Timedelta(hours=1)


class Timeline:
    """The `times` (N,) of a table, the reading of new ones, and the axes of the fits to it.

    Args:
        column: The table's times, as given.
        keys: Columns that tell its series apart.
        date_format, timezone, repeated_hour, time_unit, calendar, time_rules: As for `Data`.
    """

    def __init__(
        self,
        column: pd.Series,
        keys: Sequence[pd.Series],
        *,
        date_format: str | None,
        timezone: str | None,
        repeated_hour: str | None,
        time_unit: str | None,
        calendar: str | None,
        time_rules: str | None,
    ) -> None:
        if time_rules not in (None, FIRST_RULES):
            raise DataError(unknown("time_rules", time_rules, [FIRST_RULES]))
        self._first_rules = time_rules == FIRST_RULES
        self._timezone = timezone
        self._repeated_hour = repeated_hour
        self.time_unit = None if time_unit is None else unit_name(time_unit)
        self.calendar = model_calendar(calendar or _calendar_of(column))
        if self.calendar and timezone:
            raise DataError(f"Dates in the {self.calendar} calendar have no time zone. Leave out `timezone`.")
        self.date_format = date_format or format_of(column, seasons=not self._first_rules)
        times, offsets = self._read(column, new=False)
        self._offsets = [] if offsets is None else sorted(offsets.unique())
        if timezone is not None:
            times = in_zone(times, timezone, repeated_hour, keys)
        elif offsets is not None:
            times = on_one_clock(times, offsets)
        if time_unit is not None and not is_datetime64_any_dtype(times):
            raise DataError(f"time_unit needs dates, but {column.name!r} holds numbers, which stay as given.")
        if not self._first_rules:
            warn_of_dates(times)
        self.times = times
        # Both are keyed by the dates at which a fit's response is observed.
        self._saved_axes: dict[str, TimeAxis] = {}
        self._fitted_axes: dict[str, TimeAxis] = {}

    def read(self, column: pd.Series, keys: Sequence[pd.Series] = ()) -> pd.Series:
        """New times, shape (M,). Each gets the value that it would get alone.

        Args:
            column: M numbers, dates or texts.
            keys: The columns that tell series apart, for an hour that occurs twice.
        """
        times, offsets = self._read(column, new=True)
        if self._timezone is not None:
            return in_zone(times, self._timezone, self._repeated_hour, keys, new=True)
        if self._first_rules:
            # Fits saved under these rules must predict as they did, so the new rows settle their own clock.
            return times if offsets is None else on_one_clock(times, offsets)
        return self._on_fitted_clock(times, offsets)

    def warn_of_missed_periods(self, times: pd.Series) -> None:
        """Warn of a month or a year that is named by another of its days than in the table."""
        if self._first_rules:
            return
        missed = self._own_axis.misses_its_period(times)
        if missed.any():
            given, fitted = time_labels(times[missed][:1]) + time_labels(self.times[:1])
            warn(
                f"{given} in {where(times, missed)} lies between two of the fitted {self._own_axis.unit}, "
                f"which are stamped like {fitted}. To predict a whole period, stamp it in the same way.",
                DataWarning,
            )

    def axis(self, observed: pd.Series) -> TimeAxis:
        """The axis of a fit whose response is observed at these times."""
        if not is_datetime64_any_dtype(observed):
            return TimeAxis()
        key = _digest(observed)
        if key in self._saved_axes:
            return self._saved_axes[key]
        axis = self._fitted_axes[key] = self._infer(observed)
        if not (self._first_rules or self._unit):
            _warn_of_unit(axis, observed.drop_duplicates())
        return axis

    def describe_axes(self) -> dict[str, dict[str, Any]]:
        """The axes of the fits to this table, as plain values."""
        axes = self._saved_axes | self._fitted_axes
        return {key: asdict(replace(axis, origin=str(axis.origin))) for key, axis in axes.items()}

    def restore_axes(self, table: Mapping[str, Mapping[str, Any]]) -> None:
        """The inverse of `describe_axes`."""
        for key, fields in table.items():
            origin = pd.Timestamp(fields["origin"])
            axis = TimeAxis(**fields)
            self._saved_axes[key] = replace(
                axis,
                origin=origin if origin.tz is None else origin.tz_convert(self.times.dt.tz),
                unit=unit_name(fields["unit"]),
                calendar=model_calendar(axis.calendar),
            )
            if pd.isna(origin) or axis.period_months not in (0, 1, 3, 6, 12):
                raise ValueError("its time axis is not valid")

    @property
    def _unit(self) -> str | None:
        return self.time_unit or PERIOD_UNITS.get(self.date_format or "")

    @cached_property
    def _own_axis(self) -> TimeAxis:
        return TimeAxis.infer(self.times, None, self.calendar)

    @cached_property
    def _time_of_day(self) -> pd.Timedelta | None:
        """The one time of day of a table that has offsets and no named zone, or None."""
        if not isinstance(getattr(self.times.dtype, "tz", None), FixedOffset):
            return None
        clocks = (self.times - self.times.dt.normalize()).unique()
        return clocks[0] if len(clocks) == 1 else None

    def _infer(self, times: pd.Series) -> TimeAxis:
        if self._first_rules and self.time_unit is None:
            return TimeAxis.in_whole_units(times, self.calendar, late_midnights=False)
        return TimeAxis.infer(times, self._unit, self.calendar)

    def _read(self, column: pd.Series, new: bool) -> tuple[pd.Series, pd.Series | None]:
        own = _calendar_of(column)
        if own is not None and model_calendar(own) != self.calendar:
            raise DataError(
                f"Column {column.name!r} is in the {own} calendar, and the data are in the "
                f"{self.calendar or 'standard'} one."
            )
        if self._first_rules and self.date_format == "%Y.%m" and is_float_dtype(column):
            column = column.astype(str)  # By these rules 2020.1 is January.
        if self.calendar is None:
            # Text in ISO 8601 stays so, also where the new rows alone would pass for seasons.
            date_format = self.date_format or (format_of(column, seasons=False) if new else None)
            return read_times(column, date_format, new)
        require_complete(column)
        calendar = Calendar(self.calendar)
        if self.date_format is None and not is_datetime64_any_dtype(column):
            times = calendar.read(column)
            refuse(column, times.isna(), "which is not a date like 2020-12-30")
            return times, None
        times, _ = read_times(column, self.date_format, new)
        if not is_datetime64_dtype(times):
            raise DataError(f"The {self.calendar} calendar needs dates with no time zone in {column.name!r}.")
        calendar.count(times)
        return times, None

    def _on_fitted_clock(self, times: pd.Series, offsets: pd.Series | None) -> pd.Series:
        """Instants in the table's zone. Among daily data, one that shows their time of day is that day."""
        zone = getattr(self.times.dtype, "tz", None)
        if zone is None or not isinstance(times.dtype, pd.DatetimeTZDtype):
            return times
        found = times.dt.tz_convert(zone)
        if self._time_of_day is None:
            return found
        utc = times.dt.tz_convert(None)
        own = times.dt.tz_localize(None) - utc if offsets is None else offsets
        # The table may cover one season only, so a row's own offset counts if summer time could explain it.
        nearby = own.where((own - zone.utcoffset(None)).abs() <= _SUMMER_SHIFT)
        for offset in (*self._offsets, nearby.to_numpy()):
            clock = utc + offset
            is_that_day = clock - clock.dt.normalize() == self._time_of_day
            found = found.mask(is_that_day.to_numpy(), clock.dt.tz_localize(zone).array)
        return found


def _calendar_of(column: pd.Series) -> str | None:
    """The calendar of a column of cftime's dates."""
    return getattr(column.iloc[0], "calendar", None) if len(column) else None


def _digest(times: pd.Series) -> str:
    instants = np.unique(pd.DatetimeIndex(times).as_unit("us").asi8)
    return hashlib.sha256(instants.astype("<i8").tobytes()).hexdigest()[:16]


def _warn_of_unit(axis: TimeAxis, distinct: pd.Series) -> None:
    """Warn where regular dates leave a choice of unit, on which the meaning of parameters depends."""
    spacing = axis.spacing(distinct) or ""
    short = "minute" in spacing or "second" in spacing
    is_long = spacing in ("quarters", "half-years") and axis.unit == "months"
    if spacing == axis.unit or not (short or is_long):
        return
    warn(
        f"Column {distinct.name!r} advances by {spacing}, and rho, lags and timescales count {axis.unit}. "
        f"Give Data time_unit={spacing!r} to count {spacing}, or time_unit={axis.unit!r} to keep this.",
        DataWarning,
    )
