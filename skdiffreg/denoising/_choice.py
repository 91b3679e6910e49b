"""The way from a model to its betas, which the functions and the estimators share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np

from skdiffreg._auto.advice import (
    is_noiseless,
    warn_of_correlation,
    warn_of_outliers,
    warn_of_range_end,
)
from skdiffreg._auto.noise.fitting import given_noise, settle_noise
from skdiffreg._auto.seasons.harmonics import is_auto_period
from skdiffreg._core.input.parameters import check_beta
from skdiffreg._core.interface.warnings import warn, warn_stopped_short
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.noise.outliers import find_outliers
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.objective.losses import SQUARED
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._inputs import InfModel, Model
from skdiffreg.denoising._results import DenoiseResult, InfConvolutionResult
from skdiffreg.denoising._signals.fitting import SignalFitter
from skdiffreg.denoising._signals.inf_convolution.model import SignalInfModel
from skdiffreg.denoising._signals.large_numbers import describe_far_sample
from skdiffreg.denoising._signals.model import SignalModel
from skdiffreg.denoising._signals.seasonal import choose_seasonal_beta, with_season, without_season

_Model = TypeVar("_Model", bound=Model | InfModel)
_OUTLIER_REMEDY = "The fit will follow them. Pass loss='huber', or replace them with NaN."
_FAINT = 1e-3  # Of a typical spike's height: the noise that clean data with spikes is given.


class Choice(NamedTuple, Generic[_Model]):
    """A model whose loss suits the noise, its betas, and the noise if that was given or needed."""

    model: _Model
    betas: list[float]
    noise: NoiseModel | None


def choose(
    model: _Model,
    examples: Sequence[Floats],
    arguments: Mapping[str, Any],
    run: Run,
    *,
    needs_noise: bool = False,
) -> Choice[_Model]:
    """Settle the noise, and those of the betas among ``arguments`` that are ``"auto"``."""
    names = [name for name in ("beta", "beta1", "beta2") if name in arguments]
    given = [check_beta(arguments[name], name) for name in names]
    known, automatic = given_noise(arguments), None in given
    period, harmonics = arguments.get("period"), arguments.get("harmonics", "auto")
    if isinstance(model, SignalModel) and not (period is None and is_auto_period(harmonics)):
        model = with_season(model, examples, period, harmonics)  # type: ignore[assignment]
    if not (automatic or needs_noise or model.loss.needs_noise):
        return Choice(model, cast(list[float], given), known)
    if isinstance(model, SignalModel) and model.season:
        return _choose_with_season(model, examples, arguments, given[0])  # type: ignore[return-value]
    model, noise = fit_to_noise(model, examples, arguments, choosing=automatic)
    if not automatic:
        return Choice(model, cast(list[float], given), noise)
    betas, at_end = model.choose(examples, given, noise, run)
    if at_end:
        chosen = " and ".join(f"{name}={beta:.3g}" for name, beta in zip(names, betas, strict=True))
        warn_of_range_end(f"'auto' chose {chosen}")
    return Choice(model, betas, noise)


def _choose_with_season(
    model: SignalModel, examples: Sequence[Floats], arguments: Mapping[str, Any], beta: float | None
) -> Choice[SignalModel]:
    """Estimate the noise beside a rough season. What a season leaves counts as correlated."""
    rests, known = [without_season(model, each) for each in examples], given_noise(arguments)
    noisy = examples if model.loss.has_link else rests
    kind = arguments["noise"] if known or model.loss.has_link else "correlated"
    model, noise = fit_to_noise(model, noisy, {**arguments, "noise": kind}, choosing=False)
    if beta is None:
        if model.loss == SQUARED and noise.outlier_share:
            warn_of_outliers([model.readings(rest) for rest in rests], noise, _OUTLIER_REMEDY)
        beta = choose_seasonal_beta(model, examples, rests, noise, is_known=known is not None)
    return Choice(model, [beta], noise)


def fit_to_noise(
    model: _Model, examples: Sequence[Floats], arguments: Mapping[str, Any], *, choosing: bool
) -> tuple[_Model, NoiseModel]:
    """Return the noise with the model for it. ``choosing`` tells that a beta is not given."""
    readings, loss = [model.readings(example) for example in examples], model.loss
    noise = settle_noise(readings, arguments["noise"], arguments["noise_std"])
    is_estimated = arguments["noise_std"] is None and noise is not arguments["noise"]
    if is_estimated and loss.resists_outliers and (choosing or not readings[0].is_signal):
        noise = replace(noise, std=noise.std or _faint_noise(readings))
    if is_noiseless(readings, noise) and choosing and (readings[0].is_signal or not loss.has_link):
        warn(
            "The noise level is 0, so 'auto' removes nothing. If the data is mostly flat, its "
            "noise cannot be estimated: pass noise_std, or loss='huber' to remove spikes."
        )
    elif is_noiseless(readings, noise) and loss.needs_noise:
        warn(
            "The noise level is 0, so loss='huber' has no scale for outliers, and fits squares. "
            "Pass a noise_std above 0."
        )
    elif choosing and is_estimated and loss.degree == 2:
        named = (
            noise.outlier_share > 0
            and not loss.resists_outliers
            and warn_of_outliers(readings, noise, _OUTLIER_REMEDY, arguments.get("channel_axis"))
        )
        if not named and arguments["noise"] == "white":
            warn_of_correlation(readings, noise, takes_period="period" in arguments)
    return at_noise(model, noise), noise


def at_noise(model: _Model, noise: NoiseModel) -> _Model:
    """Return the model whose loss suits the noise."""
    return replace(model, loss=model.loss.at_noise(noise.std)) if model.loss.needs_noise else model  # type: ignore[arg-type]


def _faint_noise(examples: Sequence[Readings]) -> float:
    """Return a level at which a robust loss takes the spikes off data without noise."""
    found = [find_outliers(each, NoiseModel(0.0)).lone() for each in examples]
    pairs = zip(examples, found, strict=True)
    heights = np.concatenate([np.abs(each.values.flat[f.places] - f.medians) for each, f in pairs])
    weights = examples[0].weights
    weight = 1.0 if weights is None else float(weights.mean())
    return _FAINT * float(np.median(heights)) * weight**0.5 if len(heights) else 0.0


def warn_if_short(
    result: DenoiseResult | InfConvolutionResult, model: Model | InfModel, data: Floats
) -> None:
    """Warn of a result that did not reach ``tol``."""
    if not result.converged:
        fitter, advice = model.fitter if isinstance(model, SignalInfModel) else model, model.advice
        if isinstance(fitter, SignalFitter) and fitter.settings.max_iter is None:
            advice = describe_far_sample(data, fitter.weights) or advice
        warn_stopped_short("The solver", result, advice)
