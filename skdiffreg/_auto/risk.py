"""Rating a fit without clean data, by its misfit and the noise that it takes up.

The noise that a fit takes up is its degrees of freedom: the trace of the noise's covariance times
the fit's derivative. They are counted from a spline's knots, or measured with a random probe.

- Stein's unbiased risk estimate (SURE) is the misfit plus 2 for each. It estimates the error.
- Schwarz's criterion (BIC) charges the logarithm of the number of samples for each. It compares
  models, and counts knots.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdiffreg._auto.noise.rounding import find_limits, find_step
from skdiffreg._core.input.positions import Grid
from skdiffreg._core.noise.model import (
    NoiseModel,
    is_even,
    is_white,
    marginal_power,
    plus_white_noise,
    variance_map,
)
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.typing import Floats, Indices

STEIN_PENALTY = 2.0
PLACE_COST = 2  # Of a knot, against 1 for a coefficient: the best of many places fits noise better.
PROBE_SEED = 0x5EED_D1FF  # Any seed that callers are unlikely to have made their noise with.
N_FOLDS = 5
FOLD_SHARE = math.sqrt(1 - 1 / N_FOLDS)  # Of beta, which grows like the root of the samples.
_HELD_OUT_ENOUGH = 10_000  # No further fold is solved once this many samples were predicted.


class Trial(NamedTuple):
    """The misfit of one fit and its degrees of freedom, both in units of the noise's variance.

    The ``extra`` parameters take up no noise, and count only when models are compared.
    """

    misfit: float
    dof: float
    extra: float = 0.0


class Risk(ABC):
    """The trials of one signal or image under one model.

    Attributes
    ----------
    size : int
        The number of samples that are rated.
    expected : float
        The misfit that the truth would have: the summed variance of the noise. It is infinite
        where the loss leaves it unknown.
    unit : float
        The deviation, in the caller's units, that counts as 1.
    long_run : float
        The factor by which correlation multiplies the variance of a long sum.
    """

    size: int
    expected: float
    unit: float = 1.0
    long_run: float = 1.0

    @abstractmethod
    def trial(self, *strengths: float) -> Trial:
        """Fit at these strengths, starting from the last fit if that helps."""

    def error(self, trial: Trial, penalty: float = STEIN_PENALTY) -> float:
        """Estimate the mean squared error of a trial, in the caller's units."""
        excess = trial.misfit + penalty * trial.dof
        if math.isfinite(self.expected):
            excess -= self.expected
        return excess / self.size * self.unit * self.unit


class DitheredRisk(Risk):
    """The trials of rounded or counted readings, after normal noise of up to one step was added.

    Equal neighbours fuse at no cost, so that even a copy of tied data has few degrees of freedom.
    Dither parts them. The noisier data needs a stronger weight, in proportion to its noise.
    """

    def __init__(
        self, make_risk: Callable[[Floats, NoiseModel], Risk], data: Floats, noise: NoiseModel
    ) -> None:
        std = (
            noise.step if noise.family == "poisson" else noise.step / 2
        )  # Counts have a long tail.
        dither = np.random.default_rng(PROBE_SEED).normal(0, std, data.shape)
        noisier = replace(plus_white_noise(noise, std), step=0.0)
        self._risk = make_risk(data + dither, noisier)
        self._gain = noisier.std / noise.std
        self.size, self.expected = self._risk.size, self._risk.expected
        self.unit, self.long_run = self._risk.unit / self._gain, self._risk.long_run

    def trial(self, *strengths: float) -> Trial:
        return self._risk.trial(*(self._gain * each for each in strengths))


def dither_if_tied(
    make_risk: Callable[[Floats, NoiseModel], Risk],
    data: Floats,
    readings: Readings,
    noise: NoiseModel,
) -> Risk:
    """Return the trials of some data under a loss of residuals."""
    if noise.std and readings.is_tied and (step := noise.step or find_step(readings)):
        return DitheredRisk(make_risk, data, replace(noise, step=step))
    return make_risk(data, noise)


def noise_variances(readings: Readings, noise: NoiseModel) -> Floats:
    """Return each sample's variance over ``noise.std ** 2``. Gaps and clipped values have none."""
    variances = np.where(np.isnan(readings.values), 0.0, variance_map(noise, readings))
    if noise.family == "normal" and noise.std > noise.step:
        variances[np.isin(readings.values, find_limits(readings))] = 0
    return variances


class KnotDof:
    """The noise that a spline takes up, in units of its mean variance.

    Each piece takes that of its own samples, at the frequencies that it is long enough to follow.
    In even, white noise this is the number of parameters.
    """

    def __init__(self, noise: NoiseModel, variances: Floats) -> None:
        self._is_plain = is_even(noise) and is_white(noise) and bool(variances.all())
        self._sums = np.append(0, np.cumsum(variances[: 0 if self._is_plain else None]))
        count = 1 if is_white(noise) else len(variances)
        self._band_means = np.cumsum(marginal_power(noise, count)) / np.arange(1, count + 1)

    @property
    def long_run(self) -> float:
        """The factor by which correlation multiplies the variance of a long sum."""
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
