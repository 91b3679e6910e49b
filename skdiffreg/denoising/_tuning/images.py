"""The range of betas that suits an image or a volume, and the sample on which it is searched."""

import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skdiffreg._auto.contest import Params, Path
from skdiffreg._auto.noise.measure import Measurement
from skdiffreg._auto.noise.white import fit_white_noise
from skdiffreg._auto.risk import Risk, dither_if_tied
from skdiffreg._auto.search import StrengthGrid, weight_grid
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.layout import CHANNEL, SPACE, Layout
from skdiffreg.denoising._images.model import BaseImageModel
from skdiffreg.denoising._images.problem import ImageProblem
from skdiffreg.denoising._images.solve import solve, solve_path
from skdiffreg.denoising._images.state import Betas
from skdiffreg.denoising._options import DenoiseOptions
from skdiffreg.denoising._results import N_DEFAULT_BETAS
from skdiffreg.denoising._tuning.base import SmoothingMethod
from skdiffreg.denoising._tuning.image_risk import ImageRisk, loss_deviation

# The best beta for an ordinary photograph, in units of the noise, without and with a second part.
_TYPICAL = {1: 0.75, 2: 0.42}
_TYPICAL_PAIR = {1: 0.85, 2: 0.7}
# A search takes several times a solve's memory, so it sees only a mosaic of a larger array.
_LARGEST_SEARCH = 2**22
_MOSAIC_VALUES = 2**21
_LEAST_TILE = 32  # Its side.
_MOST_TILES = 8  # Along one axis.
# Of a degree of freedom. Stein's is 2, but the noise of real sensors is slightly correlated.
_PENALTY = 2.07
_RATIO = 1.5  # Of the steps of the search.
_MAX_RATIO_TO_GUESS = 300
_MAX_CHANNEL_RATIO = 2.0  # Of the noise of two channels that share a beta.


class ImageMethod(SmoothingMethod):
    """Total variation and inf-convolution of images and volumes."""

    max_order = 2

    def measure(self, examples: Sequence[Floats]) -> Measurement:
        model, samples = _on_mosaics(self.model, examples)
        return SmoothingMethod.measure(ImageMethod(self.options, model, self.run), samples)

    def path(self, examples: Sequence[Floats], noise: NoiseModel, params: Params) -> Path:
        given = self.options.betas
        model, samples = _on_mosaics(self.model_at(examples[0], noise, params), examples)
        # Every beta leaves a constant image as it is.
        samples = [each for each in samples if np.nanmax(each) > np.nanmin(each)]
        if not samples or noise.std == 0:
            return Path({name: beta or 0.0 for name, beta in given.items()})
        problem = model.problem(samples[0])
        guesses = typical_betas(problem, model.orders, loss_deviation(problem, noise)).values()
        strengths: dict[str, StrengthGrid | float] = {}
        for (name, beta), guess in zip(given.items(), guesses, strict=True):
            ends = guess / _MAX_RATIO_TO_GUESS, guess * _MAX_RATIO_TO_GUESS
            strengths[name] = weight_grid(guess, *ends, _RATIO, 0) if beta is None else beta
        return Path(strengths, [self._risk(model, each, noise) for each in samples], _PENALTY)

    def default_betas(self, image: Floats, noise: NoiseModel) -> Floats:
        """Return decreasing betas around those that usually suit the noise."""
        problem = self.model_at(image, noise, {}).problem(image)
        std = loss_deviation(problem, noise) or 0.01 * problem.scale * math.sqrt(problem.unit)
        [typical] = typical_betas(problem, self.model.orders, std).values()
        return typical * np.geomspace(10, 0.1, N_DEFAULT_BETAS)

    def trace(
        self, data: Floats, betas: Sequence[Sequence[float]], noise: NoiseModel
    ) -> Iterator[tuple[Any, float]]:
        model = self.model_at(data, noise, {})
        problem, risk = model.problem(data), self._risk(model, data, noise)
        if len(model.orders) == 1:
            values = [beta for [beta] in betas]
            solutions = solve_path(problem, model.settings, model.orders[0], values, self.run)
        else:
            solutions = (solve(problem, model.settings, model.by_order(b), self.run) for b in betas)
        for each, solution in zip(betas, solutions, strict=True):
            if isinstance(risk, ImageRisk):  # It rates the very data that was just solved.
                trial = risk.rate(solution.state, model.by_order(each))
            else:
                trial = risk.trial(*each)
            yield model.result(solution, *each), risk.error(trial)

    def _risk(self, model: BaseImageModel, image: Floats, noise: NoiseModel) -> Risk:
        def make_risk(data: Floats, own: NoiseModel) -> Risk:
            return ImageRisk(model, data, own, self.run)

        if model.loss.has_link:
            return make_risk(image, noise)
        return dither_if_tied(make_risk, image, model.readings(image), noise)


