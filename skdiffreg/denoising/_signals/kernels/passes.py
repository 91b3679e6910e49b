"""An active-set method for trend filtering: ``min |u - f|_w^2 / 2 + beta |D u|_1``.

The active set is the knots, where ``D u`` jumps, each with a sign. A pass fits the spline on them,
drops knots until every jump has its sign, and adds one in each segment whose dual exceeds beta.
The order is ``len(mesh.levels)``, and `bare` hands an array on as a plain address.
"""

from typing import Any, NamedTuple

import numpy as np

from skdiffreg._core.running.bare import bare
from skdiffreg._core.running.jit import kernel_step, workspace_kernel
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._signals.kernels.dual import NO_VIOLATOR, scan
from skdiffreg.denoising._signals.kernels.fit import (
    EPS,
    STALE,
    ActiveSpline,
    Mesh,
    assemble,
    build_basis,
    measure_segments,
    solve_band,
)

# The columns of a row's report. BEST is the lowest objective so far, and REACH the radius of the
# ratio test, in knots.
OBJECTIVE, GAP, PASSES, FINISHED, BEST, REACH, STALLS, N_COLUMNS = range(8)

_MAX_STALLS = 4  # Passes at full reach that gain nothing; rounding then hides what is left.
_NO_CROSSING = 2.0  # Beyond the whole step, for a jump that keeps its sign.
_UNFITTED_JUMP = 1e-300  # It stands for 0, but marks a knot and has a sign.


class RowArrays(NamedTuple):
    """Signals and their solutions. ``jumps`` and ``reports`` start as 0, and last between calls."""

    data: Floats
    betas: Floats
    jumps: Floats  # [row, j]: the jump at the knot before sample j + 1, or 0.
    values: Floats
    duals: Floats
    reports: Floats


@workspace_kernel
def run_passes(
    mesh: Mesh, rows: RowArrays, spline: ActiveSpline, tol: float, limit: int, per_call: int
) -> None:
    """Improve each row until it is finished or has had ``limit`` passes in all.

    After ``per_call`` passes, or when ``spline`` is full, a row is left for a later call.
    """
    mesh, spline = bare(mesh), bare(spline, mesh.levels)
    capacity = len(spline.start) - len(mesh.levels) - 2
    for row in range(len(rows.data)):
        f, u, dual = bare(rows.data[row]), bare(rows.values[row]), bare(rows.duals[row])
        jumps, report = bare(rows.jumps[row]), bare(rows.reports[row])
        beta = rows.betas[row]
        if report[FINISHED]:
            continue
        count = _load_knots(mesh, jumps, spline)
        for taken in range(1, per_call + 1):
            fitted, reach = 0, np.intp(max(1.0, report[REACH]))
            while fitted != count:  # Fit, and drop knots, until every jump has the right sign.
                measure_segments(mesh, f, spline, count)
                build_basis(mesh, spline, count)
                assemble(mesh, f, beta, spline, count)
                solve_band(mesh, beta, spline, count)
                fitted, count = count, _drop_knots(mesh, spline, count, reach)
            objective, gap, violators = scan(mesh, f, beta, spline, count, u, dual)
            _update_reach(report, objective, count)
            optimal = violators == 0 or gap <= tol * objective
            report[GAP] = gap
            report[FINISHED] = optimal or report[STALLS] > _MAX_STALLS or report[PASSES] >= limit
            if report[FINISHED] or taken == per_call or count + violators > capacity:
                break
            _add_knots(mesh, spline, count, violators, dual)
            count += violators
        _store_knots(mesh, spline, count, jumps)
        for s in range(0 if report[FINISHED] else count):
            if spline.violator[s] != NO_VIOLATOR:  # The next call loads it as a knot of size 0.
                before = spline.violator[s] - 1
                jumps[before] = _UNFITTED_JUMP if dual[before] > 0 else -_UNFITTED_JUMP


