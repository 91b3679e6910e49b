"""The arguments of the denoisers, checked once, and the model that they make of some data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from skdiffreg._core.input.clock import Clock
from skdiffreg._core.input.images import is_signal
from skdiffreg._core.input.parameters import (
    check_beta,
    check_choice,
    check_integer,
    check_number,
    is_auto,
)
from skdiffreg._core.noise.options import NoiseOptions, check_noise
from skdiffreg._core.objective.bounds import check_bounds
from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.objective.losses import SQUARED, check_loss
from skdiffreg._core.seasons.waves import Season
from skdiffreg._core.solving.settings import Settings, check_settings
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.model import (
    IMAGE_LOSSES,
    ImageInfModel,
    ImageModel,
    make_image_inf_model,
    make_image_model,
)
from skdiffreg.denoising._signals.inf_convolution.model import SignalInfModel, make_signal_inf_model
from skdiffreg.denoising._signals.model import MAX_ORDER, SignalModel, make_signal_model

DEFAULT_ORDER = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothingOptions:
    """What both denoisers take. Arrays are checked against the data, by ``model``.

    ``betas`` maps the name of each weight of a penalty to its value, or to None for ``"auto"``.
    """

    betas: Mapping[str, float | None]
    noise: NoiseOptions = field(default_factory=NoiseOptions)
    settings: Settings = field(default_factory=Settings)
    loss: Loss = SQUARED
    weights: Any = None
    positions: Any = None
    channel_axis: Any = None

    @property
    def is_automatic(self) -> bool:
        """Whether any beta is left to choose."""
        return None in self.betas.values()

    def with_params(self, params: Mapping[str, Any]) -> Self:
        """Return the options with some decided arguments in place."""
        changes = {name: value for name, value in params.items() if name not in self.betas}
        if "noise_std" in changes:
            changes["loss"] = self.loss.at_noise(changes.pop("noise_std"))
        betas = {name: params.get(name, beta) for name, beta in self.betas.items()}
        return replace(self, betas=betas, **changes)

    def model(self, data: Floats) -> Any:
        """Return the solver of data that is shaped like this."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class DenoiseOptions(SmoothingOptions):
    """The arguments of `denoise`. An ``order`` of None is ``"auto"``.

    ``season`` is what ``period`` and ``harmonics`` have come to, and ``clock`` what counted the
    positions, if they are no longer dates. With ``channel_scales``, each channel's beta is that
    multiple of the common one.
    """

    alpha: float = 0.0
    order: int | None = DEFAULT_ORDER
    constraint: Any = None
    bounds: Any = None
    period: Any = None
    harmonics: Any = "auto"
    spacing: Any = None
    boundary: str | None = None
    season: Season = field(default_factory=Season)
    clock: Clock | None = None
    channel_scales: tuple[float, ...] = ()

    @property
    def is_scale_free(self) -> bool:
        """Whether the objective keeps its form when the data is scaled."""
        ends = check_bounds(self.bounds) or ()
        return self.loss == SQUARED and all(end == 0 or math.isinf(end) for end in ends)

    def with_params(self, params: Mapping[str, Any]) -> Self:
        if not isinstance(betas := params.get("beta"), tuple):
            return super().with_params(params)
        mean = float(np.mean(betas))
        scales = tuple(beta / mean for beta in betas)
        return super().with_params({**params, "beta": mean, "channel_scales": scales})

    def model(self, data: Floats) -> SignalModel | ImageModel:
        shared = {
            "alpha": self.alpha,
            "order": self.order or DEFAULT_ORDER,
            "loss": self.loss,
            "bounds": check_bounds(self.bounds),
            "weights": self.weights,
        }
        if not is_signal(data, self.positions, self.channel_axis):
            self._refuse_what_needs_a_signal(data.shape)
            return make_image_model(
                data.shape,
                self.settings,
                spacing=self.spacing,
                boundary=self.boundary,
                channel_axis=self.channel_axis,
                channel_scales=self.channel_scales,
                **shared,
            )
        if self.channel_scales:
            raise ValueError("beta must be one number for a signal. Several are for channels.")
        if self.spacing is not None:
            raise ValueError("spacing is for images and volumes. Give a signal positions.")
        if self.boundary == "neumann":
            raise ValueError("boundary='neumann' is for images. A signal's ends are free.")
        model = make_signal_model(
            data, self.settings, constraint=self.constraint, positions=self.positions, **shared
        )
        if self.season or self.clock:
            return replace(model, season=self.season, clock=self.clock or model.clock)
        return model

    def _refuse_what_needs_a_signal(self, shape: tuple[int, ...]) -> None:
        for option, is_given in (
            (f"loss={self.loss.name!r}", not isinstance(self.loss, IMAGE_LOSSES)),
            ("constraint", self.constraint is not None),
            ("period", self.period is not None),
        ):
            if is_given:
                raise ValueError(
                    f"{option} is for signals, but the data has shape {shape}. Leave it out, or "
                    "give an estimator one signal in each row."
                )


