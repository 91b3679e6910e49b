"""Eq. (4) for signals: its checked settings, and what they imply for noise and for beta."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from skdiffreg._core.input.arrays import check_weights
from skdiffreg._core.input.parameters import (
    check_choice,
    check_integer,
    check_number,
    check_stopping,
)
from skdiffreg._core.input.positions import make_grid
from skdiffreg._core.losses import SQUARED, Bounds, Loss
from skdiffreg._core.noise.signals import signal_noise
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.running.reference import check_reference_size
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._results import N_DEFAULT_BETAS, DenoiseResult
from skdiffreg.denoising._signals.assumptions import (
    OUTLYING,
    diagnose,
    find_outliers,
    in_order,
    is_tied,
    without_bursts,
)
from skdiffreg.denoising._signals.criteria import (
    Criterion,
    Fold,
    FreedomCriterion,
    HeldOutCriterion,
    make_folds,
    quantile_deviation,
)
from skdiffreg.denoising._signals.fitting import SignalFitter
from skdiffreg.denoising._signals.general.limits import make_limits
from skdiffreg.denoising._signals.memory import Memory, estimate_memory
from skdiffreg.denoising._signals.problem import SignalProblem
from skdiffreg.denoising._signals.selection import noise_beta, search_beta

MAX_ORDER = 8

_FAINT = 1e-3  # Of a typical spike's height: the noise that a clean signal with spikes is given.


class _Noise(NamedTuple):
    """The noise of some signals, as a loss feels it."""

    std: float
    memory: Memory
    deviation: float  # The root of the deviance that one parameter gains on white noise.
    pull: float  # The long-run deviation of the loss's slope, at a weight of 1.


@dataclass(frozen=True)
class SignalModel(SignalFitter):
    """Everything about eq. (4) but the data and beta."""

    correlated: bool = False

    @property
    def _is_robust(self) -> bool:
        return self.loss.name in ("huber", "quantile")

    def noise(self, signals: Sequence[Floats]) -> float:
        """Estimate the standard deviation of the noise that the signals share."""
        level = signal_noise(signals, self.weights, self.grid)
        if self._is_robust and level > 0:
            signals = [self._without_outliers(signal, level) for signal in signals]
            level = signal_noise(signals, self.weights, self.grid) or level
        if self.correlated and level > 0:
            return estimate_memory(signals, self.weights, self.grid)[0]
        return level

    def faint_noise(self, signals: Sequence[Floats]) -> float:
        """Return a level at which a robust loss takes the spikes off signals without noise."""
        mended = (find_outliers(signal, self.weights, self.grid, 0.0)[1] for signal in signals)
        heights = np.abs(np.concatenate([a - b for a, b in zip(signals, mended, strict=True)]))
        if not self._is_robust or not (heights > 0).any():
            return 0.0
        weight = 1.0 if self.weights is None else self.weights.mean()
        return _FAINT * float(np.median(heights[heights > 0])) * math.sqrt(weight)

    def misgiving(self, signals: Sequence[Floats], noise_std: float) -> str | None:
        """Return "outliers" or "memory" if the signals have that, and the model ignores it."""
        check_outliers, check_memory = self.loss.name == "squared", not self.correlated
        if self.loss.name in ("quantile", "poisson") or not (check_outliers or check_memory):
            return None
        if self._is_robust:
            signals = [self._without_outliers(signal, noise_std) for signal in signals]
        found = diagnose(signals, self.weights, self.grid, noise_std)
        return found if (check_outliers if found == "outliers" else check_memory) else None

    def path(
        self, signal: Floats, betas: Sequence[float], noise_std: float, run: Run
    ) -> Iterator[tuple[DenoiseResult, float]]:
        """Solve for each beta from the last solution, and estimate each one's error."""
        noise, penalised = self._describe_noise([signal], noise_std), None
        for beta in betas:
            if penalised != (beta > 0):  # Without a penalty, the gaps are no unknowns.
                penalised = beta > 0
                problem = self.problem(signal[None], solve_gaps=penalised)
                solve = lru_cache(1)(self._solver(problem, signal))
                criterion = self._criterion(problem, signal, noise, penalised=penalised)
            risk = criterion.risk(beta, solve, 1.0) / criterion.size
            yield self._result(problem, solve(beta), beta, signal.dtype), risk

    def default_betas(self, signal: Floats, noise_std: float) -> Floats:
        """Return values from `beta_max` down to where most samples are knots."""
        top = self.beta_max(signal)
        problem = self.problem(signal[None])
        if top == 0 or not (self._is_general or problem.bends(self.order).any()):
            return np.zeros(1)
        bottom = (
            noise_beta(problem, self._describe_noise([signal], noise_std).pull, self.order) / 10
        )
        return np.geomspace(top, min(bottom or top * 1e-6, top / 100), N_DEFAULT_BETAS)

    def choose_beta(
        self, signals: Sequence[Floats], noise_std: float, run: Run
    ) -> tuple[float, bool]:
        """Return the beta of least estimated error, and whether the search's range limited it."""
        fast = self._fast()
        if noise_std == 0 or (top := max(map(fast._free_beta_max, signals))) == 0:
            return 0.0, False
        noise = self._describe_noise(signals, noise_std)
        unit = noise.deviation * math.sqrt(noise.memory.long_run)
        problems = [self.problem(signal[None]) for signal in signals]
        judged = [
            (
                self._criterion(problem, signal, noise),
                fast._solver(problem, signal, diagnostics=False),
            )
            for problem, signal in zip(problems, signals, strict=True)
        ]

        def risk(beta: float) -> float:
            return sum(criterion.risk(beta, solve, unit) for criterion, solve in judged)

        # A quantile's fit is the data itself at any beta much below one sample's pull.
        is_quantile = self.loss.name == "quantile"
        beta, at_end = search_beta(risk, problems, top, noise.pull, 2.0 if is_quantile else 0.01)
        # Nor does anything lie beyond the range with a shape, which smooths by itself.
        return beta, at_end and not (is_quantile or self.limits.level)

    def folds(self, signal: Floats, noise_std: float) -> list[Fold]:
        """Return the folds to rate a fit by, or none if its degrees of freedom serve."""
        if self.correlated or (noise_std == 0 and self.loss.name != "quantile"):
            return []
        if self.loss.name == "quantile" or is_tied(in_order(signal, self.weights, self.grid)):
            return make_folds(signal, self.weights, self.grid)
        return []

    def _fast(self) -> "SignalModel":
        return replace(self, solver="fast", tol=None, max_iter=None)

    def _without_outliers(self, signal: Floats, noise_std: float) -> Floats:
        gapped = signal.copy()
        gapped[find_outliers(signal, self.weights, self.grid, OUTLYING * noise_std)[0]] = np.nan
        return gapped

    def _describe_noise(self, signals: Sequence[Floats], noise_std: float) -> _Noise:
        deviation, pull, memory = noise_std, noise_std, Memory()
        weight = 1.0 if self.weights is None else float(self.weights.mean())
        if self.loss.name == "poisson":
            # Twice the root of a count has a deviation of 1, or more if counts are overdispersed.
            rate = float(np.mean([np.nanmean(signal, dtype=np.float64) for signal in signals]))
            signals = [2 * np.sqrt(signal, dtype=np.float64) for signal in signals]
            deviation = self.noise(signals) or noise_std / math.sqrt(rate or 1)
            pull = deviation * math.sqrt(rate)
        elif self.loss.name == "quantile":
            share = self.loss.quantile
            deviation = quantile_deviation(share, noise_std * math.sqrt(weight))
            pull = math.sqrt(share * (1 - share) * weight)
        if self.correlated:
            if self._is_robust:
                signals = [self._without_outliers(signal, noise_std) for signal in signals]
            memory = estimate_memory(signals, self.weights, self.grid)[1]
        return _Noise(noise_std, memory, deviation, pull * math.sqrt(memory.long_run))

    def _criterion(
        self, problem: SignalProblem, signal: Floats, noise: _Noise, *, penalised: bool = True
    ) -> Criterion:
        if folds := self.folds(signal, noise.std):
            predictors = [self._predictor(signal, fold, penalised) for fold in folds]
            floor = noise.std if self.loss.name == "squared" else 0.0
            return HeldOutCriterion(signal, self.loss, folds, predictors, floor)
        other = None
        if self._is_robust and (distance := OUTLYING * noise.std) > 0:
            signal = find_outliers(signal, self.weights, self.grid, distance)[1]
            problem = self.problem(signal[None], solve_gaps=penalised)
            if (calm := without_bursts(signal, self.weights, self.grid, distance)) is not None:
                other = self.problem(calm[None], solve_gaps=penalised).data
        samples = None if self.loss.name in ("squared", "huber") else self._samples(problem, signal)
        return FreedomCriterion(
            problem, samples, self.loss, self.limits, noise.deviation, noise.memory, other
        )

    def _predictor(self, signal: Floats, fold: Fold, penalised: bool) -> Callable[[float], Floats]:
        model = replace(self._fast(), weights=fold.weights)
        problem = model.problem(signal[None], solve_gaps=penalised)
        solve = model._solver(problem, signal, diagnostics=False)
        return lambda beta: model._heights(problem, solve(beta), beta)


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
        loss,
        make_limits(constraint, bounds, loss),
        correlated=noise == "correlated",
    )
