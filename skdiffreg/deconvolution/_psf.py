"""A point-spread function from the blurred data itself, or from the image of a bead."""

import math
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.optimize import minimize

from skdiffreg._auto.noise.blurred import periodogram
from skdiffreg._core.input.arrays import check_signal_or_image
from skdiffreg._core.input.images import check_image_axes, is_signal
from skdiffreg._core.input.parameters import check_choice
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.outliers import OUTLYING
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.norms import robust_std
from skdiffreg._core.typing import Floats

_MIN_SIDE = 16
_LOWEST = 0.1  # The angular frequency below which a scene follows no power law.
# A scene's power falls like the frequency to twice this power, give or take the second number.
_DECAY, _DECAY_SPREAD, _DECAY_WEIGHT = 1.2, 0.1, 40
_MAX_DOF = 40  # Of a band of frequencies, since no scene follows the law more closely.
_EVIDENCE = 40  # In deviance: what a blur must explain.
_SLACK = 0.4  # By so many samples a scene's own grain can widen one axis beyond another.
_SHARP = 0.55  # A lens and its pixels leave about this width in a photograph that counts as sharp.
_REACH = 4  # In widths: where the kernel is cut off.


def estimate_psf(
    data: ArrayLike, kind: str = "gaussian", *, channel_axis: int | None = None
) -> Floats:
    """Find the ``psf`` that `deconvolve` needs.

    Parameters
    ----------
    data : array-like
        A blurred signal, image or volume; for ``kind="bead"``, that of one point source.
    kind : {"gaussian", "bead"}, default="gaussian"
        ``"gaussian"`` fits a Gaussian's width along each axis to the data's spectrum. It takes the
        scene to have sharp edges, and errs on the narrow side, which is the harmless one.
        ``"bead"`` removes the pedestal, centres the peak and crops the noise around it.
    channel_axis : int, optional
        The axis of an image's colours, which share one ``psf``.

    Returns
    -------
    ndarray
        The kernel, with odd sides and a sum of 1. If the data shows no blur, a single 1.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.ndimage import gaussian_filter1d
    >>> from skdiffreg import estimate_psf
    >>> rng = np.random.default_rng(0)
    >>> steps = np.repeat(rng.normal(size=40), rng.integers(20, 80, 40))
    >>> psf = estimate_psf(gaussian_filter1d(steps, 3) + rng.normal(0, 0.01, len(steps)))
    >>> round(float(psf @ (np.arange(len(psf)) - len(psf) // 2) ** 2) ** 0.5)
    3
    """
    values, channel = check_signal_or_image(data), None
    check_choice(kind, "kind", ("gaussian", "bead"))
    if not is_signal(values, None, channel_axis):
        channel = check_image_axes(values.shape, channel_axis, None).channel
    readings = Readings.of(values, channel_axis=channel)
    if kind == "bead":
        psf = _clean_bead(readings.filled.mean(axis=0))
    else:
        offsets = [
            np.arange(-(r := math.ceil(_REACH * w)), r + 1) / (w or 1)
            for w in gaussian_widths(readings)
        ]
        psf = reduce(np.multiply.outer, [np.exp(-(each**2) / 2) for each in offsets])
    if psf.size == 1:
        warn("The data shows no blur, so the psf is a single 1, which changes nothing.")
    return np.asarray(psf / psf.sum())


