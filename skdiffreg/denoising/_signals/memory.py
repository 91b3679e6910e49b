"""The memory of a signal's noise, read from how the noise seems to grow with the lag."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skdiffreg._core.input.positions import Grid
from skdiffreg._core.noise.signals import robust_std, signal_noise
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.denoising._signals.assumptions import FEWEST, OUTLYING, in_order, known_in_order

_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64])
_LONGEST_MEMORY = 24  # Longer lags only look for a cycle.
_LEAST_FALL, _CHANCE_OF_FALL = 0.1, 1.5  # In the logarithm of the level.
_PERIODS = np.geomspace(1.3, 3, 30)  # Of a cycle, over the lag at which the level peaks.
_CORRELATIONS = np.linspace(0, 0.99, 100)
_PRICE_OF_CURVATURE = 20.0  # In the fit's misfit, times the samples: about what chance gains.
_DOUBT_OF_WHITE = 3.5  # How firmly a white part beside the memory is held at 0, in chance errors.


@dataclass(frozen=True)
class Memory:
    """Noise whose correlation at a lag k > 0 is ``share * correlation ** k``."""

    correlation: float = 0.0
    share: float = 0.0

    @property
    def long_run(self) -> float:
        """By how much the memory multiplies the variance of a long sum."""
        return 1 + self.share * 2 * self.correlation / (1 - self.correlation)

    def freedom(self, count: float, n: int) -> float:
        """Return how many of the noise's variances a fit with ``count`` parameters takes up.

        It is the noise's spectrum, summed over the ``count`` lowest of ``n`` frequencies.
        """
        if not self.share:
            return count
        ratio, count = (1 + self.correlation) / (1 - self.correlation), min(count, n)
        summed = 2 * n / math.pi * math.atan(ratio * math.tan(math.pi / 2 * count / n))
        return count + self.share * (abs(summed) - count)


def estimate_memory(
    signals: Sequence[Floats], weights: Floats | None, grid: Grid | None
) -> tuple[float, Memory]:
    """Return the noise's standard deviation and memory, from how it grows with the lag.

    The variance seen at lag k is fitted by ``1 - 4/3 r^k + 1/3 r^2k`` for autoregressive noise,
    a constant for white noise and, if that helps, ``k^4`` for the signal's own curvature, or
    ``sin(pi k / period)^4`` for its cycle.
    """
    sizes = [len(in_order(signal, weights, grid)) for signal in signals]
    white = signal_noise(signals, weights, grid)
    signals = [_without_jumps(signal, weights, grid) for signal in signals]
    lags = _LAGS[max(max(sizes) // 6, 2) >= _LAGS]
    levels = np.array([signal_noise(signals, weights, grid, lag) for lag in lags.tolist()])
    if not levels.all():
        return white, Memory()
    n_lags, signal_parts = _signal_parts(lags, levels, max(sizes))
    lags, levels = lags[:n_lags], levels[:n_lags]
    # What lasts for more than a fiftieth of a signal belongs to the signal.
    correlations = _CORRELATIONS[max(1 - 50 / max(sizes), 0.7) >= _CORRELATIONS]
    decay, trust = correlations[:, None] ** lags, lags**-0.5
    prior = np.zeros((len(decay), 1, 3))
    prior[..., 1] = _DOUBT_OF_WHITE / math.sqrt(sum(sizes))
    best, target = (math.inf, white, Memory()), np.append(trust, 0)
    for part in signal_parts:
        parts = np.stack(np.broadcast_arrays(1 - 4 / 3 * decay + decay**2 / 3, 1, part), -1)
        rows = np.concatenate([parts * (trust * (levels[0] / levels) ** 2)[:, None], prior], axis=1)
        amounts = np.linalg.pinv(rows) @ target
        misfits = ((np.einsum("rkp,rp->rk", rows, amounts) - target) ** 2).sum(axis=1)
        variances = amounts[:, 0] + amounts[:, 1]
        misfits += _PRICE_OF_CURVATURE / sum(sizes) * part.any()
        misfits[(amounts[:, ::2] < 0).any(axis=1) | (variances <= 0)] = math.inf
        if misfits[at := misfits.argmin()] < best[0]:
            memory = Memory(float(correlations[at]), float(amounts[at, 0] / variances[at]))
            best = misfits[at], white * math.sqrt(max(variances[at], 1)), memory
    return best[1:]


def _signal_parts(lags: Indices, levels: Floats, n: int) -> tuple[int, Sequence[Floats]]:
    """Return how many lags to fit, and the shapes that the signal's own variance may have there."""
    # Memory only adds variance as the lag grows. If it falls again, beyond chance, that is a cycle.
    fall = np.log(np.maximum.accumulate(levels) / levels)
    falls = fall > _LEAST_FALL + _CHANCE_OF_FALL * np.sqrt(lags / n)
    if falls.any():
        count = int(falls.argmax()) + 1
        periods = lags[levels[:count].argmax()] * _PERIODS
        return count, list(np.sin(np.pi * lags[:count] / periods[:, None]) ** 4)
    lags = lags[min(max(n // 12, 2), _LONGEST_MEMORY) >= lags]
    return len(lags), [np.zeros(len(lags)), (lags / 8) ** 4][: 2 if len(lags) > 4 else 1]


def _without_jumps(signal: Floats, weights: Floats | None, grid: Grid | None) -> Floats:
    """Close the signal's clear jumps, which at long lags would pass for a random walk."""
    order, closed = known_in_order(signal, weights, grid), signal.astype(np.float64)
    if len(order) < FEWEST:
        return closed
    steps = np.diff(closed[order])
    steps -= np.median(steps)
    sizes = (
        steps
        if weights is None
        else steps / np.sqrt(1 / weights[order[1:]] + 1 / weights[order[:-1]])
    )
    if (scale := robust_std(sizes)) > 0:
        closed[order[1:]] -= np.cumsum(np.where(np.abs(sizes) > OUTLYING * scale, steps, 0))
    return closed
