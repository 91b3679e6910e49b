"""The noise of every sample of ``X``, whose signals or images may differ in it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skdiffreg._auto.noise.defects import find_defects
from skdiffreg._auto.noise.measure import measure_noise
from skdiffreg._auto.risk import noise_variances, random_signs
from skdiffreg._core.input.arrays import as_floats, check_values
from skdiffreg._core.input.positions import Grid, make_grid, positions_of
from skdiffreg._core.interface.transformer import RowTransformer
from skdiffreg._core.noise.model import NoiseModel, colour
from skdiffreg._core.noise.options import NoiseOptions
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import robust_std
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._transformer import BlurTransformer

_CHANCE = 10.0  # The logs of two estimates from n samples differ by less than this over sqrt(n).
_MAX_MEASURED_VALUES = 2**17  # So many values of a group show its noise.


@dataclass(frozen=True)
class ItemLayout:
    """How an array holds its items, which are signals, images or volumes."""

    item_shape: tuple[int, ...]
    in_columns: bool = False
    channel_axis: int | None = None
    grid: Grid | None = None

    def split(self, values: Floats) -> list[Readings]:
        """Return the items."""
        items = values.T if self.in_columns else values.reshape(-1, *self.item_shape)
        check_values(items, "X", batch=True, part="column" if self.in_columns else "row")
        return [Readings.of(item, None, self.grid, self.channel_axis) for item in items]

    def join(self, items: Sequence[Floats], shape: tuple[int, ...]) -> Floats:
        """Return an array of ``shape``, from items with the axes that the caller gave them."""
        return np.transpose(items) if self.in_columns else np.reshape(items, shape)


def find_layout(steps: Sequence[Any], stages: Sequence[Any], shape: tuple[int, ...]) -> ItemLayout:
    """Read the layout off the first step of this package, if ``X`` reaches it in its own shape."""
    for step, X in zip(steps, stages, strict=False):
        if np.shape(X) != shape:
            break
        if isinstance(step, RowTransformer):
            return _layout_of(step, X, shape)
    return ItemLayout(shape[1:])


def _layout_of(step: RowTransformer, X: Any, shape: tuple[int, ...]) -> ItemLayout:
    if step.axis == 1 and len(image_shape := step._row_shapes()[0]) > 1:
        return ItemLayout(image_shape, channel_axis=getattr(step, "channel_axis", None))
    length = shape[step.axis]
    positions = getattr(step, "positions", None)
    grid = None if positions is None else make_grid(positions_of(X, positions), length)
    return ItemLayout((length,), in_columns=step.axis == 0, grid=grid)


def find_psf(steps: Sequence[Any], layout: ItemLayout) -> Floats | None:
    """Return the blur that a step says the items have. Behind it, their noise is seen alone."""
    n_axes = len(layout.item_shape) - (layout.channel_axis is not None)
    for step in steps:
        if isinstance(step, BlurTransformer) and np.ndim(psf := step.get_params()["psf"]) == n_axes:
            return as_floats(psf, "psf").astype(np.float64)
    return None


class SampleNoise:
    """The noise of an array.

    Attributes
    ----------
    variances : ndarray
        That of each sample, and 0 in the gaps.
    mended : ndarray
        The array, with the local level in place of each defect, such as a hot pixel.
    """

    def __init__(self, values: Floats, layout: ItemLayout, psf: Floats | None) -> None:
        self._layout = layout
        self._shape = values.shape
        self._items = layout.split(values)
        self._models = _measure_each(self._items, psf)
        self.variances = self._map(lambda item, model: model.std**2 * noise_variances(item, model))
        self.mended = self._map(partial(_mend, psf=psf))

    def probe(self, rng: np.random.Generator) -> Floats:
        """Return a random array with the covariance of the noise."""
        draw = self._map(lambda item, model: colour(model, random_signs(item.values.shape, rng)))
        return np.sqrt(self.variances) * draw

    def _map(self, function: Callable[[Readings, NoiseModel], Floats]) -> Floats:
        pairs = zip(self._items, self._models, strict=True)
        parts = [item.to_caller(function(item, model)) for item, model in pairs]
        return self._layout.join(parts, self._shape)


def _mend(item: Readings, model: NoiseModel, psf: Floats | None) -> Floats:
    defects = find_defects(item, model, psf)
    return np.where(defects, item.level, item.values) if defects.any() else item.values


def _measure_each(items: Sequence[Readings], psf: Floats | None) -> list[NoiseModel]:
    """Return each item's noise. Items that are alike are measured together, which is steadier."""
    models: dict[int, NoiseModel] = {}
    for group in _alike(items):
        stride = math.ceil(len(group) * items[0].values.size / _MAX_MEASURED_VALUES)
        examples = [items[index] for index in group[::stride]]
        noise = measure_noise(examples, NoiseOptions("auto"), psf).noise
        models |= dict.fromkeys(group, noise)
    return [models[index] for index in range(len(items))]


def _alike(items: Sequence[Readings]) -> list[list[int]]:
    """Group the items' indices, so that chance explains how the noise differs within a group."""
    stds = [robust_std(np.diff(item.known, 2)) for item in items]
    max_ratio = math.exp(_CHANCE / math.sqrt(items[0].values.size))
    groups: list[list[int]] = []
    for index in np.argsort(stds, kind="stable").tolist():
        if not groups or stds[index] > max_ratio * stds[groups[-1][0]]:
            groups.append([])
        groups[-1].append(index)
    return groups
