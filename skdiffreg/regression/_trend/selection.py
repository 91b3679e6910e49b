"""Choosing beta, and the noise level of Huber's loss, by generalised cross-validation."""

import math
from dataclasses import replace

import numpy as np

from skdiffreg._core.noise.contrasts import robust_std
from skdiffreg._core.running.parallel import Run, progress_bar
from skdiffreg._core.typing import Floats
from skdiffreg.regression._trend.problem import TrendProblem
from skdiffreg.regression._trend.working_set import Pass, WorkingSet

_FREEDOM_PRICE = 1.2  # At 1, the criterion now and then smooths far too little.
_ROUGH_TOL, _ROUGH_PASSES = 1e-2, 3  # The fits only have to be ranked.
_MAX_RISES = 3
_TEMPERATURE = 8.0  # In noise variances: differences of the criterion below this are chance.
_MAX_NOISE_ROUNDS, _SETTLED = 6, 0.9


def choose_beta(problem: TrendProblem, noise_std: float | None, run: Run) -> tuple[float, Pass]:
    """Walk down from the beta that leaves no knot; return the best, and a fit near it."""
    solver = WorkingSet(problem)
    order = max(feature.order for feature in problem.features)
    # Only data without noise gets to the bottom, and is then fitted to about five digits.
    stride, depth = 1.8**order**0.5, 10.0 ** (4 + order)
    top = max(solver.beta_max(), 1e-12)
    losses: list[float] = []
    with progress_bar(run, None, "beta") as bar:
        for step in range(math.ceil(math.log(depth, stride))):
            found = solver.solve(top / stride**step, _ROUGH_TOL, _ROUGH_PASSES)
            losses.append(_criterion(problem, found, noise_std))
            bar.update()
            if step == (best := int(np.argmin(losses))):
                nearest = found
            is_exact = found.optimum.objective <= problem.invisible_gap
            if step >= best + _MAX_RISES or losses[-1] == math.inf or is_exact:
                break
    if best == 0:
        return 1.001 * top, nearest
    chances = np.exp((losses[best] - np.array(losses)) / _TEMPERATURE)
    return top / stride ** float(np.average(np.arange(len(losses)), weights=chances)), nearest


def estimate_noise(problem: TrendProblem, run: Run) -> float:
    """Return the spread of the residuals of an automatic Huber fit that has that noise level."""
    level = _spread(problem, float(np.median(problem.targets)), 1.0)
    for _ in range(_MAX_NOISE_ROUNDS):
        robust = replace(problem, loss=problem.loss.at_noise(level))
        optimum = choose_beta(robust, None, run)[1].optimum
        level, before = _spread(problem, optimum.fit, optimum.freedom), level
        if level > _SETTLED * before:
            break
    return level


def _spread(problem: TrendProblem, fit: Floats | float, freedom: float) -> float:
    """Return the robust deviation of the residuals, with each row repeated as its weight says."""
    sizes = np.abs(problem.targets - fit)
    by_size, count = np.argsort(sizes), len(sizes)
    ranks = np.searchsorted(np.cumsum(problem.weights[by_size]), np.arange(count) + 0.5)
    spread = robust_std(sizes[by_size[np.minimum(ranks, count - 1)]])
    return spread / math.sqrt(max(1 - freedom / problem.n_draws, 0.1))


def _criterion(problem: TrendProblem, found: Pass, noise_std: float | None) -> float:
    """Return the expected deviance of new rows, up to a constant; lower is better."""
    count, freedom = problem.n_draws, _FREEDOM_PRICE * found.optimum.freedom
    mean = problem.inlier_misfit(found.optimum.fit, found.optimum.freedom) / len(problem.targets)
    if noise_std and problem.loss.name in ("squared", "huber"):
        return count * 2 * mean / noise_std**2 + 2 * freedom
    if freedom >= count:
        return math.inf
    return count * (math.log(mean + 1e-300) - 2 * math.log(1 - freedom / count))
