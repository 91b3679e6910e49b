"""The best spline with given knots and signs, from a banded system on its B-splines.

Knots cut the samples into segments. On the one that starts at sample a, the spline of order m
is ``sum_q state[q] * newton_q(x)``, with ``newton_q(x) = prod_(l < q) (x - x[a + l])``. Only
``state[m - 1]`` jumps at a knot; that jump is ``(D_m u)[a - 1] / (m - 1)!``, and ``beta`` in
these kernels includes the factorial.
"""

from typing import NamedTuple

import numpy as np

from skdiffreg._core.running.bare import local_square, local_vector
from skdiffreg._core.running.jit import kernel_step
from skdiffreg._core.typing import Floats, Indices

EPS = float(np.finfo(np.float64).eps)
_MARGIN = 2.0**10  # Rounding reaches a coefficient from numbers up to this many times as large,
_FINEST = 2.0**-20  # and from the largest of all with this share.
STALE = -1.0  # As the first entry of a segment's Gram matrix, it asks for new sums.


class Mesh(NamedTuple):
    """What signals of n samples share. Their data, of size about 1, has one entry to spare."""

    levels: tuple[int, ...]  # range(order), whose length is known when compiling.
    nodes: Floats  # The positions, and `order` copies of the last.
    weights: Floats  # Of (f - u)[i] ** 2.
    edge_weights: Floats  # Of ((f - u)[i + 1] - (f - u)[i]) ** 2; the last is 0.


class ActiveSpline(NamedTuple):
    """The active set and its workspace. Entry s is about segment s, or the knot before it."""

    start: Indices  # The first sample; one more entry holds n.
    sign: Floats  # Of the jump; 0 at both ends of the signal.
    size: Floats  # sign * jump at the last point where all signs were right.
    gram: Floats  # <newton_q, newton_r> in the inner product of A(alpha).
    moments: Floats  # <newton_q, f> in the same.
    basis: Floats  # [q, j]: state[q] of B-spline s + j.
    areas: Floats  # [r]: the sum of B-spline s of the (r + 1)-th differences.
    band: Floats  # [s * max(m, 2) + d]: the normal equations' entry (s, s + d).
    mass: Floats  # Their diagonal.
    coef: Floats  # Of B-spline s.
    scale: Floats  # The size of the numbers whose rounding that has.
    state: Floats  # [q]: the coefficient of newton_q.
    jump: Floats  # Of state[m - 1].
    crossing: Floats  # The share of the step at which the jump passes through 0.
    step: Floats  # The share that is taken; negative if the knot is dropped.
    violator: Indices  # Where a new segment should start.


def allocate_spline(capacity: int, order: int) -> ActiveSpline:
    """Make room for ``capacity`` segments, touching it here, where Ctrl-C is heard."""
    size = capacity + order + 2
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("gram", "basis"), (size, order, order))
    shapes |= dict.fromkeys(("moments", "areas", "state"), (size, order))
    shapes["band"] = (size * max(order, 2),)
    return ActiveSpline._make(
        np.full(shapes.get(name, size), 0, np.int64 if name in ("start", "violator") else float)
        for name in ActiveSpline._fields
    )


@kernel_step
def measure_segments(mesh: Mesh, f: Floats, spline: ActiveSpline, count: int) -> None:
    """Sum the Gram matrix and the moments of every segment whose ends have changed."""
    m, x = len(mesh.levels), mesh.nodes
    newton, rise = local_vector(mesh.levels), local_vector(mesh.levels)
    roots = local_vector(mesh.levels)
    for s in range(count):
        if spline.gram[s, 0, 0] != STALE:
            continue
        gram, moments, a = local_square(mesh.levels), local_vector(mesh.levels), spline.start[s]
        for q in range(m):
            roots[q] = x[a + q]
        for i in range(a, spline.start[s + 1]):
            newton[0], rise[0] = 1.0, 0.0
            for q in range(1, m):
                newton[q] = newton[q - 1] * (x[i] - roots[q - 1])
                rise[q] = rise[q - 1] * (x[i + 1] - roots[q - 1])
                rise[q] += newton[q - 1] * (x[i + 1] - x[i])
            for q in range(m):
                at_sample, at_edge = mesh.weights[i] * newton[q], mesh.edge_weights[i] * rise[q]
                moments[q] += at_sample * f[i] + at_edge * (f[i + 1] - f[i])
                for r in range(m):
                    if r <= q:
                        gram[q, r] += at_sample * newton[r] + at_edge * rise[r]
        for q in range(m):
            spline.moments[s, q] = moments[q]
            for r in range(m):
                spline.gram[s, q, r] = gram[q, r] if r <= q else gram[r, q]


