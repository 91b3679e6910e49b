"""An estimate of the white noise in images, from their smoothest blocks."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from skdiffreg._core.noise.signals import robust_std, signal_noise
from skdiffreg._core.typing import Floats

# Larger blocks tell texture from noise better, but fewer of them fit between the gaps.
_SIDES = (8, 4, 2)
_MIN_BLOCKS = 32
_MAX_BLOCKS = 4096  # For each channel of each image.
_SMOOTH_SHARE = 0.3


def image_noise(images: Sequence[Floats], weights: Floats | None) -> float:
    """Estimate the standard deviation at weight 1 in images of shape (row, channel, column).

    In a block's cosine transform, white noise makes the coefficients independent. So the coarse
    ones can pick the blocks with the least texture without biasing the fine ones, which then
    measure the noise.
    """
    weights = np.broadcast_to(1.0 if weights is None else weights, images[0].shape)
    channels = [(image[:, c], weights[:, c]) for image in images for c in range(image.shape[1])]
    for side in _SIDES:
        spectra = np.concatenate([_block_spectra(*channel, side) for channel in channels])
        if len(spectra) >= _MIN_BLOCKS:
            return _noise_of_smoothest(spectra, _fine(side))
    # Too thin or too full of gaps: read the pixels as one signal that snakes along the rows.
    signal = np.concatenate([_snake(values) for values, _ in channels])
    signal_weights = np.concatenate([_snake(own_weights) for _, own_weights in channels])
    return signal_noise([signal], signal_weights)


def _fine(side: int) -> np.ndarray:
    """Mark the coefficients of a flattened block that lie beyond its antidiagonal."""
    return np.add.outer(np.arange(side), np.arange(side)).ravel() >= side


def _noise_of_smoothest(spectra: Floats, fine: np.ndarray) -> float:
    # Saturated or padded areas hold no noise. Unless they are most of the image, skip them.
    noisy = spectra[:, fine].any(axis=1)
    if noisy.mean() <= 0.5:
        return 0.0
    spectra = spectra[noisy]
    texture = np.abs(spectra[:, ~fine][:, 1:]).sum(axis=1)
    count = max(_MIN_BLOCKS, round(_SMOOTH_SHARE * len(spectra)))
    return robust_std(spectra[np.argsort(texture, kind="stable")[:count]][:, fine].ravel())


def _block_spectra(channel: Floats, weights: Floats, side: int) -> Floats:
    """Return the cosine coefficients of the blocks without gaps, as if their weights were 1."""
    blocks, block_weights = _blocks(channel, side), _blocks(weights, side)
    complete = ((block_weights > 0) & ~np.isnan(blocks)).all(axis=1)
    blocks, block_weights = blocks[complete].astype(np.float64), block_weights[complete]
    cosines = scipy.fft.dct(np.eye(side), norm="ortho")
    basis = np.kron(cosines, cosines)
    spectra = (blocks - blocks[:, :1]) @ basis
    rounding = 8 * np.finfo(channel.dtype).eps * np.abs(blocks).max(axis=1)
    spectra[np.abs(spectra[:, _fine(side)]).max(axis=1) <= rounding] = 0
    return spectra / np.sqrt((1 / block_weights) @ basis**2)


def _blocks(channel: Floats, side: int) -> Floats:
    """Cut an evenly spread sample of square blocks, and flatten each to a row."""
    n, m = (length // side for length in channel.shape)
    chosen = np.linspace(0, n * m - 1, min(n * m, _MAX_BLOCKS)).round().astype(int)
    rows, columns = np.divmod(chosen, max(m, 1))
    grid = channel[: n * side, : m * side].reshape(n, side, m, side)
    return grid[rows, :, columns].reshape(-1, side**2)


def _snake(channel: Floats) -> Floats:
    odd = (np.arange(len(channel)) % 2 == 1)[:, None]
    return np.where(odd, channel[:, ::-1], channel).ravel()
