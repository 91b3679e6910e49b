"""The smooth solutions that the paper compares with: TSVD and Tikhonov's."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import lsqr
from sklearn.exceptions import ConvergenceWarning

from skdiffreg._typing import Floats
from skdiffreg._validation import check_noise_std, check_number, is_auto
from skdiffreg._warnings import warn
from skdiffreg.deconvolution._constraint import Solution
from skdiffreg.deconvolution._criterion import criterion, estimate_noise, norm
from skdiffreg.deconvolution._inputs import check_data, check_k, make_operator
from skdiffreg.deconvolution._model import Case, Model, make_model
from skdiffreg.deconvolution._operators import ImplicitMatrix
from skdiffreg.deconvolution._results import PPTSVDResult, TikhonovResult, make_result
from skdiffreg.deconvolution._selection import choose_tsvd_k, warn_at_end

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
    blur = make_operator(operator, psf, boundary, values.shape, image_shape)
    model = make_model(blur, truncation, basis)
    count, noise_std = check_k(k, model.per_axis), check_noise_std(noise_std)

    [case] = model.cases(values[None], count)
    if count is None:
        noise_std = estimate_noise([case]) if noise_std is None else noise_std
        count, _ = choose_tsvd_k([case], noise_std)
        warn_at_end(count, case.basis.max_k, [case])
    count = model.cap(count, case.basis)
    z = case.tsvd(count)
    solution = Solution(values=z, objective=norm(z))
    return make_result(solution, case.basis, count, values.dtype, noise_std)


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
    blur = make_operator(operator, psf, boundary, values.shape, image_shape)
    damping = None if is_auto(lam, "lam") else check_number(lam, "lam")
    noise_std, b = check_noise_std(noise_std), values.astype(np.float64).reshape(blur.data_shape)

    if damping is None or not isinstance(blur, ImplicitMatrix):
        [case] = Model(blur).cases(b[None], None)
    if damping is None:
        noise_std = estimate_noise([case]) if noise_std is None else noise_std
        damping = _choose_lam(case, noise_std)
    if isinstance(blur, ImplicitMatrix):
        z, n_iter, converged = _damped_least_squares(blur, b, damping)
        visible = z
    else:
        z, n_iter, converged = _filter(case, damping)[0], 0, True
        visible = z[case.basis.window()]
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


def _filter(case: Case, lam: float) -> tuple[Floats, float]:
    """Return the solution by filter factors ``sigma^2 / (sigma^2 + lam^2)``, and its freedom."""
    kept = case.basis.ranking
    sigma = case.basis.singular_values[kept]
    factors = (sigma / np.hypot(sigma, lam)) ** 2
    z = case.basis.combine(kept, factors * case.expanded[kept] / sigma)
    return z, case.basis.freedom_per_component * float(factors.sum())


def _choose_lam(case: Case, noise_std: float) -> float:
    """Minimise the criterion on a coarse and then a fine grid, a little beyond the spectrum."""
    basis = case.basis
    largest, smallest = basis.singular_values[basis.ranking[[0, -1]]]

    def loss(lam: float) -> float:
        return criterion(case.operator, case.data, *_filter(case, lam), noise_std)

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
