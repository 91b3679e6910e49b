"""The choice of a method for a block of signals, and the way back to the data's units."""

import math
import sys
from functools import partial

import numpy as np

from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.seasons.waves import Waves
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats, Indices, Mask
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
    """Solve rows with the same gaps for one beta after another. Values are on the loss's link.

    A season, and the searches for a beta, take a block of one row.
    """

    def __init__(
        self,
        signal: SignalProblem,
        samples: Samples,
        loss: Loss,
        limits: Limits,
        settings: Settings,
        waves: Waves | None = None,
    ) -> None:
        self._constant: Floats | float = 0.0  # What the scaled problem leaves out of the objective.
        if not loss.is_lipschitz:  # Such a loss sees only the mean of tied samples.
            samples = samples.merged()
            least = loss.least(samples.data, samples.weights).sum(axis=1)
            self._constant = signal.scatter / 2 if loss.is_quadratic else least
        self._samples, self._loss, self._settings = samples, loss, settings
        self._choose_units = partial(choose_units, signal, samples, loss, limits, waves)
        self._draw_in = np.full(len(samples.data), loss.is_lipschitz)
        self._units = self._choose_units(draw_in=self._draw_in)
        self._newtons: dict[int, ProximalNewton] = {}

    def solve(self, beta: float) -> SignalSolution:
        """Minimise the objective of each row."""
        found = self._run(beta)
        units, (data, weights, node) = self._units, self._samples
        value_unit = np.ldexp(1.0, units.value_power)[:, None]
        values = found.values * value_unit + units.offset
        season = None if found.season is None else (found.season * value_unit)[0]
        objective = units.problem.objective(found.fit, found.jumps, units.betas(beta))
        gap = np.clip(found.gap, 0, objective) + _ROUNDING * objective
        default = REFERENCE_TOL if self._settings.solver == "cvxpy" else DEFAULT_TOL
        # Zero counts can leave an objective that tends to 0, so it counts as one count at least.
        size = np.maximum(objective, units.problem.one_count) if self._loss.has_link else objective
        proved = gap <= (self._settings.tol or default) * size + units.problem.invisible_gap
        converged = proved & ~(units.hidden & (found.n_iter > 0))
        with np.errstate(over="ignore"):
            objective, gap = np.ldexp([objective, gap], units.objective_power)
            objective += self._constant
            if units.beyond.any():
                fit = values if season is None else values + season
                slopes = self._loss.derivative(data, fit[:, node], weights)
                objective -= (slopes * units.beyond).sum(axis=1)
        gap += _ROUNDING * abs(objective)
        is_knot = self._knots(found, beta)
        return SignalSolution(values, is_knot, objective, gap, found.n_iter, converged, season)

    def _knots(self, found: GeneralSolution, beta: float) -> Mask:
        problem = self._units.problem
        if self._settings.solver == "cvxpy":
            sizes = np.abs(divided_differences(found.values, problem.nodes, problem.order))
            return np.asarray(sizes > 1e-9 + 1e-6 * sizes.max(axis=1, initial=0, keepdims=True))
        if beta or problem.limits.level == problem.order:
            return np.asarray(found.jumps != 0)
        return np.abs(divided_differences(found.values, problem.nodes, problem.order)) > 1e-12

    def _run(self, beta: float) -> GeneralSolution:
        """Solve the scaled problem, and again if a solution came near a sample drawn in."""
        problem = self._units.problem
        betas = self._units.betas(beta)
        found, is_open = self._closed_form(beta)
        rows = np.flatnonzero(is_open)
        if is_open.all():
            found = self._iterate(rows, betas)
        elif len(rows):
            iterated = self._iterate(rows, betas)
            for field, part in zip(found[:-1], iterated[:-1], strict=True):  # All but the season.
                field[rows] = part  # type: ignore[index]
        far_rows, far = self._units.beyond.nonzero()
        is_near = found.fit[far_rows, problem.node[far]] / problem.data[far_rows, far] > 0.5
        if is_near.any():
            self._draw_in[far_rows[is_near]] = False
            self._units = self._choose_units(draw_in=self._draw_in)
            self._newtons.clear()
            return self._run(beta)
        return found

    def _closed_form(self, beta: float) -> tuple[GeneralSolution, Mask]:
        """Solve the rows that have no choice, or whose samples are on their own; mark the rest."""
        problem, loss = self._units.problem, self._loss
        n, limits, data = len(problem.nodes), problem.limits, problem.data
        coupled = (
            (beta > 0 and n > problem.order) or limits.level or problem.edge_weights is not None
        )
        if not coupled and np.array_equal(problem.node, np.arange(n)):
            values = data
            is_open = np.zeros(len(data), bool)
        else:
            values = data[:, :1]
            is_open = ((data != values) & (limits.low != limits.high)).any(axis=1)
        if loss.has_link:
            values = np.clip(loss.link(values), -_EDGE_OF_LINK, _EDGE_OF_LINK)
        n_rows = len(data)
        found = GeneralSolution(
            values=np.full((n_rows, n), np.clip(values, limits.low, limits.high)),
            jumps=np.zeros((n_rows, max(n - problem.order, 0))),
            dual=np.zeros(data.shape),
            gap=np.zeros(n_rows),
            n_iter=np.zeros(n_rows, np.intp),
        )
        return found, is_open

    def _iterate(self, rows: Indices, betas: Floats) -> GeneralSolution:
        """Solve some of the rows, given the betas of all."""
        units, (solver, tol, max_iter) = self._units, self._settings
        problem = units.problem
        if solver == "cvxpy":
            singles = ((units.problem_of(row), float(betas[row])) for row in rows.tolist())
            return GeneralSolution.stack(
                [general_reference(*each, tol, max_iter) for each in singles]
            )
        only_penalised = betas.any() and len(problem.nodes) > problem.order and not problem.limits
        # On a short signal, Huber's fits cost more in Python than the interior-point method does.
        is_long = len(problem.nodes) > _SHORT or problem.waves is not None
        if problem.loss.has_link or (problem.loss.is_smooth and only_penalised and is_long):
            fits = [self._newton(row).solve(float(betas[row])) for row in rows.tolist()]
            return GeneralSolution.stack(fits)
        block = problem if len(rows) == len(betas) else units.problem_of(rows)
        return barrier(block, betas[rows], tol, max_iter)

    def _newton(self, row: int) -> ProximalNewton:
        """Return the method of one row, which remembers its last solution."""
        if row not in self._newtons:
            self._newtons[row] = ProximalNewton(self._units.problem_of(row), self._settings)
        return self._newtons[row]

    def polynomial_dual(self) -> float:
        """Return the largest |V| of the best polynomial: a running sum of the loss's slopes."""
        slopes = self._run(math.inf).dual[0]
        problem = self._units.problem
        dual = integrate_dual(problem.at_nodes(slopes), problem.nodes, problem.order)
        return float(np.ldexp(np.abs(dual).max(initial=0), self._units.beta_power[0]))

    def least_beta_without_knots(self, guess: float) -> float:
        """Search for it, where limits or a quantile's corners leave V undetermined."""

        def bends(beta: float) -> bool:
            return bool(self.solve(beta).is_knot.any())

        guess = guess or math.ldexp(1.0, int(self._units.beta_power[0]))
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
