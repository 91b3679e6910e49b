"""The inf-convolution (35) for signals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from skdiffreg._core.input.arrays import check_weights
from skdiffreg._core.interface.results import Batch
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.objective.losses import SQUARED
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.blocks import rows_in_block, solve_by_gaps
from skdiffreg._core.solving.reference import check_reference_size
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats, Mask
from skdiffreg.denoising._results import InfConvolutionResult
from skdiffreg.denoising._signals.inf_convolution.alternating import ALTERNATING_TOL, alternate
from skdiffreg.denoising._signals.inf_convolution.barrier import split_barrier
from skdiffreg.denoising._signals.model import SignalModel, SplineFit, make_signal_model
from skdiffreg.denoising._signals.problem import (
    SignalProblem,
    SignalSolution,
    make_problem,
    unchanged,
)
from skdiffreg.denoising._signals.scaling import DEFAULT_TOL, scale_problem
from skdiffreg.denoising._signals.solvers.reference import REFERENCE_TOL, reference
from skdiffreg.denoising._signals.solvers.sparse_form import (
    Candidate,
    SparseForm,
    inf_convolution_betas,
    inf_convolution_form,
    straight_lines,
)

_DEFAULT_TOLS = {"fast": DEFAULT_TOL, "alternating": ALTERNATING_TOL, "cvxpy": REFERENCE_TOL}


class Split(NamedTuple):
    """What was found for the rows of a problem, at its nodes."""

    solution: SignalSolution  # Of the sum of the parts. Its knots are the steps and the bends.
    levels: Floats  # The first part.
    steps: Mask
    bends: Mask


class _Splitter:
    """Solve the rows of one problem for any betas, sharing their matrices."""

    def __init__(self, problem: SignalProblem, settings: Settings) -> None:
        self.problem, self._settings = problem, settings
        if problem.data.shape[1] > 2:
            self._scaled = scale_problem(problem)
            self._form = inf_convolution_form(self._scaled)

    def _is_free(self, beta1: float, beta2: float) -> bool:
        """Tell whether one part can take all the data at no cost."""
        return self.problem.data.shape[1] <= 2 or beta1 == 0 or beta2 == 0

    def split(self, beta1: float, beta2: float) -> Split:
        """Minimise eq. (35) for each row."""
        if self._is_free(beta1, beta2):
            return self._unpenalised(beta1)
        scaled = self._scaled
        n = self.problem.data.shape[1]
        point = self._solve(replace(self._form, betas=inf_convolution_betas(scaled, beta1, beta2)))
        steps, bends = point.jumps[:, : n - 1] != 0, point.jumps[:, n - 1 :] != 0
        is_knot = steps.copy()
        is_knot[:, :-1] |= bends
        levels = np.zeros((len(steps), n))
        levels[:, 1:] = np.cumsum(point.jumps[:, : n - 1], axis=1)
        tol = self._settings.tol or _DEFAULT_TOLS[self._settings.solver]
        values = point.unknowns[:, :n].copy()
        solution = scaled.solution(values, is_knot, point.objective, point.gap, point.n_iter, tol)
        return Split(solution, np.ldexp(levels, scaled.data_powers[:, None]), steps, bends)

    def _solve(self, form: SparseForm) -> Candidate:
        scaled, (solver, tol, max_iter) = self._scaled, self._settings
        if solver != "fast":
            solve = partial(alternate, scaled) if solver == "alternating" else reference
            points = [solve(form.take(row), tol, max_iter) for row in range(len(form.f))]
            return Candidate._make(map(np.array, zip(*points, strict=True)))
        point, is_straight = straight_lines(scaled, form)
        if len(rows := np.flatnonzero(~is_straight)):
            iterated = split_barrier(scaled, form.take(rows), tol, max_iter)
            for field, part in zip(point, iterated, strict=True):
                field[rows] = part
        return point

    def _unpenalised(self, beta1: float) -> Split:
        """Put all the data into a part that costs nothing."""
        solution = unchanged(replace(self.problem, order=1 if beta1 == 0 else 2))
        levels = solution.values if beta1 == 0 else np.zeros_like(solution.values)
        return Split(solution, levels, solution.is_knot, solution.is_knot)

    def spline_fit(self, beta1: float, beta2: float) -> SplineFit:
        """Return the sum of the parts of one signal, with its degrees of freedom."""
        solution, _, steps, bends = self.split(beta1, beta2)
        values = solution.values[0]
        knots = np.flatnonzero(solution.is_knot[0]) + 1
        count = len(values) if self._is_free(beta1, beta2) else _dof(steps[0], bends[0])
        return SplineFit(values, count, knots, lambda: self.problem.restore(values[None])[0])


def _dof(steps: Mask, bends: Mask) -> int:
    """Count a level, each step, and each slope that some edge without a step reveals."""
    piece = np.concatenate([[0], np.cumsum(bends)])
    return 1 + int(steps.sum()) + len(np.unique(piece[~steps]))


@dataclass(frozen=True)
class SignalInfModel:
    """Everything about eq. (35) but the data and the betas."""

    trend: SignalModel  # Of order 2, for the weights, the positions and the settings.
    loss = SQUARED

    @property
    def advice(self) -> str:
        """What to change when the solver stops short."""
        if self.trend.settings.solver == "alternating":
            return "Raise max_iter or tol, or use solver='fast'."
        return self.trend.advice

    def readings(self, signal: Floats) -> Readings:
        """Arrange a signal for the estimates of its noise."""
        return self.trend.readings(signal)

    def solve(
        self, signal: Floats, beta1: float, beta2: float, *, run: Run
    ) -> InfConvolutionResult:
        """Split one signal."""
        problem, solution, levels, smooth = self._split(signal[None], beta1, beta2)
        shift = levels.mean()
        return InfConvolutionResult(
            values=(levels + smooth)[0].astype(signal.dtype),
            parts=(
                (levels[0] - shift).astype(signal.dtype),
                (smooth[0] + shift).astype(signal.dtype),
            ),
            objective=float(solution.objective[0]),
            dual_gap=float(solution.dual_gap[0]),
            n_iter=int(solution.n_iter[0]),
            converged=bool(solution.converged[0]),
            knots=problem.knots(solution.is_knot[0]),
            beta1=beta1,
            beta2=beta2,
        )

    def solve_rows(self, rows: Floats, run: Run, beta1: float, beta2: float) -> Batch:
        """Denoise signals. Those with the same gaps share the calls of their solver."""

        def solve_block(block: Floats) -> Batch:
            problem, solution, levels, smooth = self._split(block, beta1, beta2)
            diagnostics: dict[str, Any] = {}
            if run.diagnostics:
                diagnostics = {
                    "objective": solution.objective,
                    "dual_gap": solution.dual_gap,
                    "knots": [problem.knots(row) for row in solution.is_knot],
                }
            return Batch(
                values=(levels + smooth).astype(rows.dtype, copy=False),
                n_iter=solution.n_iter,
                converged=solution.converged,
                diagnostics=diagnostics,
            )

        return solve_by_gaps(solve_block, rows, rows_in_block(rows.shape[1]))

    def _split(
        self, rows: Floats, beta1: float, beta2: float
    ) -> tuple[SignalProblem, SignalSolution, Floats, Floats]:
        """Solve rows with the same gaps; return also their two parts at the caller's samples."""
        problem = _problem(rows, self.trend, solve_gaps=min(beta1, beta2) > 0)
        solution, levels, _, _ = _Splitter(problem, self.trend.settings).split(beta1, beta2)
        solution = solution._replace(objective=solution.objective + problem.scatter / 2)
        smooth = problem.restore(solution.values - levels)
        return problem, solution, replace(problem, order=1).restore(levels), smooth


def _problem(rows: Floats, trend: SignalModel, *, solve_gaps: bool = True) -> SignalProblem:
    weights = check_weights(trend.weights, rows[0])
    return make_problem(rows, weights, trend.grid, 2, solve_gaps=solve_gaps)


def split_fitter(
    trend: SignalModel, signal: Floats
) -> tuple[SignalProblem, Callable[[float, float], SplineFit]]:
    """Return a signal's problem, and its fit at any two betas."""
    problem = _problem(signal[None], trend)
    return problem, cache(_Splitter(problem, trend.settings).spline_fit)


def make_signal_inf_model(
    signal: Floats, settings: Settings, *, weights: Any, positions: Any
) -> SignalInfModel:
    """Check the settings for signals as long as ``signal``, to which ``weights`` belongs."""
    if settings.solver == "cvxpy":
        check_reference_size(2 * len(signal))
    trend = make_signal_model(
        signal, settings, alpha=0, order=2, weights=weights, positions=positions
    )
    return SignalInfModel(trend)
