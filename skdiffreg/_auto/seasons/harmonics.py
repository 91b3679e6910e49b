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
from skdiffreg._core.seasons.waves import MAX_WAVE_VALUES, Season, phases_of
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
    step = check_cycles(periods, x, clock)
    most = [
        max(int(length / step / 2 * (1 + 2 * CALENDAR_SLACK * (clock is not None)) + 1e-9), 1)
        for length in periods
    ]
    if counts is None:
        affordable = max(MAX_WAVE_VALUES // (20 * len(periods) * len(x)), 1)
        return _choose_harmonics(
            examples, periods, np.minimum(most, min(_MOST_HARMONICS, affordable)), clock
        )
    harmonics = tuple(map(min, counts, most))
    check_size(sum(harmonics), MAX_HARMONICS, "The number of harmonics", "Pass fewer.")
    return Season(periods, harmonics)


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


def _choose_harmonics(
    examples: Sequence[KnownSamples], periods: tuple[float, ...], most: Any, clock: Clock | None
) -> Season:
    """Keep each period's harmonics as far as they stand out from the frequencies between them."""
    counts = []
    rests = [without_trend(each, max(periods)) * each.weights for each in examples]
    unit = max(float(np.abs(rest).max()) for rest in rests) or 1.0
    for period, top in zip(periods, most, strict=True):
        power = np.zeros(2 * top + 2)  # At the harmonics of twice the period; odd ones are noise.
        for series, rest in zip(examples, rests, strict=True):
            bins = np.round(phases_of(series.x, 2 * period, clock) * _PHASE_BINS).astype(np.intp)
            folded = np.bincount(bins % _PHASE_BINS, rest / unit, _PHASE_BINS)
            power += np.abs(scipy.fft.rfft(folded)[: len(power)]) ** 2
        noise = uniform_filter1d(power[1::2], 6, origin=-1)[:top] + 1e-12 * power.max() + TINY
        gains = power[2::2] / noise - 1 - (_HARMONIC_PENALTY - 1) / np.sqrt(len(examples))
        frequencies = np.arange(1, top + 1) / period
        for other in (each for each in periods if each < period):  # Those have their own waves.
            gains[
                np.abs(frequencies * other - np.round(frequencies * other)) < 0.5 * other / period
            ] = 0
        counts.append(1 + int(np.argmax(np.cumsum(gains))))
    return Season(periods, tuple(counts))
