"""Contrasts: combinations of neighbours in which smooth data cancels, and the noise is left.

Each is scaled to the variance of one sample of weight 1. Those of a signal are the
pseudo-residuals of Gasser, Sroka and Jennen-Steinmetz (1986), and those of an image the fine
cosine coefficients of its blocks.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from skdiffreg._core.calculus import run_lengths
from skdiffreg._core.input.positions import Grid
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.typing import Floats, Indices, Mask

EPS = float(np.finfo(np.float64).eps)
_ROUNDING = 8 * EPS
_LONGEST_FLAT = 16  # More zeros in a row are a flat stretch, which says no more of the noise.
_SIDES = (8, 4)  # Large blocks tell texture from noise better, but fit between fewer gaps.
MIN_BLOCKS, _MAX_BLOCKS = 32, 4096
_SMOOTH_SHARE, _CLIPPED = 0.3, 0.25


class Contrasts(NamedTuple):
    """Groups of contrasts, with each group's level and how rough the data is around it."""

    sizes: Floats  # Absolute values, of shape (groups, contrasts).
    levels: Floats
    roughness: Floats | None = None

    def take(self, groups: Indices | Mask) -> "Contrasts":
        """Return some of the groups."""
        return Contrasts(*(None if each is None else each[groups] for each in self))  # type: ignore[arg-type]

    def smoothest(self) -> "Contrasts":
        """Keep the groups with the least texture.

        White noise makes a block's coarse and fine coefficients independent, so choosing by the
        first leaves the second unbiased.
        """
        if self.roughness is None:
            return self
        count = max(round(_SMOOTH_SHARE * len(self.sizes)), MIN_BLOCKS)
        return self.take(np.argsort(self.roughness, kind="stable")[:count])


def join_contrasts(parts: list[Contrasts]) -> Contrasts:
    """Pool the contrasts of several signals or images."""
    if len(parts) == 1:
        return parts[0]
    fields = zip(*parts, strict=True)
    return Contrasts(*(None if each[0] is None else np.concatenate(each) for each in fields))  # type: ignore[arg-type]


def known_nodes(readings: Readings) -> tuple[Floats, Floats | None, Floats | None, Indices | slice]:
    """Return the value, position, weight and first sample of each node; an image's rows in turn.

    Positions and weights are None if all are even.
    """
    values, x = readings.values.ravel(), readings.positions
    if readings.weights is None and x is None and len(readings.known) == len(values):
        return values, None, None, slice(None)
    known = np.flatnonzero(~np.isnan(values))
    weights = np.ones(len(known)) if readings.weights is None else readings.weights.ravel()[known]
    if x is None:
        return values[known], known.astype(np.float64), weights, known
    nodes, first, node_of_sample = np.unique(x[known], return_index=True, return_inverse=True)
    means, totals, _ = Grid(nodes, node_of_sample, first).merge(values[known], weights)
    return means, nodes, totals, known[first]


def pseudo_residuals(f: Floats, x: Floats | None, weights: Floats | None, lag: int = 1) -> Floats:
    """Return each value's distance from the line through those ``lag`` places before and after.

    What rounding explains is exactly 0.
    """
    before, own, after = np.s_[: -2 * lag], np.s_[lag:-lag], np.s_[2 * lag :]
    steps = f[lag:] / 2 - f[:-lag] / 2  # Halves cannot overflow.
    deviation: Floats | float
    if x is None or weights is None:
        distance, deviation = steps[lag:] / 2 - steps[:-lag] / 2, math.sqrt(1.5)
    else:
        left = (x[after] - x[own]) / (x[after] - x[before])
        distance = (1 - left) * steps[lag:] - left * steps[:-lag]
        deviation = np.sqrt(
            left**2 / weights[before] + 1 / weights[own] + (1 - left) ** 2 / weights[after]
        )
    if distance.size and np.abs(distance).min() <= _ROUNDING * max(f.max(), -f.min()):
        # Values near 0 are often differences of typical ones, and carry the rounding of those.
        sizes = np.abs(f)
        nearby = np.maximum.reduce([sizes[before], sizes[own], sizes[after]])
        typical = np.median(nearby[distance != 0]) if distance.any() else 0.0
        distance[np.abs(distance) <= _ROUNDING * np.maximum(nearby / 2, 2 * typical)] = 0
    return distance * (2 / deviation)


