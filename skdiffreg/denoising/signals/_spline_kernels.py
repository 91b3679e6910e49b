"""The compiled steps of the active-set method.

The solution of eq. (4) is a discrete spline (section 2.3), so the method keeps only its knots
and their signs. Each pass fits that spline, drops the knots whose jump has the wrong sign,
computes the dual V of eq. (19), and adds the places where V leaves the tube |V| <= beta.

Knots cut the samples into segments. On the one that starts at sample a, the spline of order m
is ``sum_q state[q] * newton_q(x)``, with ``newton_q(x) = prod_(l < q) (x - x[a + l])``. Only
``state[m - 1]`` jumps at a knot; that jump is ``(D_m u)[a - 1] / (m - 1)!``, and ``beta`` here
includes the factorial.
"""

from typing import NamedTuple

import numpy as np

from skdiffreg._jit import local_matrix, local_vector, workspace_kernel, workspace_step
from skdiffreg._typing import Floats, Indices

_EPS = float(np.finfo(np.float64).eps)
_STALE, _NO_VIOLATOR = -1.0, 0

# The columns of a row's report, and what its outcome can be.
OBJECTIVE, GAP, PASSES, OUTCOME, BEST, REACH, STALLS = range(7)
PAUSED, FULL, FINISHED = range(3)


class Mesh(NamedTuple):
    """What signals of n samples share. Their data, of size about 1, has one entry to spare."""

    levels: tuple[int, ...]  # range(order), whose length is known when compiling.
    nodes: Floats  # The positions, and `order` copies of the last.
    weights: Floats  # Of (f - u)[i] ** 2.
    edge_weights: Floats  # Of ((f - u)[i + 1] - (f - u)[i]) ** 2; the last is 0.


class Spline(NamedTuple):
    """The active set and its workspace. Entry s is about segment s, or the knot before it."""

    start: Indices  # The first sample; one more entry holds n.
    sign: Floats  # Of the jump; 0 at both ends of the signal.
    size: Floats  # sign * jump at the last point where all signs were right.
    gram: Floats  # <newton_q, newton_r> in the inner product of A(alpha).
    moments: Floats  # <newton_q, f> in the same.
    basis: Floats  # [q, j]: state[q] of B-spline s + j.
    areas: Floats  # [r]: the sum of B-spline s of the (r + 1)-th differences.
    band: Floats  # [d]: the normal equations' entry (s, s + d).
    mass: Floats  # Their diagonal.
    coef: Floats  # Of B-spline s.
    state: Floats
    crossing: Floats  # The share of the step at which the jump passes through 0.
    step: Floats  # The share that is taken; negative if the knot is dropped.
    violator: Indices  # Where a new segment should start.


@workspace_step
def _measure_segments(mesh: Mesh, f: Floats, spline: Spline, count: int) -> None:
    """Sum the Gram matrix and the moments of every segment whose ends have changed."""
    m, x = len(mesh.levels), mesh.nodes
    gram, moments = local_matrix(mesh.levels), local_vector(mesh.levels)
    newton, rise = local_vector(mesh.levels), local_vector(mesh.levels)
    for s in range(count):
        if spline.gram[s, 0, 0] != _STALE:
            continue
        for q in range(m):
            moments[q] = 0.0
            for r in range(m):
                gram[q, r] = 0.0
        a = max(spline.start[s], 0)  # The bound spares the loop a check for negative indices.
        for i in range(a, spline.start[s + 1]):
            newton[0], rise[0] = 1.0, 0.0
            for q in range(1, m):
                newton[q] = newton[q - 1] * (x[i] - x[a + q - 1])
                rise[q] = rise[q - 1] * (x[i + 1] - x[a + q - 1])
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
                spline.gram[s, q, r] = gram[max(q, r), min(q, r)]


@workspace_step
def _build_basis(mesh: Mesh, spline: Spline, count: int) -> None:
    """Build the B-splines by summing up, level by level, the indicators of the segments.

    With I[k] the running sum of B-spline k of one level, scaled to end at 1, the next level's
    B-splines are I[k - 1] - I[k].
    """
    m, x, basis, areas = len(mesh.levels), mesh.nodes, spline.basis, spline.areas
    shift = local_vector(mesh.levels)
    for s in range(count):
        basis[s, m - 1, 0] = 1.0
    for level in range(m - 2, -1, -1):
        active = m - 1 - level
        for k in range(count + active - 1):
            areas[k, level] = 0.0
        for s in range(count):
            a, b = max(spline.start[s], 0), max(spline.start[s + 1], 0)
            for j in range(active):
                basis[s, level, j] = areas[s + j, level]
            # shift[r] is the r-th divided difference of newton_q at the next segment's start.
            for r in range(m):
                shift[r] = 1.0 if r == 0 else 0.0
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


