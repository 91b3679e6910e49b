"""An estimate of the white noise in images and volumes, from their smoothest blocks."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from skdiffreg._core.noise.pixels import Ties, as_planes, find_ties, repair_outliers, rough_noise
from skdiffreg._core.noise.signals import robust_std, signal_noise
from skdiffreg._core.typing import Floats, Mask

# Larger blocks tell texture from noise better, but fewer of them fit between the gaps.
_SIDES = (8, 4, 2)
_MIN_BLOCKS = 32
_MAX_BLOCKS = 4096  # For each channel of each image.
_SMOOTH_SHARE = 0.3
# The coarse coefficients of white noise seldom have more than this times the fine ones' energy.
_WHITE = 2.5
# Of its range, the noise that stands in for none in an image with outliers.
_TOKEN_NOISE = 0.002
_EPS = float(np.finfo(np.float64).eps)


def image_noise(images: Sequence[Floats], weights: Floats | None, *, robust: bool = False) -> float:
    """Estimate the deviation at weight 1 in arrays of shape ([slice,] row, channel, column).

    In a block's cosine transform, white noise makes the coefficients independent. So the coarse
    ones can pick the blocks with the least texture without biasing the fine ones, which then
    measure the noise. With ``robust``, gross outliers are set aside first.
    """
    stacks = [as_planes(image, weights) for image in images]
    plane_weights = None if weights is None else as_planes(weights)
    count = _MAX_BLOCKS * images[0].shape[-2]
    noise = _noise(stacks, plane_weights, count)
    if not robust or (noise == 0 and not find_ties(stacks).speckled):
        return noise
    levels = 1.0 if plane_weights is None else 1 / np.sqrt(np.maximum(plane_weights, 1e-300))
    noise = rough_noise(stacks) / float(np.median(levels, overwrite_input=False))
    for _ in range(2):
        repaired = [repair_outliers(planes, noise * levels) for planes in stacks]
        changed = np.mean(
            [np.mean(np.abs(a - b) > 0) for a, b in zip(stacks, repaired, strict=True)]
        )
        # A median carries almost no noise of its own.
        noise = _noise(repaired, plane_weights, count) / math.sqrt(1 - 0.9 * changed)
    spans = (
        max(np.nanmax(planes) - np.nanmin(planes) for planes in each) for each in (repaired, stacks)
    )
    return noise or _TOKEN_NOISE * float(next(spans) or next(spans))


def _noise(stacks: Sequence[Floats], weights: Floats | None, count: int) -> float:
    ties = find_ties(stacks)
    for side in _SIDES:
        blocks = np.concatenate([_blocks(planes, side, count) for planes in stacks])
        block_weights = np.ones(blocks.shape)
        if weights is not None:
            block_weights = np.tile(_blocks(weights, side, count), (len(stacks), 1))
        complete = ~np.isnan(blocks).any(axis=1)
        if complete.sum() >= _MIN_BLOCKS:
            return _noise_of_blocks(blocks[complete], block_weights[complete], side, ties)
    # Too thin or too full of gaps: read the pixels as one signal that snakes along the rows.
    signal = np.concatenate([_snake(planes) for planes in stacks])
    return signal_noise(
        [signal], None if weights is None else np.tile(_snake(weights), len(stacks))
    )


def _noise_of_blocks(blocks: Floats, weights: Floats, side: int, ties: Ties) -> float:
    # The fine coefficients lie beyond the antidiagonal; the first of the rest is the mean.
    fine = np.add.outer(np.arange(side), np.arange(side)).ravel() >= side
    spectra = _spectra(blocks, weights, side, fine)
    details, textures = spectra[:, fine], spectra[:, ~fine][:, 1:]
    noisy = details.any(axis=1)
    if not noisy.any() or (not ties.speckled and (ties.common or noisy.mean() <= 0.5)):
        return 0.0
    if ties.quantum and (noise := _mean_noise(details / ties.quantum, textures / ties.quantum)):
        return ties.quantum * noise
    # Saturated and blank pixels hold no noise. Skip their blocks, or else allow for them.
    loose = 1 - np.isin(blocks, ties.stuck).mean(axis=1)
    if np.sum(noisy & (loose == 1)) >= _MIN_BLOCKS:
        noisy &= loose == 1
    elif np.any(noisy & (loose >= 0.3)):
        noisy &= loose >= 0.3
    order = np.argsort(np.abs(textures[noisy]).sum(axis=1), kind="stable")
    chosen = np.flatnonzero(noisy)[order[: max(_MIN_BLOCKS, round(_SMOOTH_SHARE * len(order)))]]
    return robust_std((details[chosen] / np.sqrt(np.maximum(loose[chosen, None], 0.3))).ravel())


def _mean_noise(details: Floats, textures: Floats) -> float:
    """Average over the blocks that look white, where the smoothest may just have had no count."""
    energies, coarse = (
        np.mean(np.clip(c, -1e100, 1e100) ** 2, axis=1) for c in (details, textures)
    )
    energies = energies[coarse <= _WHITE * energies]
    if not energies.any():
        return 0.0
    return math.sqrt(np.minimum(energies, 3 * np.quantile(energies[energies > 0], 0.9)).mean())


def _spectra(blocks: Floats, weights: Floats, side: int, fine: Mask) -> Floats:
    """Return the cosine coefficients of flattened blocks, as if their weights were 1."""
    # Rounding to the data's type leaves coefficients of about a third of its last place.
    rounding = (np.finfo(blocks.dtype).eps + 8 * _EPS) * np.abs(blocks).max(axis=1)
    cosines = scipy.fft.dct(np.eye(side), norm="ortho")
    basis, blocks = np.kron(cosines, cosines), blocks.astype(np.float64)
    spectra = (blocks - blocks[:, :1]) @ basis
    spectra[np.ix_(np.abs(spectra[:, fine]).max(axis=1) <= rounding, fine)] = 0
    return spectra / np.sqrt((1 / weights) @ basis**2)


def _blocks(planes: Floats, side: int, count: int) -> Floats:
    """Cut an evenly spread sample of square blocks, and flatten each to a row."""
    sides = len(planes), planes.shape[1] // side, planes.shape[2] // side
    if not (total := math.prod(sides)):
        return np.empty((0, side**2), planes.dtype)
    chosen = np.linspace(0, total - 1, min(total, count)).round().astype(int)
    plane, row, column = np.unravel_index(chosen, sides)
    grid = planes[:, : sides[1] * side, : sides[2] * side].reshape(*sides[:2], side, sides[2], side)
    return grid[plane, row, :, column].reshape(-1, side**2)


def _snake(planes: Floats) -> Floats:
    odd = (np.arange(planes.shape[1]) % 2 == 1)[:, None]
    return np.where(odd, planes[..., ::-1], planes).ravel()