def gaussian_widths(readings: Readings) -> Floats:
    """Fit a blurred power law plus white noise, by Whittle's likelihood."""
    shape, unit = readings.values.shape[1:], float(np.ptp(readings.known))
    if max(shape) < _MIN_SIDE:
        raise ValueError(
            f"data has shape {shape}, but a width shows only along {_MIN_SIDE} samples or more. "
            "Pass more of it."
        )
    if not unit:
        return np.zeros(len(shape))
    power, frequencies, _, _ = periodogram([readings], unit)
    grid, n_axes = np.abs(np.meshgrid(*frequencies, indexing="ij")), len(shape)
    seen = np.linalg.norm(grid, axis=0) > min(_LOWEST, 20 / max(shape))
    grid, power = grid[:, seen], power[seen] / np.sum(2 - 2 * np.cos(grid[:, seen]), axis=0)
    # Pool the frequencies that have about the same size along each axis.
    bins = np.floor(np.log(grid + 4 / max(shape)) * 16 / n_axes)
    _, band, sizes = np.unique(1000.0 ** np.arange(n_axes) @ bins, False, True, True)
    observed, *pooled = (np.bincount(band, each) / sizes for each in (power, *grid**2))
    observed, squares = observed + 1e-10 * observed.max(), np.array(pooled)
    laplacians, dof = 2 - 2 * np.cos(np.sqrt(squares)), np.minimum(sizes, _MAX_DOF)

    def deviance(point: Floats) -> float:
        """Rate the logarithms of the scene's and the noise's power, and the rest by their prior."""
        (height, floor, decay), stretches, variances = np.split(point, [3, 3 + n_axes])
        scene = height - variances @ squares - decay * np.log(np.exp(stretches) @ laplacians)
        logs = np.log(observed) - np.logaddexp(scene, floor)
        prior = (
            _DECAY_WEIGHT * math.log1p(((decay - _DECAY) / _DECAY_SPREAD) ** 2)
            + stretches @ stretches
        )
        return float(2 * dof @ (np.exp(logs.clip(max=50)) - logs) + prior)

    def fit(variance: float) -> Any:
        """Start from this square of each width; from 0, keep to it."""
        height = np.max(observed * laplacians.sum(axis=0) ** _DECAY)
        start = [
            *np.log([height, np.quantile(observed, 0.1)]),
            _DECAY,
            *[0] * n_axes,
            *[variance] * n_axes,
        ]
        widest = [(side / 8) ** 2 * (variance > 0 and side >= _MIN_SIDE / 2) for side in shape]
        bounds = [
            (None, None),
            (None, None),
            (0, 1.6),
            *[(-3, 3)] * n_axes,
            *((0, v) for v in widest),
        ]
        return minimize(deviance, start, bounds=bounds)

    best = min(map(fit, (0.5, 8, 128)), key=lambda found: found.fun)
    variances = best.x[-n_axes:]
    if variances.mean() < 2 * _SHARP**2 or fit(0).fun - best.fun < _EVIDENCE:
        return np.zeros(n_axes)
    widths = np.sqrt(np.maximum(variances - _SHARP**2, 0))
    return np.asarray(np.maximum(widths - _SLACK, widths.min()))


def _clean_bead(image: Floats) -> Floats:
    """Subtract the level of the border, move the peak onto a sample, and crop evenly around it."""
    border = np.ones(image.shape, bool)
    border[tuple(slice(1, -1) if side > 2 else slice(None) for side in image.shape)] = False
    outer = image[border] if border.any() else np.zeros(1)
    light, std = image - np.median(outer), robust_std(outer - np.median(outer))
    smooth = ndimage.uniform_filter(light, 3)
    peak = np.unravel_index(smooth.argmax(), smooth.shape)
    if smooth[peak] <= OUTLYING * std / 3 ** (image.ndim / 2):
        raise ValueError("data shows no bright spot above its border. Crop it around one bead.")
    # The bead is the patch around the peak that stands out from the noise, and its rim.
    labels, _ = ndimage.label(smooth > max(2 * std / 3 ** (image.ndim / 2), 1e-4 * smooth[peak]))
    light = np.where(ndimage.binary_dilation(labels == labels[peak]), light, 0)
    centre = np.array(ndimage.center_of_mass(np.maximum(light - light.max() / 4, 0)))
    middle = centre.round().astype(int)
    radii = np.abs(np.argwhere(light > 0) - middle).max(axis=0)
    padded = np.pad(light, radii[:, None].repeat(2, axis=1))
    cropped = padded[tuple(map(slice, middle, middle + 2 * radii + 1))]
    return np.maximum(ndimage.shift(cropped, middle - centre, mode="grid-constant"), 0)
