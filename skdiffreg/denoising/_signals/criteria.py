"""The estimated error of a signal's fit, by Stein's formula or on held-out samples.

It is a deviance, twice the loss above that of a perfect fit, as new samples would show it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdiffreg._auto.noise.fitting import fit_noise
from skdiffreg._auto.risk import FOLD_SHARE, KnotDof, make_folds
from skdiffreg._core.input.arrays import check_weights
from skdiffreg._core.noise.model import NoiseModel, is_even, is_white, variance_map
from skdiffreg._core.noise.outliers import OUTLYING, find_outliers
from skdiffreg._core.norms import norm
from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.objective.losses import SQUARED, PoissonLoss
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.denoising._signals.fitting import SignalFitter
from skdiffreg.denoising._signals.problem import SignalProblem

_FEWEST_TIED = 20  # Shorter signals are too short to hold samples out of.


class Trial(NamedTuple):
    """A fit at a problem's nodes, its free parameters, and the nodes at which its pieces meet."""

    values: Floats
    n_parameters: float
    knots: Indices
    heights: Callable[[], Floats]  # It gives the fit at every sample, held out or not.


# From a fitter, whose weights may leave samples out, to its problem and its trial at some betas.
Trials = Callable[[SignalFitter], tuple[SignalProblem, Callable[..., Trial]]]


class NoiseScales(NamedTuple):
    """The noise as a loss feels it; see `Loss.noise_scales`."""

    deviation: float
    slope: float


def noise_scales(fitter: SignalFitter, signals: Sequence[Floats], noise: NoiseModel) -> NoiseScales:
    """Express the noise of some signals in the units of the loss."""
    mean, std = 0.0, noise.std
    if fitter.loss.has_link:
        mean = float(np.mean([np.nanmean(signal, dtype=np.float64) for signal in signals]))
    if isinstance(fitter.loss, PoissonLoss) and is_even(noise) and is_white(noise):
        # The model says nothing of the dispersion. Twice the root of a count shows it.
        roots = [fitter.readings(2 * np.sqrt(signal, dtype=np.float64)) for signal in signals]
        std = fit_noise(roots).std * math.sqrt(mean) or std
    weight = 1.0 if fitter.weights is None else float(fitter.weights.mean())
    return NoiseScales(*fitter.loss.noise_scales(std, mean, weight))


def _deviance(loss: Loss, data: Floats, fit: Floats, weights: Floats, unit: float) -> Floats:
    """Return each sample's deviance, in ``unit ** 2``."""
    with np.errstate(over="ignore", invalid="ignore"):
        if loss.degree == 2:  # Dividing first keeps squares from overflowing.
            halves = loss.in_units(unit).excess(data / unit, fit / unit, weights)
        else:
            halves = loss.excess(data, fit, weights) / unit / unit
    return 2 * np.where(np.isnan(halves), np.inf, halves)


class SteinCriterion:
    """The deviance, plus twice the noise that the fit takes up. With a link it is Akaike's.

    Outliers are noise, so the fit is compared with their neighbours' medians instead.
    """

    def __init__(
        self,
        fitter: SignalFitter,
        signal: Floats,
        noise: NoiseModel,
        deviation: float,
        trials: Trials,
    ) -> None:
        problem, self._trial = trials(fitter)
        loss, readings = fitter.loss, fitter.readings(signal)
        if noise.std and (loss.resists_outliers or (noise.outlier_share and not loss.has_link)):
            found = find_outliers(readings, noise)
            found = found if loss.resists_outliers else found.lone()
            signal = readings.to_caller(found.replaced(readings.values))
        self._samples = fitter.samples(problem, signal)
        if loss.is_smooth:
            self._samples = self._samples.merged()
        variances = np.ones(problem.data.shape[1])
        if not (is_even(noise) or loss.has_link):
            by_sample = readings.to_caller(variance_map(noise, readings))
            nodes = fitter.samples(problem, np.where(np.isnan(signal), np.nan, by_sample)).merged()
            variances = np.interp(np.arange(len(variances)), nodes.node, nodes.data)
        self._dof, self._deviation = KnotDof(noise, variances), deviation
        self._variances, self._n_nodes = variances[self._samples.node], problem.n_known
        self._loss = SQUARED if loss.degree == 2 else loss
        self._is_capped = loss.degree == 2 and loss.resists_outliers and deviation > 0
        self.size = len(self._samples.data)
        self._floor = self._variances.sum() if loss.degree == 2 else 0.0
        self._is_plain = loss.is_quadratic and problem.weights is None and not self._is_capped

    def risk(self, betas: Sequence[float], unit: float) -> float:
        """Rate the fit at these betas, in ``unit ** 2``."""
        (data, weights, node), fit = self._samples, self._trial(*betas)
        variance = float(np.square(self._deviation / unit))
        if self._is_plain:
            total = np.square(norm(fit.values - data) / unit)
        else:
            deviances = _deviance(self._loss, data, fit.values[node], weights, unit)
            if self._is_capped:  # A burst of outliers must not outweigh all else.
                deviances = np.minimum(deviances, OUTLYING**2 * variance * self._variances)
            total = deviances.sum()
        dof = self._dof(min(fit.n_parameters, self._n_nodes), fit.knots)
        return float(total + variance * (2 * dof - self._floor))


class HeldOutCriterion:
    """The deviance of samples that the fit did not see. It assumes only independent noise."""

    def __init__(
        self,
        fitter: SignalFitter,
        signal: Floats,
        noise: NoiseModel,
        deviation: float,
        trials: Trials,
    ) -> None:
        weights = check_weights(fitter.weights, signal)
        self._folds = make_folds(np.ones(len(signal)) if weights is None else weights, fitter.grid)
        self._trials = [trials(replace(fitter.fast(), weights=f.weights))[1] for f in self._folds]
        self._data, self._loss = signal.astype(np.float64), fitter.loss
        self._floor = deviation if fitter.loss == SQUARED else 0.0
        self.size = sum(len(fold.held) for fold in self._folds)

    def risk(self, betas: Sequence[float], unit: float) -> float:
        """Rate these betas, in ``unit ** 2``."""
        total = -self.size * float(np.square(self._floor / unit))
        for (_, held, weights), trial in zip(self._folds, self._trials, strict=True):
            heights = trial(*(FOLD_SHARE * beta for beta in betas)).heights()
            total += _deviance(self._loss, self._data[held], heights[held], weights, unit).sum()
        return float(total)


def make_criterion(
    fitter: SignalFitter, signal: Floats, noise: NoiseModel, deviation: float, trials: Trials
) -> SteinCriterion | HeldOutCriterion:
    """Hold samples out where Stein's formula fails: equal neighbours fuse at no gain.

    That would reward a fit for following correlated noise, which therefore keeps to the formula.
    """
    readings = fitter.readings(signal)
    is_tied = noise.std > 0 and len(readings.known) >= _FEWEST_TIED and readings.is_tied
    arguments = fitter, signal, noise, deviation, trials
    if is_white(noise) and (is_tied or not fitter.loss.is_smooth):
        held_out = HeldOutCriterion(*arguments)
        if held_out.size:
            return held_out
    return SteinCriterion(*arguments)
