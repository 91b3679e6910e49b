"""The inf-convolution (35) for signals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skdiffreg._core.input.arrays import check_weights
from skdiffreg._core.input.parameters import check_choice
from skdiffreg._core.losses import SQUARED
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.running.reference import check_reference_size
from skdiffreg._core.typing import Floats, Mask
from skdiffreg.denoising._results import InfConvolutionResult
from skdiffreg.denoising._signals.criteria import FOLD_SHARE
from skdiffreg.denoising._signals.inf_convolution.alternating import ALTERNATING_TOL, alternate
from skdiffreg.denoising._signals.model import SignalModel, make_signal_model
from skdiffreg.denoising._signals.problem import SignalProblem, make_problem
from skdiffreg.denoising._signals.scaling import DEFAULT_TOL, scale_problem
from skdiffreg.denoising._signals.selection import noise_beta, search_pair, stein_risk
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

    def __init__(self, problem: SignalProblem, settings: SignalModel) -> None:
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
        return result, _freedom(steps != 0, bends)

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

    def risk(self, beta1: float, beta2: float, noise_std: float, unit: float) -> float:
        """Estimate the summed squared error by SURE."""
        result, freedom = self.split(beta1, beta2)
        return stein_risk(self.problem, result.values[None], freedom, noise_std, unit)


def _freedom(steps: Mask, bends: Mask) -> int:
    """Count a level, each step, and each slope that some edge without a step reveals."""
    piece = np.concatenate([[0], np.cumsum(bends)])
    return 1 + int(steps.sum()) + len(np.unique(piece[~steps]))


@dataclass(frozen=True)
class SignalInfModel:
    """Everything about eq. (35) but the data and the betas."""

    settings: SignalModel

    @property
    def advice(self) -> str:
        """What to change when the solver stops short."""
        if self.settings.solver == "alternating":
            return "Raise max_iter or tol, or use solver='fast'."
        return self.settings.advice

    def noise(self, signals: Sequence[Floats]) -> float:
        """Estimate the noise that the signals share."""
        return self.settings.noise(signals)

    def solve(self, signal: Floats, beta1: float, beta2: float, run: Run) -> InfConvolutionResult:
        """Split one signal."""
        problem = _problem(signal, self.settings, solve_gaps=min(beta1, beta2) > 0)
        result, _ = _Splitter(problem, self.settings).split(beta1, beta2)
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

    def risk(self, signal: Floats, beta1: float, beta2: float, noise_std: float, run: Run) -> float:
        """Estimate the mean squared error."""
        risk, size = self._rater(signal, self.settings, noise_std, 1.0)
        return risk(beta1, beta2) / size

    def choose_betas(
        self,
        signals: Sequence[Floats],
        beta1: float | None,
        beta2: float | None,
        noise_std: float,
        run: Run,
    ) -> tuple[float, float, bool]:
        """Choose the betas that are None, and say whether the search's range limited them."""
        if noise_std == 0:
            return beta1 or 0.0, beta2 or 0.0, False
        fast = replace(self.settings, solver="fast", tol=None, max_iter=None)
        raters = [self._rater(signal, fast, noise_std, noise_std)[0] for signal in signals]

        def risk(first: float, second: float) -> float:
            return sum(rate(first, second) for rate in raters)

        problem = _problem(signals[0], fast)
        units = (noise_beta(problem, noise_std, order) for order in (1, 2))
        return search_pair(risk, (beta1, beta2), *units)

    @staticmethod
    def _rater(
        signal: Floats, settings: SignalModel, noise_std: float, unit: float
    ) -> tuple[Callable[[float, float], float], int]:
        """Return the estimated error at two betas, and the number of values that it sums.

        SURE fails where equal neighbours fuse at no gain, so held-out samples judge tied data.
        """
        folds = settings.folds(signal, noise_std)
        if not folds:
            whole = _Splitter(_problem(signal, settings), settings)
            return partial(whole.risk, noise_std=noise_std, unit=unit), whole.problem.n_known
        parts = [_problem(signal, replace(settings, weights=fold.weights)) for fold in folds]
        splitters = [_Splitter(part, settings) for part in parts]
        size = sum(len(fold.held) for fold in folds)

        def risk(beta1: float, beta2: float) -> float:
            total = -size * float(np.square(noise_std / unit))
            for fold, splitter in zip(folds, splitters, strict=True):
                values = splitter.split(FOLD_SHARE * beta1, FOLD_SHARE * beta2)[0].values
                fit = splitter.problem.restore(values[None])[0]
                total += fold.deviance(SQUARED, signal, fit, unit)
            return total

        return risk, size


def _problem(signal: Floats, settings: SignalModel, *, solve_gaps: bool = True) -> SignalProblem:
    weights = check_weights(settings.weights, signal)
    return make_problem(signal[None], weights, settings.grid, 2, solve_gaps=solve_gaps)


def make_signal_inf_model(
    signal: Floats, *, weights: Any, positions: Any, solver: Any, tol: Any, max_iter: Any
) -> SignalInfModel:
    """Check the settings for signals as long as ``signal``, to which ``weights`` belongs."""
    if check_choice(solver, "solver", _DEFAULT_TOLS) == "cvxpy":
        check_reference_size(2 * len(signal))
    settings = make_signal_model(
        signal,
        alpha=0,
        order=2,
        weights=weights,
        positions=positions,
        solver="fast",
        tol=tol,
        max_iter=max_iter,
    )
    return SignalInfModel(replace(settings, solver=solver))
