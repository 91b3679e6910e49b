"""The trials of an additive model, rated by leave-one-out cross-validation.

A table has no neighbours from which to measure its noise beforehand, so each row is predicted from
the others. One step of Newton's method from the full fit does that without a refit (Rad and
Maleki's approximate leave-one-out). Unlike a count of parameters, it sees a curve that follows a
few heavy, far or rare rows.
"""

import math
from collections.abc import Sequence

import numpy as np

from skdiffreg._auto.risk import Risk, Trial
from skdiffreg._core.objective.loss import TINY
from skdiffreg._core.typing import Floats
from skdiffreg.regression._trend.path import BetaPath, Visit
from skdiffreg.regression._trend.problem import TrendProblem

# Leaving a row out multiplies its residual by at most so many times the typical factor. Newton's
# step knows no limit where a knot rests on that row alone.
_MAX_INFLATION = 4
INTERPOLATING = Trial(0.0, math.inf)  # A fit that meets every row says nothing of new ones.


class TrendRisk(Risk):
    """The trials of all targets at a beta and a ridge.

    Each row stands for some ``draws`` of the noise, of which one is left out. If the long-run
    ``variance`` of the noise is known, Stein's formula serves instead.
    """

    expected = math.inf

    def __init__(
        self, problems: Sequence[TrendProblem], draws: Floats, variance: float | None = None
    ) -> None:
        self.problems = problems
        self.size = round(draws.sum())
        self._draws = draws
        self._variance = variance
        self._paths: dict[float, BetaPath] = {}

    def path(self, ridge: float) -> BetaPath:
        """Return the rough fits at one ridge."""
        if ridge not in self._paths:
            self._paths[ridge] = BetaPath([each.with_ridge(ridge) for each in self.problems])
        return self._paths[ridge]

    def trial(self, *strengths: float) -> Trial:
        beta, ridge = strengths
        return self.rate(self.path(ridge).solve(beta))

    def rate(self, visits: Sequence[Visit]) -> Trial:
        """Return the trial of one fit for each target."""
        trials = map(self._rate_one, self.problems, visits)
        return Trial(*map(sum, zip(*trials, strict=True)))

    def _rate_one(self, problem: TrendProblem, visit: Visit) -> Trial:
        deviance = _mean_deviance(problem, visit.fit, visit.dof)
        if self._variance and problem.loss.degree == 2:
            variance = self._variance / problem.scale / problem.scale
            return Trial(self.size * deviance / variance, visit.dof)
        if visit.dof > self.size - 0.5:
            return INTERPOLATING
        if problem.loss.is_smooth:
            held_out = _mean_deviance(problem, self._left_out_fit(problem, visit), visit.dof)
        else:  # Newton's step fails at a corner, so all rows get the mean leverage.
            held_out = deviance / (1 - visit.dof / self.size) ** 2
        if _has_labels(problem):  # Their variance is known from their mean.
            return Trial(self.size * deviance, self.size * (held_out - deviance) / 2)
        exact = problem.invisible_gap / len(problem.targets)
        return held_out_trial(deviance, held_out, self.size, exact)

    def _left_out_fit(self, problem: TrendProblem, visit: Visit) -> Floats:
        """Return the fit at each row, had one of its draws been left out."""
        # Rounding hides close knots from the leverages, but not from the degrees of freedom.
        gain = visit.dof / max(visit.leverages.sum(), TINY) / self._draws
        spare = spare_shares(gain * visit.leverages, visit.dof / self.size)
        slopes = problem.weights * problem.loss.derivative(problem.targets, visit.fit)
        fit = np.clip(visit.fit + gain * visit.compliances * slopes / spare, *problem.bounds)
        if _has_labels(problem):  # The rows support no longer odds, and none may outweigh all.
            return np.clip(fit, -math.log(self.size), math.log(self.size))
        return np.asarray(fit)


def spare_shares(leverages: Floats, mean_leverage: float) -> Floats:
    """Return the share of each row's left-out residual that the full fit leaves."""
    return np.maximum(1 - leverages, (1 - mean_leverage) / _MAX_INFLATION)


def held_out_trial(misfit: float, held_out: float, size: float, exact: float) -> Trial:
    """Return the trial of a fit whose noise is unknown. Misfits below ``exact`` are rounding.

    Its degrees of freedom are those at which Stein's estimate is the deviance of held-out rows.
    """
    deviance = size * math.log(max(misfit / exact, 1))
    return Trial(deviance, (size * math.log(max(held_out / exact, 1)) - deviance) / 2)


def _has_labels(problem: TrendProblem) -> bool:
    return math.isfinite(problem.loss.support[1])


def _mean_deviance(problem: TrendProblem, fit: Floats, dof: float) -> float:
    return 2 * problem.inlier_misfit(fit, dof) / len(fit)
