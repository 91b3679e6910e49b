"""Proximal Newton: a smooth loss as a short run of weighted least-squares fits.

Each fit replaces the loss by its parabola at the current solution, and starts from the knots of
the fit before. Its dual point is one of the whole problem too, which gives the duality gap.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from skdiffreg._core.objective.loss import TINY, LikelihoodLoss
from skdiffreg._core.objective.losses import SQUARED
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._signals.general.barrier import barrier
from skdiffreg.denoising._signals.general.problem import EXACT, GeneralProblem, GeneralSolution
from skdiffreg.denoising._signals.general.weighted import WeightedFit, WeightedSolver
from skdiffreg.denoising._signals.scaling import DEFAULT_TOL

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
        self._squares = WeightedSolver(problem)
        self._values: Floats = np.full(n, min(max(0.0, problem.limits.low), problem.limits.high))
        self._jumps: Floats = np.zeros(max(n - problem.order, 0))
        self._guess: Floats | None = self._first_guess()

    def solve(self, beta: float) -> GeneralSolution:
        """Fit until the gap is within ``tol``, or rounding stops it from shrinking."""
        problem, tol = self._problem, max(self._tol or 0, EXACT)
        objective = problem.objective(self._values, self._jumps, beta)
        damping, stalls, best = _FIRST_DAMPING, 0, None
        most = self._max_iter or (_MAX_ROBUST_FITS if problem.loss.is_lipschitz else _MAX_FITS)
        most = 1 if problem.loss.is_quadratic else most
        for n_iter in range(1, most + 1):
            fit = self._fit_parabola(beta, damping)
            reached = problem.objective(fit.fit, fit.jumps, beta)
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
        if proved or self._max_iter or problem.loss.has_link:
            return best._replace(n_iter=n_iter)
        # With hardly a sample within delta, Huber's loss is as good as an absolute value. And a
        # trend that can follow the season leaves BFGS too flat an objective.
        other = barrier(problem, beta, self._tol, None).row(0)
        return (other if other.gap < best.gap else best)._replace(n_iter=n_iter + other.n_iter)

    def _first_guess(self) -> Floats:
        """Return, for each sample, a value near enough to the solution to expand the loss at."""
        data, loss = self._problem.data, self._problem.loss
        if isinstance(loss, LikelihoodLoss):
            return loss.start(data, min(self._problem.one_count / 2, 1.0))
        if self._problem.waves is not None:  # A median would not follow a short season.
            return data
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
        trend, jumps, gap, shift, season, _ = self._weighted_fit(targets, weights, beta)
        fit = trend if season is None else trend + season
        dual = slope + curvature * ((fit + shift)[problem.node] - around)
        return GeneralSolution(trend, jumps, dual, gap + problem.loss_gap(fit, dual), 1, season)

    def _weighted_fit(self, targets: Floats, weights: Floats, beta: float) -> WeightedFit:
        problem = self._problem
        if not problem.limits:
            return self._squares.solve(targets, weights, beta, self._max_iter)
        known = np.flatnonzero(weights)
        squares = replace(
            problem, data=targets[known], weights=weights[known], node=known, loss=SQUARED
        )
        found = barrier(squares, beta, None, None).row(0)
        shift = np.zeros(len(weights))
        shift[known] = found.dual / squares.weights + squares.data - found.fit[known]
        return WeightedFit(found.values, found.jumps, found.gap, shift, found.season)

    def _descend(
        self, fit: GeneralSolution, reached: float, objective: float, beta: float
    ) -> tuple[float, bool]:
        """Move towards ``fit``; return the objective there, and whether the step was whole."""
        values, jumps = fit.fit, fit.jumps
        for halvings in range(_HALVINGS):
            if reached <= objective * (1 + 1e-13) and reached < math.inf:
                self._values, self._jumps = values, jumps
                return reached, halvings == 0
            values, jumps = (values + self._values) / 2, (jumps + self._jumps) / 2
            reached = self._problem.objective(values, jumps, beta)
        return objective, False
