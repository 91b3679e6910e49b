"""The image models: their checked settings, and their solutions at given betas."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skdiffreg._core.input.images import check_image_axes, check_image_weights
from skdiffreg._core.input.parameters import check_integer, check_number
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.objective.bounds import UNBOUNDED, Bounds
from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.objective.losses import SQUARED, HuberLoss, PoissonLoss, SquaredLoss
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.reference import check_reference_size
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.layout import Layout
from skdiffreg.denoising._images.problem import ImageProblem
from skdiffreg.denoising._images.solve import ImageSolution, solve
from skdiffreg.denoising._images.solvers.reference import MAX_REFERENCE_VALUES
from skdiffreg.denoising._images.state import Betas
from skdiffreg.denoising._results import DenoiseResult, InfConvolutionResult

MAX_ALPHA = 1e12
IMAGE_LOSSES = SquaredLoss, HuberLoss, PoissonLoss  # Those that the kernels have a step for.


@dataclass(frozen=True, eq=False)
class BaseImageModel:
    """What the models of one part and of two parts share."""

    layout: Layout
    weights: Floats | None
    settings: Settings
    orders: tuple[int, ...]  # Of the penalty of each part.
    loss: Loss = SQUARED
    bounds: Bounds = UNBOUNDED
    alpha: float = 0.0
    channel_scales: tuple[float, ...] = ()  # Each channel is divided by its own for the solve.

    @property
    def advice(self) -> str:
        """What to change when a solve stops short."""
        faster = "" if self.settings.solver == "fast" else ", or use solver='fast'"
        if self.loss.has_link and not faster:
            faster = ", or give areas without counts a least rate, as in bounds=(0.01, None)"
        return (
            f"Raise max_iter or tol{faster}. Rounding limits the gap too, so pass float32 "
            "data as float64, subtract any large offset, and replace fill values with NaN."
        )

    def readings(self, image: Floats) -> Readings:
        """Arrange an image for the measures of its noise."""
        return Readings.of(self.rescale(image, -1), self.weights, channel_axis=self.layout.channel)

    def rescale(self, image: Floats, power: int) -> Floats:
        """Multiply each channel by a power of its scale."""
        if not self.channel_scales:
            return image
        others = [axis for axis in range(image.ndim) if axis != self.layout.channel]
        return image * np.expand_dims(np.array(self.channel_scales, image.dtype) ** power, others)

    def by_order(self, betas: Sequence[float]) -> Betas:
        """Return the betas by the order of the penalty that each weighs."""
        return dict(zip(self.orders, betas, strict=True))

    def problem(self, image: Floats) -> ImageProblem:
        """Return an image as the solvers take it."""
        terms = self.loss, self.bounds, self.alpha
        problem = ImageProblem.of(self.rescale(image, -1), self.weights, self.layout, *terms)
        if self.settings.solver == "chambolle" and problem.weighted:
            raise ValueError(
                "solver='chambolle' takes neither gaps nor unequal weights, because its cosine "
                "transforms need equal ones. Use solver='fast'."
            )
        return problem


@dataclass(frozen=True, eq=False)
class ImageModel(BaseImageModel):
    """Eq. (28) for images or volumes of one shape."""

    def solve(self, image: Floats, beta: float, *, run: Run) -> DenoiseResult:
        """Denoise one image."""
        solution = solve(self.problem(image), self.settings, self.by_order([beta]), run)
        return self.result(solution, beta)

    def result(self, solution: ImageSolution, beta: float) -> DenoiseResult:
        """Return a solution as the caller gets it."""
        [order], [values] = self.orders, solution.parts
        values = self.rescale(values, 1)
        return DenoiseResult(values=values, beta=beta, order=order, **_figures(solution))


@dataclass(frozen=True, eq=False)
class ImageInfModel(BaseImageModel):
    """Eq. (35) for images of one shape."""

    def solve(self, image: Floats, beta1: float, beta2: float, *, run: Run) -> InfConvolutionResult:
        """Split one image into its two parts."""
        solution = solve(self.problem(image), self.settings, {1: beta1, 2: beta2}, run)
        return self.result(solution, beta1, beta2)

    def result(self, solution: ImageSolution, beta1: float, beta2: float) -> InfConvolutionResult:
        """Return a solution as the caller gets it."""
        jumps, rest = solution.parts
        return InfConvolutionResult(
            values=jumps + rest, parts=(jumps, rest), beta1=beta1, beta2=beta2, **_figures(solution)
        )


def make_image_model(
    shape: tuple[int, ...],
    settings: Settings,
    *,
    alpha: Any,
    order: Any,
    loss: Loss,
    bounds: Bounds | None,
    spacing: Any,
    boundary: str | None,
    weights: Any,
    channel_axis: Any,
    channel_scales: tuple[float, ...] = (),
) -> ImageModel:
    """Check the parameters of eq. (28)."""
    axes, order = check_image_axes(shape, channel_axis, spacing), check_integer(order, "order", 1)
    if axes.is_volume and boundary == "free" and order == 2:
        raise ValueError("boundary='free' is for images, but the data is a volume. Leave it out.")
    layout = Layout.of(shape, axes, free=boundary == "free" and order == 2)
    if order > 2:
        raise ValueError(
            f"order must be 1 or 2 for an image, got {order}. Only signals take higher orders."
        )
    if (alpha := check_number(alpha, "alpha")) > (most := MAX_ALPHA * layout.finest**2):
        raise ValueError(
            f"alpha is limited to {most:g} for this image, got {alpha:g}. By then only "
            "beta / alpha matters, so divide both by the same number."
        )
    if settings.solver == "chambolle" and (loss != SQUARED or bounds or layout.free):
        raise ValueError(
            "solver='chambolle' takes only the paper's problem, with no other loss, no bounds and "
            "no free border. Use solver='fast'."
        )
    if channel_scales and (axes.channel is None or len(channel_scales) != shape[axes.channel]):
        raise ValueError(
            f"beta has {len(channel_scales)} values, but the data has shape {shape} and "
            f"channel_axis={channel_axis}. Give one value, or one for each channel."
        )
    _check_size(settings, shape)
    weights = check_image_weights(weights, shape, axes.channel)
    terms = loss, bounds or UNBOUNDED, alpha, channel_scales
    return ImageModel(layout, weights, settings, (order,), *terms)


def make_image_inf_model(
    shape: tuple[int, ...], settings: Settings, *, weights: Any, channel_axis: Any
) -> ImageInfModel:
    """Check the parameters of eq. (35)."""
    if (axes := check_image_axes(shape, channel_axis, None)).is_volume:
        raise ValueError(
            f"Inf-convolution is for signals and images, but the data is a volume, {shape}. "
            "Use denoise, with order=1 or 2; or name an axis of colours with channel_axis."
        )
    _check_size(settings, shape)
    weights = check_image_weights(weights, shape, axes.channel)
    return ImageInfModel(Layout.of(shape, axes), weights, settings, (1, 2))


def _check_size(settings: Settings, shape: tuple[int, ...]) -> None:
    if settings.solver == "cvxpy":
        check_reference_size(math.prod(shape), MAX_REFERENCE_VALUES)


def _figures(solution: ImageSolution) -> dict[str, Any]:
    names = ("objective", "dual_gap", "n_iter", "converged")
    return {name: getattr(solution, name) for name in names}