@workspace_step
def _assemble(mesh: Mesh, f: Floats, beta: float, spline: Spline, count: int) -> None:
    """Form the normal equations B'AB coef = B'(A f - beta D' sign)."""
    m, basis, band, rhs = len(mesh.levels), spline.basis, spline.band, spline.coef
    column = local_vector(mesh.levels)
    for k in range(count + m + 1):
        rhs[k] = 0.0
        for d in range(max(m, 2)):
            band[k, d] = 0.0
    for s in range(count):
        pull = beta * (spline.sign[s + 1] - spline.sign[s])
        for j in range(m):
            total = pull * basis[s, m - 1, j]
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
                    band[s + j, k - j] += total
        if m == 1 and s > 0:  # A piecewise constant has its gradient at the knots.
            i = spline.start[s] - 1
            weight = mesh.edge_weights[i]
            band[s - 1, 0] += weight
            band[s - 1, 1] -= weight
            band[s, 0] += weight
            rhs[s - 1] -= weight * (f[i + 1] - f[i])
            rhs[s] += weight * (f[i + 1] - f[i])


@workspace_step
def _solve_band(mesh: Mesh, spline: Spline, count: int) -> None:
    """Solve the normal equations by LDL', and turn the coefficients into states."""
    m, band, coef = len(mesh.levels), spline.band, spline.coef
    width = max(m, 2)
    for k in range(count + m - 1):
        spline.mass[k] = band[k, 0]
    for k in range(count + m - 1):
        # Knots in a gap can make the system singular. A tiny pivot then sends the spline far
        # along the null direction, until the ratio test drops one of them.
        inverse = 1.0 / max(band[k, 0], 1e-14 * spline.mass[k] + 1e-60)
        for d in range(1, width):
            factor = band[k, d] * inverse
            coef[k + d] -= factor * coef[k]
            for e in range(1, width):
                if e >= d:
                    band[k + d, e - d] -= factor * band[k, e]
            band[k, d] = factor
        coef[k] *= inverse
    for k in range(count + m - 2, -1, -1):
        for d in range(1, width):
            coef[k] -= band[k, d] * coef[k + d]
    for s in range(count):
        for q in range(m):
            total = 0.0
            for j in range(m):
                total += spline.basis[s, q, j] * coef[s + j]
            spline.state[s, q] = total


@workspace_step
def _jump(mesh: Mesh, spline: Spline, s: int) -> float:
    top = len(mesh.levels) - 1
    return spline.state[s, top] - spline.state[s - 1, top]


@workspace_step
def _move_segment(mesh: Mesh, spline: Spline, source: int, target: int) -> None:
    spline.start[target], spline.sign[target] = spline.start[source], spline.sign[source]
    spline.size[target] = spline.size[source]
    for q in range(len(mesh.levels)):
        spline.moments[target, q] = spline.moments[source, q]
        for r in range(len(mesh.levels)):
            spline.gram[target, q, r] = spline.gram[source, q, r]


@workspace_step
def _crosses_first(crossing: Floats, s: int, count: int, reach: int) -> bool:
    """Tell whether no jump within ``reach`` knots passes through 0 before jump s does."""
    for distance in range(1, min(reach, count) + 1 if crossing[s] > 0 else 0):
        left, right = max(s - distance, 1), min(s + distance, count - 1)
        if min(crossing[left], crossing[right]) < crossing[s]:
            return False
    return True


@workspace_step
def _drop_knots(mesh: Mesh, spline: Spline, count: int, reach: int) -> int:
    """Step from ``size`` towards the new jumps, and drop those that reach 0 first.

    Knots further than ``reach`` apart hardly interact, so each neighbourhood takes its own
    step. With full reach this is Lawson and Hanson's ratio test, which cannot cycle.
    """
    crossing, step, size = spline.crossing, spline.step, spline.size
    wrong = 0
    for s in range(1, count):
        target = spline.sign[s] * _jump(mesh, spline, s)
        crossing[s] = size[s] / (size[s] - target) if target < 0 else 2.0
        wrong += target < 0
        step[s] = 1.0
    covered = 1
    for s in range(1, count if wrong else 0):
        if crossing[s] <= 1 and _crosses_first(crossing, s, count, reach):
            for near in range(max(covered, s - reach), min(count, s + reach + 1)):
                step[near] = crossing[s]
            step[s], covered = -1.0, min(count, s + reach + 1)
    kept = 1
    for s in range(1, count):
        if step[s] < 0:
            spline.gram[kept - 1, 0, 0] = _STALE
            continue
        size[s] = max(0.0, size[s] + step[s] * (spline.sign[s] * _jump(mesh, spline, s) - size[s]))
        if kept < s:
            _move_segment(mesh, spline, s, kept)
        kept += 1
    spline.start[kept], spline.sign[kept] = spline.start[count], 0.0
    return kept


