"""The proximal step of each loss: where ``loss(f, u, w) + (u - z)^2 / (2 tau)`` is least."""

import math
from typing import Any, NamedTuple

import numpy as np

from skdiffreg._core.running.jit import inlined_step
from skdiffreg._core.typing import Floats

# exp(x) is the 64th power of a Taylor polynomial: exact to rounding for moderate x, and to
# 1e-9 down to here. Beside a typical rate of 1, a lower one is as good as 0.
LEAST_LOG_RATE = -40.0
_HALVINGS = 6
_TAYLOR = tuple(1 / math.factorial(k) for k in range(11, -1, -1))


class DataFit(NamedTuple):
    """The data term. ``weights`` may be a single line, which stands for all.

    Squares without bounds have no ``box``. With one, ``delta`` is Huber's, which for squares is
    vast, or else None for counts.
    """

    data: Floats
    weights: Floats
    box: tuple[float, float] | None
    delta: float | None


@inlined_step
def proximal_step(
    start: float, p: float, tau: float, f: float, w: float, box: Any, delta: Any, real: Any
) -> float:
    """Take the step from ``z = start - tau * p``."""
    if box is None:
        return f + (start - tau * p - f) / (real(1) + tau * w)
    if delta is None:
        target = _poisson_step(start, p, tau, f, w, real)
    else:
        # Huber's loss has a square's slope, clipped at that of its straight parts.
        z, reach = start - tau * p, tau * delta * np.sqrt(w)
        target = min(max(f + (z - f) / (real(1) + tau * w), z - reach), z + reach)
    return min(max(target, box[0]), box[1])


@inlined_step
def _poisson_step(start: float, p: float, tau: float, f: float, w: float, real: Any) -> float:
    """Take one Newton step, with a curvature large enough not to overshoot ``log f``."""
    x, rate = max(start, real(LEAST_LOG_RATE)) * real(1 / 2**_HALVINGS), real(0)
    for coefficient in _TAYLOR:  # The library's exp would not vectorise.
        rate = rate * x + real(coefficient)
    for _ in range(_HALVINGS):
        rate *= rate
    curvature = w * max(rate, real(0.5) * (rate + f))
    target = start - tau * (p + w * (rate - f)) / (real(1) + tau * curvature)
    # Above the typical rate, the parabola soon falls far short of the loss.
    return min(target, max(start + real(1), real(0)))
