"""Solving for one ``k``: what is prepared once, and which method takes the rest."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike

from skdiffreg._core.input.parameters import check_size
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import EPS, Basis, Count, pack_basis, unpack_basis
from skdiffreg.deconvolution._blur.operators import check_vector_count
from skdiffreg.deconvolution._results import PPTSVDResult
from skdiffreg.deconvolution._truncated.constraint import (
    Constraint,
    TruncatedSolution,
    make_constraint,
)
from skdiffreg.deconvolution._truncated.penalty import Penalty
from skdiffreg.deconvolution._truncated.primal_dual import solve_image
from skdiffreg.deconvolution._truncated.reference import check_reference_entries, solve_with_cvxpy
from skdiffreg.deconvolution._truncated.simplex import (
    MAX_SIMPLEX_K,
    Programme,
    make_programme,
    solve_signal,
)

_ROUNDING = 64 * EPS
_LONG_SIGNAL = (
    "Lower k, or pass the signal as an image of one row, whose solver stores no vectors: "
    "data[None], or image_shape=(1, n)."
)


@dataclass(frozen=True)
class TruncatedSettings:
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
class TruncatedSolver:
    """PP-TSVD for one operator and one ``k``, ready for any data. Solving changes nothing."""

    settings: TruncatedSettings
    basis: Basis
    k: Count
    constraint: Constraint
    programme: Programme | None

    def solve(
        self, expanded: Floats, run: Run, previous: TruncatedSolution | None = None
    ) -> TruncatedSolution:
        """Solve for the data ``U' b``; ``previous`` is its solution at another ``k``.

        For a signal that ``k`` must be smaller.
        """
        basis, constraint, settings = self.basis, self.constraint, self.settings
        penalty = Penalty(basis.shape, settings.order)
        coefficients = basis.coefficients(expanded, self.k)
        if settings.solver == "cvxpy" and coefficients.any() and penalty.axes:
            scale = float(np.abs(coefficients).max()) / math.sqrt(math.prod(basis.shape))
            arguments = (constraint, penalty, coefficients / scale, settings.tol, settings.max_iter)
            return _rescale(solve_with_cvxpy(basis, *arguments), scale, 0.0)

        # Taking out the best polynomial changes no difference, and removes any large offset.
        amounts = constraint.fit @ coefficients
        polynomial = (amounts @ constraint.polynomials).reshape(basis.shape)
        rest = coefficients - amounts @ constraint.footprints
        if len(amounts) == len(rest) or self._is_rounding(rest, coefficients):
            knots = np.zeros(0, np.int64) if polynomial.ndim == 1 else None
            return TruncatedSolution(values=polynomial, objective=0.0, knots=knots)
        if len(rest) == polynomial.size:
            return _rescale(self._determined(penalty, rest), 1.0, polynomial)

        scale = float(np.abs(rest).max())
        arguments = (constraint, penalty, rest / scale, settings.tol, settings.max_iter)
        warm = None if previous is None else previous.warm
        if self.programme is not None:
            return _rescale(solve_signal(self.programme, *arguments, warm), scale, polynomial)
        if previous is not None and warm is not None:
            warm = (*warm, (previous.values - polynomial) / scale)
        return _rescale(solve_image(basis, *arguments, warm, run), scale, polynomial)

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
    def unpack(
        cls, state: dict[str, Any], settings: TruncatedSettings, k: Count
    ) -> "TruncatedSolver":
        """Undo `pack`, without copying."""
        basis, constraint = unpack_basis(state["basis"]), Constraint(**state["constraint"])
        programme = None if state["programme"] is None else Programme(**state["programme"])
        return cls(settings, basis, k, constraint, programme)

    def _is_rounding(self, rest: Floats, coefficients: Floats) -> bool:
        """Tell whether a polynomial fits the data as well as floating point allows."""
        if len(rest) == 0:
            return True
        weights = self.basis.singular_values[self.constraint.kept]
        misfit, size = (scipy.linalg.norm(weights * c) for c in (rest, coefficients))
        return bool(misfit <= _ROUNDING * size)

    def _determined(self, penalty: Penalty, coefficients: Floats) -> TruncatedSolution:
        """Return the only feasible point, when every coefficient is kept."""
        values, knots = self.basis.combine(self.constraint.kept, coefficients), None
        if values.ndim == 1:
            steps = np.diff(values, penalty.order)
            knots = penalty.knots(np.arange(len(steps)), steps)
        return TruncatedSolution(values=values, objective=penalty.value(values), knots=knots)


def make_solvers(
    settings: TruncatedSettings, basis: Basis, ks: Sequence[Count]
) -> Iterator[TruncatedSolver]:
    """Yield a solver for each ``k`` in turn. Those of a signal share one linear programme."""
    penalty, size = Penalty(basis.shape, settings.order), math.prod(basis.shape)
    counts = [len(basis.kept(k)) for k in ks]
    programme = None
    if settings.solver == "cvxpy":
        check_reference_entries(size, max(counts))
    elif len(basis.shape) == 1 and size > settings.order:
        largest = max((count for count in counts if count < size), default=0)
        check_size(largest, MAX_SIMPLEX_K, "For a signal, k", _LONG_SIGNAL)
        check_vector_count(largest, size, _LONG_SIGNAL)
        if largest:
            programme = make_programme(basis.vectors(basis.kept(largest)), penalty)
    for k, count in zip(ks, counts, strict=True):
        head = None if programme is None else programme.head(count)
        yield TruncatedSolver(settings, basis, k, make_constraint(basis, penalty, k), head)


def make_solver(settings: TruncatedSettings, basis: Basis, k: Count) -> TruncatedSolver:
    """Return the solver for one ``k``."""
    return next(make_solvers(settings, basis, [k]))


def _rescale(
    solution: TruncatedSolution, scale: float, offset: Floats | float
) -> TruncatedSolution:
    return replace(
        solution,
        values=scale * solution.values + offset,
        objective=scale * solution.objective,
        dual_gap=scale * solution.dual_gap,
    )


def make_result(
    solution: TruncatedSolution,
    basis: Basis,
    k: Count,
    dtype: DTypeLike,
    noise_std: float | None = None,
) -> PPTSVDResult:
    """Cut a solution down to the caller's window, in the caller's precision."""
    window, knots = basis.window(), solution.knots
    if knots is not None:
        knots = knots[(window[0].start <= knots) & (knots < window[0].stop)] - window[0].start
    return PPTSVDResult(
        values=solution.values[window].astype(dtype),
        objective=solution.objective,
        dual_gap=solution.dual_gap,
        n_iter=solution.n_iter,
        converged=solution.converged,
        knots=knots,
        k=k,
        noise_std=noise_std,
    )
