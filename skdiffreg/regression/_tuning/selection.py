"""The automatic parameters of the additive problem: beta, and Huber's delta.

Beta minimises generalised cross-validation, which estimates the deviance of held-out rows. Where
rows are correlated in time, held-out ones would reward following the noise, so it is the beta
around which the fit changes least.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skdiffreg._auto.minimise import Range, minimise, most_stable
from skdiffreg._core.norms import robust_std
from skdiffreg._core.objective.loss import LikelihoodLoss
from skdiffreg._core.running.parallel import Run, progress_bar
from skdiffreg._core.typing import Floats
from skdiffreg.regression._trend.path import BetaPath, Visit
from skdiffreg.regression._trend.problem import TrendProblem

_DOF_PENALTY = 1.2  # At 1, the criterion now and then smooths far too little.
_MAX_NOISE_ROUNDS, _SETTLED = 6, 0.9
_ROWS_PER_DOF = 20  # The search for a stable beta ends at so few.


def choose_beta(path: BetaPath, variance: float | None, run: Run, *, correlated: bool) -> float:
    """Return the caller's beta. ``variance`` is the noise's long-run one, if that is known."""
    problems = [solver.problem for solver in path.solvers]
    order = max(feature.order for feature in problems[0].features)
    # Only data without noise gets to the bottom, and is then fitted to about five digits.
    ratio, lowest = 1.8**order**0.5, path.top / 10.0 ** (4 + order)
    with progress_bar(run, None, "beta") as bar:

        def risk(beta: float) -> float:
            bar.update()
            pairs = zip(problems, path.solve(beta), strict=True)
            return sum(_criterion(problem, visit, variance) for problem, visit in pairs)

        def fits() -> Iterator[tuple[float, Floats]]:
            beta, first = path.top, path.solve(path.top)[0].dof
            while beta > lowest:
                bar.update()
                yield beta, np.concatenate([visit.fit for visit in path.solve(beta)])
                if (
                    beta < path.top
                    and (path.solve(beta)[0].dof - first) * _ROWS_PER_DOF > problems[0].n_draws
                ):
                    return
                beta /= 2 ** (order / 2)

        if correlated and variance is None:
            return most_stable(fits())[0]
        span = Range(path.top, ratio, lowest, path.top)
        return minimise(risk, span, size=int(problems[0].n_draws), halvings=0).best


def _criterion(problem: TrendProblem, visit: Visit, variance: float | None) -> float:
    """Return the expected deviance of new rows, in units of the noise and up to a constant."""
    count, dof, loss = problem.n_draws, _DOF_PENALTY * visit.dof, problem.loss
    deviance = 2 * problem.inlier_misfit(visit.fit, visit.dof) / len(problem.targets)
    if variance and loss.degree == 2:
        return count * deviance / (variance / problem.scale / problem.scale) + 2 * dof
    # A target at or beyond a bound is met as well as it can be without any parameter.
    low, high = problem.bounds
    free = count * (
        1.0 if loss.has_link else np.mean((low < problem.targets) & (problem.targets < high))
    )
    if dof >= free:
        return math.inf
    inflation = (1 - dof / free) ** -2
    if isinstance(loss, LikelihoodLoss) and math.isfinite(loss.support[1]):  # Its dispersion is 1.
        return count * (deviance + inflation - 1)
    return count * math.log(max(deviance, problem.invisible_gap / count) * inflation)


def residual_std(problem: TrendProblem, run: Run) -> float:
    """Return the spread of the residuals of an automatic Huber fit that has that noise level."""
    level = _spread(problem, float(np.median(problem.targets)), 1.0)
    for _ in range(_MAX_NOISE_ROUNDS):
        path = BetaPath([replace(problem, loss=problem.loss.at_noise(level))])
        [visit] = path.visits[path.start_near(choose_beta(path, None, run, correlated=False))]
        level, before = _spread(problem, visit.fit, visit.dof), level
        if level > _SETTLED * before:
            break
    return level


def _spread(problem: TrendProblem, fit: Floats | float, dof: float) -> float:
    """Return the robust deviation of the residuals, with each row repeated as its weight says."""
    sizes = np.abs(problem.targets - fit)
    by_size, count = np.argsort(sizes), len(sizes)
    ranks = np.searchsorted(np.cumsum(problem.weights[by_size]), np.arange(count) + 0.5)
    spread = robust_std(sizes[by_size[np.minimum(ranks, count - 1)]])
    return spread / math.sqrt(max(1 - dof / problem.n_draws, 0.1))
