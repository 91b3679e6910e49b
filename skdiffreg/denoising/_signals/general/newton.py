"""Proximal Newton: a smooth loss as a short run of weighted least-squares fits.

Each fit replaces the loss by its parabola at the current solution, and starts from the knots of
the fit before. Its dual point is one of the whole problem too, which gives the duality gap.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from skdiffreg._core.input.positions import Grid
from skdiffreg._core.objective.loss import TINY, LikelihoodLoss
from skdiffreg._core.objective.losses import SQUARED
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._signals.general.barrier import barrier
from skdiffreg.denoising._signals.general.problem import EXACT, GeneralProblem, GeneralSolution
from skdiffreg.denoising._signals.problem import make_problem
from skdiffreg.denoising._signals.scaling import DEFAULT_TOL
from skdiffreg.denoising._signals.solvers.active_set import ActiveSet
from skdiffreg.denoising._signals.solvers.taut_string import taut_string

_MAX_FITS, _MAX_ROBUST_FITS = 100, 25  # The interior-point method can finish a robust loss.
_MAX_STALLS = 3
_HALVINGS = 30
_FIRST_DAMPING, _LEAST_DAMPING = 0.05, 1e-4
_FARTHEST = 100  # In deltas: samples further out are damped like one at this distance.
_LEAST_RATE = 1e-12  # In counts: a lower rate is given the curvature of this one.


class ProximalNewton:
    """Solve one problem for one beta after another, each from the last solution."""

    def __init__(self, problem: GeneralProblem, settings: Settings) -> None:
        self._problem, (_, self._tol, self._max_iter) = problem, settings
        n = len(problem.nodes)
        even = np.array_equal(problem.nodes, np.arange(n))
        self._grid = None if even else Grid(problem.nodes, np.arange(n), np.arange(n))
        self._active_set: ActiveSet | None = None
        self._values: Floats = np.full(n, min(max(0.0, problem.limits.low), problem.limits.high))
        self._jumps: Floats = np.zeros(max(n - problem.order, 0))
        self._guess: Floats | None = self._first_guess()

    def solve(self, beta: float) -> GeneralSolution:
        """Fit until the gap is within ``tol``, or rounding stops it from shrinking."""
        problem, tol = self._problem, max(self._tol or 0, EXACT)
        objective = problem.objective(self._values, self._jumps, beta)
        damping, stalls, best = _FIRST_DAMPING, 0, None
        most = self._max_iter or (_MAX_ROBUST_FITS if problem.loss.is_lipschitz else _MAX_FITS)
        for n_iter in range(1, most + 1):
            fit = self._fit_parabola(beta, damping)
            reached = problem.objective(fit.values, fit.jumps, beta)
            # The objective bounds its own gap, since the optimum is not negative.
            fit = fit._replace(gap=min(fit.gap, reached), n_iter=n_iter)
            stalls = stalls + 1 if reached >= objective * (1 - 1e-14) else 0
            if best is None or fit.gap < best.gap:
                stalls, best = stalls * (best is not None and fit.gap > best.gap / 2), fit
            objective, whole = self._descend(fit, reached, objective, beta)
            if best.gap <= tol * objective + problem.invisible_gap or stalls >= _MAX_STALLS:
                break
            damping = max(damping / 20, _LEAST_DAMPING) if whole else min(damping * 20, 1.0)
        assert best is not None
        proved = best.gap <= max(tol, DEFAULT_TOL / 100) * objective + problem.invisible_gap
        if proved or self._max_iter or not problem.loss.is_lipschitz:
            return best._replace(n_iter=n_iter)
        # With hardly a sample within delta, Huber's loss is as good as an absolute value.
        other = barrier(problem, beta, self._tol, None)
        return (other if other.gap < best.gap else best)._replace(n_iter=n_iter + other.n_iter)

    def _first_guess(self) -> Floats:
        """Return, for each sample, a value near enough to the solution to expand the loss at."""
        data, loss = self._problem.data, self._problem.loss
        if isinstance(loss, LikelihoodLoss):
            return loss.start(data, min(self._problem.one_count / 2, 1.0))
        return np.asarray(median_filter(data, 7, mode="mirror"))

    def _curvature(self, fit: Floats, damping: float) -> Floats:
        """Return the loss's curvature, raised where it is too low to hold a step."""
        problem = self._problem
        data, weights, loss = problem.data, problem.weights, problem.loss
        curvature = loss.curvature(data, fit, weights)
        slopes = np.abs(loss.derivative(data, fit, weights))
        if loss.has_link:
            least = _LEAST_RATE * problem.one_count * weights
            return np.maximum(curvature, np.maximum(_LEAST_DAMPING * slopes, least))
        # The parabola that touches the loss at the data, as in reweighted least squares.
        secant = np.maximum(slopes / np.maximum(np.abs(data - fit), TINY), weights / _FARTHEST)
        return np.maximum(curvature, damping * secant)

    def _fit_parabola(self, beta: float, damping: float) -> GeneralSolution:
        problem = self._problem
        if self._guess is None:
            around = self._values[problem.node]
        else:
            around, damping, self._guess = self._guess, 1.0, None
        slope = problem.loss.derivative(problem.data, around, problem.weights)
        curvature = self._curvature(around, damping)
        weights = problem.at_nodes(curvature)
        targets = problem.at_nodes(curvature * around - slope) / np.where(weights > 0, weights, 1)
        values, jumps, shift, gap = self._weighted_fit(targets, weights, beta)
        pull = slope + curvature * ((values + shift)[problem.node] - around)
        return GeneralSolution(values, jumps, pull, gap + problem.loss_gap(values, pull), 1)

    def _weighted_fit(
        self, targets: Floats, weights: Floats, beta: float
    ) -> tuple[Floats, Floats, Floats | float, float]:
        """Return values, jumps, how far from them the dual point's own values lie, and the gap."""
        problem = self._problem
        if problem.limits:
            known = np.flatnonzero(weights)
            squares = replace(
                problem, data=targets[known], weights=weights[known], node=known, loss=SQUARED
            )
            found, shift = barrier(squares, beta, None, None), np.zeros(len(weights))
            shift[known] = found.pull / squares.weights + squares.data - found.values[known]
            return found.values, found.jumps, shift, found.gap
        squared = make_problem(targets[None], weights, self._grid, problem.order, solve_gaps=True)
        if problem.order == 1:
            solution = taut_string(squared, beta, DEFAULT_TOL, diagnostics=True)
            jumps = np.diff(solution.values[0])
        else:
            self._active_set = ActiveSet(squared, start=self._active_set)
            solution, jumps = self._active_set.solve(beta), self._active_set.differences()
        return solution.values[0], jumps, 0.0, float(solution.dual_gap[0])

    def _descend(
        self, fit: GeneralSolution, reached: float, objective: float, beta: float
    ) -> tuple[float, bool]:
        """Move towards ``fit``; return the objective there, and whether the step was whole."""
        values, jumps = fit.values, fit.jumps
        for halvings in range(_HALVINGS):
            if reached <= objective * (1 + 1e-13) and reached < math.inf:
                self._values, self._jumps = values, jumps
                return reached, halvings == 0
            values, jumps = (values + self._values) / 2, (jumps + self._jumps) / 2
            reached = self._problem.objective(values, jumps, beta)
        return objective, False
