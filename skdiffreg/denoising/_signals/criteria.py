"""Estimates of a fit's error that need no clean signal.

Each is a deviance, twice the loss above that of a perfect fit, as new samples would show it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from skdiffreg._core.input.positions import Grid
from skdiffreg._core.losses import Loss
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.denoising._signals.fitting import Solve
from skdiffreg.denoising._signals.general.limits import Limits
from skdiffreg.denoising._signals.general.units import Samples
from skdiffreg.denoising._signals.memory import Memory
from skdiffreg.denoising._signals.problem import SignalProblem
from skdiffreg.denoising._signals.selection import stein_risk

_FOLDS = 5
_HELD_OUT_ENOUGH = 10_000  # No further fold is solved once this many samples were predicted.
FOLD_SHARE = math.sqrt(1 - 1 / _FOLDS)  # Of beta, which grows like the root of the samples.


class Fold(NamedTuple):
    """The weights without some samples, and those samples with their own weights."""

    weights: Floats
    held: Indices
    held_weights: Floats

    def deviance(self, loss: Loss, signal: Floats, fit: Floats, unit: float) -> float:
        """Return the deviance of the held samples from a ``fit`` of all, in ``unit ** 2``."""
        data = signal[self.held].astype(np.float64)
        return _deviance(loss, data, fit[self.held], self.held_weights, unit)


def make_folds(signal: Floats, weights: Floats | None, grid: Grid | None) -> list[Fold]:
    """Hold out every fifth sample in turn, but not the two ends, which would be extrapolated."""
    weights = np.where(np.isnan(signal), 0.0, 1.0 if weights is None else weights)
    known = np.flatnonzero(weights)
    if grid is not None:
        known = known[np.argsort(grid.node_of_sample[known], kind="stable")]
    folds = []
    for first in range(min(_FOLDS, math.ceil(_FOLDS * _HELD_OUT_ENOUGH / len(known)))):
        held, rest = known[1 + first : -1 : _FOLDS], weights.copy()
        rest[held] = 0
        folds.append(Fold(rest, held, weights[held]))
    return [fold for fold in folds if len(fold.held)]


def _deviance(loss: Loss, data: Floats, fit: Floats, weights: Floats, unit: float) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        if loss.name in ("squared", "huber"):  # Dividing first keeps squares from overflowing.
            scaled = Loss(loss.name, delta=loss.delta / unit)
            total = 2 * scaled.excess(data / unit, fit / unit, weights).sum()
        else:
            total = 2 * loss.excess(data, fit, weights).sum() / unit / unit
    return math.inf if np.isnan(total) else float(total)


def quantile_deviation(quantile: float, noise_std: float) -> float:
    """Return the root of the deviance that fitting one parameter gains on normal noise."""
    normal = NormalDist()
    return math.sqrt(noise_std * quantile * (1 - quantile) / normal.pdf(normal.inv_cdf(quantile)))


@dataclass(frozen=True)
class FreedomCriterion:
    """The deviance, plus twice the noise that the fit's degrees of freedom take up.

    For squares this is Stein's unbiased estimate, and otherwise Akaike's. It holds for Huber's
    loss too, if ``problem`` has the signal without its outliers. A burst may be a true pulse,
    so the fit is compared with the nearer of that signal and the one ``without_bursts``.
    """

    problem: SignalProblem
    samples: Samples | None  # None for squares.
    loss: Loss
    limits: Limits
    deviation: float  # The root of the deviance that one parameter gains on white noise.
    memory: Memory
    without_bursts: Floats | None = None

    @property
    def size(self) -> int:
        """The number of values that the risk is summed over."""
        return self.problem.n_known if self.samples is None else len(self.samples.data)

    def risk(self, beta: float, solve: Solve, unit: float) -> float:
        """Rate the solution at ``beta``, in ``unit ** 2``."""
        problem, solution = self.problem, solve(beta)
        count = int(np.count_nonzero(solution.is_knot)) + problem.order
        if self.limits:
            nodes, order = problem.nodes, problem.order
            count = self.limits.freedom(solution.values[0], nodes, solution.is_knot[0], order)
        freedom = self.memory.freedom(count, problem.n_known)
        if (other := self.without_bursts) is not None:
            is_nearer = np.abs(other - solution.values) < np.abs(problem.data - solution.values)
            problem = replace(problem, data=np.where(is_nearer, other, problem.data))
        if self.samples is None:
            return stein_risk(problem, solution.values, freedom, self.deviation, unit)
        data, weights, node = self.samples
        misfit = _deviance(self.loss, data, solution.values[0, node], weights, unit)
        return misfit + 2 * min(freedom, problem.n_known) * float(np.square(self.deviation / unit))


@dataclass(frozen=True)
class HeldOutCriterion:
    """The deviance of samples that the fit did not see. It assumes only independent noise."""

    signal: Floats
    loss: Loss
    folds: Sequence[Fold]
    predictors: Sequence[Callable[[float], Floats]]  # For each fold, its fit at every sample.
    floor: float  # The root of a sample's deviance from the clean signal, to take off.

    @property
    def size(self) -> int:
        """The number of values that the risk is summed over."""
        return sum(len(fold.held) for fold in self.folds)

    def risk(self, beta: float, solve: Solve, unit: float) -> float:
        """Rate ``beta``, in ``unit ** 2``."""
        total = -self.size * float(np.square(self.floor / unit))
        for fold, predict in zip(self.folds, self.predictors, strict=True):
            total += fold.deviance(self.loss, self.signal, predict(FOLD_SHARE * beta), unit)
        return total


Criterion = FreedomCriterion | HeldOutCriterion
