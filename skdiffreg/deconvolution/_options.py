"""The arguments of the deconvolutions, checked once, and the models that they make of some data."""

import math
from dataclasses import dataclass
from typing import Any

from skdiffreg._core.input.images import check_image_axes
from skdiffreg._core.input.parameters import (
    check_beta,
    check_choice,
    check_image_shape,
    check_integer,
    check_number,
    check_size,
    is_auto,
)
from skdiffreg._core.noise.options import NoiseOptions, check_noise
from skdiffreg._core.solving.settings import Settings, check_settings
from skdiffreg.deconvolution._blur.bases import Count, Shape
from skdiffreg.deconvolution._blur.convolution import PAD_MODES
from skdiffreg.deconvolution._blur.operators import MAX_VECTOR_ENTRIES
from skdiffreg.deconvolution._inputs import make_operator, make_svd_operator
from skdiffreg.deconvolution._penalised.model import Channels, PenalisedModel, make_penalised_model
from skdiffreg.deconvolution._truncated.penalty import MAX_HIGH_ORDER_SIDE, MAX_ORDER
from skdiffreg.deconvolution._truncated.problem import Truncation, make_truncation
from skdiffreg.deconvolution._truncated.reference import check_reference_entries
from skdiffreg.deconvolution._truncated.solver import TruncatedSettings

# What ``"auto"`` comes to beside a given strength, which means something for one model only.
GIVEN_ORDER = 1
GIVEN_BOUNDARY = "neumann"
MAX_SIGNAL_LENGTH = MAX_VECTOR_ENTRIES // 2  # Two vectors are the least that give a knot.


@dataclass(frozen=True, eq=False, kw_only=True)
class PenalisedOptions:
    """The arguments of `deconvolve`. A ``beta`` or an ``order`` of None is ``"auto"``."""

    operator: Any
    beta: float | None
    order: Any
    psf: Any
    boundary: Any = "unknown"
    loss: Any = "squared"
    bounds: Any = None
    background: Any = None
    saturation: Any = None
    weights: Any = None
    image_shape: Any = None
    channel_axis: Any = None
    spacing: Any = None
    noise: NoiseOptions
    settings: Settings

    def model(self, data_shape: Shape) -> PenalisedModel:
        """Check the blur, which acts on each colour, and then the other arguments."""
        plane = None if self.image_shape is None else check_image_shape(self.image_shape)
        whole = data_shape if len(data_shape) > 1 else plane or data_shape
        channels = Channels()
        if len(whole) == 1 and self.channel_axis is not None:
            raise ValueError(
                "channel_axis is for colour images, but the data is a signal. Leave it out, or "
                "give image_shape."
            )
        if len(whole) > 1:
            axis = check_image_axes(whole, self.channel_axis, self.spacing).channel
            if axis is not None:
                channels = Channels(axis, whole[axis])
                data_shape = _without_colours(data_shape, channels, "data")
                plane = plane and _without_colours(plane, channels, "image_shape")
        blur = make_operator(
            self.operator, self.psf, self.boundary, data_shape, plane, channels.count
        )
        return make_penalised_model(
            blur,
            channels,
            self.settings,
            order=GIVEN_ORDER if self.order is None else self.order,
            loss=self.loss,
            bounds=self.bounds,
            background=self.background,
            saturation=self.saturation,
            weights=self.weights,
            spacing=self.spacing,
        )


def check_penalised_options(
    *,
    beta: Any,
    order: Any,
    noise: Any,
    noise_std: Any,
    solver: Any,
    tol: Any,
    max_iter: Any,
    **others: Any,
) -> PenalisedOptions:
    """Check what can be checked without the data. The ``others`` are checked against that."""
    given = check_beta(beta)
    if is_auto(order, "order"):
        order = None if given is None else GIVEN_ORDER
    return PenalisedOptions(
        beta=given,
        order=order,
        noise=check_noise(noise, noise_std),
        settings=check_settings(solver, tol, max_iter),
        **others,
    )


