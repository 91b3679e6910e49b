"""Eq. (4) for signals at a given beta: the choice of a solver, and the way back to the caller."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from skdiffreg._core.input.arrays import check_weight_ratio, check_weights
from skdiffreg._core.input.clock import Clock, make_clock
from skdiffreg._core.input.parameters import check_integer, check_number
from skdiffreg._core.input.positions import Grid, make_grid
from skdiffreg._core.interface.results import Batch
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.objective.bounds import Bounds
from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.objective.losses import SQUARED
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.seasons.periods import report_periods
from skdiffreg._core.seasons.waves import Season, Waves
from skdiffreg._core.solving.blocks import rows_in_block, solve_by_gaps
from skdiffreg._core.solving.reference import check_reference_size
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.denoising._results import DenoiseResult
from skdiffreg.denoising._signals.general.limits import Limits, make_limits
from skdiffreg.denoising._signals.general.solver import GeneralSolver
from skdiffreg.denoising._signals.general.units import Samples, list_samples
from skdiffreg.denoising._signals.large_numbers import describe_far_sample
from skdiffreg.denoising._signals.problem import (
    SignalProblem,
    SignalSolution,
    make_problem,
    unchanged,
)
from skdiffreg.denoising._signals.scaling import DEFAULT_TOL, scale_problem
from skdiffreg.denoising._signals.solvers.active_set import ActiveSet
from skdiffreg.denoising._signals.solvers.reference import REFERENCE_TOL, reference
from skdiffreg.denoising._signals.solvers.sparse_form import trend_form
from skdiffreg.denoising._signals.solvers.taut_string import straight_string_radius, taut_string

MAX_ORDER = 8

Solve = Callable[[float], SignalSolution]


class SplineFit(NamedTuple):
    """A fit at a problem's nodes, its free parameters, and the nodes at which its pieces meet."""

    values: Floats
    n_parameters: float
    knots: Indices
    heights: Callable[[], Floats]  # It gives the fit at every sample, held out or not.