def find_channel_scales(options: DenoiseOptions, images: Sequence[Floats]) -> tuple[float, ...]:
    """Return each channel's noise over their mean, if they differ too much to share a beta."""
    if options.noise.kind != "auto" or options.noise.given or not options.is_scale_free:
        return ()
    model, samples = _on_mosaics(options.model(images[0]), images)
    readings = [*map(model.readings, samples)]
    channels = range(len(readings[0].values))
    stds = [fit_white_noise([each.channel(c) for each in readings]).std for c in channels]
    if not 0 < _MAX_CHANNEL_RATIO * min(stds) < max(stds):
        return ()
    return tuple(std / statistics.fmean(stds) for std in stds)


def _on_mosaics(model: Any, images: Sequence[Floats]) -> tuple[Any, Sequence[Floats]]:
    """Return samples of large images, and the model for them, unless they miss the data."""
    samples = [mosaic(image, model.layout) for image in images]
    if samples[0] is images[0]:
        return model, images
    weights = None if model.weights is None else mosaic(model.weights, model.layout)
    layout = replace(model.layout, shape=samples[0].shape)
    for sample in samples:
        known = ~np.isnan(sample) & (True if weights is None else weights > 0)
        if not layout.arrange(known).any(axis=SPACE).all() or np.ptp(sample[known]) == 0:
            return model, images
    return replace(model, layout=layout, weights=weights), samples


def mosaic(array: Floats, layout: Layout) -> Floats:
    """Return the caller's array, or if it is large, evenly spread tiles of it side by side."""
    if array.size <= _LARGEST_SEARCH:
        return array
    picks = [np.arange(n) for n in array.shape]
    spatial = sorted(
        (k for k in range(array.ndim) if k != layout.channel), key=layout.shape.__getitem__
    )
    room = _MOSAIC_VALUES * math.prod(array.shape[k] for k in spatial) / array.size
    for done, axis in enumerate(spatial):
        n, length = array.shape[axis], max(int(room ** (1 / (len(spatial) - done)) + 0.01), 2)
        if length < n:
            count = min(max(length // _LEAST_TILE, 1), _MOST_TILES)
            starts = ((np.arange(count) + 0.5) * n / count - length / count / 2).astype(int)
            picks[axis] = np.add.outer(starts, np.arange(length // count)).ravel()
        room /= len(picks[axis])
    return array[np.ix_(*picks)]


def typical_betas(problem: ImageProblem, orders: Sequence[int], noise_std: float) -> Betas:
    """Guess the best betas from the noise alone."""
    # The penalty has to outweigh the noise's gradient, `A noise`, as long as a pixel's channels.
    layout, n_channels = problem.layout, problem.data.shape[CHANNEL]
    gradient = (
        noise_std
        * math.sqrt(problem.unit * n_channels)
        * (1 + 2.8 * problem.alpha / layout.finest**2)
    )
    step = layout.finest * math.sqrt(8 / layout.norm(1))  # 1 for square pixels.
    multiples = _TYPICAL if len(orders) == 1 else _TYPICAL_PAIR
    return {order: gradient * multiples[order] * step**order for order in orders}
