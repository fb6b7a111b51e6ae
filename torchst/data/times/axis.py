"""Dates as the numbers that kernels see."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype

from torchst.data.tables.calendars import DAY, SECOND, Calendar
from torchst.errors import DataError, listing

_MONTHS_IN = {"years": 12, "half-years": 6, "quarters": 3, "months": 1}
_SECONDS_IN = {"weeks": 604_800, "days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}
_NEAR_THE_MIDDLE = 2 * DAY


def unit_name(text: str) -> str:
    """A unit of time in its one spelling.

    Example:
        >>> unit_name("quarter"), unit_name("5 minutes")
        ('quarters', '5-minute steps')
    """
    count, word = _count_and_word(text)
    return word if count == 1 else f"{count}-{word.removesuffix('s')} steps"


@dataclass(frozen=True)
class TimeAxis:
    """Counts dates in `unit`s from `origin`. With no origin, times are numbers and stay as they are.

    Args:
        origin: The date of step 0.
        unit: A plural, such as "days", "quarters" or "5-minute steps".
        month_ends: Whether months run from one last day to the next.
        wall_clock: Whether time is read on the local clock, on which every day has 24 hours.
        period_months: If not 0, a date stands for the calendar period of this many months that holds it.
        calendar: A model calendar, or None.
        late_midnights: Whether a day whose midnight the clocks skipped still starts on a whole step.
    """

    origin: pd.Timestamp | None = None
    unit: str | None = None
    month_ends: bool = False
    wall_clock: bool = True
    period_months: int = 0
    calendar: str | None = None
    late_midnights: bool = True

    @classmethod
    def infer(cls, times: pd.Series, unit: str | None = None, calendar: str | None = None) -> "TimeAxis":
        """The axis that suits some times, in the given `unit` or else in their own.

        Args:
            times: Numbers or dates, in any order.
            unit, calendar: As `time_unit` and `calendar` of `Data`.

        Example:
            >>> dates = pd.Series(pd.to_datetime(["2021-01-16", "2021-02-15", "2021-04-16"]))
            >>> axis = TimeAxis.infer(dates)
            >>> axis.unit, axis.steps(dates).tolist()
            ('months', [0.0, 1.0, 3.0])
        """
        if not is_datetime64_any_dtype(times):
            return cls()
        distinct = times.drop_duplicates()
        plain = cls.in_whole_units(distinct, calendar)
        axis = plain._by_periods(distinct) or plain
        if unit is None:
            return axis
        axis = replace(axis, unit=unit_name(unit))
        if axis.period_months == 1 and axis._months == 3 and distinct.dt.month.isin([2, 5, 8, 11]).all():
            return replace(axis, period_months=3)  # The middle of a middle month stands for its quarter.
        if axis._months:
            return axis
        return replace(axis, period_months=0, wall_clock=axis.wall_clock and axis._seconds % 86_400 == 0)

    @classmethod
    def in_whole_units(
        cls, times: pd.Series, calendar: str | None = None, late_midnights: bool = True
    ) -> "TimeAxis":
        """The longest of years, months, weeks, days and hours that makes every step whole, or else days."""
        if not is_datetime64_any_dtype(times):
            return cls()
        distinct = times.drop_duplicates()
        days = cls(distinct.min(), "days", calendar=calendar, late_midnights=late_midnights)
        months, within = Calendar(calendar).split(days._counts(distinct))
        month_ends = bool((within >= Calendar(calendar).month_length(months) - DAY).all())
        for unit in ("years", "months", "weeks", "days", "hours") if len(distinct) > 1 else ():
            # A day is a day on the local clock, also when daylight saving makes it 23 hours.
            for wall_clock in (False,) if unit == "hours" else (True, False):
                axis = replace(days, unit=unit, month_ends=month_ends, wall_clock=wall_clock)
                if _are_whole(axis.steps(distinct)):
                    return axis
        return replace(days, wall_clock=False)

    def steps(self, times: pd.Series) -> np.ndarray:
        """The numbers that kernels see, shape (N,)."""
        if is_datetime64_any_dtype(times) != (self.origin is not None):
            wanted, given = ("numbers", "dates") if self.origin is None else ("dates", "numbers")
            raise DataError(f"Column {times.name!r} holds {given}, but the fitted data have {wanted} there.")
        if self.origin is None:
            return times.to_numpy(dtype=float)
        if (pd.DatetimeIndex(times).tz is None) != (self.origin.tz is None):
            raise DataError(
                f"Column {times.name!r} must have a time zone exactly when the fitted data have one."
            )
        if self._months:
            return self._months_from_origin(self._counts(times)) / self._months
        if self.calendar is not None:
            return (self._counts(times) - self._start) / (self._seconds * SECOND)
        elapsed = self._on_clock(times) - self._on_clock(pd.Series(self.origin, index=[0]))[0]
        return np.asarray(elapsed / pd.Timedelta(seconds=self._seconds), dtype=float)

    def stamps(self, steps: np.ndarray) -> np.ndarray | pd.DatetimeIndex:
        """The inverse of `steps`: (N,) gives (N,)."""
        if self.origin is None:
            return steps
        distinct, which = np.unique(steps, return_inverse=True)
        if self._months:
            wholes, parts = divmod((distinct * self._months).round(9), 1)
            start = self._boundary(wholes.astype(np.int64))
            length = self._boundary(wholes.astype(np.int64) + 1) - start
        else:
            start = self._start
            parts = distinct
            length = np.array(self._seconds * SECOND)
        found = Calendar(self.calendar).stamps(start + (parts * length).round().astype(np.int64))
        if self.origin.nanosecond:
            found += pd.Timedelta(self.origin.nanosecond, "ns")
        if self.origin.tz is None:
            return found[which]
        if self.wall_clock:
            return found.tz_localize(self.origin.tz, np.ones(len(found), dtype=bool), "shift_forward")[which]
        return found.tz_localize("UTC").tz_convert(self.origin.tz)[which]

    def spacing(self, times: pd.Series) -> str | None:
        """The longest unit of which these times are whole steps, if most neighbours are one such apart."""
        if self.origin is None or times.nunique() < 3:
            return None
        if self._months:
            gaps = np.diff(np.unique(self._months_from_origin(self._counts(times))))
            sizes = _MONTHS_IN
        else:
            gaps = np.diff(np.unique(self._counts(times))) / SECOND
            sizes = _SECONDS_IN
        if not (len(gaps) and _are_whole(gaps)):
            return None
        step = int(np.gcd.reduce(gaps.astype(np.int64)))
        word = next(word for word, size in sizes.items() if step % size == 0)
        return unit_name(f"{step // sizes[word]} {word}") if np.mean(gaps == step) >= 0.5 else None

    def misses_its_period(self, times: pd.Series) -> np.ndarray:
        """Which dates name a month or a year by its first or last day, but fall between two steps: (N,)."""
        if not self._months or self.period_months:
            return np.zeros(len(times), dtype=bool)
        steps = self.steps(times)
        calendar = Calendar(self.calendar)
        months, within = calendar.split(self._counts(times))
        starts = (within == 0) & (months % self._months == 0)
        ends = (within == calendar.month_length(months) - DAY) & ((months + 1) % self._months == 0)
        return (starts | ends) & (steps != steps.round())

    @property
    def _months(self) -> int:
        """The months in a step, or 0 if it has a fixed length."""
        count, word = _count_and_word(self.unit or "days")
        return count * _MONTHS_IN.get(word, 0)

    @property
    def _seconds(self) -> int:
        count, word = _count_and_word(self.unit or "days")
        return count * _SECONDS_IN.get(word, 0)

    @property
    def _start(self) -> np.ndarray:
        return self._counts(pd.Series(self.origin, index=[0]))

    def _by_periods(self, distinct: pd.Series) -> "TimeAxis | None":
        """The axis of dates that each stand in the middle of their own year, half, quarter or month."""
        if len(distinct) < 2 or self.unit == "years":
            return None
        calendar = Calendar(self.calendar)
        counts = replace(self, wall_clock=True)._counts(distinct)
        months, _ = calendar.split(counts)
        # Dates that are whole months apart keep that unit.
        for unit in ["months"] if self.unit == "months" else _MONTHS_IN:
            size = _MONTHS_IN[unit]
            first = months // size * size
            middles = (calendar.month_start(first) + calendar.month_start(first + size)) // 2
            if len(set(first)) == len(first) and (np.abs(counts - middles) <= _NEAR_THE_MIDDLE).all():
                return replace(self, unit=unit, period_months=size, month_ends=False, wall_clock=True)
        return None

    def _on_clock(self, times: pd.Series) -> pd.DatetimeIndex:
        """Times without their zone: on the origin's clock, or in UTC."""
        stamps = pd.DatetimeIndex(times)
        if self.origin is None or self.origin.tz is None:
            return stamps
        if not self.wall_clock:
            return stamps.tz_convert(None)
        local = stamps.tz_convert(self.origin.tz)
        clock = local.tz_localize(None)
        if not self.late_midnights:
            return clock
        just_before = (local - pd.Timedelta(seconds=1)).tz_localize(None)
        late_start = (just_before < clock.normalize()) & (clock.hour > 0)
        return clock.where(~late_start, clock.normalize())

    def _counts(self, times: pd.Series) -> np.ndarray:
        return Calendar(self.calendar).count(self._on_clock(times))

    def _boundary(self, steps: np.ndarray) -> np.ndarray:
        """The count that lies these whole months after the origin. A short month lends its last day."""
        calendar = Calendar(self.calendar)
        first, within = calendar.split(self._start)
        day, clock = np.divmod(within, DAY)
        last_day = calendar.month_length(first + steps) - DAY
        day_start = last_day if self.month_ends else np.minimum(day * DAY, last_day)
        return calendar.month_start(first + steps) + day_start + clock

    def _months_from_origin(self, counts: np.ndarray) -> np.ndarray:
        months, _ = Calendar(self.calendar).split(counts)
        first, _ = Calendar(self.calendar).split(self._start)
        if self.period_months:
            periods = months // self.period_months - first // self.period_months
            return (periods * self.period_months).astype(float)
        whole = months - first
        whole -= self._boundary(whole) > counts
        start = self._boundary(whole)
        return whole + (counts - start) / (self._boundary(whole + 1) - start)


def _count_and_word(unit: str) -> tuple[int, str]:
    found = re.fullmatch(r"(?:([1-9]\d{0,3})[- ]?)?([-a-z]+?)s?(?: steps)?", str(unit).replace("_", "-"))
    words = [*_MONTHS_IN, *_SECONDS_IN]
    if found is None or f"{found[2]}s" not in words:
        raise DataError(
            f"Unknown time_unit {unit!r}. Give one of {listing(words)}, or a multiple such as '5 minutes'."
        )
    return int(found[1] or 1), f"{found[2]}s"


def _are_whole(steps: np.ndarray) -> bool:
    return np.array_equal(steps, steps.round())
