"""The argument ``period``, in counted positions."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from skdiffreg._core.input.clock import Clock, count_duration
from skdiffreg._core.input.parameters import check_number, check_size
from skdiffreg._core.seasons.waves import Season
from skdiffreg._core.typing import Floats

MAX_PERIODS = 20
MAX_HARMONICS = 2000  # Of all periods together. A fit factorises a matrix of twice this side.
CALENDAR_SLACK = 0.02  # By this share months and years differ in length.


def check_periods(period: Any, clock: Clock | None) -> tuple[float, ...] | None:
    """Return the periods in counted positions, or None for ``"auto"``."""
    if period is None:
        return ()
    if isinstance(period, str) and period == "auto":
        return None
    listed = period if isinstance(period, list | tuple | np.ndarray) else [period]
    remedy = "Pass the lengths of the cycles, and not a value for each sample."
    check_size(len(listed), MAX_PERIODS, "The number of periods", remedy)
    periods = []
    for each in listed:
        if isinstance(each, numbers.Real) and not isinstance(each, np.timedelta64):
            step = 1.0 if clock is None else clock.calendar_step
            periods.append(check_number(each, "period", positive=True) * step)
        else:
            periods.append(count_duration(each, clock, "period"))
    if len(set(periods)) < len(periods):
        raise ValueError(f"period has the same length twice, in {period!r}. Give each once.")
    return tuple(periods)


def report_periods(season: Season, clock: Clock | None) -> tuple[float, ...]:
    """Undo `check_periods`, to numbers."""
    step = 1.0 if clock is None else clock.calendar_step
    return tuple(float(f"{period / step:.12g}") for period in season.periods)


def check_cycles(periods: Sequence[float], x: Floats, clock: Clock | None) -> float:
    """Refuse periods that these positions cannot show; return their median step."""
    steps = np.diff(np.unique(x))
    step = float(np.median(steps)) if len(steps) else 1.0
    span, shortest, longest = np.ptp(x) + step, min(periods), max(periods)
    slack = 1 + (1e-9 if clock is None else CALENDAR_SLACK)
    if shortest * slack < 2 * step:
        raise ValueError(
            f"A period is {shortest / step:.3g} steps of the positions, and under two steps "
            "no cycle shows. Give period in the units of the positions, or leave that one out."
        )
    if span * slack < 2 * longest:
        raise ValueError(
            f"The data covers {span / longest:.3g} cycles of a period, and a season cannot be told "
            "from the trend in fewer than two. Give more data, or leave that period out."
        )
    return step
