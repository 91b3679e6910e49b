"""The smooth solutions that the paper compares with: TSVD and Tikhonov's."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import lsqr
from sklearn.exceptions import ConvergenceWarning

from skdiffreg._core.input.parameters import check_noise_std, check_number, is_auto
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.operators import ImplicitMatrix
from skdiffreg.deconvolution._inputs import check_data, check_k, check_plane, make_operator
from skdiffreg.deconvolution._results import PPTSVDResult, TikhonovResult
from skdiffreg.deconvolution._truncated.constraint import TruncatedSolution
from skdiffreg.deconvolution._truncated.criterion import criterion, estimate_noise, norm
from skdiffreg.deconvolution._truncated.problem import TruncatedProblem, Truncation, make_truncation
from skdiffreg.deconvolution._truncated.selection import choose_tsvd_k, warn_at_end
from skdiffreg.deconvolution._truncated.solver import make_result

_LSQR_TOL, _LSQR_STEPS = 1e-12, 20_000
_LSQR_OUT_OF_STEPS = 7


def tsvd(
    data: ArrayLike,
    operator: Any = None,
    k: int | tuple[int, int] | str = "auto",
    *,
    psf: ArrayLike | None = None,
    boundary: str = "neumann",
    image_shape: tuple[int, int] | None = None,
    truncation: str = "largest",
    basis: str = "svd",
    noise_std: float | None = None,
) -> PPTSVDResult:
    """Deblur by truncated SVD: minimise ``|z|_2`` subject to ``|A_k z - b|_2 = min``.

    Parameters
    ----------
    data : array-like of shape (m,) or (rows, columns)
        The blurred signal or image ``b``, without gaps.
    operator : matrix or pair of matrices, optional
        As in `pptsvd`.
    k : int, pair of int or "auto", default="auto"
        The number of singular values kept.
    psf, boundary, image_shape, truncation, basis, noise_std
        As in `pptsvd`. With ``basis="lanczos"`` the solution is step ``k`` of LSQR.

    Returns
    -------
    PPTSVDResult
        The solution and the ``k`` used. Its ``objective`` is ``|z|_2``, and it has no knots.

    Examples
    --------
    >>> from skdiffreg import tsvd
    >>> tsvd([6.0, 1.0], [[3.0, 0.0], [0.0, 0.01]], k=1).values.tolist()
    [2.0, 0.0]
    """
    values = check_data(data)
    blur = make_operator(operator, psf, boundary, values.shape, check_plane(image_shape))
    truncated = make_truncation(blur, truncation, basis)
    count, noise_std = check_k(k, truncated.per_axis), check_noise_std(noise_std)

    [problem] = truncated.problems(values[None], count)
    if count is None:
        noise_std = estimate_noise([problem]) if noise_std is None else noise_std
        count, _ = choose_tsvd_k([problem], noise_std)
        warn_at_end(count, problem.basis.max_k, [problem])
    count = truncated.cap(count, problem.basis)
    z = problem.tsvd(count)
    solution = TruncatedSolution(values=z, objective=norm(z))
    return make_result(solution, problem.basis, count, values.dtype, noise_std)


def tikhonov(
    data: ArrayLike,
    operator: Any = None,
    lam: float | str = "auto",
    *,
    psf: ArrayLike | None = None,
    boundary: str = "neumann",
    image_shape: tuple[int, int] | None = None,
    noise_std: float | None = None,
) -> TikhonovResult:
    """Deblur by Tikhonov's method: minimise ``|A z - b|^2 + lam^2 |z|^2``.

    Parameters
    ----------
    data : array-like of shape (m,) or (rows, columns)
        The blurred signal or image ``b``, without gaps.
    operator : matrix or pair of matrices, optional
        As in `pptsvd`. A sparse matrix or ``LinearOperator`` is solved by LSQR.
    lam : float or "auto", default="auto"
        In the units of the operator. Components with a smaller singular value are damped.
    psf, boundary, image_shape, noise_std
        As in `pptsvd`.

    Returns
    -------
    TikhonovResult
        The solution and the ``lam`` used.

    Examples
    --------
    >>> from skdiffreg import tikhonov
    >>> tikhonov([10.0, 2.0], [[3.0, 0.0], [0.0, 1.0]], lam=1).values.round(6).tolist()
    [3.0, 1.0]
    """
    values = check_data(data)
    blur = make_operator(operator, psf, boundary, values.shape, check_plane(image_shape))
    damping = None if is_auto(lam, "lam") else check_number(lam, "lam")
    noise_std, b = check_noise_std(noise_std), values.astype(np.float64).reshape(blur.data_shape)

    if damping is None or not isinstance(blur, ImplicitMatrix):
        [problem] = Truncation(blur).problems(b[None], None)
    if damping is None:
        noise_std = estimate_noise([problem]) if noise_std is None else noise_std
        damping = _choose_lam(problem, noise_std)
    if isinstance(blur, ImplicitMatrix):
        z, n_iter, converged = _damped_least_squares(blur, b, damping)
        visible = z
    else:
        z, n_iter, converged = _filter(problem, damping)[0], 0, True
        visible = z[problem.basis.window()]
    if not converged:
        warn(f"tikhonov stopped short after {n_iter} steps. Raise lam.", ConvergenceWarning)
    size = math.hypot(norm(blur.apply(z) - b), damping * norm(z))
    return TikhonovResult(
        values=visible.astype(values.dtype),
        objective=size * size,
        n_iter=n_iter,
        converged=converged,
        lam=damping,
        noise_std=noise_std,
    )


def _filter(problem: TruncatedProblem, lam: float) -> tuple[Floats, float]:
    """Return the solution by filter factors ``sigma^2 / (sigma^2 + lam^2)``, and its freedom."""
    kept = problem.basis.ranking
    sigma = problem.basis.singular_values[kept]
    factors = (sigma / np.hypot(sigma, lam)) ** 2
    z = problem.basis.combine(kept, factors * problem.expanded[kept] / sigma)
    return z, problem.basis.freedom_per_component * float(factors.sum())


def _choose_lam(problem: TruncatedProblem, noise_std: float) -> float:
    """Minimise the criterion on a coarse and then a fine grid, a little beyond the spectrum."""
    basis = problem.basis
    largest, smallest = basis.singular_values[basis.ranking[[0, -1]]]

    def loss(lam: float) -> float:
        return criterion(problem.operator, problem.data, *_filter(problem, lam), noise_std)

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


def _damped_least_squares(blur: ImplicitMatrix, b: Floats, lam: float) -> tuple[Floats, int, bool]:
    """Run LSQR at unit scale; return the solution, the steps and whether it converged."""
    gain, size = blur.gain(), norm(b) or 1.0
    z, status, n_iter, *_ = lsqr(
        blur.matrix * (1 / gain),
        b.ravel() / size,
        damp=lam / gain,
        atol=_LSQR_TOL,
        btol=_LSQR_TOL,
        conlim=0,
        iter_lim=_LSQR_STEPS,
    )
    return (z * (size / gain)).reshape(blur.shape), int(n_iter), status != _LSQR_OUT_OF_STEPS
