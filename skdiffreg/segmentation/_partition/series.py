"""The caller's samples in order of position and in units near 1, with their fits."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from skdiffreg._core.input.positions import Grid
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.objective.loss import TINY
from skdiffreg._core.running.jit import kernel_input
from skdiffreg._core.typing import Floats, Indices, Mask
from skdiffreg.segmentation._partition.kernels.costs import SegmentCost
from skdiffreg.segmentation._partition.kernels.growth import (
    CENTRE,
    MEAN,
    SLOPE,
    SQUARES,
    WEIGHT,
    Nodes,
)
from skdiffreg.segmentation._partition.problem import ChangeProblem, piece_moments

_SAFE = 2.0**64  # Data within this factor of 1 needs no scaling.
WIDEST = 1e100  # The widest range of sizes whose squares all stay within that of floats.


@dataclass(frozen=True, eq=False)
class Series:
    """Samples at ``x``, which does not decrease. A gap has the value and the weight 0.

    ``values`` and ``weights`` have shape ``(channels, samples)``. The caller's values are
    ``offsets + scales * values``, their weights ``weight_scale * weights``, and their positions
    ``x_scale * x`` past the first. ``samples`` are the caller's indices, unless they are in order.
    """

    x: Floats
    values: Floats
    weights: Floats
    offsets: Floats
    scales: Floats
    weight_scale: float
    x_scale: float
    samples: Indices | None
    tied: bool

    def __len__(self) -> int:
        return len(self.x)

    def to_caller(self, indices: Indices) -> Indices:
        """Return the caller's indices of the samples at ``indices``."""
        return indices.copy() if self.samples is None else self.samples[indices]

    def without(self, outliers: Mask) -> Self:
        """Return the series with gaps in place of ``outliers``."""
        if not outliers.any():
            return self
        values, weights = (np.where(outliers, 0.0, each) for each in (self.values, self.weights))
        return replace(self, values=values, weights=weights)

    def in_units(self, units: Floats) -> Self:
        """Return the series with no offset, and ``units`` of the caller's as each channel's 1."""
        values = (self.offsets[:, None] + self.scales[:, None] * self.values) / units[:, None]
        return replace(self, values=values * (self.weights > 0), offsets=0 * units, scales=units)

    def readings(self, channel: int) -> Readings:
        """Return a channel for the estimates of its noise, with the caller's zero."""
        weights, values = self.weights[channel], self.values[channel] + self.zeros[channel]
        positions = None if self.samples is None else self.x
        if (weights == 1).all():
            return Readings(values[None], None, positions)
        is_plain = ((weights == 1) | (weights == 0)).all()
        known = np.where(weights > 0, values, np.nan)
        return Readings(known[None], None if is_plain else weights[None], positions)

    @property
    def zeros(self) -> Floats:
        """The offsets, in the units of ``values``."""
        return self.offsets / self.scales

    def known(self, channel: int) -> tuple[Floats, Floats, Floats]:
        """Return the positions, values and weights of a channel, less its gaps."""
        weights = self.weights[channel]
        kept = slice(None) if weights.all() else weights > 0
        return self.x[kept], self.values[channel, kept], weights[kept]

    @cached_property
    def _samples(self) -> Nodes:
        n_channels = len(self.values)
        return Nodes(
            self.x, self.values, self.weights, np.empty((n_channels, 0)), np.ones(n_channels)
        )

    @cached_property
    def _nodes(self) -> tuple[Nodes, Indices | None]:
        """Merge the ties and drop the gaps; also return each node's first sample."""
        (x, values, weights, scatter, shares), firsts = self._samples, None
        if self.tied:
            firsts = np.flatnonzero(np.diff(x, prepend=-np.inf))
            merged = piece_moments(self._samples, 1, np.append(firsts, len(x)))
            x, values, weights, scatter = x[firsts], merged[MEAN], merged[WEIGHT], merged[SQUARES]
        if not weights.all():
            kept = np.flatnonzero(weights.any(axis=0))
            x, values, weights = (kernel_input(each[..., kept]) for each in (x, values, weights))
            scatter = kernel_input(scatter[:, kept]) if self.tied else scatter
            firsts = kept if firsts is None else firsts[kept]
        return Nodes(x, values, weights, scatter, shares), firsts

    @property
    def n_nodes(self) -> int:
        """The number of distinct positions at which something is known."""
        return len(self._nodes[0].x)

    def problem(self, shares: Floats, cost: SegmentCost, min_length: int) -> ChangeProblem:
        """Pose the problem on the nodes; with fewer than ``min_length`` they make one piece."""
        nodes = self._nodes[0]._replace(shares=shares)
        if not cost.fits_spread:  # The scatter would only round away the rest of the cost.
            nodes = nodes._replace(scatter=self._samples.scatter)
        return ChangeProblem(nodes, cost, min(min_length, self.n_nodes))

    def first_samples(self, nodes: Indices) -> Indices:
        """Return the first sample of each of ``nodes``."""
        firsts = self._nodes[1]
        return nodes if firsts is None else firsts[nodes]

    def sample_edges(self, edges: Indices) -> Indices:
        """Turn edges among the nodes into edges among the samples. A gap joins the piece before."""
        return np.concatenate([[0], self.first_samples(edges[1:-1]), [len(self)]])

    def fit(self, edges: Indices, order: int) -> "PieceFits":
        """Fit the pieces between ``edges`` among the samples."""
        moments = piece_moments(self._samples, order, edges)
        means, slopes = moments[MEAN], moments[SLOPE]
        levels = means + slopes * (self.x[edges[:-1]] - moments[CENTRE])
        if not (seen := moments[WEIGHT] > 0).all():
            # A channel that is missing in a whole piece holds the mean of the last one known.
            latest = np.maximum.accumulate(np.where(seen, np.arange(seen.shape[1]), 0), axis=1)
            source = np.maximum(latest, seen.argmax(axis=1)[:, None])
            levels = np.where(seen, levels, np.take_along_axis(means, source, axis=1))
        return PieceFits(self.x, edges, levels, slopes, moments[SQUARES], moments[WEIGHT])

    def variances(self, fits: "PieceFits", order: int) -> Floats:
        """Return the variance of each channel's residual, at a weight of 1."""
        counts = np.array([np.count_nonzero(weights > 0) for weights in self.weights])
        n_parameters = (order + 1) * fits.squares.shape[1] - 1
        return fits.squares.sum(axis=1) / np.maximum(counts - n_parameters, 1)


