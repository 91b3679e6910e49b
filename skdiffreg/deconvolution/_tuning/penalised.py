"""`deconvolve` in the automatic procedure: its orders, and the range of its beta."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage

from skdiffreg._auto.contest import Params, Path
from skdiffreg._auto.decide import Method
from skdiffreg._auto.noise.measure import Measurement, measure_noise
from skdiffreg._auto.risk import Risk, dither_if_tied
from skdiffreg._auto.search import weight_grid
from skdiffreg._core.noise.model import NoiseModel, counting_noise
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import rms
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.convolution import Convolution
from skdiffreg.deconvolution._options import PenalisedOptions
from skdiffreg.deconvolution._penalised.forward import FramedBlur
from skdiffreg.deconvolution._penalised.model import PenalisedModel
from skdiffreg.deconvolution._tuning.penalised_risk import (
    BlurRisk,
    HeldOutBlurRisk,
    dispersions,
    make_blur_risk,
)

_SIGNAL_RATIO = 4.0  # Of the coarse steps of the search.
_IMAGE_RATIO = 1.8
_MAX_RATIO_TO_GUESS = 1e6
# Behind a convolution, a beta further below the guess only amplifies noise, or the psf's error.
_SIGNAL_RATIO_BELOW = 200
_IMAGE_RATIO_BELOW = 3.5
# Spikes above a lower bound, beside an unknown background, keep their total at these multiples of
# the guess: in images, and in signals.
_SPARSE_BETAS = 1.5, 0.55
_LEAST_SPIKE = 10  # In deviations of the noise. Any fainter scene can pass for a few spikes.
# An image has so many parameters that Schwarz's criterion would compare fits far too smooth to use.
_IMAGE_MODEL_PENALTY = 3.0
_HOLE_SHARE = 0.01
_FEWEST_HELD_OUT = 30
_TILE_SAMPLES = 160**2
_TILE_BLURS = 8  # A tile is at least so many blurs wide.


class PenalisedMethod(Method):
    """`deconvolve` with its options, for data of one shape."""

    amplifies_noise = True

    def __init__(self, options: PenalisedOptions, model: PenalisedModel) -> None:
        self.options = options
        self.model = model
        self.psf = model.forward.psf
        self.noise_options = options.noise
        if options.noise.kind != "given" and options.noise.given and not model.loss.is_quadratic:
            # For counts, noise_std is the deviation at a mean of 1.
            counted = counting_noise(options.noise.given.std)
            self.noise_options = options.noise._replace(given=counted)

    @property
    def holds_out(self) -> bool:
        """Whether Stein's estimate is in doubt: behind an operator, with unknown noise.

        The error of such an operator is often larger than the noise that the data shows.
        """
        is_large = math.prod(self.model.forward.operator.data_shape) >= _FEWEST_HELD_OUT
        return is_large and self.psf is None and self.noise_options.known is None

    def readings(self, data: Floats) -> Readings:
        return self.model.readings(data)

    def measure(self, examples: Sequence[Floats]) -> Measurement:
        if self.psf is not None:
            return super().measure(examples)
        white = self.noise_options.white_if_auto()
        noise = measure_noise([*map(self.readings, examples)], white).noise
        if self.holds_out and self.model.is_signal and noise.std and self.options.beta is None:
            orders = self.candidates([], noise).get("order", [self.options.order])
            models = (self.model.with_params({"order": each}) for each in orders)
            std = min(_residual_std(model, examples[0], noise) for model in models)
            noise = NoiseModel(std) if std < noise.std / 2 else noise
        return Measurement(noise)

    def candidates(
        self, examples: Sequence[Readings], noise: NoiseModel
    ) -> dict[str, Sequence[Any]]:
        if self.options.order is not None:
            return {}
        orders: list[Any] = [2, 1] if self.model.is_signal else [(1, 2), 2, 1]
        if not self.model.is_signal and any(map(_has_holes, examples)):
            orders = [1]  # Bends run on into a hole, where no trial sees them.
        if self.psf is not None and self.options.background is None and is_sparse(examples, noise):
            orders.append(0)
        return {"order": orders}

    def limits(self, saturation: float | None, is_nonnegative: bool) -> Params:
        options, params = self.options, {}
        if saturation is not None and options.saturation is None:
            params["saturation"] = saturation
        is_open = options.bounds is None and options.background is None
        keeps_sign = self.psf is not None and self.psf.min() >= 0
        if is_nonnegative and is_open and keeps_sign and self.model.loss.is_quadratic:
            return params | {"bounds": (0.0, None)}
        return params

    def path(self, examples: Sequence[Floats], noise: NoiseModel, params: Params) -> Path:
        whole = self.model.with_params(params)
        tiles = [_typical_tile(whole, each) for each in examples]
        plain = [make_blur_risk(model, tile, noise) for model, tile in tiles]
        varied = [i for i, risk in enumerate(plain) if risk.problem.misfit.data.any()] or [0]
        first = plain[varied[0]]
        if noise.std == 0 and whole.forward.is_identity and not first.problem.has_gaps:
            return Path({"beta": 0.0})
        guess = float(np.median([plain[i].guess() for i in varied]))
        if (
            whole.background is None
            and whole.penalties[0].order == 0
            and whole.bounds[0] > -math.inf
        ):
            # A higher background then acts just like a higher beta, so no trial tells them apart.
            return Path({"beta": _SPARSE_BETAS[whole.is_signal] * guess})
        holds_out = self.holds_out and not whole.is_signal
        risks = [self._risk(*tiles[i], noise, plain[i], holds_out=holds_out) for i in varied]
        is_convolution = isinstance(whole.forward.operator, Convolution)
        below = _SIGNAL_RATIO_BELOW if whole.is_signal else _IMAGE_RATIO_BELOW
        low = guess / (below if is_convolution else _MAX_RATIO_TO_GUESS)
        high = guess * _MAX_RATIO_TO_GUESS
        if not first.is_resolved:  # Without noise, the least that the solver resolves stands in.
            low = high = guess
        steps = (_SIGNAL_RATIO, 1) if whole.is_signal else (_IMAGE_RATIO, 0)
        grid = weight_grid(guess, low, high, *steps)
        return Path(
            {"beta": grid}, risks, first.penalty, None if whole.is_signal else _IMAGE_MODEL_PENALTY
        )

    def error(self, data: Floats, beta: float, noise: NoiseModel, *, holds_out: bool) -> float:
        """Estimate the mean squared error of the blurred solution."""
        plain = make_blur_risk(self.model, data, noise)
        risk = HeldOutBlurRisk(plain) if holds_out else plain
        return risk.error(risk.trial(beta), plain.penalty)

    def noise_std(self, data: Floats, noise: NoiseModel | None) -> float | None:
        """Return the deviation at a weight of 1; for counts, at a mean of 1 too."""
        options = self.options.noise
        if options.given is not None and options.kind != "given":
            return options.given.std
        if noise is None or self.model.loss.is_quadratic:
            return None if noise is None else noise.std
        return dispersions(self.model.problem(data), self.readings(data), noise)[0]

    @staticmethod
    def _risk(
        model: PenalisedModel, data: Floats, noise: NoiseModel, plain: BlurRisk, *, holds_out: bool
    ) -> Risk:
        if holds_out:
            return HeldOutBlurRisk(plain)
        if not model.loss.is_quadratic:
            return plain

        def make_risk(dithered: Floats, own: NoiseModel) -> Risk:
            if dithered is data:
                return plain
            return make_blur_risk(model, np.where(data >= model.saturation, data, dithered), own)

        return dither_if_tied(make_risk, data, plain.readings, noise)


def is_sparse(examples: Sequence[Readings], noise: NoiseModel) -> bool:
    """Tell whether so much of the data is near 0 that it may be spikes."""
    values = np.abs(np.concatenate([each.known for each in examples]))
    is_dark = np.quantile(values, 0.1) <= max(2 * noise.std, 1e-2 * values.max())
    return bool(is_dark and values.max() > _LEAST_SPIKE * noise.std)


def _has_holes(image: Readings) -> bool:
    """Tell whether much of an image lies deep in gaps or in clipped highlights."""
    is_unseen = ~(image.values < image.known.max())
    return bool(ndimage.minimum_filter(is_unseen, 5, axes=(-2, -1)).mean() > _HOLE_SHARE)


def _residual_std(model: PenalisedModel, data: Floats, rough: NoiseModel) -> float:
    """Return the noise that the best fit by generalised cross-validation (GCV) leaves.

    Behind an operator that does not smooth, neighbours of the data show no noise by themselves.
    """
    if not model.loss.is_quadratic or rough.std < 0.1 * rms(data - np.nanmean(data)):
        return rough.std
    risk = make_blur_risk(model, data, NoiseModel(rough.std))
    guess = risk.guess()
    grid = weight_grid(guess, guess / _MAX_RATIO_TO_GUESS, guess, _SIGNAL_RATIO, 0)
    trials = [risk.trial(beta) for beta in grid.values]
    # The margin on the degrees of freedom keeps it from the exact fits.
    best = min(trials, key=lambda each: each.misfit / max(risk.size - 1.2 * each.dof, 1e-3) ** 2)
    return risk.unit * math.sqrt(best.misfit / max(risk.size - best.dof, 1))


def _typical_tile(model: PenalisedModel, data: Floats) -> tuple[PenalisedModel, Floats]:
    """Return a tile of a large image that is as rough and bright as the whole, and its model."""
    blur = model.forward.operator
    if not isinstance(blur, Convolution) or model.is_signal:
        return model, data
    side = round(_TILE_SAMPLES ** (1 / len(blur.shape)))
    pairs = zip(blur.shape, blur.spread, strict=True)
    shape = tuple(min(n, max(side, _TILE_BLURS * width)) for n, width in pairs)
    if 2 * math.prod(shape) > math.prod(blur.shape):
        return model, data
    values = model.readings(data).values
    starts = (np.linspace(0, n - m, 5).astype(int) for n, m in zip(blur.shape, shape, strict=True))
    tiles = [(slice(None), *map(slice, at, np.add(at, shape))) for at in product(*starts)]
    # Steps as long as the blur show the edges, where shorter ones would show the noise.
    lag = max(blur.spread[-1] // 2, 1)
    steps = np.abs(np.nan_to_num(values[..., lag:] / 2 - values[..., :-lag] / 2))
    measures = [each / (each.mean() or 1) for each in (steps, np.abs(np.nan_to_num(values)))]
    part = min(tiles, key=lambda tile: sum(abs(each[tile].mean() - 1) for each in measures))
    if np.isnan(values[part]).mean(axis=tuple(range(1, values.ndim))).max() > 0.9:
        return model, data
    background = model.background
    on_tile = replace(
        model,
        forward=FramedBlur(replace(blur, shape=shape, data_shape=shape, boundary="unknown")),
        weights=None if model.weights is None else model.weights[part],
        background=background[part] if isinstance(background, np.ndarray) else background,
    )
    return on_tile, model.channels.back(model.channels.first(data, blur.data_shape)[part])
