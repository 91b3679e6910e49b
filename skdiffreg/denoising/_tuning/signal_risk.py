"""The trials of a denoised signal, by Stein's formula or on held-out samples.

The misfit is a deviance: twice the loss above that of a perfect fit.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skdiffreg._auto.noise.rounding import find_step
from skdiffreg._auto.noise.white import fit_white_noise
from skdiffreg._auto.risk import (
    FOLD_SHARE,
    STEIN_PENALTY,
    KnotDof,
    Risk,
    Trial,
    dither_if_tied,
    make_folds,
    noise_variances,
)
from skdiffreg._core.input.arrays import check_weights
from skdiffreg._core.noise.model import NoiseModel, is_even, is_white
from skdiffreg._core.noise.outliers import OUTLYING, find_outliers
from skdiffreg._core.noise.readings import TIED_SHARE
from skdiffreg._core.norms import norm
from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.objective.losses import SQUARED, PoissonLoss
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._signals.model import SignalModel, SplineFit
from skdiffreg.denoising._signals.problem import SignalProblem

_FEWEST_HELD_OUT = 20  # Shorter signals of counts are too short to hold samples out of.

# From a model and a signal, to their problem and its fit as a function of the betas.
Fitter = Callable[[SignalModel, Floats], tuple[SignalProblem, Callable[..., SplineFit]]]


class NoiseScales(NamedTuple):
    """The noise as a loss feels it; see `Loss.noise_scales`."""

    deviation: float
    slope: float


def noise_scales(model: SignalModel, signals: Sequence[Floats], noise: NoiseModel) -> NoiseScales:
    """Express the noise of some signals in the units of the loss."""
    mean, std = 0.0, noise.std
    if model.loss.has_link:
        mean = float(np.mean([np.nanmean(signal, dtype=np.float64) for signal in signals]))
    if isinstance(model.loss, PoissonLoss) and is_even(noise) and is_white(noise):
        # The model says nothing of the dispersion. Twice the root of a count shows it.
        roots = [model.readings(2 * np.sqrt(signal, dtype=np.float64)) for signal in signals]
        std = fit_white_noise(roots).std * math.sqrt(mean) or std
    weight = 1.0 if model.weights is None else float(model.weights.mean())
    return NoiseScales(*model.loss.noise_scales(std, mean, weight))


def make_signal_risk(
    model: SignalModel, signal: Floats, noise: NoiseModel, deviation: float, fitter: Fitter
) -> Risk:
    """Return the trials of a signal, whose noise has this ``deviation`` in the loss's units.

    Stein's formula fails at the corner of a quantile's loss, and on counts that tie. Held-out
    samples serve there, unless their noise is correlated with that of the others.
    """
    readings = model.readings(signal)
    is_tied = noise.std > 0 and len(readings.known) >= _FEWEST_HELD_OUT and readings.is_tied
    is_rounded = noise.step > 0 and noise.family == "normal" and model.loss.degree == 2
    has_tied_counts = is_tied and not is_rounded and (model.loss.degree != 2 or find_step(readings))
    if is_white(noise) and (has_tied_counts or not model.loss.is_smooth):
        held_out = HeldOutSignalRisk(model, signal, deviation, fitter)
        if held_out.size:
            return held_out
    if model.loss.degree != 2:
        return SignalRisk(model, signal, noise, deviation, fitter)

    def make_risk(data: Floats, own: NoiseModel) -> Risk:
        return SignalRisk(model, data, own, own.std, fitter)

    return dither_if_tied(make_risk, signal, readings, noise)


class SignalRisk(Risk):
    """The deviance of a spline, and the noise that its parameters take up."""

    def __init__(
        self,
        model: SignalModel,
        signal: Floats,
        noise: NoiseModel,
        deviation: float,
        fitter: Fitter,
    ) -> None:
        problem, self._fit = fitter(model, signal)
        loss, readings = model.loss, model.readings(signal)
        if loss.resists_outliers and noise.std:  # The caller has said that outliers are noise.
            signal = readings.to_caller(find_outliers(readings, noise).replaced(readings.values))
        samples = model.samples(problem, signal)
        self._samples = samples.merged() if loss.is_smooth else samples
        variances = np.ones(problem.data.shape[1])
        if not loss.has_link and (by_sample := noise_variances(readings, noise)).std():
            by_sample = np.where(np.isnan(signal), np.nan, readings.to_caller(by_sample))
            nodes = model.samples(problem, by_sample).merged()
            variances = np.interp(np.arange(len(variances)), nodes.node, nodes.data)
        self._dof = KnotDof(noise, variances)
        self._variances = variances[self._samples.node]
        self._n_nodes = problem.n_known
        self._loss = SQUARED if loss.degree == 2 else loss
        self._is_capped = loss.degree == 2 and loss.resists_outliers and deviation > 0
        self._is_plain = loss.is_quadratic and problem.weights is None
        self._has_noise = deviation > 0
        self.size = len(self._samples.data)
        self.unit = deviation or 1.0
        self.long_run = self._dof.long_run
        self.expected = self._has_noise * self._variances.sum() if loss.degree == 2 else math.inf

    def trial(self, *strengths: float) -> Trial:
        (data, weights, node), fit = self._samples, self._fit(*strengths)
        if self._is_plain:
            misfit = np.square(norm(fit.values - data) / self.unit)
        else:
            deviances = _deviance(self._loss, data, fit.values[node], weights, self.unit)
            if self._is_capped:  # A burst of outliers must not outweigh all else.
                deviances = np.minimum(deviances, OUTLYING**2 * self._variances)
            misfit = deviances.sum()
        dof = self._dof(min(fit.n_parameters, self._n_nodes), fit.knots)
        return Trial(float(misfit), self._has_noise * dof)


def plain_errors(model: SignalModel, rows: Floats, beta: float, noise: NoiseModel) -> Floats:
    """Return the errors that `SignalRisk` estimates, for many rows in one solve.

    A row gets NaN unless each of its parameters takes up the same noise: it has no gaps, is neither
    tied nor clipped, and has even, white noise.
    """
    errors = np.full(len(rows), np.nan)
    is_plain_model = not model.is_general and model.weights is None and model.grid is None
    if not (is_plain_model and beta and noise.std and is_even(noise) and is_white(noise)):
        return errors
    is_extreme = (rows == rows.min(axis=1)[:, None]) | (rows == rows.max(axis=1)[:, None])
    is_plain = (is_extreme.sum(axis=1) == 2) & (np.mean(np.diff(rows) == 0, axis=1) <= TIED_SHARE)
    if is_plain.any():
        data = rows[is_plain].astype(np.float64)
        batch = model.solve_rows(data, Run(), beta=beta)
        n_knots = np.array([*map(len, batch.diagnostics["knots"])])
        dof_share = np.minimum((n_knots + model.order) / rows.shape[1], 1)
        with np.errstate(over="ignore"):
            misfit = np.mean(np.square((batch.values - data) / noise.std), axis=1)
            errors[is_plain] = (misfit + STEIN_PENALTY * dof_share - 1) * noise.std * noise.std
    return errors


class HeldOutSignalRisk(Risk):
    """The deviance of samples that the fit did not see, which needs no degrees of freedom."""

    expected = math.inf

    def __init__(
        self, model: SignalModel, signal: Floats, deviation: float, fitter: Fitter
    ) -> None:
        weights = check_weights(model.weights, signal)
        self._folds = make_folds(np.ones(len(signal)) if weights is None else weights, model.grid)
        without = partial(replace, model.fast())
        self._fits = [fitter(without(weights=fold.weights), signal)[1] for fold in self._folds]
        self._data = signal.astype(np.float64)
        self._loss = model.loss
        self.size = sum(len(fold.held) for fold in self._folds)
        self.unit = deviation or 1.0

    def trial(self, *strengths: float) -> Trial:
        misfit = 0.0
        for (_, held, weights), fit in zip(self._folds, self._fits, strict=True):
            heights = fit(*(FOLD_SHARE * beta for beta in strengths)).heights()
            misfit += _deviance(
                self._loss, self._data[held], heights[held], weights, self.unit
            ).sum()
        return Trial(float(misfit), 0.0)


def _deviance(loss: Loss, data: Floats, fit: Floats, weights: Floats, unit: float) -> Floats:
    """Return each sample's deviance, in ``unit ** 2``."""
    with np.errstate(over="ignore", invalid="ignore"):
        if loss.degree == 2:  # Dividing first keeps squares from overflowing.
            halves = loss.in_units(unit).excess(data / unit, fit / unit, weights)
        else:
            halves = loss.excess(data, fit, weights) / unit / unit
    return 2 * np.where(np.isnan(halves), np.inf, halves)
