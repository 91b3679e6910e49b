"""Checks of a psf that was not prepared for deconvolution, and of a stated boundary."""

from collections.abc import Callable

import numpy as np

from skdiffreg._auto.findings import Finding, report
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.norms import rms
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.convolution import Convolution, profiles
from skdiffreg.deconvolution._blur.operators import Operator

_OFF_CENTRE = 3  # Samples by which a psf may miss its centre unremarked.
_STENCIL = 9  # A psf with so few values was typed, and not measured.
_SUM_TOLERANCE = 0.05  # A psf that was cut short may miss a sum of 1 by this much.
_RAW = 1e3  # Beside a given strength, only a sum as large as that of raw counts is named.
# A border is suspect if a result varies this much more there than its data does, and wrong if it
# varies this much more than under an unknown border.
_SUSPECT_RATIO = 2.0
_WRONG_RATIO = 1.5
_RIPPLE = 0.2  # Less variation than this share of the data's span is no ringing.


def review_psf(blur: Operator, *, is_automatic: bool) -> None:
    """Report a psf that is off its centre, on a pedestal, or not normalised."""
    if not isinstance(blur, Convolution):
        return
    psf = blur.psf / np.abs(blur.psf).max()
    for axis, profile in enumerate(profiles(psf**2)):
        if _is_off_centre(profile):
            message = (
                f"psf peaks at index {profile.argmax()} of axis {axis}, but its centre is taken to "
                f"be {len(profile) // 2}, which shifts the result. Crop or pad psf so that its "
                "peak lies in the middle. If it is laid out for an FFT, np.fft.fftshift does that."
            )
            if is_automatic and _wraps_around(profile):
                raise ValueError(message)
            warn(message)
            return
    low, usual = np.quantile(psf, [0.25, 0.5])
    if psf.size > _STENCIL and 0.8 * usual < low < 0.25 and low > 0.1 * psf.mean() > 0:
        report([Finding("pedestal", float(usual))])
    elif psf.min() >= 0 and abs(blur.psf.sum() - 1) > (_SUM_TOLERANCE if is_automatic else _RAW):
        report([Finding("psf sum", float(blur.psf.sum()))])


def _wraps_around(energy: Floats) -> bool:
    """Tell an FFT's layout from a causal response, which also peaks at an end."""
    ends = energy[[0, -1]]
    return bool(ends.max() == energy.max() and ends.min() > energy[len(energy) // 2])


def _is_off_centre(energy: Floats) -> bool:
    """Tell whether nearly all energy lies away from the centre: on one side, or at both ends."""
    centre, peak = len(energy) // 2, energy.max()
    low, high = np.searchsorted(np.cumsum(energy) / energy.sum(), [0.01, 0.99])
    if not low - _OFF_CENTRE <= centre <= high + _OFF_CENTRE:
        return True
    # One peak may be split between the two ends. An echo's two peaks are not.
    reach = min(_OFF_CENTRE, len(energy) // 8)
    is_hollow = (
        len(energy) > _STENCIL and energy[centre - reach : centre + reach + 1].max() < peak / 10
    )
    ends = energy[[0, -1]]
    return bool(is_hollow and ends.min() > 0 and ends.max() == peak and energy[[1, -2]].any())


def review_boundary(
    blur: Operator, data: Floats, values: Floats, solve_unknown: Callable[[], Floats]
) -> None:
    """Warn if a stated boundary makes a result ring from the border, and an unknown one does not.

    The arrays have their channels first. A square blur explains any data, but under the wrong
    boundary only by oscillating.
    """
    if not isinstance(blur, Convolution) or blur.boundary == "unknown" or blur.psf.min() < 0:
        return
    widths = [
        min(width, side // 4) * (width > 1)
        for width, side in zip(blur.spread, blur.shape, strict=True)
    ]
    is_border = np.ones(blur.shape, bool)
    is_border[tuple(slice(w, side - w) for w, side in zip(widths, blur.shape, strict=True))] = False
    if not is_border.any():
        return

    def variation(array: Floats) -> float:
        axes = [axis for axis, side in enumerate(array.shape) if axis and side > 1]
        slopes = sum(
            np.abs(np.diff(array, axis=axis, append=array.take([-1], axis))) for axis in axes
        )
        return max(widths) * float(np.nan_to_num(slopes)[:, is_border].mean())

    found = blur.psf.sum() * variation(values)
    span = float(np.nanmax(data) - np.nanmin(data))
    if span == 0 or found <= max(_SUSPECT_RATIO * variation(data), _RIPPLE * span):
        return
    if rms(np.nan_to_num([*map(blur.apply, values)] - data)) > np.nanstd(data) / 2:
        return  # The result is too smooth to say anything.
    if variation(values) > _WRONG_RATIO * variation(solve_unknown()):
        warn(
            f"The data contradicts boundary={blur.boundary!r}, as a cut from a larger scene does, "
            "so the result rings from the border inwards. Pass boundary='unknown'."
        )
