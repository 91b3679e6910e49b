"""Dates, durations and huge integers, counted in floats from the earliest."""

import datetime
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from skdiffreg._core.input.arrays import as_floats, as_masked
from skdiffreg._core.input.tables import in_memory, is_missing, is_table
from skdiffreg._core.input.zones import DAY, utc_offsets, zone_of
from skdiffreg._core.typing import Floats

_KINDS = {"M": "dates", "m": "durations"}
_YEAR = 365.2425 * DAY
DURATIONS = {"hour": DAY / 24, "day": 1.0 * DAY, "week": 7.0 * DAY, "year": _YEAR}
_NAMED = {"second": 1.0, "minute": 60.0, "month": _YEAR / 12} | DURATIONS


@dataclass(frozen=True)
class Clock:
    """How positions become numbers: in steps from ``origin``. Pickles hold it."""

    origin: Any
    ticks_per_step: float
    zone: str | None = None  # "" for dates without one; None if the fit is older than this field.
    follows_months: bool = False  # Before 0.4, all months of a season were equally long.

    @property
    def has_time(self) -> bool:
        """Whether the positions are dates or durations, and not huge integers."""
        return self.origin.dtype.kind in _KINDS

    @property
    def step_seconds(self) -> float:
        """The length of a step."""
        return self.ticks_per_step * _tick_seconds(self.origin.dtype)

    @property
    def calendar_step(self) -> float:
        """The mean length of a step: that of its months, if it is a whole number of them."""
        months = self.step_seconds / _NAMED["month"] if self.has_time else 0.0
        is_whole = round(months) > 0 and abs(months - round(months)) < 0.04
        return round(months) / months if is_whole else 1.0

    def cycles(self, counts: Floats, period: float) -> Floats:
        """Count the periods up to each position. Months and whole days follow the calendar."""
        if self.origin.dtype.kind != "M":
            return counts / period
        seconds = period * self.step_seconds
        if self.follows_months and math.isclose(seconds, _NAMED["month"], rel_tol=1e-9):
            return self._months(self.local(counts) if self.zone else counts)
        is_whole_days = abs(seconds / DAY - round(seconds / DAY)) < 1e-6
        return (self.local(counts) if self.zone and is_whole_days else counts) / period

    def _months(self, counts: Floats) -> Floats:
        """Give each day of the month one phase. A month's last day counts as the 31st."""
        days = np.round(self._origin_seconds + counts * self.step_seconds, 3) / DAY
        dates = np.floor(days).astype(np.int64).astype("datetime64[D]")
        months = dates.astype("datetime64[M]")
        is_last = (dates + 1).astype("datetime64[M]") != months
        day_of_month = np.where(is_last, 30, (dates - months).astype(np.int64))
        return months.astype(np.int64) + (day_of_month + days % 1) / 31

    @property
    def _origin_seconds(self) -> float:
        return float(self.origin.astype(np.int64)) * _tick_seconds(self.origin.dtype)

    def local(self, counts: Floats) -> Floats:
        """Shift counted positions to where the local clock has them."""
        offsets = utc_offsets(self._origin_seconds + counts * self.step_seconds, self.zone or "UTC")
        return counts + offsets / self.step_seconds

    def stored(self) -> tuple[Any, ...]:
        """Return the fields as plain data, for a fitted estimator to keep."""
        return self.origin, self.ticks_per_step, self.zone, self.follows_months

    def count(self, positions: Any, name: str = "positions") -> Floats:
        """Return how many steps each of ``positions`` lies past the origin."""
        if self.origin.dtype.kind in "iu":
            numbers = as_numbers(positions, name)
            if numbers.dtype.kind == "f":
                return numbers - np.float64(self.origin)
            return _ticks_between(self.origin, numbers)
        times, kind = as_times(positions, name), self.origin.dtype.kind
        if times is None and np.isnan(numbers := as_floats(positions, name)).all():
            return numbers.astype(np.float64)  # Missing values have no type of their own.
        if times is None or times.dtype.kind != kind:
            raise ValueError(
                f"The fit was made on {_KINDS[kind]}, but {name} holds something else. "
                f"Pass {_KINDS[kind]} here too."
            )
        if (
            self.zone is not None
            and bool(self.zone) != bool(zone_of(positions))
            and not np.isnat(times).all()
        ):
            had, has = ("with", "none") if self.zone else ("without", "one")
            raise ValueError(
                f"The fit was made on dates {had} a time zone, but {name} has {has}. Give both a "
                "zone, as by tz_localize, or neither."
            )
        whole, part = self._split(times, name)
        ticks = _ticks_between(self.origin.astype(np.int64), whole.astype(np.int64)) + part
        return np.where(np.isnat(times), np.nan, ticks / self.ticks_per_step)

    def positions_at(self, counts: Floats) -> np.ndarray:
        """Undo `count`, to the nearest tick. Dates with a zone are those of its local clock."""
        counts = self.local(np.asarray(counts)) if self.zone else counts
        ticks = np.round(np.asarray(counts) * self.ticks_per_step)
        half = (ticks // 2).astype(np.int64)  # The whole may not fit a signed integer.
        start = self.origin.astype(np.int64)
        return (start + half + (ticks - half).astype(np.int64)).astype(self.origin.dtype)

    def _split(self, times: np.ndarray, name: str) -> tuple[np.ndarray, Floats | float]:
        """Return ``times`` in whole ticks, and the share of a tick that is left."""
        dtype = self.origin.dtype
        if times.dtype == dtype:
            return times, 0.0
        times = np.where(np.isnat(times), self.origin.astype(times.dtype), times)
        try:
            whole = times.astype(dtype, casting="same_kind")
            after = (whole.astype(np.int64) + 1).astype(dtype)
            common = np.result_type(whole, times)
            if not (whole.astype(times.dtype) != times)[~np.isnat(times)].any():
                return whole, 0.0
            if common != dtype:
                return whole, (times - whole) / (after.astype(common) - whole)
        except (TypeError, OverflowError):
            pass
        raise ValueError(
            f"{name} has type {times.dtype}, and does not convert to the {dtype} on which the fit "
            "was made. Give both one type."
        )


def make_clock(positions: Any) -> Clock | None:
    """Return the clock of ``positions``, or None if floats hold them as they are.

    Dates and durations count in median steps, so that evenly spaced ones change nothing and
    their resolution does not matter.
    """
    if positions is None:
        return None
    if (times := as_times(positions)) is None:
        numbers = as_numbers(positions)
        huge = numbers.dtype.kind in "iu" and max(int(numbers.max()), -int(numbers.min())) >= 2**53
        return Clock(numbers.min(), 1.0) if huge else None
    distinct = np.unique(times)
    steps = _ticks_between(distinct[:-1].astype(np.int64), distinct[1:].astype(np.int64))
    step = float(np.median(steps)) if len(steps) else 1.0
    return Clock(distinct[0], step, zone_of(positions), follows_months=True)


def count_positions(positions: Any, clock: Clock | None, name: str = "positions") -> Floats:
    """Return ``positions`` as the numbers that a fit with this ``clock`` was made on."""
    if clock is not None:
        return clock.count(positions, name)
    if as_times(positions, name) is not None:
        raise ValueError(
            f"{name} holds dates or durations, but the fit was made on numbers. Pass numbers here, "
            "or give the fit the dates as its positions."
        )
    return as_floats(positions, name).astype(np.float64, copy=False)


def count_duration(duration: Any, clock: Clock | None, name: str) -> float:
    """Return the length of a named unit of time, or of a timedelta, in a clock's steps."""
    if isinstance(duration, str) and duration in _NAMED:
        seconds = _NAMED[duration]
    elif isinstance(duration, datetime.timedelta | np.timedelta64):
        ticks = np.asarray(_as_time(duration, name), "timedelta64")
        seconds = float(ticks.astype(np.int64)) * _tick_seconds(ticks.dtype)
    else:
        units = ", ".join(map(repr, sorted(_NAMED, key=_NAMED.__getitem__)))
        raise ValueError(
            f"{name} must be a number, a timedelta or one of {units}, got {duration!r}."
        )
    if clock is None or not clock.has_time:
        raise ValueError(
            f"{name} is the duration {duration!r}, but the positions are no dates. Pass dates as "
            f"positions, or give {name} as a number."
        )
    if not seconds > 0:
        raise ValueError(f"{name} must be a positive duration, got {duration!r}.")
    return seconds / clock.step_seconds


def _tick_seconds(dtype: np.dtype) -> float:
    unit, count = np.datetime_data(dtype)
    if unit in "YM":
        return count * (_YEAR if unit == "Y" else _YEAR / 12)
    return float(np.timedelta64(count, unit) / np.timedelta64(1, "s"))  # type: ignore[call-overload]


def _ticks_between(start: Any, end: Any) -> Floats:
    """Subtract integers whose difference may overflow their type."""
    wrapped = [np.asarray(ticks).astype(np.uint64) for ticks in (start, end)]
    forward, back = np.subtract(wrapped[1], wrapped[0]), np.subtract(wrapped[0], wrapped[1])
    return np.where(end >= start, forward.astype(np.float64), -back.astype(np.float64))


def as_numbers(positions: Any, name: str = "positions") -> np.ndarray:
    """Keep integers as they are, so that huge ones are not merged by rounding."""
    floats = as_floats(positions, name)
    if not np.isfinite(floats).all() or (np.abs(floats) < 2**53).all():
        return floats
    raw = as_masked(in_memory(positions))
    raw = np.asarray(raw.tolist()) if raw.dtype == object else raw
    return raw if raw.dtype.kind in "iu" else floats


def as_times(positions: Any, name: str = "positions") -> np.ndarray | None:
    """Return dates or durations as NumPy's own, and None for anything else."""
    positions = in_memory(positions)
    array = as_masked(positions.to_numpy() if is_table(positions) else positions)
    if array.dtype.kind in "Mm":
        return np.ma.filled(array, array.dtype.type("NaT", np.datetime_data(array.dtype)))
    if array.dtype.kind != "O":
        return None
    items = [item.to_timestamp() if hasattr(item, "to_timestamp") else item for item in array.flat]
    if any(isinstance(item, datetime.date | np.datetime64) for item in items):
        unit = "datetime64"
    elif any(isinstance(item, datetime.timedelta | np.timedelta64) for item in items):
        unit = "timedelta64"
    else:
        return None
    return np.array([_as_time(item, name) for item in items], dtype=unit).reshape(array.shape)


def _as_time(item: Any, name: str) -> Any:
    if is_missing(item):
        return None
    if hasattr(item, "to_numpy"):  # A pandas scalar: UTC, with its nanoseconds.
        return item.to_numpy()
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        return np.datetime64(item.astimezone(datetime.UTC).replace(tzinfo=None))
    if isinstance(item, datetime.date | np.datetime64):
        return np.datetime64(item)
    if isinstance(item, datetime.timedelta | np.timedelta64):
        return np.timedelta64(item)
    raise ValueError(f"{name} mixes dates or durations with {item!r}. Give them all one type.")