@dataclass(frozen=True)
class SignalModel:
    """Everything about eq. (4) but the data and beta."""

    alpha: float
    order: int
    weights: Floats | None
    grid: Grid | None
    settings: Settings
    loss: Loss = SQUARED
    limits: Limits = Limits()  # noqa: RUF009 (it is frozen)
    season: Season = Season()  # noqa: RUF009
    clock: Clock | None = None

    @property
    def advice(self) -> str:
        """What to change when the solver stops short."""
        if self.settings.solver == "cvxpy":
            return "The cvxpy reference ended inaccurate: use solver='fast', or raise tol."
        if self.settings.max_iter is not None:
            return "Raise max_iter or tol."
        if advice := describe_far_sample(None, self.weights):
            return advice
        return "Rounding prevents a proof to this accuracy: raise tol, or lower the order."

    @property
    def is_general(self) -> bool:
        """Whether there is more to the problem than squares and the penalty."""
        return not self.loss.is_quadratic or bool(self.limits or self.season)

    @property
    def _is_direct(self) -> bool:
        return self.order == 1 and self.alpha == 0

    def fast(self) -> Self:
        """Return the model for the trials of a search."""
        return replace(self, settings=Settings())

    def positions(self, n_samples: int) -> Floats:
        """Return each sample's position, as a number."""
        return (
            np.arange(float(n_samples)) if self.grid is None else self.grid.spread(self.grid.nodes)
        )

    def readings(self, signal: Floats) -> Readings:
        """Arrange a signal for the estimates of its noise."""
        return Readings.of(signal, self.weights, self.grid)

    def problem(self, rows: Floats, *, solve_gaps: bool = True) -> SignalProblem:
        """Prepare rows that have the same gaps. Without a penalty, ``solve_gaps`` is False."""
        weights, limits = check_weights(self.weights, rows[0]), self.limits
        # Below order 3, a gap filled by the pieces beside it keeps the limits, with two exceptions.
        convex_steps = self.order == 1 and limits.level == 2
        inner = solve_gaps and (self.order > 2 or convex_steps)
        problem = make_problem(rows, weights, self.grid, self.order, self.alpha, solve_gaps=inner)
        if limits and inner:
            return _keep_nodes(problem, np.arange(problem.n_nodes))
        if limits.is_bounded and (limits.level == 2 or (solve_gaps and self.order == 2)):
            return _keep_nodes(problem, np.array([0, problem.n_nodes - 1]))
        return problem

    def solve(self, signal: Floats, beta: float, *, run: Run) -> DenoiseResult:
        """Denoise one signal."""
        problem = self.problem(signal[None], solve_gaps=beta > 0)
        return self.result(problem, self.solver(problem, signal)(beta), beta, signal.dtype)

    def solve_rows(self, rows: Floats, run: Run, *, beta: float) -> Batch:
        """Denoise signals. Those with the same gaps share the calls of their solver."""
        if self.season:
            return Batch.of([self.solve(row, beta, run=run) for row in rows])
        size = rows_in_block(rows.shape[1]) if self.is_general else len(rows)
        return solve_by_gaps(partial(self._solve_block, run=run, beta=beta), rows, size)

    def _solve_block(self, rows: Floats, run: Run, beta: float) -> Batch:
        problem = self.problem(rows, solve_gaps=beta > 0)
        solution = self.solver(problem, rows, diagnostics=run.diagnostics)(beta)
        heights = self._row_heights(problem, solution, beta)
        values = self._values(heights, rows.dtype)
        diagnostics: dict[str, Any] = {}
        if run.diagnostics:
            diagnostics = {
                "objective": self._objectives(problem, solution),
                "dual_gap": solution.dual_gap,
                "knots": self._knots(problem, solution, beta, heights, values),
            }
        return Batch(
            values=values,
            n_iter=solution.n_iter,
            converged=solution.converged,
            diagnostics=diagnostics,
        )

    def noise_beta(self, problem: SignalProblem, slope: float, order: int) -> float:
        """Return the weight of ``D_order`` that is about as strong as one sample's ``slope``."""
        uneven = problem.grid is not None and problem.data.shape[1] > 1
        step = np.median(np.diff(problem.nodes)) if uneven else 1.0
        weight = 1.0 if problem.weights is None else problem.weights.mean()
        return float(slope * math.sqrt(weight) * (step / 2) ** (order - 1))

    def beta_max(self, signal: Floats) -> float:
        """Return the smallest beta that leaves no knot."""
        guess = self.free_beta_max(signal)
        if not self.limits and self.loss.is_smooth:
            return guess
        problem = self.problem(signal[None])
        if problem.data.shape[1] <= self.order or (guess == 0 and not self.limits):
            return 0.0
        return self._general_solver(problem, signal).least_beta_without_knots(guess)

    def free_beta_max(self, signal: Floats) -> float:
        """Return the largest |V| of the best polynomial, whatever the limits."""
        free = replace(self, limits=Limits()) if self.limits else self
        problem = free.problem(signal[None])
        if problem.data.shape[1] <= self.order:
            return 0.0
        if self.is_general:
            return free._general_solver(problem, signal).polynomial_dual()
        if self._is_direct:
            return straight_string_radius(problem)
        solver = ActiveSet(problem)
        solver.solve(math.inf)
        return float(np.abs(solver.dual()).max())

    def samples(self, problem: SignalProblem, signal: Floats) -> Samples:
        """List the known samples of a signal, with their nodes in its problem."""
        return list_samples(problem, signal, check_weights(self.weights, signal))

    def solver(self, problem: SignalProblem, signal: Floats, *, diagnostics: bool = True) -> Solve:
        """Return the solution of a signal, or of the problem's rows, as a function of beta."""
        if self.is_general:
            return self._general_solver(problem, signal).solve
        return self._square_solver(problem, diagnostics=diagnostics)

    def _general_solver(self, problem: SignalProblem, signal: Floats) -> GeneralSolver:
        rows = np.atleast_2d(signal)
        samples = list_samples(problem, rows, check_weights(self.weights, rows[0]))
        waves = self._waves(problem) if self.season else None
        return GeneralSolver(problem, samples, self.loss, self.limits, self.settings, waves)

    def _waves(self, problem: SignalProblem) -> Waves:
        """Return a basis of the season at a problem's nodes."""
        weights = np.ones(len(problem.nodes)) if problem.weights is None else problem.weights
        return self.season.waves(problem.nodes, self.clock).identifiable(weights > 0)

    def _square_solver(self, problem: SignalProblem, *, diagnostics: bool) -> Solve:
        solve: Solve
        if problem.data.shape[1] <= self.order:
            return lambda beta: unchanged(problem)
        if self.settings.solver == "cvxpy":
            solve = partial(self._solve_reference, problem)
        elif self._is_direct:
            proved = diagnostics or self.settings.tol is not None
            solve = partial(
                taut_string, problem, tol=self.settings.tol or DEFAULT_TOL, diagnostics=proved
            )
        else:
            solve = ActiveSet(problem, self.settings.tol, self.settings.max_iter).solve
        return lambda beta: solve(beta) if beta else unchanged(problem)

    def _solve_reference(self, problem: SignalProblem, beta: float) -> SignalSolution:
        scaled = scale_problem(problem)
        points = [
            reference(trend_form(scaled, row, row_beta), self.settings.tol, self.settings.max_iter)
            for row, row_beta in enumerate(scaled.betas(beta, self.order))
        ]
        values, _, jumps, objective, gap, n_iter = map(np.array, zip(*points, strict=True))
        tol = self.settings.tol or REFERENCE_TOL
        return scaled.solution(values, jumps != 0, objective, gap, n_iter, tol)

    def heights(self, problem: SignalProblem, solution: SignalSolution, beta: float) -> Floats:
        """Return the spline at each sample; on the scale of the loss's link."""
        return self._row_heights(problem, solution, beta)[0]

    def _row_heights(self, problem: SignalProblem, solution: SignalSolution, beta: float) -> Floats:
        if beta:
            return problem.restore(solution.values, solution.is_knot)
        # With no penalty any filling of the gaps is optimal, but only a plain one keeps the limits.
        order = 2 if self.limits.level == 2 else self.order
        if self.loss.has_link or self.limits.level == 1:
            order = 1 if self.loss.has_link else min(order, 2)
        return replace(problem, order=order).restore(solution.values)

    def spline_fit(
        self, problem: SignalProblem, solution: SignalSolution, beta: float
    ) -> SplineFit:
        """Return the solution of one signal with its degrees of freedom."""
        values, is_knot = solution.values[0], solution.is_knot[0]
        count = self.limits.dof(values, problem, is_knot)
        knots = np.flatnonzero(is_knot) + (self.order + 1) // 2
        if solution.season is None:
            return SplineFit(values, count, knots, partial(self.heights, problem, solution, beta))

        def heights() -> Floats:
            return self.loss.link(self.result(problem, solution, beta, np.dtype(float)).values)

        n_waves = 2 * sum(self.season.harmonics)
        return SplineFit(values + solution.season, count + n_waves, knots, heights)

    def result(
        self, problem: SignalProblem, solution: SignalSolution, beta: float, dtype: np.dtype
    ) -> DenoiseResult:
        """Return the solution of one signal as the caller gets it."""
        heights = self._row_heights(problem, solution, beta)
        values = self._values(heights, dtype)
        fields: dict[str, Any] = {"values": values[0]}
        if self.season:
            fields = self._seasonal_fields(problem, solution, heights[0], dtype)
            fields["_trend"] = values[0]
        grid = self.grid
        return DenoiseResult(
            **fields,
            objective=float(self._objectives(problem, solution)[0]),
            dual_gap=float(solution.dual_gap[0]),
            n_iter=int(solution.n_iter[0]),
            converged=bool(solution.converged[0]),
            knots=self._knots(problem, solution, beta, heights, values)[0],
            beta=beta,
            order=self.order,
            _exponents=heights[0] if self.loss.has_link else None,
            _loss=self.loss.name,
            _clock=self.clock,
            _sampling={
                "order": self.order,
                "nodes": grid and grid.nodes,
                "samples": grid and grid.sample_of_node,
            },
        )

    def _seasonal_fields(
        self, problem: SignalProblem, solution: SignalSolution, trend: Floats, dtype: np.dtype
    ) -> dict[str, Any]:
        """Return a result's values and its season, which goes on in the gaps."""
        waves = self._waves(problem)
        at_nodes = np.zeros(len(problem.nodes)) if solution.season is None else solution.season
        coefficients = waves.harmonic_coefficients(waves.fit(at_nodes, np.ones(len(at_nodes))))
        season = self.season.evaluate(coefficients, self.positions(len(trend)), self.clock)
        return {
            "values": self.loss.mean(trend + season).astype(dtype, copy=False),
            "period": report_periods(self.season, self.clock),
            "_factors": np.exp(season).astype(dtype) if self.loss.has_link else None,
            "_season": (*self.season, coefficients),
        }

    def _values(self, heights: Floats, dtype: np.dtype) -> Floats:
        """Return the means of rows, rounded to ``dtype`` within the limits."""
        values = self.loss.mean(heights)
        if not self.limits:
            return values.astype(dtype, copy=False)
        if self.grid is None:
            return self.limits.enforce(values, dtype, even=True)
        even = len(np.unique(np.diff(self.grid.nodes))) == 1
        ordered = values[:, self.grid.sample_of_node]
        return self.grid.spread(self.limits.enforce(ordered, dtype, even=even))

    def _objectives(self, problem: SignalProblem, solution: SignalSolution) -> Floats:
        """Add the misfit among tied samples, which only the general solver counts itself."""
        return solution.objective if self.is_general else solution.objective + problem.scatter / 2

    def _knots(
        self,
        problem: SignalProblem,
        solution: SignalSolution,
        beta: float,
        heights: Floats,
        values: Floats,
    ) -> list[Indices]:
        """Return each row's knots. Without a penalty, the filling of the gaps may add some."""
        is_knot = solution.is_knot
        if self.is_general and not beta and problem.kept is not None:
            filled = (
                values.astype(np.float64) if self.limits and not self.loss.has_link else heights
            )
            problem = make_problem(filled, None, self.grid, self.order, solve_gaps=False)
            is_knot = problem.bends(self.order)
        return [problem.knots(row) for row in is_knot]


