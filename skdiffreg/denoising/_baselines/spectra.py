"""Rows as the spline takes them, and the way back to the caller's order and units."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skdiffreg._core.input.positions import Grid
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.denoising._baselines.smoother import Smoother

_N_SEGMENTS = 48
_SEGMENTS_PER_STIFFNESS = 0.6  # With fewer, the knots would limit the curve, and not the penalty.
_MAX_RANGES = 100  # A value farther out is cut back. A fill value would swamp the first fits.
_LEAST_STD = 1e-6  # Of the range: data without noise needs a unit too.


@dataclass(frozen=True)
class Spectra:
    """Rows in order of position, each about its median and in units of its noise.

    Attributes
    ----------
    values, weights : ndarray of shape (n_rows, n_samples)
        Both are 0 in a gap. The weights of a row have a mean of 1.
    medians, units : ndarray of shape (n_rows, 1)
        What was subtracted from each row, and what it was then divided by.
    positions : ndarray of shape (n_samples,)
        From 0 to 1, as shares of ``span``.
    samples : ndarray of shape (n_samples,)
        The caller's index of each sample.
    """

    values: Floats
    weights: Floats
    medians: Floats
    units: Floats
    positions: Floats
    span: float
    samples: Indices
    smoother: Smoother

    @classmethod
    def of(cls, rows: Floats, weights: Floats, grid: Grid | None, stds: Floats) -> Self:
        """Arrange checked rows. ``stds`` is the deviation of each one's noise at a weight of 1."""
        positions = np.arange(float(rows.shape[1])) if grid is None else grid.spread(grid.nodes)
        samples = np.argsort(positions, kind="stable")
        span = float(np.ptp(positions)) or 1.0
        positions = (positions[samples] - positions.min()) / span

        weights = weights[:, samples]
        values = np.where(weights > 0, rows[:, samples].astype(np.float64), np.nan)
        low, medians, high = known_quantiles(values, [0.05, 0.5, 0.95])
        values = np.nan_to_num(values - medians)
        ranges = np.where(high > low, high - low, np.abs(values).max(axis=1, keepdims=True))
        values = values.clip(-_MAX_RANGES * ranges, _MAX_RANGES * ranges)

        mean_weights = weights.mean(axis=1, keepdims=True)
        units = np.maximum(stds[:, None] / np.sqrt(mean_weights), _LEAST_STD * ranges)
        units[units == 0] = np.finfo(np.float64).tiny
        smoother = Smoother(positions, _N_SEGMENTS)
        return cls(
            values / units,
            weights / mean_weights,
            medians,
            units,
            positions,
            span,
            samples,
            smoother,
        )

    def facing(self, direction: str) -> Self:
        """Return the rows turned so that peaks of this direction point up."""
        if direction == "down":
            return replace(self, values=-self.values, units=-self.units)
        return self

    def resolving(self, stiffness: float) -> Self:
        """Return the rows with a spline that has knots enough for this stiffness."""
        needed = int(min(_SEGMENTS_PER_STIFFNESS / stiffness, len(self.positions)))
        if needed > self.smoother.n_segments:
            return replace(self, smoother=Smoother(self.positions, needed))
        return self

    def in_given_order(self, rows: np.ndarray) -> np.ndarray:
        """Undo the sorting by position."""
        return rows[:, np.argsort(self.samples)]

    def restore(self, curves: Floats) -> Floats:
        """Return curves in the caller's order and units."""
        return self.in_given_order(self.medians + self.units * curves)

    def knots(self) -> Indices:
        """Return the caller's samples at which the pieces of the spline meet."""
        breaks = np.arange(1, self.smoother.n_segments) / self.smoother.n_segments
        places = np.searchsorted(self.positions, breaks).clip(max=len(self.samples) - 1)
        return np.unique(self.samples[places])


def known_quantiles(rows: Floats, shares: list[float]) -> Floats:
    """Return columns of each row's quantiles without its NaN. NumPy would loop over the rows."""
    ordered = np.sort(rows, axis=1)
    last = np.count_nonzero(~np.isnan(rows), axis=1)[:, None] - 1
    below = np.take_along_axis(ordered, np.floor(last * shares).astype(int), axis=1)
    above = np.take_along_axis(ordered, np.ceil(last * shares).astype(int), axis=1)
    return np.asarray((below / 2 + above / 2).T[..., None])
