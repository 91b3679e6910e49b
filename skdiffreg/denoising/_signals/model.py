"""Eq. (4) for signals: its checked settings, and the choice of a solver."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skdiffreg._core.input.arrays import check_weights
from skdiffreg._core.input.parameters import (
    check_choice,
    check_integer,
    check_number,
    check_stopping,
)
from skdiffreg._core.input.positions import Grid, make_grid
from skdiffreg._core.interface.results import Batch
from skdiffreg._core.losses import SQUARED, Bounds, Loss
from skdiffreg._core.noise.signals import signal_noise
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.running.reference import check_reference_size
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._results import N_DEFAULT_BETAS, DenoiseResult
from skdiffreg.denoising._signals.problem import SignalProblem, SignalSolution, make_problem
from skdiffreg.denoising._signals.scaling import DEFAULT_TOL, scale_problem
from skdiffreg.denoising._signals.selection import noise_beta, search_beta, stein_risk
from skdiffreg.denoising._signals.solvers.active_set import ActiveSet
from skdiffreg.denoising._signals.solvers.reference import REFERENCE_TOL, reference
from skdiffreg.denoising._signals.solvers.sparse_form import trend_form
from skdiffreg.denoising._signals.solvers.taut_string import straight_string_radius, taut_string

MAX_ORDER = 8


@dataclass(frozen=True)
class SignalModel:
    """Everything about eq. (4) but the data and beta."""

    alpha: float
    order: int
    weights: Floats | None
    grid: Grid | None
    solver: str
    tol: float | None
    max_iter: int | None
    loss: Loss = SQUARED

    @property
    def advice(self) -> str:
        """What to change when the solver stops short."""
        if self.solver == "cvxpy":
            return "The cvxpy reference ended inaccurate: use solver='fast', or raise tol."
        if self.max_iter is not None:
            return "Raise max_iter or tol."
        return "Rounding prevents a proof to this accuracy: raise tol, or lower the order."

    @property
    def _is_direct(self) -> bool:
        return self.order == 1 and self.alpha == 0

    def problem(self, rows: Floats, *, solve_gaps: bool = True) -> SignalProblem:
        """Prepare rows that have the same gaps."""
        weights = check_weights(self.weights, rows[0])
        solve_gaps &= self.order > 2
        return make_problem(rows, weights, self.grid, self.order, self.alpha, solve_gaps=solve_gaps)

    def solve(self, signal: Floats, beta: float, run: Run) -> DenoiseResult:
        """Denoise one signal."""
        problem = self.problem(signal[None], solve_gaps=beta > 0)
        return _result(problem, self._solver(problem)(beta), beta, signal.dtype)

    def solve_rows(self, rows: Floats, run: Run, *, beta: float) -> Batch:
        """Denoise a block of signals, in one compiled call if none has a gap."""
        if len(rows) > 1 and np.isnan(rows).any():
            return Batch.join([self.solve_rows(row[None], run, beta=beta) for row in rows])
        problem = self.problem(rows, solve_gaps=beta > 0)
        solution = self._solver(problem, diagnostics=run.diagnostics)(beta)
        values = problem.restore(solution.values, solution.is_knot if beta else None)
        diagnostics: dict[str, Any] = {}
        if run.diagnostics:
            diagnostics = {
                "objective": solution.objective + problem.scatter / 2,
                "dual_gap": solution.dual_gap,
                "knots": [problem.knots(row) for row in solution.is_knot],
            }
        return Batch(
            values=values.astype(rows.dtype, copy=False),
            n_iter=solution.n_iter,
            converged=solution.converged,
            diagnostics=diagnostics,
        )

    def noise(self, signals: Sequence[Floats]) -> float:
        """Estimate the noise that the signals share."""
        return signal_noise(signals, self.weights, self.grid)

    def path(
        self, signal: Floats, betas: Sequence[float], noise_std: float, run: Run
    ) -> Iterator[tuple[DenoiseResult, float]]:
        """Solve for each beta from the last solution, and estimate each one's error."""
        problem = self.problem(signal[None])
        solve = self._solver(problem)
        for beta in betas:
            here = problem if beta else self.problem(signal[None], solve_gaps=False)
            solution = solve(beta) if beta else _unchanged(here)
            risk = _risk(here, solution, noise_std, 1.0)
            yield _result(here, solution, beta, signal.dtype), risk / here.n_known

    def beta_max(self, signal: Floats) -> float:
        """Return the smallest beta that leaves no knot: the largest |V| of the polynomial fit."""
        problem = self.problem(signal[None])
        if problem.data.shape[1] <= self.order:
            return 0.0
        if self._is_direct:
            return straight_string_radius(problem)
        solver = ActiveSet(problem)
        solver.solve(math.inf)
        return float(np.abs(solver.dual()).max())

    def default_betas(self, signal: Floats, noise_std: float) -> Floats:
        """Return values from `beta_max` down to where most samples are knots."""
        top = self.beta_max(signal)
        problem = self.problem(signal[None])
        if top == 0 or not problem.bends(self.order).any():
            return np.zeros(1)
        bottom = noise_beta(problem, noise_std, self.order) / 10
        return np.geomspace(top, min(bottom or top * 1e-6, top / 100), N_DEFAULT_BETAS)

    def choose_beta(
        self, signals: Sequence[Floats], noise_std: float, run: Run
    ) -> tuple[float, bool]:
        """Return the beta of least estimated error, and whether the search's range limited it."""
        if noise_std == 0 or (top := max(map(self.beta_max, signals))) == 0:
            return 0.0, False
        fast = replace(self, solver="fast", tol=None, max_iter=None)
        problems = [self.problem(signal[None]) for signal in signals]
        solvers = [fast._solver(problem, diagnostics=False) for problem in problems]

        def risk(beta: float) -> float:
            total = 0.0
            for problem, solve in zip(problems, solvers, strict=True):
                total += _risk(problem, solve(beta), noise_std, noise_std)
            return total

        return search_beta(risk, problems, top, noise_std)

    def _solver(
        self, problem: SignalProblem, *, diagnostics: bool = True
    ) -> Callable[[float], SignalSolution]:
        """Return the solution as a function of beta."""
        solve: Callable[[float], SignalSolution]
        if problem.data.shape[1] <= self.order:
            return lambda beta: _unchanged(problem)
        if self.solver == "cvxpy":
            solve = partial(self._solve_reference, problem)
        elif self._is_direct:
            proved = diagnostics or self.tol is not None
            solve = partial(taut_string, problem, tol=self.tol or DEFAULT_TOL, diagnostics=proved)
        else:
            solve = ActiveSet(problem, self.tol, self.max_iter).solve
        return lambda beta: solve(beta) if beta else _unchanged(problem)

    def _solve_reference(self, problem: SignalProblem, beta: float) -> SignalSolution:
        scaled = scale_problem(problem)
        points = [
            reference(trend_form(scaled, row, row_beta), self.tol, self.max_iter)
            for row, row_beta in enumerate(scaled.betas(beta, self.order))
        ]
        values, _, jumps, objective, gap, n_iter = map(np.array, zip(*points, strict=True))
        tol = self.tol or REFERENCE_TOL
        return scaled.solution(values, jumps != 0, objective, gap, n_iter, tol)


