"""What ``period`` and ``harmonics`` come to for some series, and a rough fit of their season."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from skdiffreg._auto.seasons.detection import find_periods
from skdiffreg._core.input.clock import Clock
from skdiffreg._core.input.parameters import check_integer, check_size, is_auto
from skdiffreg._core.noise.outliers import GROSS
from skdiffreg._core.norms import robust_std
from skdiffreg._core.objective.loss import TINY
from skdiffreg._core.seasons.periods import (
    CALENDAR_SLACK,
    MAX_HARMONICS,
    check_cycles,
    check_periods,
)
from skdiffreg._core.seasons.waves import MAX_WAVE_VALUES, Season, count_cycles
from skdiffreg._core.typing import Floats

_MOST_HARMONICS = 100
_PHASE_BINS = 2**13
_HARMONIC_PENALTY = 2.5  # Akaike's would be 2, in units of the noise's power near a harmonic.


class KnownSamples(NamedTuple):
    """A series without its gaps, in order of position, on a scale where its season adds."""

    x: Floats
    values: Floats
    weights: Floats


def settle_season(
    examples: Sequence[KnownSamples], period: Any, harmonics: Any, clock: Clock | None
) -> Season:
    """Check a season against some series at the same positions, and choose what is ``"auto"``."""
    periods, x = check_periods(period, clock), max((each.x for each in examples), key=len)
    if periods is None:
        periods = find_periods([each[:2] for each in examples], clock)
    counts = _check_harmonics(harmonics, len(periods), is_named=not is_auto_period(period))
    if not periods:
        return Season()
    if counts is None:
        return choose_harmonics(examples, periods, clock)
    most = _visible_harmonics(periods, x, clock)
    harmonics = tuple(map(min, counts, most))
    check_size(sum(harmonics), MAX_HARMONICS, "The number of harmonics", "Pass fewer.")
    return Season(periods, harmonics)


def richest_season(
    examples: Sequence[KnownSamples], periods: tuple[float, ...], clock: Clock | None
) -> Season:
    """Return the season with all the harmonics among which ``"auto"`` chooses."""
    x = max((each.x for each in examples), key=len)
    affordable = max(MAX_WAVE_VALUES // (20 * len(periods) * len(x)), 1)
    visible = _visible_harmonics(periods, x, clock)
    return Season(periods, tuple(min(count, _MOST_HARMONICS, affordable) for count in visible))


def _visible_harmonics(periods: tuple[float, ...], x: Floats, clock: Clock | None) -> list[int]:
    """Count each period's harmonics up to the Nyquist frequency of these positions."""
    step = check_cycles(periods, x, clock)
    slack = 1 if clock is None else 1 + 2 * CALENDAR_SLACK
    return [max(int(period / step / 2 * slack + 1e-9), 1) for period in periods]


def is_auto_period(period: Any) -> bool:
    """Tell whether the periods are to be found."""
    return isinstance(period, str) and period == "auto"


def _check_harmonics(harmonics: Any, n_periods: int, *, is_named: bool) -> list[int] | None:
    if not isinstance(harmonics, list | tuple | np.ndarray):
        if is_auto(harmonics, "harmonics"):
            return None
        count = check_integer(harmonics, "harmonics", 1)
        if is_named and not n_periods:
            raise ValueError(f"harmonics={count} has no effect without a season. Pass period too.")
        return [count] * n_periods
    if len(harmonics) != n_periods:
        raise ValueError(
            f"harmonics has {len(harmonics)} entries, but there are {n_periods} periods. Give one "
            "number for all, or one for each period."
        )
    return [check_integer(each, "each of harmonics", 1) for each in harmonics]


def without_trend(series: KnownSamples, period: float) -> Floats:
    """Subtract the mean over one period around each sample, and draw gross outliers in."""
    x, values, weights = series
    starts = np.clip(x - period / 2, x[0], max(x[-1] - period, x[0]))
    first, stop = np.searchsorted(x, starts), np.searchsorted(x, starts + period * (1 - 1e-9))
    values, stop = values - np.median(values), np.maximum(stop, first + 1)
    for _ in range(2):  # The second mean is free of the outliers.
        sums = np.pad(np.cumsum([weights * values, weights], axis=1), [(0, 0), (1, 0)])
        total, weight = sums[:, stop] - sums[:, first]
        means = total / np.maximum(weight, TINY)
        rest = values - means
        reach = GROSS * max(robust_std(rest), float(np.quantile(np.abs(rest), 0.98)) / 2)
        values = means + rest.clip(-reach, reach)
    return values - means


def rough_season(series: KnownSamples, season: Season, clock: Clock | None) -> Floats:
    """Estimate the season at the samples by the classical decomposition, with moving averages."""
    waves = season.waves(series.x, clock).identifiable(series.weights > 0)
    found = np.zeros(len(series.x))
    for _ in range(2):  # Gaps leave some of the season in the first average.
        rest = without_trend(series._replace(values=series.values - found), max(season.periods))
        found = found + waves.apply(waves.fit(rest, series.weights))
    return found


def choose_harmonics(
    examples: Sequence[KnownSamples], periods: tuple[float, ...], clock: Clock | None
) -> Season:
    """Keep each period's harmonics as far as they stand out from the frequencies between them."""
    richest = richest_season(examples, periods, clock)
    detrended, remainders = [], []
    for series in examples:
        # A strong harmonic leaks into the frequencies between, so their noise is read without it.
        season = rough_season(series, richest, clock)
        remainder = without_trend(series._replace(values=series.values - season), max(periods))
        detrended.append(series._replace(values=season + remainder))
        remainders.append(series._replace(values=remainder))
    unit = max(float(np.abs(each.values * each.weights).max()) for each in detrended) or 1.0
    counts = []
    for period, most in zip(periods, richest.harmonics, strict=True):
        power = _half_harmonic_power(detrended, period, clock, unit)[2::2][:most]
        between = _half_harmonic_power(remainders, period, clock, unit)[1::2][: most + 1]
        noise = uniform_filter1d(between, 6, origin=-1)[:most] + 1e-12 * power.max() + TINY
        gains = power / noise - 1 - (_HARMONIC_PENALTY - 1) / np.sqrt(len(examples))
        frequencies = np.arange(1, most + 1) / period
        for shorter in (each for each in periods if each < period):  # Those have their own waves.
            multiples = frequencies * shorter
            gains[np.abs(multiples - np.round(multiples)) < 0.5 * shorter / period] = 0
        counts.append(1 + int(np.argmax(np.cumsum(gains))))
    return Season(periods, tuple(counts))


def _half_harmonic_power(
    examples: Sequence[KnownSamples], period: float, clock: Clock | None, unit: float
) -> Floats:
    """Return the summed power of some series at the harmonics of twice a period."""
    power = np.zeros(_PHASE_BINS // 2 + 1)
    for x, values, weights in examples:
        phases = count_cycles(x, period, clock) / 2 % 1
        bins = np.round(phases * _PHASE_BINS).astype(np.intp) % _PHASE_BINS
        folded = np.bincount(bins, values * weights / unit, _PHASE_BINS)
        power += np.abs(scipy.fft.rfft(folded)) ** 2
    return power
