"""The choice between the solvers for signals and for images, and of what is ``"auto"``."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skdiffreg._core.input.parameters import check_choice, check_noise_std, check_number, is_auto
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.losses import check_bounds, check_loss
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

Model = SignalModel | ImageModel
InfModel = SignalInfModel | ImageInfModel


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
    noise = check_choice(noise, "noise", ("white", "correlated"))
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


def check_beta(beta: Any, name: str) -> float | None:
    """Return a given beta, or None for ``"auto"``."""
    return None if is_auto(beta, name) else check_number(beta, name)


def noise_level(model: Model | InfModel, examples: Sequence[Floats], noise_std: Any) -> float:
    """Return the noise level that was given, or else estimate it."""
    given = check_noise_std(noise_std)
    return model.noise(examples) if given is None else given


def choose_beta(model: Model, examples: Sequence[Floats], noise_std: float, run: Run) -> float:
    """Settle ``beta="auto"``."""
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
    first, second, at_end = model.choose_betas(examples, beta1, beta2, noise_std, run)
    if at_end:
        warn_of_range_end(f"'auto' chose beta1={first:.3g} and beta2={second:.3g}")
    return first, second


def _warn_if_noiseless(examples: Sequence[Floats], noise_std: float) -> None:
    if noise_std == 0 and any(np.nanmax(data) > np.nanmin(data) for data in examples):
        warn(
            "The noise level is 0, so 'auto' removes nothing. If the data is coarsely rounded or "
            "mostly flat, its noise cannot be estimated: pass noise_std."
        )


def warn_of_range_end(choice: str) -> None:
    """Report a choice that a wider search might have changed."""
    warn(
        f"{choice}, at the end of the searched range, so a better value may lie beyond it. "
        "If the noise is correlated or its estimate looks wrong, pass noise_std or a number."
    )


def warn_if_short(result: DenoiseResult | InfConvolutionResult, model: Model | InfModel) -> None:
    """Warn of a result that did not reach ``tol``."""
    if not result.converged:
        warn(
            f"The solver stopped short of the optimum after {result.n_iter} steps, with objective "
            f"{result.objective:.6g} and duality gap {result.dual_gap:.2g}. {model.advice}",
            ConvergenceWarning,
        )
