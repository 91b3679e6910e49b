"""The choice between the solvers for signals and for images, and of what is ``"auto"``."""

import inspect
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skdiffreg._core.input.parameters import check_choice, check_noise_std, check_number
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.losses import check_bounds, check_loss
from skdiffreg._core.noise.memory import check_noise
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images import (
    ImageInfModel,
    ImageModel,
    make_image_inf_model,
    make_image_model,
)
from skdiffreg.denoising._results import DenoiseResult, InfConvolutionResult
from skdiffreg.denoising._signals import (
    SignalInfModel,
    SignalModel,
    make_signal_inf_model,
    make_signal_model,
)
from skdiffreg.denoising._signals.large_numbers import name_culprit

Model = SignalModel | ImageModel
InfModel = SignalInfModel | ImageInfModel

_MISGIVINGS = {
    "outliers": "The data has gross outliers, which the fit will follow. Pass loss='huber'.",
    "memory": (
        "The noise looks correlated, or the data is a random walk, so the fit will follow it. "
        "Pass noise='correlated', unless that fine detail is wanted."
    ),
}


def make_model(
    data: Floats,
    *,
    loss: Any,
    quantile: Any,
    constraint: Any,
    bounds: Any,
    noise: Any,
    spacing: Any,
    boundary: Any,
    positions: Any,
    channel_axis: Any,
    **settings: Any,
) -> Model:
    """Check the settings of eq. (4) or (28) for data shaped like ``data``."""
    settings |= {"loss": check_loss(loss, quantile), "bounds": check_bounds(bounds)}
    noise = check_noise(noise)
    boundary = check_choice(boundary, "boundary", (None, "neumann", "free"))
    if settings["loss"].name != "squared" and check_number(settings["alpha"], "alpha"):
        raise ValueError(f"alpha needs loss='squared', got loss={loss!r}. Leave alpha at 0.")
    if _is_signal(data, positions, channel_axis):
        if spacing is not None:
            raise ValueError("spacing is for images and volumes. Give a signal positions.")
        if boundary == "neumann":
            raise ValueError("boundary='neumann' is for images. A signal's ends are free.")
        return make_signal_model(
            data, constraint=constraint, noise=noise, positions=positions, **settings
        )
    for_signals = {
        "loss='quantile'": loss == "quantile",
        "constraint": constraint is not None,
        "noise='correlated'": noise == "correlated",
    }
    for option in (option for option, given in for_signals.items() if given):
        raise ValueError(
            f"{option} is for signals, but the data has shape {data.shape}. Leave it out, or "
            "give an estimator one signal in each row."
        )
    return make_image_model(
        data.shape, spacing=spacing, boundary=boundary, channel_axis=channel_axis, **settings
    )


def at_noise(model: Model, noise_std: float) -> Model:
    """Return the model whose loss suits a noise level."""
    return replace(model, loss=model.loss.at_noise(noise_std))


def make_inf_model(data: Floats, *, positions: Any, channel_axis: Any, **settings: Any) -> InfModel:
    """Check the settings of eq. (35) for data shaped like ``data``."""
    if _is_signal(data, positions, channel_axis):
        return make_signal_inf_model(data, positions=positions, **settings)
    return make_image_inf_model(data.shape, channel_axis=channel_axis, **settings)


def _is_signal(data: Floats, positions: Any, channel_axis: Any) -> bool:
    if data.ndim == 1 and channel_axis is not None:
        raise ValueError(
            "channel_axis is for colour images, but the data is a signal. Leave it out, or "
            "give an estimator image_shape."
        )
    if data.ndim > 1 and positions is not None:
        raise ValueError(
            f"positions is for signals, but the data is an image of shape {data.shape}. "
            "Leave it out, or flatten a single column with ravel()."
        )
    return data.ndim == 1


