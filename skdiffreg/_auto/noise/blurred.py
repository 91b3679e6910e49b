"""The noise behind a blur, by Whittle's likelihood of the data's periodogram.

The data's power is that of a scene times the gain of the blur, plus that of the noise. Where the
blur removes the scene, the noise is seen alone, and so is the shape of its spectrum.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.fft

from skdiffreg._auto.noise.correlation import Colour, Spectrum, frequency_sizes, tabulate
from skdiffreg._auto.noise.variance import MAX_DOF, fit_components
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.typing import Floats

_MAX_VALUES = 2**18  # A part of this size shows a spectrum well enough.
_REMOVED = 0.01  # Where the blur passes less of the power, the noise is seen alone.
_FAINT_LEVEL = 5e-4  # Of the floor's variance.
_LOUDER = 1.5, 50  # Times the floor's variance. Still more is a steep trend that leaks.
_FEWEST_SEEN = 10  # Frequencies.
_REJECTED = 10  # A level of the noise that adds so much deviance is ruled out.
_CORRELATION_PENALTY = 2
# A scene's power is a sum of terms ``(laplacian + knee) ** -decay``. The last is that of spikes.
_SCENES = (0, 3), (0, 1.5), (0, 1), (1, 3), (0.3, 6), (3, 12), (1, 0)
_COLOURS = [
    *map(Colour, np.geomspace(0.5, 7, 8)),
    *(Colour(width, is_smoothed=True) for width in np.geomspace(0.4, 2, 12)),
]


class Periodogram(NamedTuple):
    """The power of the data's gradient, at the frequencies of a real FFT."""

    power: Floats
    frequencies: list[Floats]
    taper: Floats
    n_arrays: int  # The arrays over which it is averaged.