def _keep_nodes(problem: SignalProblem, nodes: np.ndarray) -> SignalProblem:
    """Return the problem with these nodes among the kept ones, as gaps."""
    if problem.kept is None or problem.weights is None:
        return problem
    kept = np.union1d(problem.kept, nodes)
    before = np.searchsorted(problem.kept, kept).clip(max=len(problem.kept) - 1)
    weights = np.where(problem.kept[before] == kept, problem.weights[before], 0)
    return replace(problem, data=problem.data[:, before], weights=weights, kept=kept)


def make_signal_model(
    signal: Floats,
    settings: Settings,
    *,
    alpha: Any,
    order: Any,
    loss: Loss = SQUARED,
    constraint: Any = None,
    bounds: Bounds | None = None,
    weights: Any = None,
    positions: Any = None,
) -> SignalModel:
    """Check the settings for signals as long as ``signal``, to which ``weights`` belongs."""
    if settings.solver == "chambolle":
        raise ValueError("solver='chambolle' is for images. For signals use 'fast' or 'cvxpy'.")
    if settings.solver == "cvxpy":
        check_reference_size(len(signal))
    weights = None if weights is None else check_weights(weights, signal)
    check_weight_ratio(weights)
    return SignalModel(
        check_number(alpha, "alpha"),
        check_integer(order, "order", 1, MAX_ORDER),
        weights,
        make_grid(positions, len(signal)),
        settings,
        loss,
        make_limits(constraint, bounds, loss),
        clock=make_clock(positions),
    )
