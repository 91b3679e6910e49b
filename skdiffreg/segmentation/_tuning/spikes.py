"""Isolated outliers, told apart from steps, pulses and the tips of ramps."""

import math

import numpy as np
from scipy.ndimage import binary_opening, median_filter

from skdiffreg._auto.risk import schwarz_penalty
from skdiffreg._core.noise.model import is_even, variance_map
from skdiffreg._core.norms import robust_std
from skdiffreg._core.typing import Floats, Mask
from skdiffreg.segmentation._partition.series import PieceFits, Series
from skdiffreg.segmentation._tuning.noise import ChannelNoise, unit_steps

_RARE = 0.02  # The expected number of runs of spikes that may pass for pulses.
_LONGEST_RUN = 3
_NEIGHBOURHOOD, _NOISIER = 101, 1.7  # Chance seldom makes so many samples so much noisier.


def find_spikes(series: Series, noise: ChannelNoise) -> tuple[Mask, Floats]:
    """Mark the samples that stand out from both sides; also return how far each may stray."""
    spikes, limits = np.zeros(series.values.shape, bool), np.zeros(series.values.shape)
    for channel, known in enumerate(series.weights > 0):
        (x, values, weights), model = series.known(channel), noise.models[channel]
        if not is_even(model):
            weights = weights / variance_map(model, series.readings(channel))[0, known]
        if (apart := np.diff(x) > 0).any():  # A steep trend would hide them.
            values = values - x * np.median(np.diff(values)[apart] / np.diff(x)[apart])
        std = np.maximum(_local_noise(values, weights), noise.stds[channel])
        # Normal noise gets this high in about 2% of such series. Counts have a longer tail.
        height = math.sqrt(2 * schwarz_penalty(len(x)) + 4)
        own = height * std / np.sqrt(weights) + height**2 / 6 * model.step
        spikes[channel, known], limits[channel, known] = _channel_spikes(x, values, own), own
    return spikes, limits


def confirm_spikes(
    kept: Series, values: Floats, spikes: Mask, limits: Floats, fits: PieceFits
) -> Mask:
    """Keep the spikes that are far from the pieces on both sides of them.

    Two neighbours that lie between those pieces are a short piece of their own.
    """
    channels, samples = np.nonzero(spikes)
    known = np.flatnonzero(kept.weights.any(axis=0))
    following = known[np.searchsorted(known, samples, "right").clip(max=len(known) - 1)]
    pieces = (np.searchsorted(fits.edges[1:-1], each, "right") for each in (samples, following))
    before, after = (values[spikes] - fits.at(channels, each, samples) for each in pieces)
    outliers = spikes.copy()
    outliers[spikes] = np.minimum(np.abs(before), np.abs(after)) > limits[spikes]
    is_between = np.zeros(spikes.shape, bool)
    is_between[spikes] = np.sign(before) != np.sign(after)
    return outliers & ~binary_opening(is_between, [[True, True]])


def _local_noise(values: Floats, weights: Floats) -> Floats:
    """Return the noise of the whole channel, or more where its neighbourhood is clearly noisier."""
    if len(steps := unit_steps(values, weights)) < _NEIGHBOURHOOD:
        return np.full(len(values), robust_std(steps))
    overall = robust_std(steps)
    nearby = 1.5 * median_filter(np.abs(steps), _NEIGHBOURHOOD, mode="mirror")  # As a deviation.
    return np.pad(np.where(nearby > _NOISIER * overall, nearby, overall), (0, 1), "edge")


def _channel_spikes(x: Floats, values: Floats, limits: Floats) -> Mask:
    """Two that agree are a pulse, unless spikes are so common that chance would pair them."""
    found, run = _stand_out(x, values, limits, 1), 1
    while run < min(_LONGEST_RUN, found.sum()) and len(x) * found.mean() ** (run + 1) > _RARE:
        run += 1
    if run > 1:
        found = _stand_out(x, values, limits, run)
    if found.any():  # A spike can hide a smaller one beside it.
        found[~found] = _stand_out(x[~found], values[~found], limits[~found], 1)
    return found & (found.mean() < 0.5)


def _stand_out(x: Floats, values: Floats, limits: Floats, run: int) -> Mask:
    """Mark the runs of up to ``run`` samples beyond their limits, but not the tips of ramps."""
    n = len(values)
    if n < 5:
        return np.zeros(n, bool)
    heights = np.abs(values - median_filter(values, 2 * run + 1, mode="mirror"))
    beyond = heights > limits
    found = beyond.copy()
    for side in (-1, 1):
        i = np.flatnonzero(found)
        i = i[(i + 2 * side >= 0) & (i + 2 * side < n)]
        near, far = i + side, i + 2 * side
        span, rise = x[near] - x[far], values[near] - values[far]
        miss = (values[i] - values[near]) * span - rise * (x[i] - x[near])
        found[i] = (32 * np.abs(miss) >= heights[i] * np.abs(span)) | beyond[near] | beyond[far]
    return found
