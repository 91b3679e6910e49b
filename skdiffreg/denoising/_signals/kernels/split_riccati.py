"""Newton's system of the inf-convolution, by Riccati's recursion with two controls.

The levels of ``z[row]`` are a signal u, the slopes p of its smooth part, its steps a and bends b:

    u[i + 1] = u[i] + spacing[i] * p[i] + a[i],    p[i + 1] = p[i] + b[i].

These kernels minimise ``sum(hessian * z ** 2 / 2 - rhs * z)`` over all such z, where p has no term
of its own. The cost to come is kept as ``(first (u + tilt p)^2 + second p^2) / 2``, whose numbers
change only by sums and products of positive ones, and so lose nothing to cancellation.
"""

from skdiffreg._core.running.jit import workspace_kernel
from skdiffreg._core.typing import Floats, Indices

VALUE, SLOPE, STEP, BEND = range(4)
N_FACTORS = 6
_TINY = 1e-280  # Added to a pivot, so that a direction which nothing resists gives no NaN.


@workspace_kernel
def factorise(rows: Indices, spacing: Floats, hessian: Floats, factors: Floats) -> None:
    """Find the feedback on each edge. The last entry of ``factors[row]`` gets the first cost.

    With ``f = factors[row, i]`` and their own right-hand sides, the best controls are ::

        b = f[0] rhs - f[1] u - f[2] p,    a = f[3] rhs - f[4] (u + spacing p + f[5] (p + b)).
    """
    last = len(spacing)
    for r in rows:
        first = hessian[r, VALUE, last]
        second = tilt = 0.0
        for i in range(last - 1, -1, -1):
            # Eliminate the step.
            inverse = 1 / (hessian[r, STEP, i] + first + _TINY)
            factors[r, i, 3] = inverse
            factors[r, i, 4] = first * inverse
            factors[r, i, 5] = tilt
            first *= hessian[r, STEP, i] * inverse
            # Eliminate the bend, from the second square and then from the first.
            own = hessian[r, BEND, i] + _TINY
            pivot = own + second
            keep, take = own / pivot, second / pivot
            inverse = 1 / (pivot + first * tilt * tilt)
            gain = first * tilt * inverse
            tilt = spacing[i] + tilt * keep
            factors[r, i, 0] = inverse
            factors[r, i, 1] = gain
            factors[r, i, 2] = take + gain * tilt
            first *= pivot * inverse
            second *= keep
            # Rotate in the sample's own square.
            total = first + hessian[r, VALUE, i] + _TINY
            keep = (first + _TINY) / total
            second += hessian[r, VALUE, i] * keep * tilt * tilt
            tilt *= keep
            first = total
        factors[r, last, 0] = first
        factors[r, last, 1] = second + _TINY
        factors[r, last, 2] = tilt


@workspace_kernel
def substitute(rows: Indices, spacing: Floats, factors: Floats, z: Floats) -> None:
    """Replace the right-hand side in ``z`` by the minimiser."""
    last = len(spacing)
    for r in rows:
        # Backwards, accumulate the right-hand sides of u and p, and eliminate the controls.
        on_u = z[r, VALUE, last]
        on_p = 0.0
        for i in range(last - 1, -1, -1):
            rhs = z[r, STEP, i] + on_u
            z[r, STEP, i] = factors[r, i, 3] * rhs
            on_u -= factors[r, i, 4] * rhs
            on_p -= factors[r, i, 4] * factors[r, i, 5] * rhs
            rhs = z[r, BEND, i] + on_p
            z[r, BEND, i] = factors[r, i, 0] * rhs
            on_p += spacing[i] * on_u - factors[r, i, 2] * rhs
            on_u += z[r, VALUE, i] - factors[r, i, 1] * rhs
        first, second, tilt = factors[r, last, 0], factors[r, last, 1], factors[r, last, 2]
        p = (on_p - tilt * on_u) / second
        u = on_u / first - tilt * p
        # Forwards, run the system under its feedback.
        for i in range(last):
            z[r, VALUE, i], z[r, SLOPE, i] = u, p
            z[r, BEND, i] -= factors[r, i, 1] * u + factors[r, i, 2] * p
            u += spacing[i] * p
            p += z[r, BEND, i]
            z[r, STEP, i] -= factors[r, i, 4] * (u + factors[r, i, 5] * p)
            u += z[r, STEP, i]
        z[r, VALUE, last] = u