def make_signal_model(
    signal: Floats,
    *,
    alpha: Any,
    order: Any,
    loss: Loss = SQUARED,
    constraint: Any = None,
    bounds: Bounds | None = None,
    noise: str = "white",
    weights: Any = None,
    positions: Any = None,
    solver: Any = "fast",
    tol: Any = None,
    max_iter: Any = None,
) -> SignalModel:
    """Check the settings for signals as long as ``signal``, to which ``weights`` belongs."""
    if loss != SQUARED or constraint is not None or bounds or noise != "white":
        raise NotImplementedError("Signals take only the squared loss and white noise.")
    if isinstance(solver, str) and solver == "chambolle":
        raise ValueError("solver='chambolle' is for images. For signals use 'fast' or 'cvxpy'.")
    if check_choice(solver, "solver", ("fast", "cvxpy")) == "cvxpy":
        check_reference_size(len(signal))
    return SignalModel(
        check_number(alpha, "alpha"),
        check_integer(order, "order", 1, MAX_ORDER),
        None if weights is None else check_weights(weights, signal),
        make_grid(positions, len(signal)),
        solver,
        *check_stopping(tol, max_iter),
    )


def _unchanged(problem: SignalProblem) -> SignalSolution:
    """Return the data, which is the solution when nothing is penalised."""
    data, n_rows = problem.data, len(problem.data)
    is_knot = problem.bends(problem.order)
    objective, gap = np.zeros(n_rows), np.zeros(n_rows)
    n_iter, converged = np.zeros(n_rows, np.intp), np.ones(n_rows, bool)
    return SignalSolution(data.copy(), is_knot, objective, gap, n_iter, converged)


def _risk(problem: SignalProblem, solution: SignalSolution, noise_std: float, unit: float) -> float:
    """Return SURE. The solution projects on a spline space, whose dimension is its freedom."""
    freedom = int(np.count_nonzero(solution.is_knot)) + problem.order
    return stein_risk(problem, solution.values, freedom, noise_std, unit)


def _result(
    problem: SignalProblem, solution: SignalSolution, beta: float, dtype: np.dtype
) -> DenoiseResult:
    values = problem.restore(solution.values, solution.is_knot if beta else None)
    return DenoiseResult(
        values=values[0].astype(dtype, copy=False),
        objective=float(solution.objective[0] + problem.scatter[0] / 2),
        dual_gap=float(solution.dual_gap[0]),
        n_iter=int(solution.n_iter[0]),
        converged=bool(solution.converged[0]),
        knots=problem.knots(solution.is_knot[0]),
        beta=beta,
    )
