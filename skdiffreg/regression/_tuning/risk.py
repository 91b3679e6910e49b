"""The trials of an additive model, rated by leave-one-out cross-validation.

A table has no neighbours from which to measure its noise beforehand, so each row is predicted from
the others. One step of Newton's method from the full fit does that without a refit (Rad and
Maleki's approximate leave-one-out). Unlike a count of parameters, it sees a curve that follows a
few heavy, far or rare rows.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from skdiffreg._auto.risk import Risk, Trial
from skdiffreg._core.objective.loss import TINY
from skdiffreg._core.typing import Floats
from skdiffreg.regression._trend.path import BetaPath, Visit
from skdiffreg.regression._trend.problem import TrendProblem
from skdiffreg.regression._trend.working_set import Pass

# Leaving a row out multiplies its residual by at most so many times the typical factor. Newton's
# step knows no limit where a knot rests on that row alone.
_MAX_INFLATION = 4
_MAX_DOF_SHARE = 0.95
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
        self._rate = partial(_rate, draws, variance)
        self._paths: dict[float, BetaPath] = {}

    def path(self, ridge: float) -> BetaPath:
        """Return the rough fits at one ridge."""
        if ridge not in self._paths:
            problems = [problem.with_ridge(ridge) for problem in self.problems]
            self._paths[ridge] = BetaPath(problems, self._rate)
        return self._paths[ridge]

    def trial(self, *strengths: float, start: list[Visit] | None = None) -> Trial:
        """Rate a beta and a ridge. The fits may ``start`` from those at another ridge."""
        beta, ridge = strengths
        if not ridge and self.problems[0].dense.shape[1] >= self.size:
            return INTERPOLATING
        ratings = [visit.rating for visit in self.path(ridge).solve(beta, start)]
        return Trial(*np.sum(ratings, axis=0).tolist())


def _rate(draws: Floats, variance: float | None, found: Pass) -> Trial:
    """Return the trial of one target's fit."""
    problem = found.space.problem
    size = problem.n_draws
    dof = found.optimum.dof
    deviance = _mean_deviance(problem, found.optimum.fit, dof)
    if variance and problem.loss.degree == 2:
        return Trial(size * deviance / (variance / problem.scale / problem.scale), dof)
    if interpolates(dof, size):
        return INTERPOLATING
    if problem.loss.is_smooth:
        held_out = _mean_deviance(problem, _left_out_fit(found, draws), dof)
    else:  # Newton's step fails at a corner, so all rows get the mean leverage.
        held_out = deviance / (1 - dof / size) ** 2
    if _has_labels(problem):  # Their variance is known from their mean.
        return Trial(size * deviance, size * (held_out - deviance) / 2)
    return held_out_trial(deviance, held_out, size, problem.invisible_gap / len(problem.targets))


def _left_out_fit(found: Pass, draws: Floats) -> Floats:
    """Return the fit at each row, had one of its draws been left out."""
    problem = found.space.problem
    optimum = found.optimum
    compliances = found.compliances()
    # Rounding hides close knots from the leverages, but not from the degrees of freedom.
    compliances *= optimum.dof / max(float(compliances @ optimum.curvatures), TINY) / draws
    spare = spare_shares(compliances * optimum.curvatures, optimum.dof / problem.n_draws)
    slopes = problem.weights * problem.loss.derivative(problem.targets, optimum.fit)
    fit = np.clip(optimum.fit + compliances * slopes / spare, *problem.bounds)
    # The rows support no longer odds than their number, and no single one may outweigh the rest.
    longest = math.log(problem.n_draws) if _has_labels(problem) else math.inf
    return np.asarray(np.clip(fit, -longest, longest))


def interpolates(dof: float, size: float) -> bool:
    """Tell whether a fit leaves so few residuals free that they may all be small by chance."""
    return dof > _MAX_DOF_SHARE * size - 0.5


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
