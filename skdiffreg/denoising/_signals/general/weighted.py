"""Weighted least squares with the penalty, as the exact solvers of squares take it.

A season ``S c`` is eliminated by variable projection. With the best trend for each ``c``, the
objective is convex in ``c``, and has the gradient ``-S' W residual``. BFGS minimises that, from
the metric ``S' W S``, which is exact where the trend cannot follow the waves.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from skdiffreg._core.input.positions import Grid
from skdiffreg._core.objective.loss import TINY
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._signals.general.problem import EXACT, GeneralProblem
from skdiffreg.denoising._signals.problem import make_problem
from skdiffreg.denoising._signals.scaling import DEFAULT_TOL
from skdiffreg.denoising._signals.solvers.active_set import ActiveSet
from skdiffreg.denoising._signals.solvers.taut_string import taut_string
from skdiffreg.operators._differences import integrate_dual

_MAX_STEPS, _MAX_STALLS = 200, 8


class WeightedFit(NamedTuple):
    """A solution, and a dual point: the loss's slopes at ``trend + season + shift``."""

    trend: Floats
    jumps: Floats
    gap: float  # All of the duality gap but the loss's share.
    shift: Floats | float = 0.0
    season: Floats | None = None
    n_iter: int = 1


class WeightedSolver:
    """Fit one set of targets at a problem's nodes after another, each from the last solution."""

    def __init__(self, problem: GeneralProblem) -> None:
        self._problem, n = problem, len(problem.nodes)
        even = np.array_equal(problem.nodes, np.arange(n))
        self._grid = None if even else Grid(problem.nodes, np.arange(n), np.arange(n))
        self._active_set: ActiveSet | None = None
        self._coefficients: Floats | None = None

    def solve(
        self, targets: Floats, weights: Floats, beta: float, max_iter: int | None = None
    ) -> WeightedFit:
        """Minimise ``sum(weights (trend + season - targets)^2) / 2 + beta |D trend|_1``."""
        if self._problem.waves is None:
            return self._fit_trend(targets, weights, beta)
        return self._fit_both(targets, weights, beta, max_iter or _MAX_STEPS)

    def _fit_trend(self, targets: Floats, weights: Floats, beta: float) -> WeightedFit:
        order = self._problem.order
        squared = make_problem(targets[None], weights, self._grid, order, solve_gaps=True)
        if order == 1:
            solution = taut_string(squared, beta, DEFAULT_TOL, diagnostics=True)
            jumps = np.diff(solution.values[0])
        else:
            self._active_set = ActiveSet(squared, start=self._active_set)
            solution, jumps = self._active_set.solve(beta), self._active_set.differences()
        return WeightedFit(solution.values[0], jumps, float(solution.dual_gap[0]))

    def _fit_both(self, targets: Floats, weights: Floats, beta: float, most: int) -> WeightedFit:
        problem, waves = self._problem, self._problem.waves
        assert waves is not None
        # The waves, less their polynomial parts: S - P mixes, with P orthonormal under the weights.
        powers = np.vander(problem.nodes / problem.nodes[-1] * 2 - 1, problem.order)
        triangle = np.asarray(np.linalg.qr(powers * np.sqrt(weights)[:, None], "r"))
        polynomials = np.linalg.lstsq(triangle.T, powers.T, None)[0]
        mixes = np.array([waves.adjoint(weights * each) for each in polynomials])
        metric = scipy.linalg.pinvh(waves.gram(weights) - mixes.T @ mixes, check_finite=False)

        def evaluate(coefficients: Floats) -> tuple[WeightedFit, float, Floats]:
            """Return the best trend's fit, the objective, and minus its gradient."""
            season = waves.apply(coefficients)
            fit = self._fit_trend(targets - season, weights, beta)
            residual, variation = targets - season - fit.trend, float(np.abs(fit.jumps).sum())
            descent = waves.adjoint(weights * residual)
            # This change of the residual makes it orthogonal to the waves. Its own V may push the
            # dual out of its box, so the dual shrinks by as much.
            amounts = metric @ descent
            change = waves.apply(amounts) - (mixes @ amounts) @ polynomials
            excess = np.abs(integrate_dual(weights * change, problem.nodes, problem.order)).max()
            shift = residual - (residual - change) * (beta / (beta + excess))
            gap = fit.gap + 2 * excess * variation
            objective = float(weights @ residual**2) / 2 + beta * variation
            return WeightedFit(fit.trend, fit.jumps, gap, shift, season), objective, descent

        def whole_gap(fit: WeightedFit) -> float:
            return fit.gap + float(weights @ np.broadcast_to(fit.shift, len(weights)) ** 2) / 2

        coefficients = self._coefficients
        if coefficients is None:
            coefficients = metric @ (
                waves.adjoint(weights * targets) - polynomials @ (weights * targets) @ mixes
            )
        best, objective, descent = evaluate(coefficients)
        inverse, n_iter, stalls = metric, 1, 0
        while whole_gap(best) > EXACT * objective + problem.invisible_gap and n_iter < most:
            for step in (inverse @ descent, metric @ descent):  # The second never goes uphill.
                fit, reached, next_descent = evaluate(coefficients + step)
                if reached <= objective * (1 + 1e-12):
                    break
            inverse = _bfgs_update(inverse, step, descent - next_descent)
            stalls = (
                0
                if reached < objective * (1 - 1e-12) or whole_gap(fit) < whole_gap(best) / 2
                else stalls + 1
            )
            coefficients = coefficients + step
            objective = reached
            descent = next_descent
            n_iter = n_iter + 1
            best = min(best, fit, key=whole_gap)
            if stalls >= _MAX_STALLS:
                break
        self._coefficients = coefficients
        return best._replace(n_iter=n_iter)


def _bfgs_update(inverse: Floats, step: Floats, change: Floats) -> Floats:
    """Return the inverse Hessian that maps this ``change`` of the gradient to the ``step``."""
    if (curvature := float(step @ change)) <= TINY:
        return inverse
    mapped, scaled = inverse @ change, step / curvature
    cross = np.outer(scaled, mapped - scaled * (curvature + change @ mapped) / 2)
    return inverse - cross - cross.T