@workspace_step
def _restart_sums(mesh: Mesh, spline: Spline, s: int, partial: Floats, sums: Floats) -> None:
    """Find the running sums of the residual at the start of segment s.

    ``partial[j]`` is what earlier segments gave to the normal equation of B-spline s + j, and
    equals ``-sums @ basis[s, :, j]``. So nearby data alone fixes the sums, and rounding does not
    build up along the signal. Undoing `_build_basis` makes that system triangular.
    """
    m = len(mesh.levels)
    system = local_matrix(mesh.levels)  # Row m - 1 is the right-hand side.
    for j in range(m):
        system[m - 1, j] = -partial[j]
        for q in range(m - 1):
            system[q, j] = spline.basis[s, q, j]
    for level in range(m - 1):
        sums[level] = 0.0
        for j in range(m):
            if j < m - level:
                sums[level] += system[m - 1, j]
        for j in range(m):
            system[m - 1, j] -= sums[level] * system[level, j]
        for q in range(m):
            running = 0.0
            for j in range(m - 1):
                if q > level and j < m - 1 - level:
                    running -= system[q, j]
                    system[q, j] = running * spline.areas[s + j, level]


@workspace_step
def _rounding_of_dual(mesh: Mesh, beta: float, spline: Spline, s: int) -> float:
    """Estimate by how much rounding can move V on segment s."""
    m = len(mesh.levels)
    size = 0.0
    for j in range(m):
        size += spline.mass[s + j] * (1.0 + abs(spline.coef[s + j]))
    for level in range(m - 1):
        widest = 0.0
        for j in range(m - 1 - level):
            widest = max(widest, spline.areas[s + j, level])
        size *= widest
    return _EPS * (2 * size + 64 * beta)


@workspace_step
def _scan(
    mesh: Mesh, f: Floats, beta: float, spline: Spline, count: int, u: Floats, dual: Floats
) -> tuple[float, float, int]:
    """Write u and V, mark each segment's worst violator; return objective, gap and their count.

    V solves D'V = A(f - u), which makes it the m-th running sum of the residual.
    """
    m, x, n = len(mesh.levels), mesh.nodes, len(mesh.weights)
    partial, sums = local_vector(mesh.levels), local_vector(mesh.levels)
    state, excess = local_vector(mesh.levels), local_vector(mesh.levels)
    misfit = penalty = peak = mismatch = 0.0
    violators = 0
    for s in range(count):
        a, b = max(spline.start[s], 0), max(spline.start[s + 1], 1)
        for q in range(m):
            state[q] = spline.state[s, q]
        _restart_sums(mesh, spline, s, partial, sums)
        sums[m - 1] = beta * spline.sign[s]
        if m == 1 and s > 0:
            sums[0] -= mesh.edge_weights[a - 1] * (f[a] - f[a - 1] - _jump(mesh, spline, s))
        value, worst, where = state[0], 0.0, _NO_VIOLATOR
        for i in range(a, b):
            following = state[m - 1]
            for q in range(m - 2, -1, -1):
                following = state[q] + following * (x[i + 1] - x[a + q])
            residual = f[i] - value
            change = f[i + 1] - following - residual
            if m == 1 and i == b - 1 and s < count - 1:
                change -= _jump(mesh, spline, s + 1)
            flux = mesh.edge_weights[i] * change
            misfit += mesh.weights[i] * residual * residual + flux * change
            sums[0] -= mesh.weights[i] * residual
            for q in range(1, m):
                sums[q] -= (x[i + q] - x[i]) * (sums[q - 1] + (flux if q == 1 else 0.0))
            u[i], dual[i], value = value, sums[m - 1] + (flux if m == 1 else 0.0), following
            if abs(dual[i]) > worst and i < min(b - 1, n - m):
                worst, where = abs(dual[i]), i + 1
        peak = max(peak, worst)
        mismatch = max(mismatch, abs(dual[b - 1] - beta * spline.sign[s + 1]))
        penalty += abs(_jump(mesh, spline, s)) if s else 0.0
        violated = worst > beta and worst > beta + _rounding_of_dual(mesh, beta, spline, s)
        spline.violator[s] = where if violated else _NO_VIOLATOR
        violators += violated
        for q in range(m):
            excess[q] = spline.moments[s, q]
            for r in range(m):
                excess[q] -= spline.gram[s, q, r] * state[r]
        excess[m - 1] += beta * (spline.sign[s + 1] - spline.sign[s])
        for j in range(m):
            partial[j] = partial[j + 1] if j < m - 1 else 0.0
            for q in range(m if j < m - 1 else 0):
                partial[j] += excess[q] * spline.basis[s, q, j + 1]
    # Scaled into the tube, V is feasible for (19). How far it misses the wall at the knots
    # measures the error of the fit, and counts against it.
    scale = min(1.0, beta / (max(peak, beta if count > 1 else 0.0) + mismatch + 1e-300))
    gap = (1 - scale) ** 2 * misfit / 2 + (beta - scale * (beta - mismatch)) * penalty
    return misfit / 2 + beta * penalty, gap, violators