def periodogram(examples: Sequence[Readings], unit: float) -> Periodogram:
    """Measure the spectrum, in ``unit ** 2``. Differences and a taper keep it from leaking."""
    shape = examples[0].values.shape[1:]
    side = round(_MAX_VALUES ** (1 / len(shape)))
    middle = (slice(None), *(slice(max(n - side, 0) // 2, (n + side) // 2) for n in shape))
    arrays = np.concatenate([each.filled[middle] for each in examples])
    shape, axes = arrays.shape[1:], tuple(range(1, arrays.ndim))
    # Tukey's window: flat in the middle half.
    ramps = [np.minimum(2 - np.abs(4 * (np.arange(n) + 0.5) / n - 2), 1) for n in shape]
    taper = reduce(np.multiply.outer, [np.sin(np.pi / 2 * ramp) ** 2 for ramp in ramps])
    taper /= np.linalg.norm(taper)
    power = 0.0
    for axis in axes:
        slopes = np.diff(arrays, axis=axis, append=arrays.take([-1], axis)) / unit
        slopes -= np.sum(slopes * taper, axis=axes, keepdims=True) / taper.sum()
        power += np.mean(np.abs(scipy.fft.rfftn(slopes * taper, axes=axes)) ** 2, axis=0)
    lines = [*map(scipy.fft.fftfreq, shape[:-1]), scipy.fft.rfftfreq(shape[-1])]
    frequencies = [2 * np.pi * line for line in lines]
    return Periodogram(np.asarray(power), frequencies, taper, len(arrays))


class _Bands(NamedTuple):
    """Means over the frequencies that have about the same size and the same gain."""

    power: Floats
    gain: Floats
    laplacian: Floats
    squares: Floats
    sizes: Floats  # How many frequencies each has.


def _pool_bands(measured: Periodogram, psf: Floats) -> _Bands:
    power, frequencies, taper, _ = measured
    laplacian, squares = frequency_sizes(frequencies)

    def autocorrelation(array: Floats) -> Floats:
        return scipy.fft.irfftn(np.abs(scipy.fft.rfftn(array, taper.shape)) ** 2, taper.shape)

    # The taper smears the gain as it does the data's power.
    gain = scipy.fft.rfftn(autocorrelation(psf / np.abs(psf).max()) * autocorrelation(taper)).real
    seen = laplacian > (8 / max(taper.shape)) ** 2
    gain = np.maximum(gain / gain.max(), 1e-16)[seen]
    labels = np.floor(5 * np.log(squares[seen])) * 100 + np.floor(np.log(gain) / 2)
    _, band, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    pooled = power[seen] / laplacian[seen], gain, laplacian[seen], squares[seen]
    return _Bands._make([*(np.bincount(band, each) / sizes for each in pooled), sizes])


def blurred_spectrum(
    examples: Sequence[Readings], psf: Floats, std: float, kind: str, limit: float
) -> Spectrum:
    """Fit a blurred scene plus noise, whose floor has the deviation ``std``.

    With the ``kind`` ``"auto"``, a penalised likelihood decides whether the noise is correlated.
    Its deviation must stay below ``limit``. What a wrong ``psf`` leaves unexplained is noise too.
    """
    measured = periodogram([_without_border(each, psf) for each in examples], std)
    bands, n_axes = _pool_bands(measured, psf), psf.ndim
    dof = np.minimum(1.5 * measured.n_arrays * bands.sizes, MAX_DOF)
    flat = np.ones(len(dof))
    scenes = [bands.gain * (bands.laplacian + knee) ** -decay for knee, decay in _SCENES]
    is_removed = bands.gain < _REMOVED

    white_deviance, (white, *_) = fit_components(bands.power, dof, np.transpose([flat, *scenes]))

    def is_allowed(level: float) -> bool:
        deviance = fit_components(bands.power, dof, np.transpose(scenes), known=level)[0]
        return deviance < white_deviance + _REJECTED

    level = 1.0
    if white < 0.5 and is_removed.any() and not is_allowed(level):
        # The floor was a rough scene's. The noise is then seen at few frequencies, or not at all.
        level = _FAINT_LEVEL if is_allowed(_FAINT_LEVEL) else white
    elif _LOUDER[0] < white < _LOUDER[1] and np.sum(bands.sizes[is_removed]) >= _FEWEST_SEEN:
        # The floor is that of the quiet places. The loud ones would be amplified too.
        level = white
    plain = Spectrum(std * math.sqrt(level))
    if kind == "white":
        return plain

    fits = []
    for colour in _COLOURS:
        shape = colour.power(bands.laplacian, bands.squares)
        parts = np.transpose([flat, shape, *scenes])
        deviance, amounts = fit_components(bands.power, dof, parts)
        variance = amounts[0] + amounts[1] * np.average(shape, weights=bands.sizes)
        # A colour that fades together with the blur could as well be the scene's.
        is_seen = np.any((2 * amounts[1] * shape > parts @ amounts) & is_removed)
        if amounts[1] and (kind != "auto" or (is_seen and std * math.sqrt(variance) < limit)):
            fits.append(_ColourFit(deviance, variance, colour, *amounts[:2]))
    if not fits:
        return plain
    # No scene follows a power law exactly, and an image follows it least. So the evidence is scaled
    # as in quasi-likelihood, and a fit pays more the more noise it claims.
    dispersion = max(min(fit.deviance for fit in fits) / max(len(dof) - len(_SCENES), 1), 1)
    weight = (kind == "auto") * dispersion * n_axes**2

    def criterion(fit: _ColourFit) -> float:
        return fit.deviance + weight * _CORRELATION_PENALTY * (1 + math.log(max(fit.variance, 1)))

    best = min(fits, key=criterion)
    if white_deviance <= criterion(best):
        return plain
    found = tabulate(n_axes, best.colour, best.white, best.coloured)
    return Spectrum(std * found.std, found.table)


def _without_border(readings: Readings, psf: Floats) -> Readings:
    """Drop the samples that the blur mixed with the outside, if enough others are left."""
    sides = zip(readings.values.shape[1:], psf.shape, strict=True)
    inner = [slice(w // 2, n - w // 2) if n >= 4 * w else slice(None) for n, w in sides]
    return Readings(readings.filled[:, *inner])


class _ColourFit(NamedTuple):
    deviance: float
    variance: float
    colour: Colour
    white: float
    coloured: float
