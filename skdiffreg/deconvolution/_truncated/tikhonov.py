"""Tikhonov's solution, eq. (2): by filter factors where there is an SVD, and otherwise by LSQR."""

import math
from functools import cache, partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from skdiffreg._auto.minimise import TEMPERATURE, Range, minimise, stabilise
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.norms import norm
from skdiffreg._core.objective.loss import TINY
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import Basis
from skdiffreg.deconvolution._blur.operators import Operator
from skdiffreg.deconvolution._truncated.criterion import TruncationCriterion
from skdiffreg.deconvolution._truncated.problem import TruncatedProblem

_RATIO = 1.5
_LSQR_TOL, _LSQR_STEPS = 1e-12, 20_000
_LSQR_OUT_OF_STEPS = 7


def filter_factors(basis: Basis, lam: float) -> Floats:
    """Return ``sigma^2 / (sigma^2 + lam^2)`` for the ranked components."""
    sigma = basis.singular_values[basis.ranking]
    return (sigma / np.hypot(sigma, lam)) ** 2


def filter_components(problem: TruncatedProblem, lam: float) -> Floats:
    """Return the solution by its filter factors."""
    basis, kept = problem.basis, problem.basis.ranking
    coefficients = problem.expanded[kept] / basis.singular_values[kept]
    return basis.combine(kept, filter_factors(basis, lam) * coefficients)


def choose_lam(problem: TruncatedProblem, noise: NoiseModel) -> float:
    """Minimise the criterion, from the largest singular value to a little beyond the smallest."""
    basis = problem.basis
    criterion = TruncationCriterion(problem.operator, problem.data, basis, noise)
    largest, smallest = basis.singular_values[basis.ranking[[0, -1]]]

    def risk(lam: float) -> float:
        factors = filter_factors(basis, lam)
        variance = float(np.average(criterion.variances[basis.ranking], weights=factors + TINY))
        dof = basis.dof_per_component * float(factors.sum())
        rating = criterion.at_dof(filter_components(problem, lam), dof, variance)
        return problem.data.size * min(rating / (criterion.std or 1), 1e100) ** 2

    lowest = smallest * (1e-4 if basis.complete else 1)
    lam, at_end = minimise(risk, Range(largest, 3.0, lowest, 100 * largest), size=problem.data.size)
    if at_end and lam < largest and not basis.complete:
        warn(
            f"lam={lam:.3g} is the smallest value that the partial SVD can rate, so a smaller "
            "one may be better. Give lam, or describe the blur by psf= or (A, A_bar)."
        )
    # The risk is flat where noise is amplified, so take the far end of its floor.
    level = risk(lam) + TEMPERATURE
    while _RATIO * lam < largest and risk(_RATIO * lam) < level:
        lam *= _RATIO
    return stabilise(cache(partial(filter_components, problem)), lam, _RATIO, largest, power=0)


def damped_least_squares(
    blur: Operator, data: Floats, lam: float, max_iter: int = _LSQR_STEPS
) -> tuple[Floats, int, bool]:
    """Run LSQR at unit scale; return the solution, the steps and whether it converged."""
    gain, size = blur.gain(), norm(data) or 1.0
    matrix = LinearOperator(
        (data.size, math.prod(blur.shape)),
        matvec=lambda z: blur.apply(z.reshape(blur.shape)).ravel() / gain,
        rmatvec=lambda b: blur.adjoint(b.reshape(data.shape)).ravel() / gain,
        dtype=np.float64,
    )
    z, status, n_iter, *_ = lsqr(
        matrix,
        data.ravel() / size,
        damp=lam / gain,
        atol=_LSQR_TOL,
        btol=_LSQR_TOL,
        conlim=0,
        iter_lim=max_iter,
    )
    return (z * (size / gain)).reshape(blur.shape), int(n_iter), status != _LSQR_OUT_OF_STEPS
