"""Telling an image's noise from its texture, by the spectrum of its quietest blocks.

The power of a scene falls alike in every octave. That of white noise is level, and that of
correlated noise is level at first and then falls.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft
from scipy import ndimage

from skdiffreg._auto.noise.contrasts import MIN_BLOCKS, cut_blocks
from skdiffreg._auto.noise.correlation import TABLE_SIZES, Spectrum
from skdiffreg._auto.noise.variance import MAX_DOF, fit_components
from skdiffreg._core.noise.model import (
    NoiseModel,
    relative_variance,
    resample_spectrum,
    spectrum_frequencies,
)
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.typing import Floats

_SIDE = 16
_FREQUENCIES = np.hypot(*np.indices((_SIDE, _SIDE)))  # In half cycles across a block.
_OCTAVES = 1.2, 3.5, 7, 12  # Where they begin.
_FINE_RINGS = 5, 7, 9, 11, 13, 15, 17
_DECAYS = 0, 2, 3, 4, 6  # Of the power of white noise, and of scenes.
_LEAST_WHITE_SHARE = 0.01
_QUIET_SHARE = 0.25
_MIN_EVENNESS = 0.35  # The energy of the very quietest blocks, over that of the quiet ones.
_MIN_BEND = 1.5  # The fall across the fine octaves, over that across the coarse ones.


class QuietBlocks:
    """The mean spectrum of the quietest blocks, for brightness and each difference of colour.

    A volume's planes count as independent.
    """

    def __init__(self, images: Sequence[Readings], noise: NoiseModel) -> None:
        self._shape = images[0].values.shape[1:]
        self._unit = noise.std
        powers = np.concatenate([_block_powers(image, noise) for image in images])
        energies = powers.sum(axis=(1, 2, 3))
        by_energy = np.flatnonzero(energies > 0)[np.argsort(energies[energies > 0])]
        self.is_measured = len(by_energy) >= MIN_BLOCKS
        if self.is_measured:
            quiet = by_energy[: round(_QUIET_SHARE * len(by_energy))]
            self._evenness = energies[quiet[len(quiet) // 25]] / energies[quiet].mean()
            self._power = powers[quiet].mean(axis=0)
            # The coarsest terms went with the shading.
            self._power[:, [0, 0, 1], [0, 1, 0]] = self._power[:, 1, 1, None]

    def spectrum(self) -> Spectrum:
        """Return the spectrum of the noise, if these blocks hold nothing else."""
        variance = self._power.mean()
        stored = spectrum_frequencies(TABLE_SIZES[len(self._shape)])
        measured = np.pi * np.arange(_SIDE) / _SIDE
        table = resample_spectrum(self._power / variance, measured, [stored] * 2)
        if len(self._shape) == 3:
            across = 1 + int(np.argmin(self._shape))
            table = np.repeat(np.expand_dims(table, across), len(stored), across)
        return Spectrum(self._unit * math.sqrt(variance), table)

    def hold_correlated_noise(self) -> bool:
        """Tell whether their detail fills every block, and is short in range."""
        coarsest, coarse, fine, finest = _ring_means(self._power[0], _OCTAVES)
        is_bent = fine / finest > _MIN_BEND * coarsest / coarse
        return bool(is_bent and self._evenness > _MIN_EVENNESS)

    def white_std_beneath_texture(self, std: float) -> float:
        """Lower an estimate of white noise that is mostly the finest detail of a rough scene."""
        rings = _ring_means(self._power.mean(axis=0), _FINE_RINGS)
        parts = [_ring_means(np.maximum(_FREQUENCIES, 1) ** -each, _FINE_RINGS) for each in _DECAYS]
        white, *_ = fit_components(rings, np.full(len(rings), MAX_DOF), np.transpose(parts))[1]
        share = max(white / rings[-1], _LEAST_WHITE_SHARE)
        # An estimate far below these blocks has found a filter that cancels their texture.
        is_from_finest = (std / self._unit) ** 2 > rings[-1] / 2
        return std * math.sqrt(share) if is_from_finest and share < 0.5 else std


def _ring_means(power: Floats, starts: Sequence[float]) -> Floats:
    rings = np.digitize(_FREQUENCIES, starts)
    return np.asarray(ndimage.mean(power, rings, range(1, len(starts) + 1)))


def _block_powers(image: Readings, noise: NoiseModel) -> Floats:
    """Return the cosine spectra of overlapping blocks, over the noise's variance at their level."""
    blocks = cut_blocks(image.values, _SIDE, stride=3)
    means = blocks.mean(axis=(2, 3), keepdims=True)
    blocks = blocks - means
    ramp = np.linspace(-1, 1, _SIDE)
    ramp /= np.linalg.norm(ramp) * math.sqrt(_SIDE)
    for slope in (ramp, ramp[:, None]):  # Shading would pass for noise of a long range.
        blocks -= slope * np.sum(slope * blocks, axis=(2, 3), keepdims=True)
    blocks /= noise.std * np.sqrt(relative_variance(noise, means))
    if image.weights is not None:
        blocks *= np.sqrt(cut_blocks(image.weights, _SIDE, stride=3))
    return np.asarray(scipy.fft.dctn(blocks, axes=(1, 2, 3), norm="ortho") ** 2)
