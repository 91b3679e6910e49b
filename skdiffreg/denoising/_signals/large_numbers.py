"""The large numbers that would hide the rest of a signal in their rounding.

A steep polynomial is taken out, since the penalty cannot see it. Far steps, such as those to and
from a fill value, are shortened, since the residual does not depend on their length.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from skdiffreg._core.objective.units import DOMINANT
from skdiffreg._core.typing import Floats, Indices, Mask

_EPS = float(np.finfo(np.float64).eps)
_PROBES = 17  # Well above the highest order.
_FAR_OCTAVES = 13  # So many octaves without a step lie between the far steps and the others.
_TOP_OCTAVES = 26  # Far steps lie within so many of the largest; a decaying tail has none.
HEAVY = 1e6  # A weight this much above the usual one is worth naming.


def suspects(data: Floats, nodes: Floats, weights: Floats | None, order: int) -> tuple[Mask, Mask]:
    """Tell from a few samples which rows may have a steep polynomial, and which far steps.

    The rows are centred, have a size of about 1, and have one entry to spare.
    """
    n = data.shape[1] - 1
    probes, neighbours = _probes(n, weights)
    samples = data[:, probes]
    small = np.abs(data[:, neighbours] - samples) < 2.0**-_FAR_OCTAVES
    has_far_steps = 4 * small.sum(axis=1) >= len(probes)
    if order == 1 or len(probes) < order:
        return np.zeros_like(has_far_steps), has_far_steps
    rest = samples @ _beyond_polynomials(tuple(nodes[probes].tolist()), order)
    spread = np.abs(samples - samples[:, :1]).max(axis=1)
    return DOMINANT * np.abs(rest).max(axis=1) < spread, has_far_steps


def _probes(n: int, weights: Floats | None) -> tuple[Indices, Indices]:
    """Return samples with data, spread from the first to the last, and a neighbour of each."""
    known = None if weights is None or weights.all() else np.flatnonzero(weights)
    last = (n if known is None else len(known)) - 1
    count = min(last + 1, _PROBES)
    probes = np.arange(count) * last // max(count - 1, 1)
    neighbours = np.abs(probes - 1) if last else probes
    return (probes, neighbours) if known is None else (known[probes], known[neighbours])


@lru_cache(maxsize=64)
def _beyond_polynomials(nodes: tuple[float, ...], order: int) -> Floats:
    """Return the matrix that leaves what the nearest polynomial of degree ``order - 1`` misses."""
    x = (np.array(nodes) - nodes[0]) / (nodes[-1] - nodes[0]) * 2 - 1
    polynomials = np.linalg.qr(np.vander(x, order))[0]
    return np.eye(len(x)) - polynomials @ polynomials.T


def take_out_trend(f: Floats, nodes: Floats, weights: Floats, order: int) -> tuple[Floats, Floats]:
    """Return ``f`` minus a polynomial near it, free of that polynomial's rounding, and the latter.

    Horner's rule carries the error of each sum and product along, which doubles its digits.
    """
    probes, _ = _probes(len(f), weights)
    t, t_error = _sum_and_error(nodes, -(nodes[0] + nodes[-1]) / 2)
    t, t_error = np.ldexp([t, t_error], -np.frexp(t[-1])[1])
    coefficients = np.linalg.lstsq(np.vander(t[probes], order), f[probes], rcond=None)[0]
    trend, error = np.full(len(f), coefficients[0]), np.zeros(len(f))
    for coefficient in coefficients[1:]:
        product, product_error = _product_and_error(trend, t)
        error = error * t + trend * t_error + product_error
        trend, sum_error = _sum_and_error(product, coefficient)
        error += sum_error
    return np.where(weights > 0, (f - trend) - error, 0.0), trend + error


def _sum_and_error(a: Floats, b: float) -> tuple[Floats, Floats]:
    total = a + b
    share = total - a
    return total, (a - (total - share)) + (b - share)


def _product_and_error(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Multiply by halves of 26 bits, whose products are exact (Dekker's method)."""
    a_high, b_high = (x * (2**27 + 1) - (x * (2**27 + 1) - x) for x in (a, b))
    a_low, b_low, product = a - a_high, b - b_high, a * b
    return product, a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low


class FarSteps(NamedTuple):
    """The steps between neighbours that dwarf all others of a signal."""

    starts: Indices  # The first sample after each.
    sizes: Floats
    largest: float  # The size of the largest other step.
    usual: float  # Their median size.

    def levels(self, f: Floats, shift: float, order: int) -> tuple[Floats, Floats | None]:
        """Return the first value of each sample's stretch, and the same with shorter steps.

        They stay so long that neither the other steps nor the penalty, whose beta over the
        weight is ``shift``, should undo them. The second is None if they are hardly longer.
        """
        lengths = np.diff(self.starts, prepend=0, append=len(f))
        levels = np.repeat(f[np.r_[0, self.starts]], lengths)
        enough = 2.0 ** (order + 2) * (self.largest + 2.0**order * shift)
        # A power of two keeps the steps to and from a fill value equal.
        share = np.ldexp(1.0, np.frexp(enough)[1] - np.frexp(np.abs(self.sizes).min())[1] + 1)
        if share > 1 / 16:
            return levels, None
        return levels, np.repeat(np.cumsum(np.r_[0, self.sizes * share]), lengths)


def find_far_steps(f: Floats, weights: Floats | Mask, original: Floats) -> FarSteps | None:
    """Look for a wide range of sizes that no step of ``f`` has, with some steps on either side.

    Steps within the rounding of the ``original`` data do not count.
    """
    known = np.flatnonzero(weights)
    steps = np.diff(f[known])
    sizes = np.abs(steps)
    sizes[sizes <= 4 * _EPS * np.abs(original[known[1:]])] = 0.0
    octaves = np.frexp(sizes[sizes > 0])[1]
    if not len(octaves):
        return None
    depths = np.flatnonzero(np.bincount(octaves.max() - octaves))
    breaks = depths[:-1][(np.diff(depths) > _FAR_OCTAVES) & (depths[:-1] <= _TOP_OCTAVES)]
    if not len(breaks):
        return None
    far = sizes >= np.ldexp(0.5, octaves.max() - breaks[0])
    others = sizes[~far & (sizes > 0)]
    return FarSteps(known[1:][far], steps[far], float(others.max()), float(np.median(others)))


def divided_differences(u: Floats, nodes: Floats, order: int) -> Floats:
    """Return ``D_order u``, with exact zeros where ``u`` is constant."""
    for m in range(1, order):
        u = np.diff(u) * (m / (nodes[m:] - nodes[:-m]))
    return np.diff(u)


def describe_far_sample(signal: Floats | None, weights: Floats | None) -> str | None:
    """Return advice that names a sample whose weight or value hides the others, if one does."""
    if weights is not None and weights.max() > HEAVY * np.median(weights[weights > 0]):
        sample = int(weights.argmax())
        return (
            f"The weight {weights[sample]:.3g} of sample {sample} hides the other samples in its "
            "rounding. Lower it."
        )
    if signal is None:
        return None
    known = np.isfinite(signal) if weights is None else np.isfinite(signal) & (weights > 0)
    halves = signal.astype(np.float64) / 2  # Their differences cannot overflow.
    if (far := find_far_steps(halves, known, halves)) is None:
        return None
    after = far.starts[np.abs(far.sizes).argmax()]
    sample = max(np.flatnonzero(known[:after])[-1], after, key=lambda i: abs(signal[i]))
    return (
        f"The value {signal[sample]:.3g} of sample {sample} hides the other samples in its "
        "rounding. If it stands for a missing value, replace it by NaN."
    )
