"""Solving for one ``k``: what is prepared once, and which method takes the rest."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from skdiffreg._parallel import Run
from skdiffreg._typing import Floats
from skdiffreg._validation import check_size
from skdiffreg.deconvolution._bases import EPS, Basis, Count, pack_basis, unpack_basis
from skdiffreg.deconvolution._constraint import Constraint, Solution, make_constraint
from skdiffreg.deconvolution._operators import check_vector_count
from skdiffreg.deconvolution._penalty import Penalty
from skdiffreg.deconvolution._primal_dual import solve_image
from skdiffreg.deconvolution._reference import check_reference_entries, solve_with_cvxpy
from skdiffreg.deconvolution._simplex import MAX_SIMPLEX_K, Programme, make_programme, solve_signal

_ROUNDING = 64 * EPS
_LONG_SIGNAL = (
    "Lower k, or pass the signal as an image of one row, whose solver stores no vectors: "
    "data[None], or image_shape=(1, n)."
)


@dataclass(frozen=True)
class Method:
    """The checked parameters that say what to minimise, and how. Pickles hold these names."""

    order: int
    solver: str = "fast"
    tol: float | None = None
    max_iter: int | None = None

    @property
    def advice(self) -> str:
        """What to change when a solve stops short."""
        if self.solver == "cvxpy":
            return "The cvxpy reference is inaccurate here; use solver='fast'."
        return "Raise max_iter or tol, or lower order."


@dataclass(frozen=True, eq=False)
class Solver:
    """PP-TSVD for one operator and one ``k``, ready for any data. Solving changes nothing."""

    method: Method
    basis: Basis
    k: Count
    constraint: Constraint
    programme: Programme | None

    def solve(self, expanded: Floats, run: Run, previous: Solution | None = None) -> Solution:
        """Solve for the data ``U' b``; ``previous`` is its solution at another ``k``.

        For a signal that ``k`` must be smaller.
        """
        basis, constraint, method = self.basis, self.constraint, self.method
        penalty = Penalty(basis.shape, method.order)
        coefficients = basis.coefficients(expanded, self.k)
        if method.solver == "cvxpy" and coefficients.any() and penalty.axes:
            scale = float(np.abs(coefficients).max()) / math.sqrt(math.prod(basis.shape))
            problem = (constraint, penalty, coefficients / scale, method.tol, method.max_iter)
            return _rescale(solve_with_cvxpy(basis, *problem), scale, 0.0)

        # Taking out the best polynomial changes no difference, and removes any large offset.
        amounts = constraint.fit @ coefficients
        polynomial = (amounts @ constraint.polynomials).reshape(basis.shape)
        rest = coefficients - amounts @ constraint.footprints
        if len(amounts) == len(rest) or self._is_rounding(rest, coefficients):
            knots = np.zeros(0, np.int64) if polynomial.ndim == 1 else None
            return Solution(values=polynomial, objective=0.0, knots=knots)
        if len(rest) == polynomial.size:
            return _rescale(self._determined(penalty, rest), 1.0, polynomial)

        scale = float(np.abs(rest).max())
        problem = (constraint, penalty, rest / scale, method.tol, method.max_iter)
        warm = None if previous is None else previous.warm
        if self.programme is not None:
            return _rescale(solve_signal(self.programme, *problem, warm), scale, polynomial)
        if previous is not None and warm is not None:
            warm = (*warm, (previous.values - polynomial) / scale)
        return _rescale(solve_image(basis, *problem, warm, run), scale, polynomial)

    def pack(self) -> dict[str, Any]:
        """Return all that was prepared as plain data, with the first vertex chosen too.

        Estimators store it, so the names of all these fields are part of ``PICKLE_FORMAT``.
        """
        return {
            "basis": pack_basis(self.basis),
            "constraint": dict(vars(self.constraint)),
            "programme": self.programme and dict(vars(self.programme.with_start())),
        }

    @classmethod
    def unpack(cls, state: dict[str, Any], method: Method, k: Count) -> "Solver":
        """Undo `pack`, without copying."""
        basis, constraint = unpack_basis(state["basis"]), Constraint(**state["constraint"])
        programme = None if state["programme"] is None else Programme(**state["programme"])
        return cls(method, basis, k, constraint, programme)

    def _is_rounding(self, rest: Floats, coefficients: Floats) -> bool:
        """Tell whether a polynomial fits the data as well as floating point allows."""
        if len(rest) == 0:
            return True
        weights = self.basis.singular_values[self.constraint.kept]
        misfit, size = (scipy.linalg.norm(weights * c) for c in (rest, coefficients))
        return bool(misfit <= _ROUNDING * size)

    def _determined(self, penalty: Penalty, coefficients: Floats) -> Solution:
        """Return the only feasible point, when every coefficient is kept."""
        values, knots = self.basis.combine(self.constraint.kept, coefficients), None
        if values.ndim == 1:
            steps = np.diff(values, penalty.order)
            knots = penalty.knots(np.arange(len(steps)), steps)
        return Solution(values=values, objective=penalty.value(values), knots=knots)


def make_solvers(method: Method, basis: Basis, ks: Sequence[Count]) -> Iterator[Solver]:
    """Yield a solver for each ``k`` in turn. Those of a signal share one linear programme."""
    penalty, size = Penalty(basis.shape, method.order), math.prod(basis.shape)
    counts = [len(basis.kept(k)) for k in ks]
    programme = None
    if method.solver == "cvxpy":
        check_reference_entries(size, max(counts))
    elif len(basis.shape) == 1 and size > method.order:
        largest = max((count for count in counts if count < size), default=0)
        check_size(largest, MAX_SIMPLEX_K, "For a signal, k", _LONG_SIGNAL)
        check_vector_count(largest, size, _LONG_SIGNAL)
        if largest:
            programme = make_programme(basis.vectors(basis.kept(largest)), penalty)
    for k, count in zip(ks, counts, strict=True):
        head = None if programme is None else programme.head(count)
        yield Solver(method, basis, k, make_constraint(basis, penalty, k), head)


def make_solver(method: Method, basis: Basis, k: Count) -> Solver:
    """Return the solver for one ``k``."""
    return next(make_solvers(method, basis, [k]))


def _rescale(solution: Solution, scale: float, offset: Floats | float) -> Solution:
    return replace(
        solution,
        values=scale * solution.values + offset,
        objective=scale * solution.objective,
        dual_gap=scale * solution.dual_gap,
    )