def check_denoise_options(
    *,
    alpha: Any,
    order: Any,
    loss: Any,
    quantile: Any,
    constraint: Any,
    bounds: Any,
    noise: Any,
    noise_std: Any,
    positions: Any,
    beta: Any = "auto",
    period: Any = None,
    harmonics: Any = "auto",
    spacing: Any = None,
    boundary: Any = None,
    weights: Any = None,
    channel_axis: Any = None,
    solver: Any = "fast",
    tol: Any = None,
    max_iter: Any = None,
) -> DenoiseOptions:
    """Check what can be checked without the data."""
    checked_loss = check_loss(loss, quantile)
    checked_loss.check_bounds(check_bounds(bounds))
    alpha = check_number(alpha, "alpha")
    if alpha and checked_loss != SQUARED:
        raise ValueError(f"alpha needs loss='squared', got loss={loss!r}. Leave alpha at 0.")
    if period is not None and (alpha or check_bounds(bounds)):
        raise ValueError(
            "alpha and bounds act on a fit without a season, so they do not go with period. "
            "Leave them out; for values that are not negative, pass loss='poisson'."
        )
    options = DenoiseOptions(
        betas={"beta": None},
        noise=check_noise(noise, noise_std),
        settings=check_settings(solver, tol, max_iter, ("fast", "cvxpy", "chambolle")),
        loss=checked_loss,
        weights=weights,
        positions=positions,
        channel_axis=channel_axis,
        alpha=alpha,
        order=None if is_auto(order, "order") else check_integer(order, "order", 1, MAX_ORDER),
        constraint=constraint,
        bounds=bounds,
        period=period,
        harmonics=harmonics,
        spacing=spacing,
        boundary=check_choice(boundary, "boundary", (None, "neumann", "free")),
    )
    if not isinstance(beta, tuple | list):
        return options.with_params({"beta": check_beta(beta)})
    betas = tuple(check_number(each, "beta") for each in beta)
    if not (betas and all(betas) and options.is_scale_free):
        raise ValueError(
            f"A beta for each channel needs values above 0, loss='squared' and no bound but 0, got "
            f"beta={beta!r}. Give one number."
        )
    return options.with_params({"beta": betas})


@dataclass(frozen=True, eq=False, kw_only=True)
class InfConvolutionOptions(SmoothingOptions):
    """The arguments of `inf_convolution`."""

    def model(self, data: Floats) -> SignalInfModel | ImageInfModel:
        if is_signal(data, self.positions, self.channel_axis):
            return make_signal_inf_model(
                data, self.settings, weights=self.weights, positions=self.positions
            )
        return make_image_inf_model(
            data.shape, self.settings, weights=self.weights, channel_axis=self.channel_axis
        )


def check_inf_convolution_options(
    *,
    beta1: Any,
    beta2: Any,
    positions: Any,
    channel_axis: Any,
    noise: Any,
    noise_std: Any,
    solver: Any,
    tol: Any,
    max_iter: Any,
    weights: Any = None,
) -> InfConvolutionOptions:
    """Check what can be checked without the data."""
    return InfConvolutionOptions(
        betas={"beta1": check_beta(beta1, "beta1"), "beta2": check_beta(beta2, "beta2")},
        noise=check_noise(noise, noise_std),
        settings=check_settings(solver, tol, max_iter, ("fast", "cvxpy", "alternating")),
        weights=weights,
        positions=positions,
        channel_axis=channel_axis,
    )
