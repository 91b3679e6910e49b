"""An image or volume as the solvers see it: in their layout, centred, and free of units."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.ndimage
from scipy.special import xlogy

from skdiffreg._core.calculus import difference
from skdiffreg._core.input.arrays import check_weights
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.noise.outliers import find_outliers
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.objective.bounds import UNBOUNDED, Bounds, round_towards
from skdiffreg._core.objective.loss import Loss
from skdiffreg._core.objective.losses import SQUARED
from skdiffreg._core.typing import Floats, Indices, Mask
from skdiffreg.denoising._images.kernels.losses import LEAST_LOG_RATE
from skdiffreg.denoising._images.layout import CHANNEL, SPACE, Layout, inside, pad

# A weight this far below the median holds its pixel so loosely that it is treated like a gap.
LOOSE_WEIGHT = 1e-2

_WEIGHT_RANGE = 1e100
# Where typical differences are less than this share of the range, a few values lie far out.
_FAR, _FINEST_GRAIN = 1e-6, 1e-90
_SAMPLED_VALUES = 2**11
_EMPTY_SIDE = 15


@dataclass(frozen=True, eq=False)
class ImageProblem:
    """The data of one solve. The unknown is ``(values - offset) / scale``.

    For counts it is ``log(values) - offset``, and ``data`` is ``image / exp(offset)``.

    Attributes
    ----------
    image : ndarray
        The caller's image.
    data : ndarray
        ``(image - offset) / scale``, from -1 to 1 and padded. A gap holds its nearest value.
    weights : ndarray
        The weights over their median, padded; a single line of ones stands for equal weights.
    loss : Loss
        The loss, in the units of ``data``.
    bounds : (float, float)
        The caller's bounds.
    offset : ndarray of shape (n_channels, 1)
        The weighted mean of each channel, unless far values would drag it away from the rest.
    scale : float
        The largest distance from ``offset``.
    unit : float
        The median weight; for counts, times ``exp(offset)``.
    step : float
        The typical size of those differences of the data that are not 0, in the unknown's units.
    constant : bool
        Whether each channel is a constant within the bounds; ``scale`` is then arbitrary.
    alpha : float
        The weight of the gradient fit, as the caller gave it.
    """

    layout: Layout
    image: Floats
    data: Floats
    weights: Floats
    loss: Loss
    bounds: Bounds
    offset: Floats
    scale: float
    unit: float
    step: float
    constant: bool
    alpha: float

    @classmethod
    def of(
        cls,
        image: Floats,
        weights: Floats | None,
        layout: Layout,
        loss: Loss = SQUARED,
        bounds: Bounds = UNBOUNDED,
        alpha: float = 0.0,
    ) -> "ImageProblem":
        """Normalise a checked image."""
        data = pad(layout.arrange(image))
        weights = check_weights(weights, image)
        if weights is None:
            relative, unit = pad(np.ones((1, 1, 1, data.shape[-1] - 2))), 1.0
        else:
            relative, unit = _relative_weights(layout.arrange(weights))
            _fill_gaps(inside(data), inside(relative) == 0)
        low, high = (extreme(inside(data), axis=SPACE)[:, None] for extreme in (np.min, np.max))
        low, high = np.minimum(low, bounds[1]), np.maximum(high, bounds[0])
        constant = bool((low == high).all())
        if loss.has_link:
            rate = _typical_rate(inside(data)) or float(high.max()) or 1.0
            offset, scale, unit = np.full_like(low, math.log(rate)), 1.0, unit * rate
            data /= rate
            step = typical_step(np.log(inside(data) + 0.5))
        else:
            step = typical_step(inside(data))
            # Far values would drag the mean away, and the rest would be lost in its rounding.
            far = step < _FAR * float((high / 2 - low / 2).max())
            if far:
                _tend_far_values(image, data, relative, step)
            offset = np.clip(0.0 if far else _mean(data, relative), low, high)
            if bounds != UNBOUNDED:  # The channels then share their reduced bounds too.
                offset[...] = offset.flat[np.abs(offset).argmin()]
            scale = float(max((high - offset).max(), (offset - low).max()))
            scale = scale or float(np.abs(offset).max()) or 1.0
            data -= offset
            data /= scale
            data[..., 0] = data[..., -1] = 0
            loss, step = loss.in_units(scale).in_units(math.sqrt(unit)), step / scale
        return cls(
            layout, image, data, relative, loss, bounds, offset, scale, unit, step, constant, alpha
        )

    @property
    def delta(self) -> float:
        """The slope of the loss's straight flanks at a weight of 1; infinite if it has none."""
        return float(self.loss.slopes(self.data[:0])[1])

    @property
    def plain(self) -> bool:
        """Whether the loss is a square without bounds."""
        return self.loss.is_quadratic and self.bounds == UNBOUNDED

    @property
    def weighted(self) -> bool:
        """Whether there are weights or gaps."""
        return self.weights.shape == self.data.shape and bool((inside(self.weights) != 1).any())

    @property
    def grain(self) -> float:
        """The scale of what is worth resolving: 1, unless far values set the units."""
        return min(1.0, max(self.step / _FAR, _FINEST_GRAIN)) if self.step else 1.0

    @cached_property
    def loose(self) -> Mask | None:
        """The gaps and the pixels of very little weight, if there are any."""
        loose = inside(self.weights) < LOOSE_WEIGHT
        return loose if loose.any() else None

    @cached_property
    def nearest_known(self) -> Indices:
        """For each value, the flat index of the nearest one in its channel that is not `loose`."""
        assert self.loose is not None
        places = np.arange(self.loose.size).reshape(self.loose.shape)
        _fill_gaps(places, self.loose & ~self.loose.all(axis=SPACE, keepdims=True))
        return places.ravel()

    @cached_property
    def has_empty_areas(self) -> bool:
        """Whether wide areas hold no count."""
        return bool(
            np.mean(scipy.ndimage.maximum_filter(inside(self.data), _EMPTY_SIDE) == 0) > 0.02
        )

    @cached_property
    def total_weight(self) -> float:
        """The sum of the relative weights."""
        return float(self.weights.sum()) * self.data.size / self.weights.size

    @cached_property
    def box(self) -> Bounds:
        """The bounds of the unknown."""
        (low, high), offset = self.loss.link_bounds(self.bounds), float(self.offset[0, 0])
        return (low - offset) / self.scale, (high - offset) / self.scale

    @property
    def edge_weights(self) -> Floats:
        """``min(w, w')`` for each component of the gradient."""
        weights = inside(self.weights)
        return np.stack([weights + np.minimum(difference(weights, k), 0) for k in self.layout.axes])

    @property
    def resolution(self) -> float:
        """How far rounding to the caller's type can move the unknown."""
        reach = 1 + float(np.abs(self.offset).max()) / self.scale
        return float(np.finfo(self.image.dtype).eps) * reach

    @property
    def perfect_fit(self) -> float:
        """The caller's loss where the values are the data, which the solvers leave out."""
        if not self.loss.has_link:
            return 0.0
        f, w = inside(self.data), inside(self.weights)
        return self.unit * float(np.sum(w * (f * (1 - self.offset) - xlogy(f, f))))

    def start(self) -> Floats:
        """Return an unknown that follows the data, padded."""
        if self.plain:
            return self.data
        start = inside(self.data)
        if self.loss.has_link:  # Half a count keeps a zero finite.
            start = np.log(start + min(0.5, 0.5 / math.exp(self.offset[0, 0])))
            start[:, :, ~self.data.any(axis=SPACE)] = LEAST_LOG_RATE
        return pad(np.clip(start, *self.box))

    def reduce_beta(self, beta: float, order: int) -> float:
        """Express a beta in the problem's units; past the cap, every solution is flat."""
        return min(beta / self.scale / self.unit / self.layout.finest**order, 1e280)

    def reduce_noise(self, noise_std: float) -> float:
        """Express the noise at a weight of 1 as that of ``data`` at the median weight."""
        return min(noise_std / self.scale / math.sqrt(self.unit), 1e100)

    def restore_objective(self, objective: float) -> float:
        """Express an objective or a gap in the caller's units."""
        return objective * self.scale * self.unit * self.scale

    def restore(self, padded: Floats, *, centred: bool = False) -> Floats:
        """Return an image in the caller's units, layout and type; ``centred`` adds no offset."""
        image = np.empty(self.layout.shape, self.image.dtype)
        arranged, u = self.layout.arrange(image), inside(padded)
        scaled = np.multiply(u, self.scale, dtype=np.float64)
        if self.loss.has_link:
            np.exp(scaled + self.offset, out=arranged)
        else:
            np.add(scaled, 0.0 if centred else self.offset, out=arranged)
        fragile = self.grain < 1 or self.weights.max() > 1 or not self.plain
        if fragile and not (self.loss.has_link or centred):
            # A far or heavy value that did not move must not pick up a rounding error.
            unmoved = (u == inside(self.data)) & (inside(self.weights) > 0)
            np.copyto(arranged, self.layout.arrange(self.image), where=unmoved)
        if self.bounds != UNBOUNDED:
            arranged[u <= self.box[0]], arranged[u >= self.box[1]] = -np.inf, np.inf
            self.keep_bounds(image)
        return image

    def keep_bounds(self, image: Floats) -> None:
        """Clip an image to the nearest numbers of its type that lie within the bounds."""
        low, high = (round_towards(self.bounds[k], image.dtype, 1 - 2 * k) for k in range(2))
        np.clip(image, low, high, out=image)

    def reduce(self, image: Floats, *, centred: bool = False) -> Floats:
        """Undo `restore`, keeping the rounding errors that it made."""
        padded = pad(self.layout.arrange(image))
        u = inside(padded)
        if self.loss.has_link:
            np.log(np.maximum(u, np.finfo(np.float64).tiny), out=u)
        u -= 0.0 if centred else self.offset
        padded /= self.scale
        return padded