def noise_level(model: Model | InfModel, examples: Sequence[Floats], noise_std: Any) -> float:
    """Return the noise level that was given, or else estimate it."""
    given = check_noise_std(noise_std)
    return model.noise(examples) if given is None else given


def settle_noise(
    model: Model, examples: Sequence[Floats], noise_std: Any, *, choosing: bool
) -> tuple[Model, float]:
    """Return the noise level with the model for it. ``choosing`` tells that beta is not given."""
    level = noise_level(model, examples, noise_std)
    if choosing and noise_std is None and isinstance(model, SignalModel):
        level = level or model.faint_noise(examples)
        if misgiving := model.misgiving(examples, level):
            _advise(_MISGIVINGS[misgiving])
    if choosing and isinstance(model, ImageModel):
        _advise(model.outlier_warning(examples))
    if not choosing and model.loss.name == "huber" and _is_noiseless(examples, level):
        _advise(
            "The noise level is 0, so loss='huber' has no scale for outliers, and fits squares. "
            "Pass a noise_std above 0."
        )
    return at_noise(model, level), level


def choose_beta(model: Model, examples: Sequence[Floats], noise_std: float, run: Run) -> float:
    """Settle ``beta="auto"``."""
    if isinstance(model, SignalModel) or model.loss.name != "poisson":
        _warn_if_noiseless(examples, noise_std)
    beta, at_end = model.choose_beta(examples, noise_std, run)
    if at_end:
        warn_of_range_end(f"beta='auto' chose {beta:.3g}")
    return beta


def choose_betas(
    model: InfModel,
    examples: Sequence[Floats],
    beta1: float | None,
    beta2: float | None,
    noise_std: float,
    run: Run,
) -> tuple[float, float]:
    """Settle those of ``beta1`` and ``beta2`` that are None."""
    if beta1 is not None and beta2 is not None:
        return beta1, beta2
    _warn_if_noiseless(examples, noise_std)
    if isinstance(model, ImageInfModel):
        _advise(model.outlier_warning(examples))
    first, second, at_end = model.choose_betas(examples, beta1, beta2, noise_std, run)
    if at_end:
        warn_of_range_end(f"'auto' chose beta1={first:.3g} and beta2={second:.3g}")
    return first, second


def _warn_if_noiseless(examples: Sequence[Floats], noise_std: float) -> None:
    if _is_noiseless(examples, noise_std):
        _advise(
            "The noise level is 0, so 'auto' removes nothing. If the data is mostly flat, its "
            "noise cannot be estimated: pass noise_std, or loss='huber' to remove spikes."
        )


def _is_noiseless(examples: Sequence[Floats], noise_std: float) -> bool:
    return noise_std == 0 and any(np.nanmax(data) > np.nanmin(data) for data in examples)


def _advise(message: str | None) -> None:
    """Warn about the data, except in the trial fits of a search, whose last fit will warn once."""
    frame = inspect.currentframe()
    while frame and frame.f_code.co_name != "_fit_and_score":
        frame = frame.f_back
    if message and frame is None:
        warn(message)


def warn_of_range_end(choice: str) -> None:
    """Report a choice that a wider search might have changed."""
    _advise(
        f"{choice}, at the end of the searched range, so a better value may lie beyond it. "
        "If the estimate of the noise looks wrong, pass noise_std or a number."
    )


def warn_if_short(
    result: DenoiseResult | InfConvolutionResult, model: Model | InfModel, data: Floats
) -> None:
    """Warn of a result that did not reach ``tol``."""
    if not result.converged:
        settings, advice = (
            model.settings if isinstance(model, SignalInfModel) else model,
            model.advice,
        )
        if isinstance(settings, SignalModel) and settings.max_iter is None:
            advice = name_culprit(data, settings.weights) or advice
        warn(
            f"The solver stopped short of the optimum after {result.n_iter} steps, with objective "
            f"{result.objective:.6g} and duality gap {result.dual_gap:.2g}. {advice}",
            ConvergenceWarning,
        )
