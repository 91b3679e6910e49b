"""The few readings of data that are truly ambiguous, and the message for each.

A default call takes the reading that keeps the data. Its message names the other one.
"""

from collections.abc import Iterable
from typing import NamedTuple

from skdiffreg._core.interface.warnings import warn

_MESSAGES = {
    "spike": (
        "The lone spike of {value:.6g}{place} is kept as an event. If such spikes are glitches, "
        "replace them with NaN, or denoise with loss='huber'."
    ),
    "random walk": (
        "The data moves like a random walk, and the fit keeps that movement. For the trend "
        "beneath it, pass noise='correlated'."
    ),
    "pedestal": (
        "psf sits on a pedestal of {value:.1%} of its peak, which counts as blur. For the image of "
        "a bead, pass estimate_psf(psf, kind='bead')."
    ),
    "psf sum": (
        "psf sums to {value:.4g}, so the result is on another scale than the data. If the blur "
        "keeps the total, pass psf / psf.sum(). For the image of a bead, pass "
        "estimate_psf(psf, kind='bead')."
    ),
}


class Finding(NamedTuple):
    """An ambiguity, with the value that shows it and that value's index."""

    kind: str
    value: float = 0.0
    sample: int | None = None


def report(findings: Iterable[Finding]) -> None:
    """Issue a warning for each finding."""
    for kind, value, sample in findings:
        place = "" if sample is None else f" at index {sample}"
        warn(_MESSAGES[kind].format(value=value, place=place))
