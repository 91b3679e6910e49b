"""Hampel's identifier: a sample is an outlier if it lies far from the median of its neighbours.

Far means beyond the noise at that level, and beyond the neighbours' own spread. So an edge, a
corner or the tip of a peak is none.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skdiffreg._core.noise.model import NoiseModel, is_even, variance_map
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.typing import Floats, Indices, Mask

OUTLYING, GROSS = 4.0, 6.0  # In standard deviations of the noise.
_SPREADS = 6.0  # In median distances of the neighbours from their median.
_CROWDED = 0.01
_SIGNAL_REACH = 3  # A median over so many samples on each side withstands as many outliers.


class Outliers(NamedTuple):
    """The outliers among some `Readings`."""

    places: Indices  # In the flattened values.
    medians: Floats
    sizes: Floats  # The distance from the median, in standard deviations at that sample.
    is_lone: Mask  # Whether all neighbours lie nearer to the median than to the outlier.

    def take(self, kept: Mask) -> "Outliers":
        """Keep some of them."""
        return Outliers._make(each[kept] for each in self)

    def lone(self) -> "Outliers":
        """Keep those that cannot be a short pulse or a thin line."""
        return self.take(self.is_lone)

    def replaced(self, values: Floats, by: Floats | float | None = None) -> Floats:
        """Return a copy of ``values`` with the medians, or ``by``, in place of the outliers."""
        values = np.array(values, order="C")
        values.flat[self.places] = self.medians if by is None else by
        return values


def find_outliers(readings: Readings, noise: NoiseModel, limit: float = OUTLYING) -> Outliers:
    """Find the samples more than ``limit`` standard deviations from their neighbours' median.

    Where outliers crowd they hide each other, so the search is repeated without those found.
    """
    found = added = _identify(readings, noise, limit)
    while len(added.places) > _CROWDED * len(readings.known) and noise.std:
        added = _identify(readings.with_values(found.replaced(readings.values)), noise, limit)
        added = added.take(~np.isin(added.places, found.places))
        found = Outliers._make(map(np.concatenate, zip(found, added, strict=True)))
    return found


def _identify(readings: Readings, noise: NoiseModel, limit: float) -> Outliers:
    stds = np.full((1,) * readings.values.ndim, noise.std)
    if not is_even(noise):
        stds = noise.std * np.sqrt(variance_map(noise, readings))
    if readings.weights is not None:
        stds = stds / np.sqrt(np.where(readings.weights > 0, readings.weights, np.inf))
    # Counts have a longer tail than normal noise of their variance (Bernstein's inequality).
    reach = limit * stds + limit**2 / 6 * noise.step
    stds, reach = (np.broadcast_to(each, readings.values.shape) for each in (stds, reach / 2))
    places, around = _suspects(readings, reach)
    own, count = readings.values.flat[places] / 2, np.sum(~np.isnan(around), axis=1)
    medians = _medians(around, count)
    distances = np.abs(own - medians)
    spreads = _medians(np.abs(around - medians[:, None]), count)
    far = (distances > np.maximum(reach.flat[places], _SPREADS * spreads)) & (count > 2)
    is_lone = np.sum(np.abs(around - own[:, None]) < distances[:, None] / 2, axis=1) == 0
    with np.errstate(divide="ignore", over="ignore"):
        sizes = 2 * distances[far] / stds.flat[places[far]]
    return Outliers(places[far], 2 * medians[far], sizes, is_lone[far])


def _suspects(readings: Readings, reach: Floats) -> tuple[Indices, Floats]:
    """Return the samples beyond ``reach`` from a neighbour in their row, with all neighbours.

    Values are halved, so that no difference overflows. A signal's gaps are closed up.
    """
    values = readings.values
    widths = [0, *(min(side - 1, 1) for side in values.shape[1:])]
    if readings.is_signal:
        known = np.flatnonzero(~np.isnan(values))
        values = values.ravel()[None, known]
        reach = reach.ravel()[None, known]
        widths = [0, _SIGNAL_REACH]
    padded = np.pad(values, [(width, width) for width in widths], "reflect")
    padded /= 2
    n, middle = values.shape[-1], tuple(slice(w, -w or None) for w in widths[:-1])
    lines = padded[middle]
    suspect, distances = np.zeros(values.shape, bool), np.empty(values.shape)
    for shift in (0, 2 * widths[-1]):
        np.subtract(lines[..., shift : shift + n], lines[..., widths[-1] :][..., :n], out=distances)
        suspect |= ~(np.abs(distances, out=distances) <= reach)
    suspect &= ~np.isnan(values)
    windows = sliding_window_view(padded, [2 * width + 1 for width in widths])
    size = int(np.prod(windows.shape[values.ndim :]))
    around = np.delete(windows[suspect].reshape(-1, size), size // 2, axis=1)
    return known[suspect.ravel()] if readings.is_signal else np.flatnonzero(suspect), around


def _medians(rows: Floats, count: Indices) -> Floats:
    """Return the median of each row's ``count`` numbers; the rest is NaN."""
    ordered, each = np.sort(rows, axis=1), np.arange(len(rows))
    return ordered[each, (count - 1) // 2] / 2 + ordered[each, count // 2] / 2
