"""Running a cvxpy reference model, and hearing how it ended."""

import threading
import warnings
from typing import Any

from skdiffreg._core.input.parameters import check_size

MAX_REFERENCE_UNKNOWNS = 1_000_000

# Clarabel's defaults stop near 1e-8, too close to what the fast solvers are compared at.
_TOLERANCES = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
_FILTER_LOCK = threading.Lock()  # Two threads would restore each other's filters of warnings.


def check_reference_size(n_unknowns: int, limit: int = MAX_REFERENCE_UNKNOWNS) -> None:
    """Refuse a reference solve that would exhaust memory or patience."""
    check_size(n_unknowns, limit, "The number of unknowns for solver='cvxpy'", "Use solver='fast'.")


def solve_reference(problem: Any, tol: float | None, max_iter: int | None) -> tuple[int, bool]:
    """Solve a cvxpy problem with Clarabel; return its steps and whether it claims the optimum.

    Where a duality gap is at hand it is the better judge: at these tolerances Clarabel withholds
    the claim from some solutions that are exact.
    """
    import cvxpy as cp

    options: dict[str, Any] = _TOLERANCES if tol is None else dict.fromkeys(_TOLERANCES, tol / 10)
    if max_iter is not None:
        options = options | {"max_iter": min(max_iter, 2**31 - 1)}
    try:
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts=dict(options))
        solution = chain.solve_via_data(problem, data, solver_opts=dict(options))
        with _FILTER_LOCK, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.unpack_results(solution, chain, inverse)
    except cp.SolverError as error:
        raise RuntimeError("cvxpy failed on this problem. Use solver='fast'.") from error
    if any(variable.value is None for variable in problem.variables()):
        raise RuntimeError(
            f"cvxpy ended as {problem.status!r}, with no solution. Use solver='fast'."
        )
    return int(problem.solver_stats.num_iters), problem.status == cp.OPTIMAL