def signal_contrasts(readings: Readings, step: float, *, blurred: bool) -> Contrasts:
    """Return the contrasts along the rows, and those among tied positions; none if it is clean.

    Below a tenth of the readings' ``step``, a contrast is 0. The curvature of ``blurred`` data
    is smooth, and a second round of differences removes it.
    """
    f, x, weights, first = known_nodes(readings)
    residuals, levels = pseudo_residuals(f, x, weights), readings.level.ravel()[first][1:-1]
    residuals[np.abs(residuals) < step / 10] = 0
    kept = residuals != 0 if residuals.all() else _informative(residuals, has_step=step > 0)
    if blurred and x is None and len(f) > _LONGEST_FLAT:
        residuals = np.diff(residuals, 2) * math.sqrt(6 / 70)
        levels = levels[1:-1]
        kept = kept[1:-1]
    residuals, levels = residuals[kept], levels[kept]
    if readings.positions is not None and x is not None and weights is not None:
        known = ~np.isnan(readings.values[0])
        node = np.searchsorted(x, readings.positions[known])
        own = np.ones(len(node)) if readings.weights is None else readings.weights[0, known]
        distance, share = readings.known - f[node], own / weights[node]
        # A mere copy of a value says nothing.
        tied = (share < 1) & (np.abs(distance) > _ROUNDING * np.abs(readings.known))
        residuals = np.append(residuals, distance[tied] * np.sqrt(own[tied] / (1 - share[tied])))
        levels = np.append(levels, readings.level[0, known][tied])
    return Contrasts(np.abs(residuals)[:, None], levels)


def _informative(residuals: Floats, *, has_step: bool) -> Mask:
    """Mark the contrasts that count, where some are 0: none if the others are not noise.

    Steps, corners and spikes on a clean signal disturb three contrasts in a row at most. Noise
    disturbs long runs, or else moves in the readings' step.
    """
    is_zero = residuals == 0
    lengths = run_lengths(is_zero)
    if not has_step and 2 * np.sum(~is_zero & (lengths > 3)) <= np.sum(~is_zero):
        return np.zeros(len(residuals), bool)
    return ~is_zero | (np.arange(len(lengths)) % -(-lengths // _LONGEST_FLAT) == 0)


def cut_blocks(array: Floats, side: int, stride: int) -> Floats:
    """Return an even sample of square blocks, of shape (block, channel, side, side).

    A volume's blocks lie across its shortest axis.
    """
    if array.ndim == 3:
        array = array[:, None]
    planes = np.moveaxis(array, 1 + int(np.argmin(array.shape[1:])), 1)
    if min(planes.shape[2:]) < side:
        return np.empty((0, len(array), side, side))
    windows = np.lib.stride_tricks.sliding_window_view(planes, (side, side), axis=(2, 3))
    windows = np.moveaxis(windows[:, :, ::stride, ::stride], 0, 3)
    total = math.prod(windows.shape[:3])
    chosen = np.linspace(0, total - 1, min(total, _MAX_BLOCKS)).round().astype(int)
    return windows[np.unravel_index(chosen, windows.shape[:3])]


def block_contrasts(readings: Readings, limits: ArrayLike) -> Contrasts | None:
    """Return the contrasts of an image's blocks, or None if too few have noise and no gap.

    Pixels at the sensor's ``limits`` have no noise, so a block with many is left out.
    """
    for side in _SIDES:
        stride = side if readings.values.size > _MAX_BLOCKS * side else side // 2
        blocks = cut_blocks(readings.values, side, stride).reshape(-1, side**2)
        usable = ~np.isnan(blocks).any(axis=1) & (np.isin(blocks, limits).mean(axis=1) < _CLIPPED)
        cosines = scipy.fft.dct(np.eye(side), norm="ortho")
        basis, blocks = np.kron(cosines, cosines), blocks[usable]
        spectra = np.abs((blocks - blocks[:, :1]) @ basis)
        fine = np.add.outer(np.arange(side), np.arange(side)).ravel() >= side
        noisy = spectra[:, fine].max(axis=1) > _ROUNDING * np.abs(blocks).max(axis=1)
        if np.count_nonzero(noisy) < MIN_BLOCKS:
            continue
        if readings.weights is not None:
            weights = cut_blocks(readings.weights, side, stride).reshape(-1, side**2)[usable]
            spectra /= np.sqrt((1 / weights) @ basis**2)
        roughness = spectra[:, ~fine][:, 1:].mean(axis=1)
        return Contrasts(spectra[:, fine], blocks.mean(axis=1), roughness).take(noisy)
    return None
