"""Finding the periods of a series: combs of harmonics that stand out in its periodogram.

Trends, steps and most noise have a spectrum that falls with the frequency, or else a smooth one.
The periodogram is divided by such a background. Each peak suggests periods, of which it may be any
low harmonic, and the best has the highest sum over its harmonics, less a penalty for each.

With few cycles the teeth of a comb merge, and leave no background. Such a period is found by the
autocorrelation at its multiples, if the series all but repeats itself.
"""

import math
from collections.abc import Sequence
from operator import itemgetter

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d, median_filter
from scipy.optimize import isotonic_regression

from skdiffreg._auto.noise.correlation import close_jumps
from skdiffreg._core.input.clock import DURATIONS, Clock, count_duration
from skdiffreg._core.objective.loss import TINY
from skdiffreg._core.typing import Floats

_FEWEST_CYCLES, _FEWEST_SAMPLES, _MOST_PERIODS = 2.9, 12, 3
_PADDING = 4  # Frequencies within one bin of the transform.
_LOBE, _WINDOW = 2, 31  # In bins: half the width of a peak, and the width of a local median.
_PEAKS, _MOST_TEETH = 8, 60
_TOOTH_PENALTY, _PERIOD_PENALTY = 3.0, 7.0  # At these, 1 series of noise in 100 has a period.
_LEAST_SHARE = 0.01  # Of the first season's power, that another must have.
_SIDEBANDS = (
    0.15  # Of a season's frequency: peaks this near a harmonic show that its height varies.
)
_FEW_CYCLES = 12
_REPEATS = 0.7  # The least autocorrelation of a series that repeats itself.
_STANDARD_ERRORS = 5  # By so many it must be above 0.
_NESTED = np.arange(5, 32)  # A period may hold so many shorter ones, as a week holds days.


def find_periods(series: Sequence[tuple[Floats, Floats]], clock: Clock | None) -> tuple[float, ...]:
    """Return the periods, shortest first, that some series share. Each is positions and values."""
    nodes = np.unique(np.concatenate([x for x, _ in series]))
    if len(nodes) < _FEWEST_SAMPLES:
        return ()
    step = max(float(np.median(np.diff(nodes))), np.ptp(nodes) / (8 * len(nodes)))
    step = step if clock is None or clock.calendar_step == 1 else step * clock.calendar_step
    grid = nodes[0] + step * np.arange(round(np.ptp(nodes) / step) + 1)
    size = scipy.fft.next_fast_len(_PADDING * len(grid), real=True)
    even = [np.interp(grid, *each) for each in series]
    power = np.sum([_periodogram(values, size) for values in even], axis=0)
    cycles = np.arange(len(power)) * len(grid) / size  # Over the data.
    span = step * len(grid)
    periods: list[float] = []
    for frequency in sorted(_fundamentals(cycles, power) or _few_cycles(even), reverse=True):
        periods.append(_rounded(span / frequency, span, step, periods, clock))
    return tuple(each for each in dict.fromkeys(periods) if 1.96 * step <= each <= span / 2)


def _without_line(values: Floats) -> Floats:
    """Return values over their largest size, less their line; 0 if only rounding is left."""
    x = np.linspace(-1, 1, len(values))
    values = values / (np.abs(values).max() or 1.0)
    values = values - values.mean() - x * (x @ values) / (x @ x)
    return values if np.abs(values).max() >= 1e-12 else np.zeros(len(values))


