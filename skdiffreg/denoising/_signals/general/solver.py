"""The choice of a method for one signal, and the way back to the data's units."""

import math
import sys
from functools import partial

import numpy as np

from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.seasons.waves import Waves
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Mask
from skdiffreg.denoising._signals.general.barrier import barrier
from skdiffreg.denoising._signals.general.limits import Limits
from skdiffreg.denoising._signals.general.newton import ProximalNewton
from skdiffreg.denoising._signals.general.problem import GeneralSolution
from skdiffreg.denoising._signals.general.reference import general_reference
from skdiffreg.denoising._signals.general.units import Samples, choose_units
from skdiffreg.denoising._signals.large_numbers import divided_differences
from skdiffreg.denoising._signals.problem import SignalProblem, SignalSolution
from skdiffreg.denoising._signals.scaling import DEFAULT_TOL
from skdiffreg.denoising._signals.solvers.reference import REFERENCE_TOL
from skdiffreg.operators._differences import integrate_dual

_EDGE_OF_LINK = 1500.0  # A fit this large has a mean at the edge of the support, in any units.
_ROUNDING = 16 * sys.float_info.epsilon
_SHORT = 1000
_PRECISION = 1e-6  # Of a beta_max that has to be searched for.


class GeneralSolver:
    """Solve one signal for one beta after another. Its values are on the loss's link."""

    def __init__(
        self,
        signal: SignalProblem,
        samples: Samples,
        loss: Loss,
        limits: Limits,
        settings: Settings,
        waves: Waves | None = None,
    ) -> None:
        self._constant = 0.0  # What the scaled problem leaves out of the objective.
        if not loss.is_lipschitz:  # Such a loss sees only the mean of tied samples.
            samples, scatter = samples.merged(), float(signal.scatter[0]) / 2
            least = float(loss.least(samples.data, samples.weights).sum())
            self._constant = scatter if loss.is_quadratic else least
        self._samples, self._loss, self._settings = samples, loss, settings
        self._choose_units = partial(choose_units, signal, samples, loss, limits, waves)
        self._units = self._choose_units(draw_in=loss.is_lipschitz)
        self._newton: ProximalNewton | None = None

    def solve(self, beta: float) -> SignalSolution:
        """Minimise the objective."""
        found = self._run(beta)
        units, (data, weights, node) = self._units, self._samples
        values = np.ldexp(found.values, units.value_power) + units.offset
        season = None if found.season is None else np.ldexp(found.season, units.value_power)
        objective = units.problem.objective(found.fit, found.jumps, units.beta(beta))
        gap = min(max(found.gap, 0), objective) + _ROUNDING * objective
        default = REFERENCE_TOL if self._settings.solver == "cvxpy" else DEFAULT_TOL
        # Zero counts can leave an objective that tends to 0, so it counts as one count at least.
        size = max(objective, units.problem.one_count) if self._loss.has_link else objective
        proved = gap <= (self._settings.tol or default) * size + units.problem.invisible_gap
        converged = proved and not (units.hidden and found.n_iter)
        with np.errstate(over="ignore"):
            objective, gap = np.ldexp([objective, gap], units.objective_power)
            objective += self._constant
            if units.beyond.any():
                objective -= (
                    self._loss.derivative(
                        data, (values + (0 if season is None else season))[node], weights
                    )
                    @ units.beyond
                )
        gap += _ROUNDING * abs(objective)
        row = values, self._knots(found, beta), objective, gap, found.n_iter, converged
        return SignalSolution._make([*(np.array([entry]) for entry in row), season])

    def _knots(self, found: GeneralSolution, beta: float) -> Mask:
        problem = self._units.problem
        if self._settings.solver == "cvxpy":
            sizes = np.abs(divided_differences(found.values, problem.nodes, problem.order))
            return np.asarray(sizes > 1e-9 + 1e-6 * sizes.max(initial=0))
        if beta or problem.limits.level == problem.order:
            return np.asarray(found.jumps != 0)
        return np.abs(divided_differences(found.values, problem.nodes, problem.order)) > 1e-12

    def _run(self, beta: float) -> GeneralSolution:
        """Solve the scaled problem, and again if the solution came near a sample drawn in."""
        problem, scaled, far = self._units.problem, self._units.beta(beta), self._units.beyond != 0
        found = self._closed_form(scaled) or self._iterate(scaled)
        if (found.fit[problem.node[far]] / problem.data[far] > 0.5).any():
            self._units, self._newton = self._choose_units(draw_in=False), None
            return self._run(beta)
        return found

    def _closed_form(self, beta: float) -> GeneralSolution | None:
        """Return the solution if there is no choice, or if each sample is on its own."""
        problem, loss = self._units.problem, self._loss
        n, limits, data = len(problem.nodes), problem.limits, problem.data
        coupled = (
            (beta > 0 and n > problem.order) or limits.level or problem.edge_weights is not None
        )
        if limits.low == limits.high or np.ptp(data) == 0:
            values = np.full(n, data[0])
        elif not coupled and np.array_equal(problem.node, np.arange(n)):
            values = data
        else:
            return None
        values = (
            np.clip(loss.link(values), -_EDGE_OF_LINK, _EDGE_OF_LINK) if loss.has_link else values
        )
        values = np.clip(values, limits.low, limits.high)
        return GeneralSolution(values, np.zeros(max(n - problem.order, 0)), 0 * data, 0.0, 0)

    def _iterate(self, beta: float) -> GeneralSolution:
        problem, (solver, tol, max_iter) = self._units.problem, self._settings
        if solver == "cvxpy":
            return general_reference(problem, beta, tol, max_iter)
        only_penalised = beta > 0 and len(problem.nodes) > problem.order and not problem.limits
        # On a short signal, Huber's fits cost more in Python than the interior-point method does.
        is_long = len(problem.nodes) > _SHORT or problem.waves is not None
        if problem.loss.has_link or (problem.loss.is_smooth and only_penalised and is_long):
            self._newton = self._newton or ProximalNewton(problem, self._settings)
            return self._newton.solve(beta)
        return barrier(problem, beta, tol, max_iter)

    def polynomial_dual(self) -> float:
        """Return the largest |V| of the best polynomial: a running sum of the loss's slopes."""
        slopes, problem = self._run(math.inf).dual, self._units.problem
        dual = integrate_dual(problem.at_nodes(slopes), problem.nodes, problem.order)
        return float(np.ldexp(np.abs(dual).max(initial=0), self._units.beta_power))

    def least_beta_without_knots(self, guess: float) -> float:
        """Search for it, where limits or a quantile's corners leave V undetermined."""

        def bends(beta: float) -> bool:
            return bool(self.solve(beta).is_knot.any())

        guess = guess or math.ldexp(1.0, self._units.beta_power)
        low, high, factor = guess / (1 + _PRECISION), guess * (1 + _PRECISION), 2.0
        while high < guess * 1e12 and bends(high):
            low, high, factor = high, high * factor, 2 * factor
        while low < guess and not bends(low):
            if low < guess * 1e-9:
                return 0.0
            low, high, factor = low / factor, low, 2 * factor
        while high > low * (1 + 3 * _PRECISION):
            middle = low * math.sqrt(high / low)
            low, high = (middle, high) if bends(middle) else (low, middle)
        return high
