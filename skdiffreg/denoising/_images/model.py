"""The image models: checked settings, and all that the functions and estimators ask of them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skdiffreg._core.input.images import check_image_axes
from skdiffreg._core.input.parameters import (
    check_choice,
    check_integer,
    check_number,
    check_stopping,
)
from skdiffreg._core.losses import SQUARED, Bounds, Loss
from skdiffreg._core.noise.images import image_noise
from skdiffreg._core.noise.pixels import as_planes, farthest_outlier, plane_view
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.running.reference import check_reference_size
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.layout import SPACE, Layout
from skdiffreg.denoising._images.problem import UNBOUNDED, ImageProblem
from skdiffreg.denoising._images.risk import RiskEstimator
from skdiffreg.denoising._images.selection import BetaSearch, mosaic, typical_betas
from skdiffreg.denoising._images.solve import ImageSettings, ImageSolution, solve, solve_path
from skdiffreg.denoising._images.solvers.reference import MAX_REFERENCE_VALUES
from skdiffreg.denoising._images.state import Betas
from skdiffreg.denoising._results import N_DEFAULT_BETAS, DenoiseResult, InfConvolutionResult

MAX_ALPHA = 1e12


@dataclass(frozen=True, eq=False)
class _ImageModel:
    layout: Layout
    weights: Floats | None
    settings: ImageSettings
    loss: Loss
    bounds: Bounds | None

    @property
    def advice(self) -> str:
        """What to change when a solve stops short."""
        faster = "" if self.settings.solver == "fast" else ", or use solver='fast'"
        if self.loss.name == "poisson" and not faster:
            faster = ", or give areas without counts a least rate, as in bounds=(0.01, None)"
        return (
            f"Raise max_iter or tol{faster}. Rounding limits the gap too, so pass float32 "
            "data as float64, subtract any large offset, and replace fill values with NaN."
        )

    def noise(self, images: Sequence[Floats]) -> float:
        """Estimate the noise that some images share."""
        model, samples = self._on_mosaics(images)
        arranged = [model.layout.arrange(sample) for sample in samples]
        with np.errstate(over="ignore"):  # Values that large are refused later, by name.
            return image_noise(arranged, model._arranged_weights, robust=self.loss.name == "huber")

    @property
    def _arranged_weights(self) -> Floats | None:
        return None if self.weights is None else self.layout.arrange(self.weights)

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
        problem = ImageProblem.of(
            image, self.weights, self.layout, self.loss, self.bounds or UNBOUNDED
        )
        if self.settings.solver == "chambolle" and problem.weighted:
            raise ValueError(
                "solver='chambolle' takes neither gaps nor unequal weights, because its cosine "
                "transforms need equal ones. Use solver='fast'."
            )
        return problem

    def _choose(
        self, images: Sequence[Floats], given: dict[int, float | None], noise_std: float, run: Run
    ) -> tuple[Betas, bool]:
        # Every beta leaves a constant image as it is.
        model, samples = self._on_mosaics(images)
        problems = [problem for problem in map(model._problem, samples) if not problem.constant]
        if not problems or not all(problem.reduce_noise(noise_std) for problem in problems):
            return {order: beta or 0.0 for order, beta in given.items()}, False
        return BetaSearch(problems, self.settings.alpha, noise_std, run).choose(given)

    def outlier_warning(self, images: Sequence[Floats]) -> str | None:
        """Name the farthest of the gross outliers that would spoil a squared loss, if any."""
        for image in images if self.loss.name == "squared" else ():
            marks = np.zeros(image.shape, bool)
            planes = as_planes(self.layout.arrange(image), self._arranged_weights)
            with np.errstate(over="ignore"):
                found = farthest_outlier(planes)
            if found is not None:
                view = plane_view(self.layout.arrange(marks))
                view[np.unravel_index(found, view.shape)] = True
                place = tuple(np.argwhere(marks)[0].tolist())
                return (
                    f"The image has gross outliers, such as {image[place]:.4g} at {place}. "
                    "Denoise it with loss='huber', or replace them with NaN."
                )
        return None


@dataclass(frozen=True, eq=False)
class ImageModel(_ImageModel):
    """Eq. (28) for images or volumes of one shape."""

    order: int

    def solve(self, image: Floats, beta: float, run: Run) -> DenoiseResult:
        """Denoise one image."""
        return _result(solve(self._problem(image), self.settings, {self.order: beta}, run), beta)

    def path(
        self, image: Floats, betas: Sequence[float], noise_std: float, run: Run
    ) -> Iterator[tuple[DenoiseResult, float]]:
        """Yield the solution for each beta in turn, with its estimated mean squared error."""
        problem = self._problem(image)
        risk = RiskEstimator(problem, self.settings.alpha, self._level(noise_std), run)
        solutions = solve_path(problem, self.settings, self.order, betas, run)
        for beta, solution in zip(betas, solutions, strict=True):
            yield _result(solution, beta), risk(solution.state, {self.order: beta})

    def default_betas(self, image: Floats, noise_std: float) -> Floats:
        """Return decreasing betas around those that usually suit the noise."""
        problem = self._problem(image)
        noise_std = self._level(noise_std) or 0.01 * problem.scale * math.sqrt(problem.unit)
        typical = typical_betas(problem, self.settings.alpha, [self.order], noise_std)
        return typical[self.order] * np.geomspace(10, 0.1, N_DEFAULT_BETAS)

    def choose_beta(
        self, images: Sequence[Floats], noise_std: float, run: Run
    ) -> tuple[float, bool]:
        """Return the beta of least risk, and whether it lies at an end of the search."""
        betas, at_end = self._choose(images, {self.order: None}, self._level(noise_std), run)
        return betas[self.order], at_end

    def _level(self, noise_std: float) -> float:
        """Counts set their own noise, which is 1 in units of the deviance."""
        return 1.0 if self.loss.name == "poisson" else noise_std


@dataclass(frozen=True, eq=False)
class ImageInfModel(_ImageModel):
    """Eq. (35) for images of one shape."""

    def solve(self, image: Floats, beta1: float, beta2: float, run: Run) -> InfConvolutionResult:
        """Split one image into its two parts."""
        solution = solve(self._problem(image), self.settings, {1: beta1, 2: beta2}, run)
        jumps, rest = solution.parts
        return InfConvolutionResult(
            values=jumps + rest, parts=(jumps, rest), beta1=beta1, beta2=beta2, **_figures(solution)
        )

    def risk(self, image: Floats, beta1: float, beta2: float, noise_std: float, run: Run) -> float:
        """Estimate the mean squared error of the solution."""
        problem, betas = self._problem(image), {1: beta1, 2: beta2}
        state = solve(problem, self.settings, betas, run).state
        return RiskEstimator(problem, 0.0, noise_std, run)(state, betas)

    def choose_betas(
        self,
        images: Sequence[Floats],
        beta1: float | None,
        beta2: float | None,
        noise_std: float,
        run: Run,
    ) -> tuple[float, float, bool]:
        """Settle the betas that are None, and tell whether one lies at an end of the search."""
        betas, at_end = self._choose(images, {1: beta1, 2: beta2}, noise_std, run)
        return betas[1], betas[2], at_end


def make_image_model(
    shape: tuple[int, ...],
    *,
    alpha: Any,
    order: Any,
    loss: Loss,
    bounds: Bounds | None,
    spacing: Any,
    boundary: str | None,
    weights: Any,
    channel_axis: Any,
    solver: Any,
    tol: Any,
    max_iter: Any,
) -> ImageModel:
    """Check the parameters of eq. (28)."""
    axes, order = check_image_axes(shape, channel_axis, spacing), check_integer(order, "order", 1)
    axes.check_order(order)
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
    solver = _check_solver(solver, ("fast", "cvxpy", "chambolle"), shape)
    if solver == "chambolle" and (loss.name != "squared" or bounds or layout.free):
        raise ValueError(
            "solver='chambolle' takes only the paper's problem, with no other loss, no bounds and "
            "no free border. Use solver='fast'."
        )
    if loss.name == "poisson" and bounds and bounds[1] <= 0:
        raise ValueError(
            f"loss='poisson' gives positive rates, but bounds end at {bounds[1]:g}. "
            "Raise the upper bound."
        )
    settings = ImageSettings(alpha, solver, *check_stopping(tol, max_iter))
    return ImageModel(layout, layout.check_weights(weights), settings, loss, bounds, order)


def make_image_inf_model(
    shape: tuple[int, ...], *, weights: Any, channel_axis: Any, solver: Any, tol: Any, max_iter: Any
) -> ImageInfModel:
    """Check the parameters of eq. (35)."""
    if (axes := check_image_axes(shape, channel_axis, None)).is_volume:
        raise ValueError(
            f"Inf-convolution has a part of order 2, but a volume, here of shape {shape}, takes "
            "only order=1. Use denoise with order=1; or name an axis of colours with channel_axis."
        )
    layout = Layout.of(shape, axes)
    solver = _check_solver(solver, ("fast", "cvxpy", "alternating"), shape)
    settings = ImageSettings(0.0, solver, *check_stopping(tol, max_iter))
    return ImageInfModel(layout, layout.check_weights(weights), settings, SQUARED, None)


def _check_solver(solver: Any, choices: tuple[str, ...], shape: tuple[int, ...]) -> str:
    if (solver := check_choice(solver, "solver", choices)) == "cvxpy":
        check_reference_size(math.prod(shape), MAX_REFERENCE_VALUES)
    return solver


def _figures(solution: ImageSolution) -> dict[str, Any]:
    names = ("objective", "dual_gap", "n_iter", "converged")
    return {name: getattr(solution, name) for name in names}


def _result(solution: ImageSolution, beta: float) -> DenoiseResult:
    return DenoiseResult(values=solution.parts[0], beta=beta, **_figures(solution))
