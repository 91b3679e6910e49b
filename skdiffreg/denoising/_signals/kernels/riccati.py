"""Newton's system, solved by Riccati's recursion in time and memory linear in the samples.

Row l of z holds the l-th divided differences of a signal, times l!, so that

    z[l - 1, i + 1] = z[l - 1, i] + spans[l, i] * z[l, i],    l = 1, ..., m.

These kernels minimise ``sum(hessian * z ** 2 / 2 - rhs * z)`` over all such z. Rows below m are
the state of a dynamical system, and row m is its control. Unlike a banded system for the signal
alone, this never forms small differences from large values, so long pieces of high order stay
accurate. ``levels`` is ``range(m)``, whose length is known when compiling.

The arrays have one more axis in front, for a block of signals on the same nodes, of which the
kernels visit the given ``rows``. Each sample of a row has to wait for the one before. So a few rows
go abreast, in lanes, and the processor overlaps their work. ``states`` is ``range(m * lanes)``.
"""

from typing import NamedTuple

from skdiffreg._core.running.bare import local_square, local_vector
from skdiffreg._core.running.jit import unsigned, workspace_kernel
from skdiffreg._core.typing import Floats, Indices

_TINY = 1e-280  # Added to a pivot, so that a direction which nothing resists gives no NaN.


class Feedback(NamedTuple):
    """The factors. The best control is ``its rhs / pivot - gains @ state``."""

    gains: Floats  # [r, i, l]; column m is one over the pivot.
    first: Floats  # The first state's Hessian U' D U, with D in place of U's unit diagonal.


@workspace_kernel
def factorise(
    levels: tuple[int, ...],
    states: tuple[int, ...],
    rows: Indices,
    spans: Floats,
    hessian: Floats,
    factors: Feedback,
) -> None:
    """Carry the Hessian of the cost to come from the last sample to the first.

    It is kept as U' D U and changed by rotations without square roots, which lose nothing
    however widely the entries of ``hessian`` differ.
    """
    m = len(levels)
    n = unsigned(spans.shape[1])
    n_lanes = len(states) // m
    gain, row = local_vector(levels), local_vector(levels)
    for start in range(0, len(rows), n_lanes):
        upper, diagonal = local_square(states), local_vector(states)  # Each lane has m rows.
        for j in range(len(states)):
            upper[j, j % m] = 1.0
        for back in range(n):
            i = n - unsigned(1) - back
            for lane in range(n_lanes):
                if start + lane >= len(rows):
                    break
                r = unsigned(rows[unsigned(start + lane)])
                own = lane * m
                # Step back one sample, and rotate the control out of each row of U.
                pivot = hessian[r, m, i] + _TINY
                for j in range(m):
                    gain[j] = 0.0
                for j in range(m - 1, -1, -1):
                    reach = upper[own + j, m - 1] * spans[m, i]
                    before = pivot
                    pivot += diagonal[own + j] * reach * reach
                    inverse = 1 / pivot
                    keep, take = before * inverse, diagonal[own + j] * reach * inverse
                    for k in range(m - 1, -1, -1):
                        if k >= j:
                            carried = upper[own + j, k - 1] * spans[k, i] if k > j else 0.0
                            entry = upper[own + j, k] + carried
                            upper[own + j, k] = entry - reach * gain[k]
                            gain[k] = keep * gain[k] + take * entry
                    diagonal[own + j] *= keep
                for j in range(m):
                    factors.gains[r, i, j] = gain[j]
                factors.gains[r, i, m] = inverse
                # Rotate in this sample's own terms, one for each level.
                for level in range(m):
                    weight = hessian[r, level, i]
                    if weight == 0:
                        continue
                    for k in range(m):
                        row[k] = 1.0 if k == level else 0.0
                    for j in range(m):
                        if j >= level:
                            before = diagonal[own + j] + _TINY
                            after = before + weight * row[j] * row[j]
                            diagonal[own + j] = after
                            keep, take = before / after, weight * row[j] / after
                            for k in range(m):
                                if k > j:
                                    entry = upper[own + j, k]
                                    upper[own + j, k] = keep * entry + take * row[k]
                                    row[k] -= row[j] * entry
                            weight *= keep
        for lane in range(n_lanes):
            if start + lane >= len(rows):
                break
            r = unsigned(rows[unsigned(start + lane)])
            own = lane * m
            for j in range(m):
                for k in range(m):
                    factors.first[r, j, k] = upper[own + j, k]
                factors.first[r, j, j] = diagonal[own + j] + _TINY


@workspace_kernel
def substitute(
    levels: tuple[int, ...],
    states: tuple[int, ...],
    rows: Indices,
    spans: Floats,
    factors: Feedback,
    z: Floats,
) -> None:
    """Replace the right-hand side in ``z`` by the minimiser."""
    m = len(levels)
    n = unsigned(spans.shape[1])
    gains = factors.gains
    first = factors.first
    n_lanes = len(states) // m
    for start in range(0, len(rows), n_lanes):
        state = local_vector(states)
        # Backwards, accumulate the state's right-hand side, and eliminate each control.
        for back in range(n):
            i = n - unsigned(1) - back
            for lane in range(n_lanes):
                if start + lane >= len(rows):
                    break
                r = unsigned(rows[unsigned(start + lane)])
                own = lane * m
                rhs = z[r, m, i] + state[own + m - 1] * spans[m, i]
                for j in range(m - 1, -1, -1):
                    carried = state[own + j - 1] * spans[j, i] if j else 0.0
                    state[own + j] += z[r, j, i] + carried - gains[r, i, j] * rhs
                z[r, m, i] = rhs * gains[r, i, m]
        # Solve U' D U for the first state.
        for lane in range(n_lanes):
            if start + lane >= len(rows):
                break
            r = unsigned(rows[unsigned(start + lane)])
            own = lane * m
            for j in range(m):
                for k in range(m):
                    state[own + j] -= first[r, k, j] * state[own + k] if k < j else 0.0
            for j in range(m - 1, -1, -1):
                state[own + j] /= first[r, j, j]
                for k in range(m):
                    state[own + j] -= first[r, j, k] * state[own + k] if k > j else 0.0
        # Forwards, run the system under its feedback.
        for i in range(n):
            for lane in range(n_lanes):
                if start + lane >= len(rows):
                    break
                r = unsigned(rows[unsigned(start + lane)])
                own = lane * m
                control = z[r, m, i]
                for j in range(m):
                    control -= gains[r, i, j] * state[own + j]
                    z[r, j, i] = state[own + j]
                z[r, m, i] = control
                for j in range(m):
                    slope = state[own + j + 1] if j < m - 1 else control
                    state[own + j] += spans[j + 1, i] * slope
