"""Mehrotra's interior-point method for a `SparseForm`, linear in time and memory.

With L z = rise - fall, the optimality conditions are

    A z + L'V = A f,    L z = rise - fall,    rise (beta - V) = fall (beta + V) = 0.

Newton's method on them solves [[A, L'], [L, -S]] with a diagonal S. That system is banded once
z and V are interleaved, and far better conditioned than L A^-1 L'.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from skdiffreg._core.running.jit import kernel
from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.denoising._signals.kernels.banded import factorise, linearise, substitute
from skdiffreg.denoising._signals.solvers.sparse_form import Candidate, SparseForm

_MAX_STEPS = 100
_SMALLEST_GAP = 1e-14
_WORK_PER_CALL = 2**27  # In multiplications: a fraction of a second, after which Ctrl-C is heard.


class BandedSystem(NamedTuple):
    """[[A, L'], [L, 0]], interleaved."""

    band: Floats  # [i, d]: the entry (i, i + d - half the width).
    primal_at: Indices
    dual_at: Indices


def _interleave(form: SparseForm) -> BandedSystem:
    """Order the system along the signal."""
    rank = np.argsort(np.argsort(form.places, kind="stable"))
    entries = sp.block_array([[form.A, form.L.T], [form.L, None]], format="coo")
    rows, offsets = rank[entries.row], rank[entries.col] - rank[entries.row]
    band = np.zeros((len(rank), 2 * offsets.max() + 1))
    band[rows, offsets + offsets.max()] = entries.data
    return BandedSystem(band, rank[: len(form.f)], rank[len(form.f) :])


def interior_point(form: SparseForm, tol: float | None, max_iter: int | None) -> Candidate:
    """Step until the gap is within ``tol``, or as small as rounding allows."""
    band, primal_at, dual_at = _interleave(form)
    iterate, target = np.zeros((2, len(band)))
    target[primal_at] = form.A @ form.f
    # Row 0 is for the upper side of the tube (rise, beta - V), and row 1 for the lower.
    slacks = np.array([form.betas, form.betas])
    jumps = np.minimum(1.0, 1 / slacks)
    best = form.point(np.zeros_like(form.f), np.zeros_like(form.betas), 0)
    tol, limit = max(tol or 0, _SMALLEST_GAP), max_iter or _MAX_STEPS
    n_iter = misses = 0
    while n_iter < limit and best.gap > tol * best.objective and misses < 3:
        steps = min(limit - n_iter, 1 + _WORK_PER_CALL // (band.size * band.shape[1]))
        # Stopping early to look keeps a good point in hand in case rounding spoils a later one.
        goal = max(tol / 4, 1e-8 if best.gap > 1e-6 * best.objective else 0) * best.objective
        checkpoint()
        n_iter += _take_steps(band, dual_at, target, iterate, jumps, slacks, goal, steps)
        if not np.isfinite(iterate).all():
            break
        point = form.point(iterate[primal_at], iterate[dual_at], n_iter)
        misses += point.gap >= best.gap and np.vdot(jumps, slacks) < point.gap / 10
        best = point if point.gap < best.gap else best
    return best._replace(n_iter=n_iter)


@kernel
def _complete_step(
    dual_at: Indices, step: Floats, jumps: Floats, slacks: Floats, targets: Floats, moves: Floats
) -> float:
    """Find how the jumps move, and the longest step that keeps jumps and slacks positive."""
    speed = 1.0
    for side in range(2):
        for j, at in enumerate(dual_at):
            closing = step[at] * (1 - 2 * side)
            jump, slack = jumps[side, j], slacks[side, j]
            # Newton's step on jump * slack = aim.
            moves[side, j] = (targets[side, j] + jump * closing) / slack - jump
            speed = max(speed, closing / slack, -moves[side, j] / jump)
    return 1 / speed


@kernel
def _take_steps(
    band: Floats,
    dual_at: Indices,
    target: Floats,
    iterate: Floats,
    jumps: Floats,
    slacks: Floats,
    goal: float,
    steps: int,
) -> int:
    """Take predictor-corrector steps until ``sum(jumps * slacks)`` falls to ``goal``."""
    size, half = len(band), band.shape[1] // 2
    lu, pivots = np.empty((size, 3 * half + 1)), np.empty(size, np.int64)
    residual, step = np.empty(size), np.empty(size)
    targets, moves = np.empty(jumps.shape), np.empty(jumps.shape)
    for taken in range(1, steps + 1):
        # Factorise Newton's system, with S = rise / (beta - V) + fall / (beta + V).
        linearise(band, target, iterate, lu, residual)
        total = 0.0
        for j, at in enumerate(dual_at):
            lu[at, half] = -jumps[0, j] / slacks[0, j] - jumps[1, j] / slacks[1, j]
            total += jumps[0, j] * slacks[0, j] + jumps[1, j] * slacks[1, j]
            targets[0, j] = targets[1, j] = 0.0
        factorise(lu, pivots, half)
        # The predictor targets every jump * slack at 0, and the corrector at the central path.
        for predictor in (True, False):
            for i in range(size):
                step[i] = residual[i]
            for j, at in enumerate(dual_at):
                step[at] += targets[0, j] / slacks[0, j] - targets[1, j] / slacks[1, j]
            substitute(lu, pivots, half, step)
            length = _complete_step(dual_at, step, jumps, slacks, targets, moves)
            if predictor:
                centre = (1 - length) ** 3 * total / jumps.size
                for j, at in enumerate(dual_at):
                    targets[0, j] = centre + length * moves[0, j] * step[at]
                    targets[1, j] = centre - length * moves[1, j] * step[at]
        # Step, stopping just short of the boundary.
        length, total = 0.99 * length, 0.0
        for i in range(size):
            iterate[i] += length * step[i]
        for side in range(2):
            for j, at in enumerate(dual_at):
                jumps[side, j] += length * moves[side, j]
                slacks[side, j] -= length * step[at] * (1 - 2 * side)
                total += jumps[side, j] * slacks[side, j]
        if not total > goal:
            return taken
    return steps
