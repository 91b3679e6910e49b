"""The public estimate of the noise."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from skdiffreg._auto.noise.measure import measure_noise
from skdiffreg._core.input.arrays import check_array, check_signal_or_image, check_weights
from skdiffreg._core.input.images import check_image_axes, check_image_weights, is_signal
from skdiffreg._core.input.positions import make_grid, positions_of
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.noise.options import check_noise
from skdiffreg._core.noise.readings import Readings


def estimate_noise(
    data: ArrayLike,
    *,
    noise: str | NoiseModel = "white",
    psf: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    positions: Any = None,
    channel_axis: int | None = None,
) -> NoiseModel:
    """Estimate the noise in a signal, image or volume, from the data alone.

    The variance is fitted as a quadratic in the level, which covers a detector's gain, offset and
    read noise, and a constant percentage. Rounding, counts and outliers are recognised too.

    Parameters
    ----------
    data : array-like
        The noisy data. NaN marks a gap.
    noise : {"white", "correlated", "auto"} or NoiseModel, default="white"
        ``"white"`` takes the samples of the noise as independent, and ``"correlated"`` fits its
        spectrum too. ``"auto"`` decides between the two, as a default call does. A model is
        returned as it is.
    psf : array-like, optional
        The kernel that blurred the data. Where it removes the signal, the noise is seen alone.
    weights, positions, channel_axis
        As for `denoise`.

    Returns
    -------
    NoiseModel
        The model, to read, to draw from, or to pass as ``noise`` for other data of its kind.

    Examples
    --------
    >>> import numpy as np
    >>> from skdiffreg import estimate_noise
    >>> clean = np.geomspace(1, 100, 5000)
    >>> data = clean * np.random.default_rng(0).normal(1, 0.05, 5000)
    >>> np.sqrt(estimate_noise(data).variance([10, 80])).round(1).tolist()
    [0.5, 4.0]
    """
    positions = positions_of(data, positions)
    values, grid, channel = check_signal_or_image(data), None, None
    if is_signal(values, positions, channel_axis):
        grid, checked = make_grid(positions, len(values)), check_weights(weights, values)
    else:
        channel = check_image_axes(values.shape, channel_axis, None).channel
        checked = check_image_weights(weights, values.shape, channel)
    kernel = None if psf is None else check_array(psf, "psf", gaps="Give finite numbers.")
    if kernel is not None and kernel.ndim != values.ndim - (channel is not None):
        raise ValueError(
            f"psf is {kernel.ndim}-D, but the data has shape {values.shape}. Give psf one axis "
            "for each of the data's, apart from the colours."
        )
    readings = Readings.of(values, checked, grid, channel)
    model = measure_noise([readings], check_noise(noise), kernel).noise
    return model if model is noise else replace(model, _channel_axis=channel)
