"""An estimator's fast solver beside its reference."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from skdiffreg._core.interface.columns import Group
from skdiffreg._core.interface.estimator import Estimator, check_own_estimator
from skdiffreg._core.interface.results import Batch, Summary
from skdiffreg._core.interface.transformer import RowTransformer

_Solve = Callable[[], Batch]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SolverComparison(Summary):
    """What `compare_solvers` measured; ``print`` shows it as a table.

    Attributes
    ----------
    reference : str
        The name of the reference solver.
    fast_time, reference_time : float
        The seconds that each took to solve all rows.
    fast_objective, reference_objective : float
        Each one's objective, summed over the rows.
    fast_converged, reference_converged : bool
        Whether each reached its tolerance on every row.
    max_difference : float
        The largest difference between their values. Where the optimum is not unique, it can be
        large although the objectives agree.
    speedup : float
        How many times faster the fast solver was.

    Examples
    --------
    >>> from skdiffreg import GreenOMP, compare_solvers
    >>> compare_solvers(GreenOMP(2), [[0, 0, 1, 2, 3, 3, 3]]).reference
    'dense'
    """

    reference: str
    fast_time: float
    reference_time: float
    fast_objective: float
    reference_objective: float
    fast_converged: bool
    reference_converged: bool
    max_difference: float
    speedup: float = field(init=False)  # A field, so that a table of comparisons has its column.

    def __post_init__(self) -> None:
        object.__setattr__(self, "speedup", self.reference_time / self.fast_time)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()  # Before 0.4, speedup was not stored.

    def __str__(self) -> str:
        fast = self.fast_time, self.fast_objective, self.fast_converged
        reference = self.reference_time, self.reference_objective, self.reference_converged
        lines = [f"{'solver':<8}{'time (ms)':>12}{'objective':>20}  status"]
        for solver, figures in (("fast", fast), (self.reference, reference)):
            seconds, objective, converged = figures
            status = "converged" if converged else "INACCURATE"
            lines.append(f"{solver:<8}{1e3 * seconds:>12.2f}{objective:>20.12g}  {status}")
        lines.append(f"speedup {self.speedup:,.1f}x, max_difference {self.max_difference:.2g}")
        return "\n".join(lines)


def compare_solvers(estimator: Any, X: ArrayLike, y: ArrayLike | None = None) -> SolverComparison:
    """Solve the rows of ``X`` with an estimator's fast solver and with its reference.

    Both get the same parameters, with ``"auto"`` settled once. Each is fitted before it is
    timed, so the times leave out imports, compilation and factorising an operator.

    Parameters
    ----------
    estimator : estimator of this package
        It is cloned, so it stays as it is.
    X : array-like of shape (n_rows, n_features)
        One signal, or one flattened image, in each row; for a regressor, the features.
    y : array-like of shape (n_rows,), optional
        A regressor's targets.

    Returns
    -------
    SolverComparison
        Times, objectives and the largest difference; printable.

    Examples
    --------
    >>> from skdiffreg import L1GradientFitDenoiser, compare_solvers
    >>> comparison = compare_solvers(L1GradientFitDenoiser(beta=0.5), [[0, 0, 3, 0, 0]])
    >>> comparison.max_difference < 1e-6
    True
    """
    check_own_estimator(estimator)
    if "solver" not in estimator.get_params():
        raise TypeError(
            f"{type(estimator).__name__} has no reference solver to compare with. Its fits are "
            "those of L1GradientFitDenoiser, which has one."
        )
    fitted = clone(estimator).set_params(solver="fast").fit(X, y)
    if isinstance(fitted, RowTransformer):
        solves = [_row_solves(group) for group in fitted._groups(X)]
    else:
        solves = [_regression_solves(fitted, X, y)]
    (quick, fast_time), (slow, reference_time) = map(_time, zip(*solves, strict=True))
    return SolverComparison(
        reference=fitted._reference_solver,
        fast_time=fast_time,
        reference_time=reference_time,
        fast_objective=float(quick.diagnostics["objective"].sum()),
        reference_objective=float(slow.diagnostics["objective"].sum()),
        fast_converged=bool(quick.converged.all()),
        reference_converged=bool(slow.converged.all()),
        max_difference=float(np.abs(quick.values - slow.values).max()),
    )


def _settled(fitted: Estimator, solver: str) -> Any:
    """Return a copy with nothing left to choose."""
    return clone(fitted).set_params(solver=solver, **fitted._learned_params())


def _row_solves(group: Group) -> list[_Solve]:
    solvers = "fast", group.estimator._reference_solver
    both = [_settled(group.estimator, solver).fit(group.rows) for solver in solvers]
    return [partial(each._solve, group.rows) for each in both]


def _regression_solves(fitted: Estimator, X: ArrayLike, y: Any) -> list[_Solve]:
    both = [_settled(fitted, solver).fit(X, y) for solver in ("fast", fitted._reference_solver)]
    return [partial(each._fit, X, y, None) for each in both]


def _time(solves: Iterable[_Solve]) -> tuple[Batch, float]:
    start = time.perf_counter()
    batch = Batch.join([solve() for solve in solves])
    return batch, time.perf_counter() - start
