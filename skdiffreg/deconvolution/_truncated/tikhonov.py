"""Tikhonov's solution, eq. (2): by filter factors where there is an SVD, and otherwise by LSQR."""

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from skdiffreg._core.norms import norm
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import Basis
from skdiffreg.deconvolution._blur.operators import Operator
from skdiffreg.deconvolution._truncated.problem import TruncatedProblem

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