@workspace_step
def _add_knots(mesh: Mesh, spline: Spline, count: int, violators: int, dual: Floats) -> None:
    """Split each segment at its violator, working from the right so that nothing is lost."""
    target = count + violators
    spline.start[target], spline.sign[target] = spline.start[count], 0.0
    for s in range(count - 1, -1, -1):
        if spline.violator[s] != _NO_VIOLATOR:
            target -= 1
            spline.start[target], spline.size[target] = spline.violator[s], 0.0
            spline.sign[target] = 1.0 if dual[spline.violator[s] - 1] > 0 else -1.0
            spline.gram[target, 0, 0] = spline.gram[s, 0, 0] = _STALE
        target -= 1
        if target > s:
            _move_segment(mesh, spline, s, target)


@workspace_step
def _load_knots(mesh: Mesh, jumps: Floats, spline: Spline) -> int:
    n, count = len(mesh.weights), 1
    spline.start[0], spline.sign[0], spline.gram[0, 0, 0] = 0, 0.0, _STALE
    for i in range(n - len(mesh.levels)):
        if jumps[i] != 0:
            spline.start[count], spline.gram[count, 0, 0] = i + 1, _STALE
            spline.sign[count], spline.size[count] = np.sign(jumps[i]), abs(jumps[i])
            jumps[i] = 0.0
            count += 1
    spline.start[count], spline.sign[count] = n, 0.0
    return count


@workspace_step
def _store_knots(mesh: Mesh, spline: Spline, count: int, jumps: Floats) -> None:
    """Write the jumps that stand out from their rounding."""
    m = len(mesh.levels)
    for s in range(1, count):
        rounding = 0.0
        for j in range(m):
            for side in (s - 1, s):
                rounding += abs(spline.basis[side, m - 1, j]) * (1 + abs(spline.coef[side + j]))
        if abs(_jump(mesh, spline, s)) > 8 * _EPS * rounding:
            jumps[spline.start[s] - 1] = _jump(mesh, spline, s)


@workspace_step
def _steer(report: Floats, objective: float, count: int) -> None:
    """Widen the ratio test while the objective sets no record, and count useless passes."""
    if report[PASSES] == 0 or objective < report[BEST]:
        report[BEST], report[REACH] = objective, max(1.0, report[REACH] // 2)
    elif report[REACH] < count:
        report[REACH] *= 2
    elif objective >= report[OBJECTIVE]:
        report[STALLS] += 1
    report[OBJECTIVE] = objective
    report[PASSES] += 1


@workspace_kernel
def run_passes(
    mesh: Mesh,
    data: Floats,
    betas: Floats,
    tol: float,
    passes: int,
    spline: Spline,
    jumps: Floats,
    values: Floats,
    duals: Floats,
    reports: Floats,
) -> None:
    """Improve each row's ``jumps`` by at most ``passes`` passes; reports start as zeros."""
    capacity = len(spline.start) - len(mesh.levels) - 2
    for row in range(len(data)):
        f, beta, dual, report = data[row], betas[row], duals[row], reports[row]
        count = _load_knots(mesh, jumps[row], spline)
        for left in range(passes - 1, -1, -1):
            fitted = 0
            while fitted != count:
                _measure_segments(mesh, f, spline, count)
                _build_basis(mesh, spline, count)
                _assemble(mesh, f, beta, spline, count)
                _solve_band(mesh, spline, count)
                fitted, count = count, _drop_knots(mesh, spline, count, max(1, int(report[REACH])))
            objective, report[GAP], violators = _scan(
                mesh, f, beta, spline, count, values[row], dual
            )
            _steer(report, objective, count)
            if violators == 0 or report[GAP] <= tol * objective or report[STALLS] > 4:
                report[OUTCOME] = FINISHED
            else:
                report[OUTCOME] = FULL if count + violators > capacity else PAUSED
            if report[OUTCOME] != PAUSED or left == 0:
                break
            _add_knots(mesh, spline, count, violators, dual)
            count += violators
        _store_knots(mesh, spline, count, jumps[row])


@workspace_kernel
def skip_knots(jumps: Floats, index: int, knots: int) -> int:
    """Return the index just past that many knots, to the right or (if negative) the left."""
    while knots > 0 and index < len(jumps):
        knots -= jumps[index] != 0
        index += 1
    while knots < 0 and index > 0:
        index -= 1
        knots += jumps[index] != 0
    return index