@kernel_step
def build_basis(mesh: Mesh, spline: ActiveSpline, count: int) -> None:
    """Build the B-splines by summing up, level by level, the indicators of the segments.

    With I[k] the running sum of B-spline k of one level, scaled to end at 1, the next level's
    B-splines are I[k - 1] - I[k].
    """
    m, x, basis, areas = len(mesh.levels), mesh.nodes, spline.basis, spline.areas
    for s in range(count):
        basis[s, m - 1, 0] = 1.0
    for level in range(m - 2, -1, -1):
        active = m - 1 - level
        for k in range(count + active - 1):
            areas[k, level] = 0.0
        for s in range(count):
            a, b = spline.start[s], spline.start[s + 1]
            for j in range(active):
                basis[s, level, j] = areas[s + j, level]
            # shift[r] is the r-th divided difference of newton_q at the next segment's start.
            shift = local_vector(mesh.levels)
            shift[0] = 1.0
            for q in range(1, m):
                for r in range(m - 2, -1, -1):
                    shift[r] = shift[r] * (x[b + r] - x[a + q - 1]) + (shift[r - 1] if r else 0.0)
                for j in range(active if q > level else 0):
                    areas[s + j, level] += shift[level] * basis[s, q, j]
        for s in range(count):
            for q in range(level, m):
                before = 1.0 if q == level else 0.0
                for j in range(active):
                    scaled = basis[s, q, j] / areas[s + j, level]
                    basis[s, q, j], before = before - scaled, scaled
                basis[s, q, active] = before


@kernel_step
def assemble(mesh: Mesh, f: Floats, beta: float, spline: ActiveSpline, count: int) -> None:
    """Form the normal equations B'AB coef = B'(A f - beta D' sign)."""
    m, basis, band, rhs = len(mesh.levels), spline.basis, spline.band, spline.coef
    column, width = local_vector(mesh.levels), m if m > 1 else 2
    for k in range(count + m + 1):
        rhs[k] = 0.0
        for d in range(width):
            band[k * width + d] = 0.0
    for s in range(count):
        penalty_slope = beta * (spline.sign[s + 1] - spline.sign[s])
        for j in range(m):
            total = penalty_slope * basis[s, m - 1, j]
            for q in range(m):
                total += spline.moments[s, q] * basis[s, q, j]
                column[q] = 0.0
                for r in range(m):
                    column[q] += spline.gram[s, q, r] * basis[s, r, j]
            rhs[s + j] += total
            for k in range(m):
                if k >= j:
                    total = 0.0
                    for q in range(m):
                        total += column[q] * basis[s, q, k]
                    band[(s + j) * width + k - j] += total
        if m == 1 and s > 0:  # A piecewise constant has its gradient at the knots.
            i = spline.start[s] - 1
            weight = mesh.edge_weights[i]
            band[(s - 1) * width] += weight
            band[(s - 1) * width + 1] -= weight
            band[s * width] += weight
            rhs[s - 1] -= weight * (f[i + 1] - f[i])
            rhs[s] += weight * (f[i + 1] - f[i])


@kernel_step
def solve_band(mesh: Mesh, beta: float, spline: ActiveSpline, count: int) -> None:
    """Solve the normal equations by LDL', and turn the coefficients into states."""
    m, band, coef = len(mesh.levels), spline.band, spline.coef
    width = m if m > 1 else 2
    for k in range(count + m - 1):
        spline.mass[k] = band[k * width]
    # Factorise, and substitute forwards on the way.
    for k in range(count + m - 1):
        # Knots in a gap can make the system singular. A tiny pivot then sends the spline far
        # along the null direction, until the ratio test drops one of them.
        inverse = 1.0 / max(band[k * width], 1e-14 * spline.mass[k] + 1e-60)
        for d in range(1, width):
            factor = band[k * width + d] * inverse
            coef[k + d] -= factor * coef[k]
            for e in range(1, width):
                if e >= d:
                    band[(k + d) * width + e - d] -= factor * band[k * width + e]
            band[k * width + d] = factor
        coef[k] *= inverse
    # Substitute backwards. Where the spline is small so is the data, but for a few betas.
    floor = _FINEST + _MARGIN * beta * (1 << m)
    for k in range(count + m - 2, -1, -1):
        for d in range(1, width):
            coef[k] -= band[k * width + d] * coef[k + d]
        nearby = floor + _MARGIN * abs(coef[k])
        spline.scale[k] = abs(coef[k]) + (nearby if nearby < 1 else 1.0)
    for s in range(count):
        for q in range(m):
            total = 0.0
            for j in range(m):
                total += spline.basis[s, q, j] * coef[s + j]
            spline.state[s, q] = total
        spline.jump[s] = spline.state[s, m - 1] - spline.state[s - 1, m - 1] if s else 0.0
