"""The three estimates of a fit's error that need no clean data.

- Stein's: the misfit, plus twice the noise that the fit takes up. That is the trace of the noise's
  covariance times the fit's derivative. It is counted from the knots, or measured with a probe.
- The misfit of held-out samples, where Stein's fails: on ties, and at a loss's corners.
- Schwarz's, where the number of knots matters more than the error: the misfit, plus the logarithm
  of the number of samples for each parameter.
"""

import math
from typing import NamedTuple

import numpy as np

from skdiffreg._core.input.positions import Grid
from skdiffreg._core.noise.model import (
    NoiseModel,
    is_even,
    is_white,
    marginal_power,
)
from skdiffreg._core.typing import Floats, Indices

PROBE_SEED = 0x5EED_D1FF  # Any seed that callers are unlikely to have made their noise with.
N_FOLDS = 5
FOLD_SHARE = math.sqrt(1 - 1 / N_FOLDS)  # Of beta, which grows like the root of the samples.
_HELD_OUT_ENOUGH = 10_000  # No further fold is solved once this many samples were predicted.
PLACE_COST = 2  # Of a knot, against 1 for a coefficient: the best of many places fits noise better.


class KnotDof:
    """The noise that a spline takes up, in units of its mean variance.

    Each piece takes that of its own samples, at the frequencies that it is long enough to follow.
    In even, white noise this is the number of parameters.
    """

    def __init__(self, noise: NoiseModel, variances: Floats) -> None:
        self._is_plain = is_even(noise) and is_white(noise)
        self._sums = np.append(0, np.cumsum(variances[: 0 if self._is_plain else None]))
        count = 1 if is_white(noise) else len(variances)
        self._band_means = np.cumsum(marginal_power(noise, count)) / np.arange(1, count + 1)

    @property
    def long_run(self) -> float:
        """By how much correlation multiplies the variance of a long sum."""
        return float(self._band_means[0])

    def __call__(self, count: float, knots: Indices) -> float:
        """Weigh ``count`` parameters, of a fit whose pieces meet at these samples."""
        if self._is_plain:
            return count
        edges = np.unique(np.concatenate([[0], knots, [len(self._sums) - 1]]))
        variance = np.mean(np.diff(self._sums[edges]) / np.diff(edges))
        band = self._band_means[min(max(round(count), 1), len(self._band_means)) - 1]
        return count * float(variance * band)


def random_signs(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Return white noise of -1 and 1, with which a probe measures a trace most precisely."""
    return rng.integers(0, 2, shape, np.int8) * 2.0 - 1


class Fold(NamedTuple):
    """The weights without some samples, and those samples with their own weights."""

    weights: Floats
    held: Indices
    held_weights: Floats


def make_folds(weights: Floats, grid: Grid | None) -> list[Fold]:
    """Hold out every fifth position in turn, but not the two ends, which would be extrapolated.

    Samples at one position are held out together, so that copies do not predict each other.
    """
    known = np.flatnonzero(weights)
    ranks = np.arange(len(known))
    if grid is not None:
        ranks = np.unique(grid.node_of_sample[known], return_inverse=True)[1]
    inner, folds = (ranks > 0) & (ranks < ranks.max()), []
    for first in range(min(N_FOLDS, math.ceil(N_FOLDS * _HELD_OUT_ENOUGH / len(known)))):
        held, rest = known[inner & ((ranks - 1) % N_FOLDS == first)], weights.copy()
        rest[held] = 0
        folds.append(Fold(rest, held, weights[held]))
    return [fold for fold in folds if len(fold.held)]


def schwarz_penalty(n_samples: float) -> float:
    """Return the penalty of one parameter, which is kept from vanishing on a few samples."""
    return math.log(max(n_samples, 8))
