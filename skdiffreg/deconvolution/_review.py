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
# A border is suspect if a result changes its data this much more there than inside, and wrong if
# an unknown border needs this much less of a change.
_SUSPECT_RATIO = 1.5
_WRONG_RATIO = 2.5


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
            if is_automatic and profile.argmax() in (0, len(profile) - 1):
                raise ValueError(message)
            warn(message)
            return
    low, usual = np.quantile(psf, [0.25, 0.5])
    if psf.size > _STENCIL and 0.8 * usual < low < 0.25 and low > 0.1 * psf.mean() > 0:
        report([Finding("pedestal", float(usual))])
    elif is_automatic and psf.min() >= 0 and abs(blur.psf.sum() - 1) > _SUM_TOLERANCE:
        report([Finding("psf sum", float(blur.psf.sum()))])


def _is_off_centre(energy: Floats) -> bool:
    """Tell whether nearly all energy lies away from the centre: on one side, or at both ends."""
    centre, peak = len(energy) // 2, energy.max()
    low, high = np.searchsorted(np.cumsum(energy) / energy.sum(), [0.01, 0.99])
    if not low - _OFF_CENTRE <= centre <= high + _OFF_CENTRE:
        return True
    # One peak may be split between the two ends. An echo's two peaks are not.
    reach = min(_OFF_CENTRE, len(energy) // 8)
    is_hollow = energy[centre - reach : centre + reach + 1].max() < peak / 10
    ends = energy[[0, -1]]
    return bool(is_hollow and ends.min() > 0 and ends.max() == peak and energy[[1, -2]].any())


def review_boundary(
    blur: Operator, data: Floats, values: Floats, solve_unknown: Callable[[], Floats]
) -> None:
    """Warn if a stated boundary makes a result ring from the border, and an unknown one does not.

    The arrays have their channels first. A square blur explains any data, but under the wrong
    boundary only by a large change of it.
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

    def change(result: Floats, where: np.ndarray) -> float:
        return rms(np.nan_to_num(blur.psf.sum() * result - data)[:, where])

    at_border = change(values, is_border)
    rounding = 1e-6 * float(np.nanmax(np.abs(data)))
    if at_border <= max(_SUSPECT_RATIO * change(values, ~is_border), rounding):
        return
    if at_border > _WRONG_RATIO * change(solve_unknown(), is_border):
        warn(
            f"The data contradicts boundary={blur.boundary!r}, as a cut from a larger scene does, "
            "so the result rings from the border inwards. Pass boundary='unknown'."
        )
