"""Eq. (4) for signals: its checked settings, and the choice of beta."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from skdiffreg._auto.minimise import Range, minimise
from skdiffreg._core.input.arrays import check_weight_ratio, check_weights
from skdiffreg._core.input.clock import make_clock
from skdiffreg._core.input.parameters import check_integer, check_number
from skdiffreg._core.input.positions import make_grid
from skdiffreg._core.noise.model import NoiseModel, marginal_power
from skdiffreg._core.objective.bounds import Bounds
from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.objective.losses import SQUARED
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.reference import check_reference_size
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._results import N_DEFAULT_BETAS, DenoiseResult
from skdiffreg.denoising._signals.criteria import Trial, make_criterion, noise_scales
from skdiffreg.denoising._signals.fitting import SignalFitter, Solve
from skdiffreg.denoising._signals.general.limits import make_limits
from skdiffreg.denoising._signals.problem import SignalProblem

MAX_ORDER = 8
# The search ends at this multiple of `noise_beta`. At a corner of the loss, a fit is the data
# itself much sooner.
_LEAST_MULTIPLE, _LEAST_AT_CORNER = 0.01, 2.0


@dataclass(frozen=True)
class SignalModel(SignalFitter):
    """Everything about eq. (4) but the data and beta."""

    def path(
        self, signal: Floats, betas: Sequence[float], noise: NoiseModel, run: Run
    ) -> Iterator[tuple[DenoiseResult, float]]:
        """Solve for each beta from the last solution, and estimate each one's error."""
        deviation, penalised = noise_scales(self, [signal], noise).deviation, None
        for beta in betas:
            if penalised != (beta > 0):  # Without a penalty, the gaps are no unknowns.
                penalised = beta > 0
                problem = self.problem(signal[None], solve_gaps=penalised)
                solve = lru_cache(1)(self.solver(problem, signal))
                trials = partial(self._trials, signal, penalised, (problem, solve))
                criterion = make_criterion(self, signal, noise, deviation, trials)
            risk = criterion.risk([beta], 1.0) / criterion.size
            yield self._result(problem, solve(beta), beta, signal.dtype), risk

    def risk(self, signal: Floats, beta: float, *, noise: NoiseModel, run: Run) -> float:
        """Estimate the mean squared error."""
        return next(self.path(signal, [beta], noise, run))[1]

    def default_betas(self, signal: Floats, noise: NoiseModel) -> Floats:
        """Return values from `beta_max` down to where most samples are knots."""
        top, problem = self.beta_max(signal), self.problem(signal[None])
        if top == 0 or not (self._is_general or problem.bends(self.order).any()):
            return np.zeros(1)
        bottom = (
            self.noise_beta(problem, noise_scales(self, [signal], noise).slope, self.order) / 10
        )
        return np.geomspace(top, min(bottom or top * 1e-6, top / 100), N_DEFAULT_BETAS)

    def choose(
        self, signals: Sequence[Floats], given: Sequence[float | None], noise: NoiseModel, run: Run
    ) -> tuple[list[float], bool]:
        """Return the beta of least estimated error, and whether the search's range limited it."""
        fast, order = self.fast(), self.order
        if noise.std == 0 or (top := max(map(fast._free_beta_max, signals))) == 0:
            return [0.0], False
        deviation, slope = noise_scales(self, signals, noise)
        problem = self.problem(signals[0][None])
        n = problem.data.shape[1]
        long_run = math.sqrt(marginal_power(noise, n)[0])
        criteria = [
            make_criterion(
                fast, signal, noise, deviation, partial(fast._trials, signal, True, None)
            )
            for signal in signals
        ]

        def risk(beta: float) -> float:
            return sum(criterion.risk([beta], deviation * long_run) for criterion in criteria)

        # A beta that leaves pure noise no knot is seldom too small, so the search starts there.
        unit, ratio = self.noise_beta(problem, slope, order), 2.0 ** (order + 1)
        length = (
            n if problem.grid is None else np.ptp(problem.nodes) / np.median(np.diff(problem.nodes))
        )
        quiet = unit * long_run * math.sqrt(n) * (length / 4) ** (order - 1)
        start = top * ratio ** -max(math.floor(math.log(top / quiet, ratio)), 0)
        least = unit * (_LEAST_MULTIPLE if self.loss.is_smooth else _LEAST_AT_CORNER)
        span = Range(start, ratio, min(least, start / ratio), top)
        beta, at_end = minimise(risk, span, size=sum(criterion.size for criterion in criteria))
        # Nothing lies beyond the range at a corner, or with a shape, which smooths by itself.
        return [beta], at_end and beta < top and self.loss.is_smooth and not self.limits.level

    def _trials(
        self,
        signal: Floats,
        penalised: bool,
        whole: tuple[SignalProblem, Solve] | None,
        fitter: SignalFitter,
    ) -> tuple[SignalProblem, Callable[[float], Trial]]:
        """Prepare a fitter's trials. This model may have a solver of the ``whole`` signal."""
        if whole is None or fitter is not self:
            problem = fitter.problem(signal[None], solve_gaps=penalised)
            whole = problem, fitter.solver(problem, signal, diagnostics=False)
        problem, solve = whole

        def trial(beta: float) -> Trial:
            solution = solve(beta)
            values, is_knot = solution.values[0], solution.is_knot[0]
            count = self.limits.dof(values, problem, is_knot)
            knots = np.flatnonzero(is_knot) + (self.order + 1) // 2
            if solution.season is None:
                return Trial(values, count, knots, partial(fitter.heights, problem, solution, beta))
            fit = self.loss.link(fitter._result(problem, solution, beta, np.dtype(float)).values)
            return Trial(
                values + solution.season, count + 2 * sum(self.season.harmonics), knots, fit.copy
            )

        return problem, trial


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