def typical_step(data: Floats, order: int = 1) -> float:
    """Return the median size of the differences that are not 0, on a few lines along each axis."""
    sizes = []
    for axis in SPACE:
        lines = np.moveaxis(data, axis, -1)
        count = math.prod(lines.shape[:-1])
        chosen = np.linspace(0, count - 1, min(count, max(5, _SAMPLED_VALUES // lines.shape[-1])))
        if lines.shape[-1] > order:
            sample = lines[np.unravel_index(chosen.astype(int), lines.shape[:-1])]
            sizes.append(np.abs(np.diff(sample / 4, order)).ravel())  # 4 averts overflow.
    found = np.concatenate([*sizes, [0.0]])
    return 4 * float(np.quantile(found[found > 0], 0.5, method="lower")) if found.any() else 0.0


def _typical_rate(counts: Floats) -> float:
    """Return the mean count, with little say for the few largest."""
    if not counts.any():
        return 0.0
    return float(np.minimum(counts, np.quantile(counts[counts > 0], 0.9, method="lower")).mean())


def _mean(data: Floats, weights: Floats) -> Floats:
    if weights.shape != data.shape:
        return inside(data).mean(axis=SPACE)[:, None]
    return np.sum(weights / weights.sum(axis=SPACE)[:, None] * data, axis=SPACE)[:, None]


def _relative_weights(weights: Floats) -> tuple[Floats, float]:
    known = weights > 0
    if not (has_data := known.any(axis=SPACE)).all():
        raise ValueError(
            f"Channel {has_data.argmin()} of the image has no known value of positive weight. "
            "Drop the channel, or give it one."
        )
    positive = weights[known]
    if math.log(positive.max()) - math.log(positive.min()) > math.log(_WEIGHT_RANGE):
        raise ValueError(
            f"weights range from {positive.min():.3g} to {positive.max():.3g}, but their ratio is "
            f"limited to {_WEIGHT_RANGE:g} for images. Set the negligible ones to 0."
        )
    unit = float(np.quantile(positive, 0.5, method="lower"))
    return pad(weights / unit), unit


def _tend_far_values(image: Floats, data: Floats, weights: Floats, step: float) -> None:
    """Refuse values whose squares hide the rest, and keep a lone far value out of the gaps."""
    largest = max(data.max(), -data.min())
    if largest > 1e60 and 0 < step < _FINEST_GRAIN * largest:
        place = tuple(np.argwhere(np.abs(image) == largest)[0].tolist())
        raise ValueError(
            f"The value {image[place]:.3g} at {place} is too far from the rest for float64 to "
            "denoise both. If it marks missing data, replace it with NaN."
        )
    if (gaps := inside(weights) == 0).any():
        inliers = np.where(gaps, np.nan, inside(data))
        found = find_outliers(Readings(np.moveaxis(inliers, CHANNEL, 0)), NoiseModel(1e3 * step))
        inliers = np.moveaxis(found.replaced(np.moveaxis(inliers, CHANNEL, 0)), 0, CHANNEL)
        _fill_gaps(inliers, gaps)
        inside(data)[gaps] = inliers[gaps]


def _fill_gaps(data: np.ndarray, gaps: Mask) -> None:
    for values, holes in zip(*(np.moveaxis(a, CHANNEL, 0) for a in (data, gaps)), strict=True):
        if holes.any():
            nearest = scipy.ndimage.distance_transform_edt(
                holes, return_distances=False, return_indices=True
            )
            values[holes] = values[tuple(index[holes] for index in nearest)]
