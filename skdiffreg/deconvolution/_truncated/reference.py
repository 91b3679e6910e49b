"""The reference: the paper's problem, stated literally for cvxpy."""

import math

import numpy as np
import scipy.sparse

from skdiffreg._core.input.parameters import check_size
from skdiffreg._core.solving.reference import solve_reference
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import Basis
from skdiffreg.deconvolution._truncated.constraint import (
    UNSEEN,
    Constraint,
    DualBound,
    TruncatedSolution,
)
from skdiffreg.deconvolution._truncated.penalty import Penalty
from skdiffreg.operators._differences import difference_matrix

MAX_REFERENCE_ENTRIES = 10_000_000

# Whatever status cvxpy reports, its answer counts as accurate if its dual proves this gap.
_TRUSTED_GAP = 1e-6
# Relative to the largest value, the differences that an interior-point method leaves behind.
_DUST = 1e-9


def check_reference_entries(n_unknowns: int, k: int = 0) -> None:
    """Refuse a reference solve whose dense constraints would exhaust memory or patience."""
    what = "For solver='cvxpy', the number of unknowns times max(k, 100)"
    check_size(n_unknowns * max(k, 100), MAX_REFERENCE_ENTRIES, what, "Use solver='fast'.")


def solve_with_cvxpy(
    basis: Basis,
    constraint: Constraint,
    penalty: Penalty,
    coefficients: Floats,
    tol: float | None,
    max_iter: int | None,
) -> TruncatedSolution:
    """Minimise ``|L z|_1`` subject to ``V_k' z = c``, which is eq. (21) with ``z = z_k - y``."""
    import cvxpy as cp

    vectors = basis.vectors(constraint.kept)
    z = cp.Variable(math.prod(basis.shape))
    matrices = [_axis_differences(basis.shape, axis, penalty.order) for axis in penalty.axes]
    jumps = [cp.Variable(matrix.shape[0]) for matrix in matrices]
    links = [matrix @ z == jump for matrix, jump in zip(matrices, jumps, strict=True)]
    cost = sum(cp.norm1(jump) for jump in jumps)
    problem = cp.Problem(cp.Minimize(cost), [vectors @ z == coefficients, *links])
    n_iter, _ = solve_reference(problem, tol, max_iter)

    flat = np.asarray(z.value)
    flat = flat + (coefficients - vectors @ flat) @ vectors
    # Polynomials that the constraint does not see are free; MTSVD takes the smallest solution.
    free = penalty.polynomials
    u, sizes, _ = np.linalg.svd(free @ vectors.T)
    unseen = u[:, (sizes > UNSEEN).sum() :].T @ free
    values = (flat - (unseen @ flat) @ unseen).reshape(basis.shape)

    differences, objective = penalty.apply(values), penalty.value(values)
    duals = [
        np.reshape(link.dual_value, d.shape) for link, d in zip(links, differences, strict=True)
    ]
    certificate = DualBound(basis, penalty, constraint, basis.projector(constraint.kept))
    gap = max(objective - certificate.lower_bound(duals, differences), 0.0)
    dust = _DUST * np.abs(values).max()
    knots = None
    if values.ndim == 1:
        steps = np.diff(values, penalty.order)
        places = np.flatnonzero(np.abs(steps) > max(dust, 1e-6 * np.abs(steps).max(initial=0)))
        knots = penalty.knots(places, steps[places])
    return TruncatedSolution(
        values=values,
        objective=objective,
        dual_gap=gap,
        n_iter=n_iter,
        converged=bool(gap <= (tol or _TRUSTED_GAP) * objective),
        knots=knots,
    )


def _axis_differences(shape: tuple[int, ...], axis: int, order: int) -> scipy.sparse.csr_array:
    """Return one block of eq. (15), for arrays flattened in C order."""
    before = scipy.sparse.eye_array(math.prod(shape[:axis]))
    after = scipy.sparse.eye_array(math.prod(shape[axis + 1 :]))
    inner = scipy.sparse.kron(difference_matrix(shape[axis], order), after)
    return scipy.sparse.kron(before, inner, format="csr")
