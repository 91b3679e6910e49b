"""Tikhonov's solution, eq. (2): by filter factors where there is an SVD, and otherwise by LSQR."""

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.norms import norm
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.operators import Operator
from skdiffreg.deconvolution._truncated.criterion import criterion
from skdiffreg.deconvolution._truncated.problem import TruncatedProblem

_LSQR_TOL, _LSQR_STEPS = 1e-12, 20_000
_LSQR_OUT_OF_STEPS = 7


def filter_components(problem: TruncatedProblem, lam: float) -> tuple[Floats, float]:
    """Return the solution by filter factors ``sigma^2 / (sigma^2 + lam^2)``, and its freedom."""
    kept = problem.basis.ranking
    sigma = problem.basis.singular_values[kept]
    factors = (sigma / np.hypot(sigma, lam)) ** 2
    z = problem.basis.combine(kept, factors * problem.expanded[kept] / sigma)
    return z, problem.basis.freedom_per_component * float(factors.sum())


def choose_lam(problem: TruncatedProblem, noise_std: float) -> float:
    """Minimise the criterion on a coarse and then a fine grid, a little beyond the spectrum."""
    basis = problem.basis
    largest, smallest = basis.singular_values[basis.ranking[[0, -1]]]

    def loss(lam: float) -> float:
        return criterion(
            problem.operator, problem.data, *filter_components(problem, lam), noise_std
        )

    lowest = smallest / largest * (1e-4 if basis.complete else 1)
    coarse = largest * 10 ** -np.arange(-2, 0.25 - math.log10(lowest), 0.5)
    centre = min(coarse, key=loss)
    if centre == coarse[-1] and not basis.complete:
        warn(
            f"lam={centre:.3g} is the smallest value that the partial SVD can rate, so a smaller "
            "one may be better. Give lam, or describe the blur by psf= or (A, A_bar)."
        )
        return float(centre)
    return float(min(centre * 10 ** np.linspace(-0.4, 0.4, 9), key=loss))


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
