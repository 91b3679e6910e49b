"""Newton's system, solved by Riccati's recursion in time and memory linear in the samples.

Row l of z holds the l-th divided differences of a signal, times l!, so that

    z[l - 1, i + 1] = z[l - 1, i] + spans[l, i] * z[l, i],    l = 1, ..., m.

These kernels minimise ``sum(hessian * z ** 2 / 2 - rhs * z)`` over all such z. Rows below m are
the state of a dynamical system, and row m is its control. Unlike a banded system for the signal
alone, this never forms small differences from large values, so long pieces of high order stay
accurate. ``levels`` is ``range(m)``, whose length is known when compiling.
"""

from typing import NamedTuple

from skdiffreg._core.running.bare import local_square, local_vector
from skdiffreg._core.running.jit import workspace_kernel
from skdiffreg._core.typing import Floats

_TINY = 1e-280  # Added to a pivot, so that a direction which nothing resists gives no NaN.


class Feedback(NamedTuple):
    """The factors. The best control is ``its rhs / pivot - gains @ state``."""

    gains: Floats  # [i, l]; column m is one over the pivot.
    first: Floats  # The first state's Hessian U' D U, with D in place of U's unit diagonal.


@workspace_kernel
def factorise(levels: tuple[int, ...], spans: Floats, hessian: Floats, factors: Feedback) -> None:
    """Carry the Hessian of the cost to come from the last sample to the first.

    It is kept as U' D U and changed by rotations without square roots, which lose nothing
    however widely the entries of ``hessian`` differ.
    """
    m = len(levels)
    upper, diagonal = local_square(levels), local_vector(levels)
    gain, row = local_vector(levels), local_vector(levels)
    for j in range(m):
        upper[j, j] = 1.0
    for i in range(spans.shape[1] - 1, -1, -1):
        # Step back one sample, and rotate the control out of each row of U.
        pivot = hessian[m, i] + _TINY
        for j in range(m):
            gain[j] = 0.0
        for j in range(m - 1, -1, -1):
            reach, before = upper[j, m - 1] * spans[m, i], pivot
            pivot += diagonal[j] * reach * reach
            inverse = 1 / pivot
            keep, take = before * inverse, diagonal[j] * reach * inverse
            for k in range(m - 1, -1, -1):
                if k >= j:
                    entry = upper[j, k] + (upper[j, k - 1] * spans[k, i] if k > j else 0.0)
                    upper[j, k] = entry - reach * gain[k]
                    gain[k] = keep * gain[k] + take * entry
            diagonal[j] *= keep
        for j in range(m):
            factors.gains[i, j] = gain[j]
        factors.gains[i, m] = inverse
        # Rotate in this sample's own terms, one for each level.
        for level in range(m):
            weight = hessian[level, i]
            if weight == 0:
                continue
            for k in range(m):
                row[k] = 1.0 if k == level else 0.0
            for j in range(m):
                if j >= level:
                    before = diagonal[j] + _TINY
                    diagonal[j] = before + weight * row[j] * row[j]
                    keep, take = before / diagonal[j], weight * row[j] / diagonal[j]
                    for k in range(m):
                        if k > j:
                            entry = upper[j, k]
                            upper[j, k] = keep * entry + take * row[k]
                            row[k] -= row[j] * entry
                    weight *= keep
    for j in range(m):
        for k in range(m):
            factors.first[j, k] = diagonal[j] + _TINY if j == k else upper[j, k]


@workspace_kernel
def substitute(levels: tuple[int, ...], spans: Floats, factors: Feedback, z: Floats) -> None:
    """Replace the right-hand side in ``z`` by the minimiser."""
    m, n, gains, first = len(levels), spans.shape[1], factors.gains, factors.first
    state = local_vector(levels)
    # Backwards, accumulate the state's right-hand side, and eliminate each control.
    for i in range(n - 1, -1, -1):
        rhs = z[m, i] + state[m - 1] * spans[m, i]
        for j in range(m - 1, -1, -1):
            carried = state[j - 1] * spans[j, i] if j else 0.0
            state[j] += z[j, i] + carried - gains[i, j] * rhs
        z[m, i] = rhs * gains[i, m]
    # Solve U' D U for the first state.
    for j in range(m):
        for k in range(m):
            state[j] -= first[k, j] * state[k] if k < j else 0.0
    for j in range(m - 1, -1, -1):
        state[j] /= first[j, j]
        for k in range(m):
            state[j] -= first[j, k] * state[k] if k > j else 0.0
    # Forwards, run the system under its feedback.
    for i in range(n):
        control = z[m, i]
        for j in range(m):
            control -= gains[i, j] * state[j]
            z[j, i] = state[j]
        z[m, i] = control
        for j in range(m):
            state[j] += spans[j + 1, i] * (state[j + 1] if j < m - 1 else control)
