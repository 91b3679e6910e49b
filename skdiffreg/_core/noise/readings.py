"""Data as the estimates of the noise take it, and its local level."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from skdiffreg._core.input.positions import Grid
from skdiffreg._core.typing import Floats, Indices

TIED_SHARE = 0.2  # Of equal neighbours. From here on, medians and Stein's estimate both fail.
_WINDOW, _TIED_WINDOW = 5, 15  # Sparse counts show their rate only over many samples.


@dataclass(frozen=True, eq=False)
class Readings:
    """One signal, image or volume in float64, with its channels first and NaN in its gaps.

    A signal's samples are in order of position. ``samples`` are the caller's indices of them,
    and ``positions`` may have ties; both are None for a signal without positions.
    """

    values: Floats
    weights: Floats | None = None
    positions: Floats | None = None
    samples: Indices | None = None
    channel_axis: int | None = None  # Where the caller keeps the colours.

    @classmethod
    def of(
        cls,
        data: Floats,
        weights: Floats | None = None,
        grid: Grid | None = None,
        channel_axis: int | None = None,
    ) -> Self:
        """Arrange the caller's checked data and weights."""
        values = data.astype(np.float64, copy=False)
        if weights is not None:
            values = np.where(weights > 0, values, np.nan)
        order = None if grid is None else np.argsort(grid.node_of_sample, kind="stable")

        def arranged(array: Floats) -> Floats:
            array = array if order is None else array[order]
            return array[None] if channel_axis is None else np.moveaxis(array, channel_axis, 0)

        positions = None if grid is None else grid.nodes[grid.node_of_sample[order]]
        weights = None if weights is None else arranged(weights)
        return cls(arranged(values), weights, positions, order, channel_axis)

    def to_caller(self, array: np.ndarray) -> np.ndarray:
        """Undo the arrangement, for an array shaped like ``values``."""
        if self.samples is not None:
            return array[0, np.argsort(self.samples)]
        return array[0] if self.channel_axis is None else np.moveaxis(array, 0, self.channel_axis)

    def with_values(self, values: Floats) -> Self:
        """Return the readings of other values at the same places."""
        return replace(self, values=values)

    def channel(self, index: int) -> Self:
        """Return the readings of one channel."""
        weights = None if self.weights is None else self.weights[[index]]
        return replace(self, values=self.values[[index]], weights=weights, channel_axis=None)

    @property
    def is_signal(self) -> bool:
        """Whether there is one spatial axis."""
        return self.values.ndim == 2

    @cached_property
    def known(self) -> Floats:
        """The values without the gaps, flattened."""
        gaps = np.isnan(self.values)
        return self.values[~gaps] if gaps.any() else self.values.ravel()

    @cached_property
    def is_tied(self) -> bool:
        """Whether many neighbours are equal, as in sparse counts, labels and coarse readings."""
        n_equal = np.count_nonzero(self.known[1:] == self.known[:-1])
        return bool(n_equal > TIED_SHARE * len(self.known))

    @cached_property
    def filled(self) -> Floats:
        """The values, with the nearest known one in each gap."""
        if len(self.known) == self.values.size:
            return self.values
        distances = [math.prod(self.values.shape), *[1] * (self.values.ndim - 1)]
        nearest = ndimage.distance_transform_edt(np.isnan(self.values), distances, False, True)
        return self.values[tuple(nearest)]

    @cached_property
    def level(self) -> Floats:
        """A local mean, in which outliers have no say unless the values are tied."""
        level = self.filled
        if not self.is_tied:  # Along the rows alone, since that is many times faster.
            level = ndimage.median_filter(level.ravel(), _WINDOW).reshape(level.shape)
        width = _TIED_WINDOW if self.is_tied else _WINDOW
        for axis in range(1, level.ndim):  # A running sum would spread a far value's rounding.
            level = ndimage.convolve1d(level, np.full(width, 1 / width), axis)
        return level
