"""How a problem is to be solved."""

from collections.abc import Collection
from typing import Any, NamedTuple

from skdiffreg._core.input.parameters import check_choice, check_integer, check_number


class Settings(NamedTuple):
    """The solver, the relative duality gap to reach, and the most steps; None is a default."""

    solver: str = "fast"
    tol: float | None = None
    max_iter: int | None = None


def check_settings(
    solver: Any, tol: Any, max_iter: Any, solvers: Collection[str] = ("fast", "cvxpy")
) -> Settings:
    """Check the three parameters."""
    return Settings(
        check_choice(solver, "solver", solvers),
        None if tol is None else check_number(tol, "tol", positive=True),
        None if max_iter is None else check_integer(max_iter, "max_iter", 1, 2**62),
    )
