"""From the caller's arguments to the model of a signal or of an image."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

from skdiffreg._core.input.images import is_signal
from skdiffreg._core.input.parameters import check_choice, check_number
from skdiffreg._core.objective.bounds import check_bounds
from skdiffreg._core.objective.losses import SQUARED, check_loss
from skdiffreg._core.solving.settings import check_settings
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.model import (
    IMAGE_LOSSES,
    ImageInfModel,
    ImageModel,
    make_image_inf_model,
    make_image_model,
)
from skdiffreg.denoising._signals.inf_convolution.model import SignalInfModel, make_signal_inf_model
from skdiffreg.denoising._signals.model import SignalModel, make_signal_model

Model = SignalModel | ImageModel
InfModel = SignalInfModel | ImageInfModel
_DEFAULTS = dict.fromkeys(
    ("period", "spacing", "boundary", "weights", "channel_axis", "tol", "max_iter")
)


def make_model(data: Floats, arguments: Mapping[str, Any]) -> Model:
    """Check the ``arguments`` of `denoise`, by their names, for data shaped like ``data``."""
    given = SimpleNamespace(**{**_DEFAULTS, "solver": "fast", **arguments})
    settings = check_settings(
        given.solver, given.tol, given.max_iter, ("fast", "cvxpy", "chambolle")
    )
    loss, bounds = check_loss(given.loss, given.quantile), check_bounds(given.bounds)
    loss.check_bounds(bounds)
    boundary = check_choice(given.boundary, "boundary", (None, "neumann", "free"))
    if loss != SQUARED and check_number(given.alpha, "alpha"):
        raise ValueError(f"alpha needs loss='squared', got loss={loss.name!r}. Leave alpha at 0.")
    shared = {name: getattr(given, name) for name in ("alpha", "order", "weights")}
    shared |= {"loss": loss, "bounds": bounds}
    if is_signal(data, given.positions, given.channel_axis):
        if given.spacing is not None:
            raise ValueError("spacing is for images and volumes. Give a signal positions.")
        if boundary == "neumann":
            raise ValueError("boundary='neumann' is for images. A signal's ends are free.")
        if given.period is not None and (bounds or check_number(given.alpha, "alpha")):
            raise ValueError(
                "alpha and bounds act on a fit without a season, so they do not go with period. "
                "Leave them out; for values that are not negative, pass loss='poisson'."
            )
        shared |= {"constraint": given.constraint, "positions": given.positions}
        return make_signal_model(data, settings, **shared)
    for_signals = {
        f"loss={loss.name!r}": not isinstance(loss, IMAGE_LOSSES),
        "constraint": given.constraint is not None,
        "period": given.period is not None,
    }
    for option in (option for option, is_given in for_signals.items() if is_given):
        raise ValueError(
            f"{option} is for signals, but the data has shape {data.shape}. Leave it out, or "
            "give an estimator one signal in each row."
        )
    shared |= {"spacing": given.spacing, "boundary": boundary, "channel_axis": given.channel_axis}
    return make_image_model(data.shape, settings, **shared)


def make_inf_model(data: Floats, arguments: Mapping[str, Any]) -> InfModel:
    """Check the ``arguments`` of `inf_convolution`, for data shaped like ``data``."""
    given = SimpleNamespace(**{**_DEFAULTS, **arguments})
    settings = check_settings(
        given.solver, given.tol, given.max_iter, ("fast", "cvxpy", "alternating")
    )
    if is_signal(data, given.positions, given.channel_axis):
        return make_signal_inf_model(
            data, settings, weights=given.weights, positions=given.positions
        )
    return make_image_inf_model(
        data.shape, settings, weights=given.weights, channel_axis=given.channel_axis
    )
