"""A point-spread function from the blurred data itself, or from the image of a bead."""

import math
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from skdiffreg._auto.bead import clean_bead
from skdiffreg._auto.blur_width import MIN_SIDE, gaussian_widths, has_edges
from skdiffreg._core.input.arrays import check_signal_or_image
from skdiffreg._core.input.images import check_image_axes, is_signal
from skdiffreg._core.input.parameters import check_choice
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.typing import Floats

_KERNEL_RADIUS = 4  # In widths.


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
        ``"bead"`` removes the pedestal, hot pixels and other beads, centres the brightest bead
        and crops the noise around it.
    channel_axis : int, optional
        The axis of an image's colours, which share one ``psf``.

    Returns
    -------
    ndarray
        The kernel, with odd sides and a sum of 1. If the data shows no blur, a single 1.

    Raises
    ------
    ValueError
        If the scene is made of waves, and has no sharp edge that would show the blur; or if it
        holds no bead.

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
    values = check_signal_or_image(data)
    check_choice(kind, "kind", ("gaussian", "bead"))
    channel = None
    if not is_signal(values, None, channel_axis):
        channel = check_image_axes(values.shape, channel_axis, None).channel
    readings = Readings.of(values, channel_axis=channel)
    psf = clean_bead(readings) if kind == "bead" else _fit_gaussian(readings)
    if psf.size == 1:
        warn("The data shows no blur, so the psf is a single 1, which changes nothing.")
    return np.asarray(psf / psf.sum())


def _fit_gaussian(readings: Readings) -> Floats:
    shape = readings.values.shape[1:]
    if max(shape) < MIN_SIDE:
        raise ValueError(
            f"data has shape {shape}, but a width shows only along {MIN_SIDE} samples or more. "
            "Pass more of it."
        )
    widths = gaussian_widths(readings)
    if widths.any() and not has_edges(readings, widths):
        raise ValueError(
            "data has no sharp edge, so its blur cannot be told from a scene that is soft itself. "
            "Pass a part that has edges, or the image of a point source with kind='bead'."
        )
    return reduce(np.multiply.outer, map(_bell, widths))


def _bell(width: float) -> Floats:
    radius = math.ceil(_KERNEL_RADIUS * width)
    offsets = np.arange(-radius, radius + 1) / (width or 1)
    return np.exp(-(offsets**2) / 2)
