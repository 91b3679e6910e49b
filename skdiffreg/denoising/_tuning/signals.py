"""The range of betas that suits a signal, for trend filtering and for inf-convolution."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby, product
from typing import Any

import numpy as np

from skdiffreg._auto.contest import Params, Path
from skdiffreg._auto.search import StrengthGrid, weight_grid
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._results import N_DEFAULT_BETAS
from skdiffreg.denoising._signals.inf_convolution.model import split_fitter
from skdiffreg.denoising._signals.model import SignalModel, SplineFit
from skdiffreg.denoising._signals.problem import SignalProblem
from skdiffreg.denoising._tuning.base import SmoothingMethod
from skdiffreg.denoising._tuning.signal_risk import make_signal_risk, noise_scales

# The search ends at these multiples of `noise_beta`. At a corner of the loss, a fit is the data
# itself much sooner.
_LEAST_BETA = 0.01
_LEAST_BETA_AT_CORNER = 2.0
# The starts that are tried for the betas of inf-convolution, in multiples of `noise_beta`.
_JUMP_STARTS = (2, 8)
_BEND_STARTS = (4, 32, 256, 2048)


def spline_fitter(
    model: SignalModel, signal: Floats, *, penalised: bool = True
) -> tuple[SignalProblem, Callable[[float], SplineFit]]:
    """Return a signal's problem, and its fit at any beta. Each starts from the last."""
    problem = model.problem(signal[None], solve_gaps=penalised)
    solve = model.solver(problem, signal, diagnostics=False)
    return problem, lambda beta: model.spline_fit(problem, solve(beta), beta)


class SignalMethod(SmoothingMethod):
    """Trend filtering of signals."""

    max_order = 4

    def path(self, examples: Sequence[Floats], noise: NoiseModel, params: Params) -> Path:
        model = self.model_at(examples[0], noise, params).fast()
        if noise.std == 0 or (top := max(map(model.free_beta_max, examples))) == 0:
            return Path({"beta": 0.0})
        deviation, slope = noise_scales(model, examples, noise)
        risks = [
            make_signal_risk(model, each, noise, deviation, spline_fitter) for each in examples
        ]
        problem = model.problem(examples[0][None])
        return Path({"beta": _beta_grid(model, problem, slope, risks[0].long_run, top)}, risks)

    def default_betas(self, signal: Floats, noise: NoiseModel) -> Floats:
        """Return values from `beta_max` down to where most samples are knots."""
        model = self.model_at(signal, noise, {})
        top, problem = model.beta_max(signal), model.problem(signal[None])
        if top == 0 or not (model.is_general or problem.bends(model.order).any()):
            return np.zeros(1)
        slope = noise_scales(model, [signal], noise).slope
        bottom = model.noise_beta(problem, slope, model.order) / 10
        return np.geomspace(top, min(bottom or top * 1e-6, top / 100), N_DEFAULT_BETAS)

    def trace(
        self, data: Floats, betas: Sequence[Sequence[float]], noise: NoiseModel
    ) -> Iterator[tuple[Any, float]]:
        model = self.model_at(data, noise, {})
        values = [beta for [beta] in betas]
        # Without a penalty, the gaps are no unknowns, so that is another problem.
        for penalised, group in groupby(values, key=bool):
            yield from _trace_problem(model, data, list(group), noise, penalised=penalised)


def _trace_problem(
    model: SignalModel, signal: Floats, betas: list[float], noise: NoiseModel, *, penalised: bool
) -> Iterator[tuple[Any, float]]:
    problem = model.problem(signal[None], solve_gaps=penalised)
    solve = lru_cache(1)(model.solver(problem, signal))

    def fitter(own: SignalModel, data: Floats) -> tuple[SignalProblem, Callable[..., SplineFit]]:
        """Share the solves with the results, unless the trials see other data."""
        if own is model and data is signal:
            return problem, lambda beta: model.spline_fit(problem, solve(beta), beta)
        return spline_fitter(own, data, penalised=penalised)

    deviation = noise_scales(model, [signal], noise).deviation
    risk = make_signal_risk(model, signal, noise, deviation, fitter)
    for beta in betas:
        error = risk.error(risk.trial(beta))
        yield model.result(problem, solve(beta), beta, signal.dtype), error


def _beta_grid(
    model: SignalModel, problem: SignalProblem, slope: float, long_run: float, top: float
) -> StrengthGrid:
    """Return betas up to ``top``. One that leaves pure noise no knot is seldom too small."""
    n, order = problem.data.shape[1], model.order
    unit = model.noise_beta(problem, slope, order)
    length = (
        n if problem.grid is None else np.ptp(problem.nodes) / np.median(np.diff(problem.nodes))
    )
    quiet = unit * math.sqrt(long_run * n) * (length / 4) ** (order - 1)
    ratio = 2.0 ** (order + 1)
    start = top * ratio ** -max(math.floor(math.log(top / quiet, ratio)), 0)
    least = unit * (_LEAST_BETA if model.loss.is_smooth else _LEAST_BETA_AT_CORNER)
    return weight_grid(start, min(least, start / ratio), top, ratio)


class SignalInfMethod(SmoothingMethod):
    """Inf-convolution of signals."""

    def path(self, examples: Sequence[Floats], noise: NoiseModel, params: Params) -> Path:
        given = self.options.betas
        if noise.std == 0:
            return Path({name: beta or 0.0 for name, beta in given.items()})
        model = self.model.trend.fast()
        risks = [make_signal_risk(model, each, noise, noise.std, split_fitter) for each in examples]
        problem = model.problem(examples[0][None])
        std = noise.std * math.sqrt(risks[0].long_run)
        units = [model.noise_beta(problem, std, order) for order in (1, 2)]

        def risk(betas: tuple[float, ...]) -> float:
            trials = (each.trial(*betas) for each in risks)
            return round(
                sum(trial.misfit + 2 * trial.dof for trial in trials), 6
            )  # Ties stay ties.

        # The risk is flat wherever one part is unused, so a coarse grid finds the basin first.
        starts = [
            [unit * multiple for multiple in multiples] if beta is None else [beta]
            for beta, unit, multiples in zip(
                given.values(), units, (_JUMP_STARTS, _BEND_STARTS), strict=True
            )
        ]
        strengths: dict[str, StrengthGrid | float] = {}
        for order, (name, start) in enumerate(
            zip(given, min(product(*starts), key=risk), strict=True), 1
        ):
            grid = weight_grid(start, _LEAST_BETA * units[order - 1], start * 1e6, 2.0**order, 1)
            strengths[name] = grid if given[name] is None else start
        return Path(strengths, risks)

    def trace(
        self, data: Floats, betas: Sequence[Sequence[float]], noise: NoiseModel
    ) -> Iterator[tuple[Any, float]]:
        risk = make_signal_risk(self.model.trend, data, noise, noise.std, split_fitter)
        for pair in betas:
            yield None, risk.error(risk.trial(*pair))
