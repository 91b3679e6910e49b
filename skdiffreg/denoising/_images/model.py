"""The image models: checked settings, and all that the functions and estimators ask of them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skdiffreg._core.input.images import check_image_axes, check_image_weights
from skdiffreg._core.input.parameters import check_integer, check_number
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.objective.bounds import UNBOUNDED, Bounds
from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.objective.losses import SQUARED, HuberLoss, PoissonLoss, SquaredLoss
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.reference import check_reference_size
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.layout import SPACE, Layout
from skdiffreg.denoising._images.problem import ImageProblem
from skdiffreg.denoising._images.risk import RiskEstimator, loss_deviation
from skdiffreg.denoising._images.selection import BetaSearch, mosaic, typical_betas
from skdiffreg.denoising._images.solve import ImageSolution, solve, solve_path
from skdiffreg.denoising._images.solvers.reference import MAX_REFERENCE_VALUES
from skdiffreg.denoising._images.state import Betas
from skdiffreg.denoising._results import N_DEFAULT_BETAS, DenoiseResult, InfConvolutionResult

MAX_ALPHA = 1e12
IMAGE_LOSSES = SquaredLoss, HuberLoss, PoissonLoss  # Those that the kernels have a step for.


@dataclass(frozen=True, eq=False)
class _ImageModel:
    layout: Layout
    weights: Floats | None
    settings: Settings
    orders: tuple[int, ...]  # Of the penalty of each part.
    loss: Loss = SQUARED
    bounds: Bounds = UNBOUNDED
    alpha: float = 0.0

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
        """Arrange an image, or a mosaic of a large one, for the estimates of its noise."""
        model, [sample] = self._on_mosaics([image])
        return Readings.of(sample, model.weights, channel_axis=self.layout.channel)

    def risk(self, image: Floats, *betas: float, noise: NoiseModel, run: Run) -> float:
        """Estimate the mean squared error of the solution."""
        risk, by_order = self._risk_estimator(image, noise, run), self._by_order(betas)
        return risk(solve(risk.problem, self.settings, by_order, run).state, by_order)

    def choose(
        self, images: Sequence[Floats], given: Sequence[float | None], noise: NoiseModel, run: Run
    ) -> tuple[list[float], bool]:
        """Settle the betas that are None, and tell whether one lies at an end of the search."""
        model, samples = self._on_mosaics(images)
        # Every beta leaves a constant image as it is.
        risks = [model._risk_estimator(sample, noise, run) for sample in samples]
        risks = [risk for risk in risks if not risk.problem.constant]
        if not risks or not all(risk.noise for risk in risks):
            return [beta or 0.0 for beta in given], False
        first = risks[0].problem
        typical = typical_betas(first, self.orders, loss_deviation(first, noise))
        return BetaSearch(risks, self.orders).choose(given, typical, run)

    def _by_order(self, betas: Sequence[float]) -> Betas:
        return dict(zip(self.orders, betas, strict=True))

    def _on_mosaics(self, images: Sequence[Floats]) -> tuple["_ImageModel", Sequence[Floats]]:
        """Return samples of large images, and the model for them, unless they miss the data."""
        samples = [mosaic(image, self.layout) for image in images]
        if samples[0] is images[0]:
            return self, images
        weights = None if self.weights is None else mosaic(self.weights, self.layout)
        model = replace(self, layout=replace(self.layout, shape=samples[0].shape), weights=weights)
        for sample in samples:
            known = ~np.isnan(sample) & (True if weights is None else weights > 0)
            if not model.layout.arrange(known).any(axis=SPACE).all() or np.ptp(sample[known]) == 0:
                return self, images
        return model, samples

    def _problem(self, image: Floats) -> ImageProblem:
        terms = self.loss, self.bounds, self.alpha
        problem = ImageProblem.of(image, self.weights, self.layout, *terms)
        if self.settings.solver == "chambolle" and problem.weighted:
            raise ValueError(
                "solver='chambolle' takes neither gaps nor unequal weights, because its cosine "
                "transforms need equal ones. Use solver='fast'."
            )
        return problem

    def _risk_estimator(self, image: Floats, noise: NoiseModel, run: Run) -> RiskEstimator:
        readings = Readings.of(image, self.weights, channel_axis=self.layout.channel)
        return RiskEstimator(self._problem(image), readings, noise, run)


@dataclass(frozen=True, eq=False)
class ImageModel(_ImageModel):
    """Eq. (28) for images or volumes of one shape."""

    def solve(self, image: Floats, beta: float, *, run: Run) -> DenoiseResult:
        """Denoise one image."""
        return _result(
            solve(self._problem(image), self.settings, self._by_order([beta]), run), beta
        )

    def path(
        self, image: Floats, betas: Sequence[float], noise: NoiseModel, run: Run
    ) -> Iterator[tuple[DenoiseResult, float]]:
        """Yield the solution for each beta in turn, with its estimated mean squared error."""
        risk = self._risk_estimator(image, noise, run)
        solutions = solve_path(risk.problem, self.settings, self.orders[0], betas, run)
        for beta, solution in zip(betas, solutions, strict=True):
            yield _result(solution, beta), risk(solution.state, self._by_order([beta]))

    def default_betas(self, image: Floats, noise: NoiseModel) -> Floats:
        """Return decreasing betas around those that usually suit the noise."""
        problem = self._problem(image)
        std = loss_deviation(problem, noise) or 0.01 * problem.scale * math.sqrt(problem.unit)
        [typical] = typical_betas(problem, self.orders, std).values()
        return typical * np.geomspace(10, 0.1, N_DEFAULT_BETAS)


@dataclass(frozen=True, eq=False)
class ImageInfModel(_ImageModel):
    """Eq. (35) for images of one shape."""

    def solve(self, image: Floats, beta1: float, beta2: float, *, run: Run) -> InfConvolutionResult:
        """Split one image into its two parts."""
        solution = solve(self._problem(image), self.settings, {1: beta1, 2: beta2}, run)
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
    _check_size(settings, shape)
    weights = check_image_weights(weights, shape, axes.channel)
    return ImageModel(layout, weights, settings, (order,), loss, bounds or UNBOUNDED, alpha)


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


def _result(solution: ImageSolution, beta: float) -> DenoiseResult:
    return DenoiseResult(values=solution.parts[0], beta=beta, **_figures(solution))
