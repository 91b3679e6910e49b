"""Units in which data, weights and steps are about 1, and polynomials that would hide the rest.

Units are powers of two, so that converting rounds nothing.
"""

import math
from typing import Any

import numpy as np

from skdiffreg._core.splines import Pieces, pieces_through
from skdiffreg._core.typing import Floats, Mask

DOMINANT = 1e3  # A polynomial is taken out if it is this many times greater than the rest.
_PROBES = 512  # About how many samples tell what is typical.


def exponent_above(size: Any) -> Any:
    """Return the exponent of the next power of two, within a range that cannot overflow."""
    return np.maximum(np.minimum(np.frexp(size)[1], 1000), -1000)


def in_binary_unit(value: float, exponent: Any, lowest: int, highest: int) -> Any:
    """Divide a value, which may be infinite, by ``2 ** exponent``; clip the result's exponent."""
    mantissa, power = math.frexp(value) if value < math.inf else (1.0, 10**6)
    return np.ldexp(mantissa, np.maximum(np.minimum(power - exponent, highest), lowest))


def probes(n: int) -> slice:
    """Pick evenly spread samples."""
    return slice(None, None, 1 + n // _PROBES)


def has_dominant_polynomial(x: Floats, f: Floats, order: int) -> Mask:
    """Tell for each row of ``f`` whether most of it is little else than a polynomial."""
    if order == 1 or len(x) <= order:
        return np.zeros(f.shape[:-1], bool)
    x, f = x[probes(len(x))], f[..., probes(len(x))]
    rest, term = f, np.ones(len(x))
    for k in range(order):  # Newton's interpolation, at the samples of `pieces_through`.
        at = round(k * (len(x) - 1) / (order - 1))
        rest, term = rest - rest[..., at, None] * (term / term[at]), term * (x - x[at])
    n_near = (np.abs(rest) < np.abs(f) / DOMINANT).sum(axis=-1)
    return np.asarray(2 * n_near > len(x) + order)


def dominant_polynomial(x: Floats, f: Floats, order: int) -> Pieces | None:
    """Return a polynomial without differences of ``order``, if most of ``f`` is little else."""
    if not has_dominant_polynomial(x, f, order):
        return None
    return pieces_through(x[probes(len(x))], f[probes(len(x))], np.arange(0), order)
