"""The reference for signals: the problem as it is stated, handed to cvxpy."""

import numpy as np

from skdiffreg._core.solving.reference import solve_reference
from skdiffreg.denoising._signals.solvers.sparse_form import Candidate, SparseForm

REFERENCE_TOL = 1e-6  # With tol=None, a reference whose gap is wider counts as inaccurate.


def reference(form: SparseForm, tol: float | None, max_iter: int | None) -> Candidate:
    """Solve with cvxpy. Its duality gap, not its status, says whether it succeeded."""
    import cvxpy as cp

    z, jumps = cp.Variable(len(form.f)), cp.Variable(len(form.betas))
    misfit = cp.quad_form(form.f - z, form.A, assume_PSD=True) / 2
    differences = form.L @ z == jumps
    problem = cp.Problem(cp.Minimize(misfit + form.betas @ cp.abs(jumps)), [differences])
    n_iter, _ = solve_reference(problem, tol, max_iter)
    return form.point(np.asarray(z.value), np.asarray(differences.dual_value), n_iter)
