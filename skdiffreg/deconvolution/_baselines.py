"""The smooth solutions that the paper compares with: TSVD and Tikhonov's."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.norms import norm
from skdiffreg._core.running.parallel import Run
from skdiffreg.deconvolution._blur.operators import ImplicitMatrix
from skdiffreg.deconvolution._inputs import check_data
from skdiffreg.deconvolution._options import check_k, check_lam, check_truncated_options
from skdiffreg.deconvolution._results import PPTSVDResult, TikhonovResult
from skdiffreg.deconvolution._settle import cap_k, review_stated_boundary, same_share, settle
from skdiffreg.deconvolution._truncated.constraint import TruncatedSolution
from skdiffreg.deconvolution._truncated.solver import make_result
from skdiffreg.deconvolution._truncated.tikhonov import damped_least_squares, filter_components
from skdiffreg.deconvolution._tuning.truncated import TikhonovMethod, TSVDMethod


def tsvd(
    data: ArrayLike,
    operator: Any = None,
    k: int | tuple[int, int] | str = "auto",
    *,
    psf: ArrayLike | None = None,
    boundary: str = "auto",
    image_shape: tuple[int, int] | None = None,
    truncation: str = "largest",
    basis: str = "svd",
    noise: str | NoiseModel = "auto",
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
    psf, boundary, image_shape, truncation, basis, noise, noise_std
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
    options = check_truncated_options(
        check_k(k),
        operator=operator,
        psf=psf,
        boundary=boundary,
        image_shape=image_shape,
        truncation=truncation,
        basis=basis,
        noise=noise,
        noise_std=noise_std,
    )
    values = check_data(data)
    method = TSVDMethod(options, values.shape)
    settled = settle(method, [values], Run())
    params = settled.decision.params

    [problem] = method.problems([settled.data], params, settled.strength)
    count = cap_k(method.truncation(params), settled.strength, problem.basis)
    z = problem.tsvd(count)
    solution = TruncatedSolution(values=z, objective=norm(z))
    result = make_result(solution, problem.basis, count, values.dtype, problem.boundary)
    review_stated_boundary(method, problem, result.values, lambda p: p.tsvd(same_share(count, p)))
    return replace(result, **settled.fields())


def tikhonov(
    data: ArrayLike,
    operator: Any = None,
    lam: float | str = "auto",
    *,
    psf: ArrayLike | None = None,
    boundary: str = "auto",
    image_shape: tuple[int, int] | None = None,
    noise: str | NoiseModel = "auto",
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
    psf, boundary, image_shape, noise, noise_std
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
    options = check_truncated_options(
        check_lam(lam),
        operator=operator,
        psf=psf,
        boundary=boundary,
        image_shape=image_shape,
        noise=noise,
        noise_std=noise_std,
    )
    values = check_data(data)
    method = TikhonovMethod(options, values.shape)
    settled = settle(method, [values], Run())
    params, damping = settled.decision.params, settled.strength
    blur = method.truncation(params).operator
    b = settled.data.astype(np.float64).reshape(blur.data_shape)

    if isinstance(blur, ImplicitMatrix):
        z, n_iter, converged = damped_least_squares(blur, b, damping)
        visible, used = z, None
    else:
        [problem] = method.problems([b], params)
        z, n_iter, converged = filter_components(problem, damping), 0, True
        visible, used = z[problem.basis.window()], problem.boundary
        review_stated_boundary(method, problem, visible, partial(filter_components, lam=damping))
    if not converged:
        warn(f"tikhonov stopped short after {n_iter} steps. Raise lam.", ConvergenceWarning)
    size = math.hypot(norm(blur.apply(z) - b), damping * norm(z))
    return TikhonovResult(
        values=visible.astype(values.dtype),
        objective=size * size,
        n_iter=n_iter,
        converged=converged,
        lam=damping,
        boundary=used,
        **settled.fields(),
    )
