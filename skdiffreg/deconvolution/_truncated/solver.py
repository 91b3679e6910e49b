"""Solving for one ``k``: what is prepared once, and which method takes the rest."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from skdiffreg._core.input.parameters import check_size
from skdiffreg._core.norms import norm
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import EPS, Basis, Count, Shape
from skdiffreg.deconvolution._blur.operators import check_vector_count
from skdiffreg.deconvolution._results import PPTSVDResult
from skdiffreg.deconvolution._truncated.constraint import (
    Constraint,
    TruncatedSolution,
    make_constraint,
)
from skdiffreg.deconvolution._truncated.penalty import Penalty
from skdiffreg.deconvolution._truncated.primal_dual import solve_image
from skdiffreg.deconvolution._truncated.programme import Programme, make_programme
from skdiffreg.deconvolution._truncated.reference import check_reference_entries, solve_with_cvxpy
from skdiffreg.deconvolution._truncated.simplex import MAX_SIMPLEX_K, solve_signal

_ROUNDING = 64 * EPS
_LOOK_AHEAD = 12
_CHEAP_PROGRAMME = 10**7  # In multiplications.
_LONG_SIGNAL = (
    "Lower k, use deconvolve, or pass the signal as an image of one row, whose solver stores no "
    "vectors: data[None], or image_shape=(1, n)."
)


@dataclass(frozen=True)
class TruncatedSettings:
    """The checked parameters that say what to minimise, and how."""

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

        # Taking out the best polynomial changes no difference, and removes any large offset.
        amounts = constraint.fit @ coefficients
        polynomial = (amounts @ constraint.polynomials).reshape(basis.shape)
        rest = coefficients - amounts @ constraint.footprints
        gains = basis.singular_values[constraint.kept]
        rounding = _ROUNDING * norm(gains * coefficients)  # In the units of the data.
        if len(amounts) == len(rest) or norm(gains * rest) <= rounding:
            knots = np.zeros(0, np.int64) if polynomial.ndim == 1 else None
            return TruncatedSolution(values=polynomial, objective=0.0, knots=knots)
        if len(rest) == polynomial.size and settings.solver == "fast":
            return _rescale(self._determined(penalty, rest, rounding / gains), 1.0, polynomial)

        scale = float(np.abs(rest).max())
        if settings.solver == "cvxpy":  # It works best where the solution's values are near 1.
            scale /= math.sqrt(polynomial.size)
        arguments = (constraint, penalty, rest / scale, settings.tol, settings.max_iter)
        if settings.solver == "cvxpy":
            return _rescale(solve_with_cvxpy(basis, *arguments), scale, polynomial)
        warm = None if previous is None else previous.warm
        if self.programme is not None:
            vertex = solve_signal(self.programme, *arguments, warm, rounding / gains / scale)
            return _rescale(vertex, scale, polynomial)
        if previous is not None and warm is not None:
            warm = (*warm, (previous.values - polynomial) / scale)
        return _rescale(solve_image(basis, *arguments, warm, run), scale, polynomial)

    def _determined(
        self, penalty: Penalty, coefficients: Floats, rounding: Floats
    ) -> TruncatedSolution:
        """Return the only feasible point, when every coefficient is kept."""
        values, knots = self.basis.combine(self.constraint.kept, coefficients), None
        if values.ndim == 1:
            steps = np.diff(values, penalty.order)
            knots = penalty.knots(np.arange(len(steps)), steps, 2**penalty.order * rounding.max())
        return TruncatedSolution(values=values, objective=penalty.value(values), knots=knots)


def check_count(settings: TruncatedSettings, shape: Shape, count: int) -> None:
    """Refuse to fix more components than the solver for solutions of ``shape`` can hold."""
    size = math.prod(shape)
    if settings.solver == "cvxpy":
        check_reference_entries(size, count)
    elif _needs_programme(settings, shape, count):
        check_size(count, MAX_SIMPLEX_K, "For a signal, k", _LONG_SIGNAL)
        check_vector_count(count, size, _LONG_SIGNAL)


class SolverFactory:
    """Solvers for any ``k`` in one basis. Those of a signal share a linear programme.

    That grows with them, since its cost rises with the square of ``k``.
    """

    def __init__(self, settings: TruncatedSettings, basis: Basis) -> None:
        self._settings = settings
        self._basis = basis
        self._penalty = Penalty(basis.shape, settings.order)
        self._programme: Programme | None = None

    def make(self, k: Count, *, looks_ahead: bool = True) -> TruncatedSolver:
        """Return the solver for ``k``, and prepare those that are likely to follow."""
        settings, basis = self._settings, self._basis
        count = len(basis.kept(k))
        check_count(settings, basis.shape, count)
        head = None
        if _needs_programme(settings, basis.shape, count):
            known = len(self._programme.vectors) if self._programme else 0
            if count > known:
                cheap = math.isqrt(_CHEAP_PROGRAMME // basis.shape[0])
                reach = max(count, min(2 * count + _LOOK_AHEAD, cheap)) if looks_ahead else count
                further = basis.vectors(basis.kept(min(reach, basis.shape[0] - 1))[known:])
                self._programme = make_programme(further, self._penalty, self._programme)
            head = self._programme and self._programme.head(count)
        return TruncatedSolver(settings, basis, k, make_constraint(basis, self._penalty, k), head)


def trace(
    settings: TruncatedSettings, basis: Basis, expanded: Floats, ks: Sequence[int]
) -> Iterator[TruncatedSolution]:
    """Yield the solutions for increasing ``ks``, each started from the one before."""
    for k in ks:
        check_count(settings, basis.shape, len(basis.kept(k)))
    solvers, solution = SolverFactory(settings, basis), None
    for k in ks:
        solution = solvers.make(k, looks_ahead=k < ks[-1]).solve(expanded, Run(), solution)
        yield solution


def _needs_programme(settings: TruncatedSettings, shape: Shape, count: int) -> bool:
    is_signal = len(shape) == 1 and shape[0] > settings.order
    return settings.solver == "fast" and is_signal and 0 < count < shape[0]


def make_solver(settings: TruncatedSettings, basis: Basis, k: Count) -> TruncatedSolver:
    """Return the solver for one ``k``."""
    return SolverFactory(settings, basis).make(k, looks_ahead=False)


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
    boundary: str | None = None,
    order: int | None = None,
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
        boundary=boundary,
        order=order,
    )
