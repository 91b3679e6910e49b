"""The inf-convolution (35) for signals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from skdiffreg._core.input.arrays import check_weights
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.objective.losses import SQUARED
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.reference import check_reference_size
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats, Mask
from skdiffreg.denoising._results import InfConvolutionResult
from skdiffreg.denoising._signals.inf_convolution.alternating import ALTERNATING_TOL, alternate
from skdiffreg.denoising._signals.model import SignalModel, SplineFit, make_signal_model
from skdiffreg.denoising._signals.problem import SignalProblem, make_problem
from skdiffreg.denoising._signals.scaling import DEFAULT_TOL, scale_problem
from skdiffreg.denoising._signals.solvers.interior_point import interior_point, interleave
from skdiffreg.denoising._signals.solvers.reference import REFERENCE_TOL, reference
from skdiffreg.denoising._signals.solvers.sparse_form import (
    inf_convolution_betas,
    inf_convolution_form,
    straight_line,
)

_DEFAULT_TOLS = {"fast": DEFAULT_TOL, "alternating": ALTERNATING_TOL, "cvxpy": REFERENCE_TOL}


class _Splitter:
    """Solve one problem for any betas, sharing its matrices."""

    def __init__(self, problem: SignalProblem, settings: Settings) -> None:
        self.problem, self._settings = problem, settings
        if problem.data.shape[1] > 2:
            self._scaled = scale_problem(problem)
            self._form = inf_convolution_form(self._scaled)
            self._system = interleave(self._form)

    def split(self, beta1: float, beta2: float) -> tuple[InfConvolutionResult, int]:
        """Return the result at the problem's nodes, and its degrees of freedom."""
        n = self.problem.data.shape[1]
        if n <= 2 or beta1 == 0 or beta2 == 0:
            return self._unpenalised(beta1, beta2), n
        scaled, tol, max_iter = self._scaled, self._settings.tol, self._settings.max_iter
        betas = inf_convolution_betas(scaled, scaled.betas(beta1, 1)[0], scaled.betas(beta2, 2)[0])
        form = replace(self._form, betas=betas)
        if self._settings.solver == "fast":
            point = straight_line(scaled, form) or interior_point(form, tol, max_iter, self._system)
        elif self._settings.solver == "alternating":
            point = alternate(scaled, form, tol, max_iter)
        else:
            point = reference(form, tol, max_iter)
        steps, bends = point.jumps[: n - 1], point.jumps[n - 1 :] != 0
        rows = (point.unknowns[:n], np.zeros(0, bool), point.objective, point.gap, point.n_iter)
        values, is_knot, objective, gap, n_iter = (np.array([row]) for row in rows)
        tol = tol or _DEFAULT_TOLS[self._settings.solver]
        solution = scaled.solution(values, is_knot, objective, gap, n_iter, tol)
        levels = np.ldexp(np.concatenate([[0], np.cumsum(steps)]), scaled.data_powers[0])
        result = InfConvolutionResult(
            values=solution.values[0],
            parts=(levels, solution.values[0] - levels),
            objective=float(solution.objective[0]),
            dual_gap=float(solution.dual_gap[0]),
            n_iter=point.n_iter,
            converged=bool(solution.converged[0]),
            knots=np.union1d(np.flatnonzero(steps), np.flatnonzero(bends)) + 1,
            beta1=beta1,
            beta2=beta2,
        )
        return result, _dof(steps != 0, bends)

    def _unpenalised(self, beta1: float, beta2: float) -> InfConvolutionResult:
        """Put all the data into a part that costs nothing."""
        data = self.problem.data[0].copy()
        levels = data if beta1 == 0 else np.zeros_like(data)
        return InfConvolutionResult(
            values=data,
            parts=(levels, data - levels),
            objective=0.0,
            dual_gap=0.0,
            n_iter=0,
            converged=True,
            knots=np.flatnonzero(self.problem.bends(1 if beta1 == 0 else 2)[0]) + 1,
            beta1=beta1,
            beta2=beta2,
        )

    def spline_fit(self, beta1: float, beta2: float) -> SplineFit:
        """Return the sum of the parts with its degrees of freedom."""
        result, count = self.split(beta1, beta2)
        assert result.knots is not None
        values = result.values
        return SplineFit(values, count, result.knots, lambda: self.problem.restore(values[None])[0])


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
        problem = _problem(signal, self.trend, solve_gaps=min(beta1, beta2) > 0)
        result, _ = _Splitter(problem, self.trend.settings).split(beta1, beta2)
        levels = replace(problem, order=1).restore(result.parts[0][None])[0]
        smooth = problem.restore(result.parts[1][None])[0]
        is_knot = np.isin(np.arange(1, len(result.values)), np.asarray(result.knots))
        shift = levels.mean()
        return replace(
            result,
            values=(levels + smooth).astype(signal.dtype),
            parts=((levels - shift).astype(signal.dtype), (smooth + shift).astype(signal.dtype)),
            objective=result.objective + float(problem.scatter[0]) / 2,
            knots=problem.knots(is_knot),
        )


def _problem(signal: Floats, trend: SignalModel, *, solve_gaps: bool = True) -> SignalProblem:
    weights = check_weights(trend.weights, signal)
    return make_problem(signal[None], weights, trend.grid, 2, solve_gaps=solve_gaps)


def split_fitter(
    trend: SignalModel, signal: Floats
) -> tuple[SignalProblem, Callable[[float, float], SplineFit]]:
    """Return a signal's problem, and its fit at any two betas."""
    problem = _problem(signal, trend)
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
