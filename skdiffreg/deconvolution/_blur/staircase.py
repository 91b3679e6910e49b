"""Noticing a smooth signal that order 1 has sharpened into a staircase.

Its blur fits the data as well as that of true steps does, so no estimate of the error sees it.
Linear pieces then explain the data too, and stay much closer to it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import signal

from skdiffreg._auto.risk import schwarz_penalty
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.norms import norm
from skdiffreg._core.typing import Floats

_SHARPENED = 2.3  # The solution's distance from the data, over that of the data blurred again.
_CLOSER = 1.35  # By this factor linear pieces must be closer to the data.
_EVIDENCE = 12  # What steps must gain in Schwarz's criterion to be believed.


class PiecewiseFit(NamedTuple):
    """A solution, its squared residual over the noise's variance, and its number of knots."""

    values: Floats
    misfit: float
    n_knots: int


def warn_of_staircase(
    data: Floats, psf: Floats | None, fit_at_order: Callable[[int], PiecewiseFit]
) -> None:
    """Warn if order 2 explains a signal's ``data`` as well as order 1, which is far from it."""
    if psf is None or psf.min() < 0 or np.isnan(data).any():
        return
    level, steps = data / psf.sum(), fit_at_order(1)
    if steps.values.shape != data.shape:
        return
    distance = norm(steps.values - level)
    padded = np.pad(level, ((len(psf) - 1) // 2, len(psf) // 2), "symmetric")
    if distance <= _SHARPENED * norm(signal.convolve(padded, psf / psf.sum(), "valid") - level):
        return
    lines = fit_at_order(2)
    gain = (
        lines.misfit - steps.misfit + schwarz_penalty(len(data)) * (lines.n_knots - steps.n_knots)
    )
    if gain < _EVIDENCE and distance > _CLOSER * norm(lines.values - level):
        warn(
            "Linear pieces explain the data as well as these steps, which may be farther from the "
            "truth than the data is. Unless the signal is known to have steps, pass order=2."
        )