def _few_cycles(series: Sequence[Floats]) -> list[float]:
    """Return the number of cycles, if there are a few that repeat each other.

    A jump may be a change of the level or a part of the season, so both readings are tried.
    """
    n = len(series[0])
    periods = np.arange(max(n // _FEW_CYCLES, 2), int(n / _FEWEST_CYCLES) + 1)
    lags = np.outer(periods, np.arange(1, 2 * _FEW_CYCLES)).clip(max=n)
    n_pairs = (n - lags).sum(axis=1)
    least = np.maximum(_REPEATS, _STANDARD_ERRORS / np.sqrt(n_pairs))
    plain = [*map(_without_line, series)]
    for reading in (plain, [_without_line(close_jumps(each, None)) for each in plain]):
        power = np.sum(np.abs(scipy.fft.rfft(reading, 2 * n)) ** 2, axis=0)
        products = scipy.fft.irfft(power)  # Summed at each lag, and 0 at lag n.
        correlations = products[lags].sum(axis=1) / n_pairs * n / (products[0] or 1.0)
        if (correlations > least).any():
            # A multiple of the period repeats as well, but has fewer pairs to show for it.
            evidence = np.where(correlations > least, correlations * np.sqrt(n_pairs), 0)
            return [n / periods[evidence.argmax()]]
    return []


def _periodogram(values: Floats, size: int) -> Floats:
    """Return the power of values without their line, under Hann's window, at a total of 1."""
    power = np.abs(scipy.fft.rfft(_without_line(values) * np.hanning(len(values)), size)) ** 2
    return np.asarray(power / (power.sum() or 1.0))


def _background(cycles: Floats, power: Floats) -> Floats:
    """Return the larger of a local median, and of a decreasing fit that leaves the peaks out."""
    bins = np.arange(1, int(cycles[-1]) + 1)
    coarse = np.interp(bins, cycles, power) + 1e-9 / len(power)
    local = median_filter(coarse, min(_WINDOW, len(bins) | 1), mode="mirror") / math.log(2)
    is_peak = (coarse > 4 * local) & (coarse == maximum_filter1d(coarse, 2 * _LOBE + 1))
    is_peak[: math.ceil(_FEWEST_CYCLES) - 1] = False
    kept = ~maximum_filter1d(is_peak, 2 * _LOBE - 1)
    kept[0] = True
    falling = isotonic_regression(coarse[kept], increasing=False).x
    before = np.maximum(np.searchsorted(bins[kept], cycles - 0.5) - 1, 0)
    return np.maximum(falling[before], np.interp(cycles, bins, local))


def _fundamentals(cycles: Floats, power: Floats) -> list[float]:
    """Take one comb after another out of the periodogram, and return their frequencies."""
    ratios, found, least_power = power / _background(cycles, power), list[float](), 0.0

    def comb(frequency: float) -> tuple[float, Floats]:
        """Return the score of the best number of harmonics, and those."""
        teeth = frequency * np.arange(1, min((cycles[-1] + 0.3) // frequency, _MOST_TEETH) + 1)
        scores = np.cumsum(np.interp(teeth, cycles, ratios) - _TOOTH_PENALTY)
        return float(scores.max()), teeth[: scores.argmax() + 1]

    while len(found) < _MOST_PERIODS and ratios.max() > _PERIOD_PENALTY:
        peaks = _peak_frequencies(cycles, power, ratios)
        candidates = np.divide.outer(peaks, np.arange(1, 13)).ravel()
        if not (combs := [comb(each) for each in candidates[candidates >= _FEWEST_CYCLES]]):
            break
        score, teeth = max(combs, key=itemgetter(0))
        heights = np.interp(teeth, cycles, power * (ratios > _TOOTH_PENALTY))
        # Each octave is as likely to hold a period, so a high frequency is one choice among more.
        if (
            score < math.log(teeth[0] * math.log(cycles[-1])) + _PERIOD_PENALTY
            or heights.sum() < least_power
        ):
            break
        least_power = least_power or _LEAST_SHARE * heights.sum()
        shares = np.array([heights[count - 1 :: count].sum() for count in _NESTED]) / heights.sum()
        is_nested = (
            shares.max() > 0.5 and heights[(count := _NESTED[shares.argmax()]) - 1] > heights[0]
        )
        found += (
            [teeth[0], teeth[0] * count] if is_nested and len(teeth) >= 2 * count else [teeth[0]]
        )
        distances = np.abs(cycles - teeth[0] * np.maximum(np.round(cycles / teeth[0]), 1))
        ratios = np.where(
            distances < max(_LOBE, _SIDEBANDS * teeth[0]), np.minimum(ratios, 1), ratios
        )
    return found


def _peak_frequencies(cycles: Floats, power: Floats, ratios: Floats) -> Floats:
    """Locate the peaks that stand out most, by a parabola through each one's logarithm."""
    padded = np.log(np.pad(power, 1, "reflect") + TINY)
    peaks = np.flatnonzero((padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:]))
    peaks = peaks[np.argsort(-ratios[peaks])[:_PEAKS]]
    left, own, right = padded[peaks + np.arange(3)[:, None]]
    return np.asarray(cycles[peaks] + cycles[1] * (left - right) / (2 * (left - 2 * own + right)))


def _rounded(
    period: float, span: float, step: float, shorter: list[float], clock: Clock | None
) -> float:
    """Prefer a length of the calendar, or a whole number of shorter periods or of steps."""
    lengths = []
    if clock is not None and clock.has_time:
        lengths = [count_duration(name, clock, "period") for name in DURATIONS]
    lengths += [unit * round(period / unit) for unit in (*shorter[-1:], step)]
    # Such a length stays within a fraction of a cycle of the measured one, over all the data.
    allowed = period * period / span
    shares = [0.4] * (len(lengths) - 2) + [0.1] * 2
    close = (
        x
        for x, share in zip(lengths, shares[-len(lengths) :], strict=True)
        if abs(x - period) < share * allowed
    )
    return float(next(close, period))