@dataclass(frozen=True, eq=False)
class PieceFits:
    """For each channel and piece, the level at its first sample, its slope, squares and weight."""

    x: Floats
    edges: Indices
    levels: Floats
    slopes: Floats
    squares: Floats
    weights: Floats

    def at(self, channels: Indices, pieces: Indices, samples: Indices) -> Floats:
        """Return the heights of ``pieces`` at ``samples``, which need not lie in them."""
        runs = self.x[samples] - self.x[self.edges[pieces]]
        return self.levels[channels, pieces] + self.slopes[channels, pieces] * runs

    def values(self, stop: int | None = None) -> Floats:
        """Return the fit at the samples before ``stop``, or at all."""
        lengths = np.diff(self.edges.clip(0, stop))
        values = np.repeat(self.levels, lengths, axis=1)
        if self.slopes.any():
            runs = self.x[:stop] - np.repeat(self.x[self.edges[:-1]], lengths)
            values += np.repeat(self.slopes, lengths, axis=1) * runs
        return values

    def variances(self) -> Floats:
        """Return the variance of each sample's piece."""
        return np.repeat(self.squares / np.maximum(self.weights, TINY), np.diff(self.edges), axis=1)


def make_series(channels: Floats, weights: Floats | None, grid: Grid | None) -> Series:
    """Prepare checked ``channels``, whose ``weights`` are 0 in the gaps, or None without any."""
    values, samples, x_scale = channels.astype(np.float64, copy=False), None, 1.0
    if grid is None:
        x = np.arange(values.shape[1], dtype=np.float64)
    else:
        samples = np.argsort(grid.node_of_sample, kind="stable")
        x_scale = float(_unit(np.abs(grid.nodes).max()))
        x = grid.nodes[grid.node_of_sample[samples]] / x_scale - grid.nodes[0] / x_scale
        values, weights = values[:, samples], None if weights is None else weights[:, samples]
    weight_scale = 1.0 if weights is None else float(_unit(weights.max()))
    known = True if weights is None else weights > 0
    low = values.min(axis=1, where=known, initial=math.inf)
    high = values.max(axis=1, where=known, initial=-math.inf)
    # The value nearest to 0 is an offset whose removal costs no sample its digits.
    offsets, scales = np.clip(0, low, high), _unit(np.maximum(-low, high))
    if (scales > 1).any():
        _check_range(np.where(known, values, 0.0), "data")
    if weight_scale > 1:
        _check_range(weights, "weights")
    if offsets.any() or (scales != 1).any():
        values = (values - offsets[:, None]) / scales[:, None]
    if weights is None:
        weights = np.ones(values.shape)
    else:
        values, weights = np.where(known, values, 0.0), weights / weight_scale
    tied = grid is not None and len(grid.nodes) < len(x)
    x, values, weights = map(kernel_input, (x, values, weights))
    return Series(x, values, weights, offsets, scales, weight_scale, x_scale, samples, tied)


def _check_range(channels: Any, name: str) -> None:
    """Refuse a value so far out that, beside its square, the others' squares would vanish."""
    for sizes in np.abs(channels):
        if sizes.any() and sizes.max() / WIDEST > np.median(sizes[sizes > 0]):
            raise ValueError(
                f"{name} holds a value of size {sizes.max():.3g}, over {WIDEST:.0e} times its "
                "typical one. If that marks a missing sample, replace it with NaN."
            )


def _unit(sizes: Floats) -> Floats:
    """Return powers of two that keep the squares of such ``sizes`` within range."""
    extreme = (sizes > _SAFE) | (sizes < 1 / _SAFE)
    return np.where(extreme, np.ldexp(1.0, np.frexp(sizes)[1] - 1), 1.0)
