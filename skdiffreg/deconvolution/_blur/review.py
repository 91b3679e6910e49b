"""Warnings about a psf that was probably not prepared for deconvolution."""

import numpy as np

from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.convolution import profiles

_OFF_CENTRE = 3  # Samples by which a psf may miss its centre unremarked.
_STENCIL = 9  # A psf with so few values was typed, and not measured.
_RAW_COUNTS = 1000  # Whole numbers that add up to more are a measurement, and no stencil.


def review_psf(psf: Floats) -> None:
    """Warn of a psf in raw counts, on a pedestal, or off its centre."""
    low, usual = np.quantile(psf / np.abs(psf).max(), [0.25, 0.5])
    is_flat = 0.8 * usual < low < 0.25 and low * np.abs(psf).max() > 0.1 * psf.mean() > 0
    is_raw = psf.max() < 2**32 and psf.sum() > _RAW_COUNTS and not (psf % 1).any()
    if (is_flat or is_raw) and psf.size > _STENCIL:
        cause = f"looks like raw counts, with a sum of {psf.sum():g}, which scales the result down"
        if is_flat:
            cause = f"sits on a pedestal of {usual:.1%} of its peak, which counts as blur"
        warn(f"psf {cause}. For the image of a bead, pass estimate_psf(psf, kind='bead').")
    else:
        _warn_if_off_centre(psf)


def _warn_if_off_centre(psf: Floats) -> None:
    """Warn when nearly all of the psf's energy lies well away from its centre."""
    for axis, profile in enumerate(profiles(np.square(psf / np.abs(psf).max()))):
        side = len(profile)
        low, high = np.searchsorted(np.cumsum(profile) / profile.sum(), [0.01, 0.99])
        if _is_wrapped(profile) or not low - _OFF_CENTRE <= side // 2 <= high + _OFF_CENTRE:
            warn(
                f"psf peaks at index {profile.argmax()} of axis {axis}, but its centre is taken to "
                f"be {side // 2}. That shifts the result, and spoils it if features are "
                "shifted past the border. Crop or pad psf so that its peak lies in the middle. If "
                "it is laid out for an FFT, np.fft.fftshift does that."
            )
            return


def _is_wrapped(profile: Floats) -> bool:
    """Tell whether one peak is split between the two ends, which an echo's two peaks are not."""
    centre, peak = len(profile) // 2, profile.max()
    middle = profile[max(centre - _OFF_CENTRE, 0) : centre + _OFF_CENTRE + 1]
    ends = profile[[0, -1]]
    if middle.max() > peak / 100 or ends.min() == 0 or ends.max() < peak / 4:
        return False
    return bool(profile[[1, -2]].max() > 0)
