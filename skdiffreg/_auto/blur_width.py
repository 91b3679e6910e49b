"""The width of an unknown Gaussian blur, from the spectrum of the blurred data.

A scene of edges has a power that falls like a power of the frequency. The blur bends that law
down, until the noise takes over. All three are fitted together by Whittle's likelihood. A soft
scene bends the law too, so the answer holds only if the data has edges at the width found.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import minimize

from skdiffreg._auto.noise.blurred import periodogram
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import norm
from skdiffreg._core.typing import Floats

MIN_SIDE = 16
_LOWEST_FREQUENCY = 0.1  # In radians. Below it a scene follows no power law.
_DECAY = 1.2  # The power of a scene of edges falls like the frequency to twice this power.
_MAX_DECAY = 1.6
_DECAY_SPREAD = 0.1  # The scale of Student's prior on the decay.
_DECAY_WEIGHT = 40
_MAX_DOF = 40  # Of a band of frequencies, since no scene follows the law more closely.
_EVIDENCE = 40  # In deviance: what a blur must explain.
_SLACK = 0.4  # By so many samples a scene's own grain can widen one axis beyond another.
_SHARP = 0.55  # A lens and its pixels leave about this width in a photograph that counts as sharp.
# Smoothing lowers the slopes of edges like the width to the power 0.5, and those of points in an
# image like the power 2. The slopes of a wave fall faster than any power.
_MAX_SLOPE_DECAY = 1.7


class _PooledSpectrum(NamedTuple):
    """The power in bands of frequencies, and their mean squared frequency along each axis."""

    power: Floats
    squares: Floats
    dof: Floats


def gaussian_widths(readings: Readings) -> Floats:
    """Return the blur's standard deviation along each axis, or zeros if no blur shows."""
    shape = readings.values.shape[1:]
    if not np.ptp(readings.known):
        return np.zeros(len(shape))
    spectrum = _pool_spectrum(readings)
    widest = [(side / 8) ** 2 if side >= MIN_SIDE / 2 else 0.0 for side in shape]
    fits = [_fit(spectrum, start, widest) for start in (0.5, 8, 128)]
    blurred = min(fits, key=lambda fit: fit.fun)
    variances = blurred.x[-len(shape) :]
    if variances.mean() < 2 * _SHARP**2:
        return np.zeros(len(shape))
    if _fit(spectrum, 0.0, [0.0] * len(shape)).fun - blurred.fun < _EVIDENCE:
        return np.zeros(len(shape))
    widths = np.sqrt(np.maximum(variances - _SHARP**2, 0))
    return np.asarray(np.maximum(widths - _SLACK, widths.min()))


def has_edges(readings: Readings, widths: Floats) -> bool:
    """Tell whether the slopes outlast more smoothing, as those of edges of this width do."""
    width = math.sqrt(np.mean(widths**2) + _SHARP**2)
    fine = max(width / 2, 0.7)
    coarse = 2 * width
    channels = (readings.filled - readings.known.min()) / np.ptp(readings.known)

    def slope(smoothing: float) -> float:
        gradient = ndimage.gaussian_gradient_magnitude
        return math.hypot(*(norm(gradient(each, smoothing, mode="nearest")) for each in channels))

    widening = math.hypot(width, coarse) / math.hypot(width, fine)
    return bool(slope(fine) <= widening**_MAX_SLOPE_DECAY * slope(coarse))


def _pool_spectrum(readings: Readings) -> _PooledSpectrum:
    """Pool the frequencies that have about the same size along each axis."""
    shape = readings.values.shape[1:]
    measured = periodogram([readings], float(np.ptp(readings.known)))
    frequencies = np.abs(np.meshgrid(*measured.frequencies, indexing="ij"))
    seen = np.linalg.norm(frequencies, axis=0) > min(_LOWEST_FREQUENCY, 20 / max(shape))
    frequencies = frequencies[:, seen]
    power = measured.power[seen] / np.sum(2 - 2 * np.cos(frequencies), axis=0)
    bins = np.floor(np.log(frequencies + 4 / max(shape)) * 16 / len(shape))
    labels = 1000.0 ** np.arange(len(shape)) @ bins
    _, band, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    power = np.bincount(band, power) / sizes
    squares = np.array([np.bincount(band, each**2) / sizes for each in frequencies])
    return _PooledSpectrum(power + 1e-10 * power.max(), squares, np.minimum(sizes, _MAX_DOF))


def _fit(spectrum: _PooledSpectrum, start: float, widest: list[float]) -> Any:
    """Minimise the deviance from the variance ``start``, up to ``widest`` along each axis.

    The unknowns are the logarithms of the scene's power and of the floor, the law's decay, the
    logarithm of the scene's stretch along each axis, and last the blur's variances.
    """
    power, squares, dof = spectrum
    n_axes = len(squares)
    laplacians = 2 - 2 * np.cos(np.sqrt(squares))

    def deviance(point: Floats) -> float:
        height, floor, decay = point[:3]
        stretches = point[3 : 3 + n_axes]
        variances = point[3 + n_axes :]
        scene = height - variances @ squares - decay * np.log(np.exp(stretches) @ laplacians)
        logs = np.log(power) - np.logaddexp(scene, floor)
        prior = _DECAY_WEIGHT * math.log1p(((decay - _DECAY) / _DECAY_SPREAD) ** 2)
        return float(2 * dof @ (np.exp(logs.clip(max=50)) - logs) + prior + stretches @ stretches)

    height = math.log(np.max(power * laplacians.sum(axis=0) ** _DECAY))
    floor = math.log(np.quantile(power, 0.1))
    point = [height, floor, _DECAY, *[0] * n_axes, *[start] * n_axes]
    bounds = [(None, None), (None, None), (0, _MAX_DECAY), *[(-3, 3)] * n_axes]
    return minimize(deviance, point, bounds=bounds + [(0, each) for each in widest])