@kernel_step
def _update_reach(report: Floats, objective: float, count: int) -> None:
    """Widen the ratio test while the objective is above its best, and count useless passes."""
    if report[PASSES] == 0 or objective < report[BEST]:
        report[BEST], report[REACH] = objective, max(1.0, report[REACH] // 2)
    elif report[REACH] < count:
        report[REACH] *= 2
    elif objective >= report[OBJECTIVE]:
        report[STALLS] += 1
    report[OBJECTIVE] = objective
    report[PASSES] += 1


@kernel_step
def _move_segment(mesh: Mesh, spline: ActiveSpline, source: int, target: int) -> None:
    """Copy what a segment keeps from one fit to the next."""
    spline.start[target], spline.sign[target] = spline.start[source], spline.sign[source]
    spline.size[target] = spline.size[source]
    for q in range(len(mesh.levels)):
        spline.moments[target, q] = spline.moments[source, q]
        for r in range(len(mesh.levels)):
            spline.gram[target, q, r] = spline.gram[source, q, r]


@kernel_step
def _crosses_first(crossing: Floats, s: int, count: int, reach: Any) -> bool:
    """Tell whether no jump within ``reach`` knots passes through 0 before jump s does."""
    for distance in range(1, reach + 1 if crossing[s] > 0 else 0):
        left, right = s - distance if distance < s else s, s + distance
        if crossing[left] < crossing[s] or crossing[right if right < count else s] < crossing[s]:
            return False
    return True


@kernel_step
def _drop_knots(mesh: Mesh, spline: ActiveSpline, count: int, reach: Any) -> int:
    """Step from ``size`` towards the new jumps, and drop those that reach 0 first.

    Knots further than ``reach`` apart hardly interact, so each neighbourhood takes its own
    step. With full reach this is Lawson and Hanson's ratio test, which cannot cycle.
    """
    crossing, step, size = spline.crossing, spline.step, spline.size
    # Find where each jump of the wrong sign passes through 0.
    wrong = 0
    for s in range(1, count):
        target = spline.sign[s] * spline.jump[s]
        crossing[s] = size[s] / (size[s] - target) if target < 0 else _NO_CROSSING
        wrong += target < 0
        step[s] = 1.0
    # The first to do so in a neighbourhood sets the step there.
    covered = 1
    for s in range(1, count if wrong else 0):
        if crossing[s] <= 1 and _crosses_first(crossing, s, count, reach):
            first = s - reach if s - reach > covered else covered
            covered = s + reach + 1 if s + reach < count else count
            for near in range(first, covered):
                step[near] = crossing[s]
            step[s] = -1.0  # It marks a knot to drop.
    # Take the steps, and merge the segments on either side of each dropped knot.
    kept = 1
    for s in range(1, count):
        if step[s] < 0:
            spline.gram[kept - 1, 0, 0] = STALE  # The segment will be measured again.
            continue
        target = spline.sign[s] * spline.jump[s]
        size[s] = max(0.0, size[s] + step[s] * (target - size[s]))
        if kept < s:
            _move_segment(mesh, spline, s, kept)
        kept += 1
    spline.start[kept], spline.sign[kept] = spline.start[count], 0.0
    return kept


@kernel_step
def _add_knots(mesh: Mesh, spline: ActiveSpline, count: int, violators: int, dual: Floats) -> None:
    """Split each segment at its violator, working from the right so that nothing is lost."""
    target = count + violators
    spline.start[target], spline.sign[target] = spline.start[count], 0.0
    for s in range(count - 1, -1, -1):
        if spline.violator[s] != NO_VIOLATOR:
            target -= 1
            spline.start[target], spline.size[target] = spline.violator[s], 0.0
            spline.sign[target] = 1.0 if dual[spline.violator[s] - 1] > 0 else -1.0
            spline.gram[target, 0, 0] = spline.gram[s, 0, 0] = STALE
        target -= 1
        if target > s:
            _move_segment(mesh, spline, s, target)


@kernel_step
def _load_knots(mesh: Mesh, jumps: Floats, spline: ActiveSpline) -> int:
    """Move the knots out of ``jumps`` into ``spline``, and return the number of segments."""
    n, count = len(mesh.weights), 1
    spline.start[0], spline.sign[0], spline.gram[0, 0, 0] = 0, 0.0, STALE
    for i in range(n - len(mesh.levels)):
        if jumps[i] != 0:
            spline.start[count], spline.gram[count, 0, 0] = i + 1, STALE
            spline.sign[count], spline.size[count] = 1.0 if jumps[i] > 0 else -1.0, abs(jumps[i])
            jumps[i] = 0.0
            count += 1
    spline.start[count], spline.sign[count] = n, 0.0
    return count


@kernel_step
def _store_knots(mesh: Mesh, spline: ActiveSpline, count: int, jumps: Floats) -> None:
    """Write the jumps that exceed their rounding error, by the ``scale`` of the coefficients."""
    m = len(mesh.levels)
    for s in range(1, count):
        rounding = 0.0
        for j in range(m):
            rounding += abs(spline.basis[s - 1, m - 1, j]) * spline.scale[s - 1 + j]
            rounding += abs(spline.basis[s, m - 1, j]) * spline.scale[s + j]
        if abs(spline.jump[s]) > 8 * EPS * rounding:
            jumps[spline.start[s] - 1] = spline.jump[s]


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