def _without_colours(shape: Shape, channels: Channels, name: str) -> Shape:
    spatial = tuple(side for axis, side in enumerate(shape) if axis != channels.axis)
    if len(shape) == 1 and shape[0] % channels.count == 0:
        return (math.prod(shape) // channels.count,)
    if channels.around(spatial) != shape:
        raise ValueError(
            f"{name} has shape {shape}, which does not hold {channels.count} colours on axis "
            f"{channels.axis}. Give as image_shape the whole shape, with its axis of colours."
        )
    return spatial


@dataclass(frozen=True, eq=False, kw_only=True)
class TruncatedOptions:
    """The arguments of `pptsvd`, `tsvd` and `tikhonov`. None stands for ``"auto"``.

    ``strength`` is ``k``, or Tikhonov's ``lam``.
    """

    operator: Any
    psf: Any
    strength: Count | float | None
    order: int | None
    boundary: str | None
    image_shape: Any
    truncation: Any
    basis: Any
    noise: NoiseOptions
    settings: Settings

    def truncate(self, data_shape: Shape) -> Truncation:
        """Check the blur against data of this shape, and how it is to be truncated."""
        boundary = self.boundary or GIVEN_BOUNDARY
        blur = make_svd_operator(self.operator, self.psf, boundary, data_shape, self.image_shape)
        method = make_truncation(blur, self.truncation, self.basis, self.order or 0)
        if isinstance(self.strength, tuple) and not method.per_axis:
            raise TypeError(
                f"k must be an integer, got {self.strength!r}. A pair needs an image and "
                "truncation='square'."
            )
        return method

    def solver_settings(self, shape: Shape, order: int) -> TruncatedSettings:
        """Check the limits of PP-TSVD for solutions of ``shape``."""
        if len(shape) == 1:
            check_size(shape[0], MAX_SIGNAL_LENGTH, "The length of a signal", "Use deconvolve.")
        if len(shape) == 2 and 2 <= order < min(shape):
            remedy = "Use order=1, or restore the image in tiles."
            check_size(
                max(shape), MAX_HIGH_ORDER_SIDE, f"At order {order}, an image's side", remedy
            )
        if self.settings.solver == "cvxpy":
            check_reference_entries(math.prod(shape))
        return TruncatedSettings(order, *self.settings)


def check_truncated_options(
    strength: Count | float | None,
    *,
    operator: Any,
    psf: Any,
    boundary: Any,
    image_shape: Any,
    noise: Any,
    noise_std: Any,
    order: Any = 0,
    truncation: Any = "largest",
    basis: Any = "svd",
    solver: Any = "fast",
    tol: Any = None,
    max_iter: Any = None,
) -> TruncatedOptions:
    """Check what can be checked without the data, beside a checked ``strength``."""
    is_automatic = strength is None
    if is_auto(order, "order"):
        order = None if is_automatic else GIVEN_ORDER
    else:
        order = check_integer(order, "order", 0, MAX_ORDER)
    if check_choice(boundary, "boundary", ("auto", *PAD_MODES)) == "auto":
        boundary = None if is_automatic else GIVEN_BOUNDARY
    return TruncatedOptions(
        operator=operator,
        psf=psf,
        strength=strength,
        order=order,
        boundary=boundary,
        image_shape=image_shape,
        truncation=truncation,
        basis=basis,
        noise=check_noise(noise, noise_std),
        settings=check_settings(solver, tol, max_iter),
    )


def check_k(k: Any) -> Count | None:
    """Check the number of singular values; None stands for ``"auto"``."""
    if is_auto(k, "k"):
        return None
    if not isinstance(k, tuple | list):
        return check_integer(k, "k", 1)
    if len(k) != 2:
        raise TypeError(f"k must be an integer or a pair of them, got {k!r}.")
    return check_integer(k[0], "k", 1), check_integer(k[1], "k", 1)


def check_lam(lam: Any) -> float | None:
    """Check Tikhonov's parameter; None stands for ``"auto"``."""
    return None if is_auto(lam, "lam") else check_number(lam, "lam")
