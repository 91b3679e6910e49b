"""Knots to start the active set from, where noise will bring about many.

From no knots, passes add them a few at a time, since a new one must push its neighbours aside.
From about the right spacing, they need only move.
"""

import math

import numpy as np

from skdiffreg._core.typing import Floats
from skdiffreg.denoising._signals.scaling import Scaled

_LEAST_WORK = 8000  # In samples times the order squared: less is solved sooner than guessed at.
_FEWEST_KNOTS = 16
_STRETCHES = 8


def guess_jumps(scaled: Scaled, betas: Floats, jumps: Floats) -> None:
    """Give each row of ``jumps`` that has no knot the jumps of a spline through block means.

    V sums the noise m times, so it crosses the tube in about ``(beta / noise) ** (1 / (m - 1/2))``
    samples. The blocks are a few times as long as that.
    """
    m, n = scaled.order, len(scaled.weights)
    if n * m * m < _LEAST_WORK or not scaled.weights.all():
        return
    step = (scaled.nodes[-1] - scaled.nodes[0]) / (n - 1)
    strength = scaled.weights.mean() * step ** (m - 1)
    for row in np.flatnonzero(~jumps.any(axis=1)):
        f = scaled.data[row, :n]
        noise = _usual_noise(f, m) * strength
        if not noise * (n / _FEWEST_KNOTS / (m + 1.5)) ** (m - 0.5) > betas[row]:
            continue
        width = max(1, round((m + 1.5) * (betas[row] / noise) ** (1 / (m - 0.5))))
        means = np.add.reduceat(f, np.arange(0, n, width))[: n // width] / width
        first = (m + 1) * (width - 1) // 2  # The middle of the first m + 1 blocks.
        sizes = np.diff(means, m) / (width * step) ** (m - 1) / math.factorial(m - 1)
        jumps[row, first::width][: len(sizes)] = sizes


def _usual_noise(f: Floats, order: int) -> float:
    """Estimate the deviation of the noise, roughly, from a few short stretches."""
    stretches = f[: len(f) - len(f) % _STRETCHES].reshape(_STRETCHES, -1)[:, :64]
    sizes = np.sort(np.abs(np.diff(stretches, order + 1)).sum(axis=1))
    mean = sizes[_STRETCHES // 2 - 1] / (stretches.shape[1] - order - 1)
    return float(mean * math.sqrt(math.pi / 2 / math.comb(2 * order + 2, order + 1)))
