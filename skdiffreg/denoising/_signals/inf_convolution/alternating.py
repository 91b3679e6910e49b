"""The paper's alternating minimisation of eq. (35), for signals."""

import numpy as np

from skdiffreg._core.input.positions import make_grid
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._signals.problem import make_problem
from skdiffreg.denoising._signals.scaling import Scaled
from skdiffreg.denoising._signals.solvers.active_set import ActiveSet
from skdiffreg.denoising._signals.solvers.sparse_form import Candidate, SparseForm

ALTERNATING_TOL = 1e-4  # It converges only linearly, so "exact" is out of reach.
_MAX_ROUNDS = 10_000


def alternate(
    scaled: Scaled, form: SparseForm, tol: float | None, max_iter: int | None
) -> Candidate:
    """Solve exactly for u1 with u2 fixed, then for u2 with u1 fixed, until the gap closes."""
    n = len(scaled.weights)
    f, spacing, grid = form.f[:n], np.diff(scaled.nodes[:n]), make_grid(scaled.nodes[:n], n)
    beta1, beta2, smooth = form.betas[0], form.betas[-1], np.zeros(n)

    def solver_for(rest: Floats, order: int) -> ActiveSet:
        return ActiveSet(make_problem(rest[None], scaled.weights, grid, order, solve_gaps=True))

    for rounds in range(1, (max_iter or _MAX_ROUNDS) + 1):
        levels = solver_for(f - smooth, 1).solve(beta1).values[0]
        second = solver_for(f - levels, 2)
        smooth = second.solve(beta2).values[0]
        # The second solve's dual fixes the first's; both shrink until the first is feasible.
        dual2 = second.dual()
        dual1 = -np.diff(dual2, prepend=0, append=0) / spacing
        dual = np.concatenate([dual1, dual2]) * (beta1 / max(beta1, np.abs(dual1).max()))
        unknowns = np.concatenate([levels + smooth, np.diff(smooth) / spacing])
        point = form.point(unknowns, dual, rounds)
        if scaled.reached(np.array(point.objective), np.array(point.gap), tol or ALTERNATING_TOL):
            break
    jumps = form.L @ point.unknowns
    return point._replace(jumps=np.where(np.abs(jumps) > 1e-12, jumps, 0))
