"""The smooth solutions that the paper compares with: TSVD and Tikhonov's."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from skdiffreg._auto.noise.fitting import given_noise
from skdiffreg._core.input.parameters import check_number, is_auto
from skdiffreg._core.interface.results import noise_fields
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.norms import norm
from skdiffreg.deconvolution._blur.operators import ImplicitMatrix
from skdiffreg.deconvolution._inputs import check_data, check_k, make_svd_operator
from skdiffreg.deconvolution._results import PPTSVDResult, TikhonovResult
from skdiffreg.deconvolution._truncated.boundary import pose_problems
from skdiffreg.deconvolution._truncated.constraint import TruncatedSolution
from skdiffreg.deconvolution._truncated.harm import warn_if_k_harms, warn_if_lam_harms
from skdiffreg.deconvolution._truncated.planning import noise_for_choice
from skdiffreg.deconvolution._truncated.problem import Truncation, make_truncation
from skdiffreg.deconvolution._truncated.selection import (
    MeanCriterion,
    choose_tsvd_k,
    warn_at_end,
)
from skdiffreg.deconvolution._truncated.solver import make_result
from skdiffreg.deconvolution._truncated.tikhonov import (
    choose_lam,
    damped_least_squares,
    filter_components,
)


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
    arguments = dict(locals())
    values = check_data(data)
    blur = make_svd_operator(operator, psf, boundary, values.shape, image_shape)
    method = make_truncation(blur, truncation, basis)
    count, found = check_k(k, method.per_axis), given_noise(arguments, blurred=True)

    [problem] = pose_problems(method, values[None], count, automatic=count is None)
    if count is None:
        found = noise_for_choice([problem], arguments)
        count, _ = choose_tsvd_k(MeanCriterion([problem], found))
        warn_at_end(count, problem.basis.max_k, [problem])
        if not method.lanczos:
            warn_if_k_harms(problem, count, found)
    count = method.cap(count, problem.basis)
    z = problem.tsvd(count)
    solution = TruncatedSolution(values=z, objective=norm(z))
    return make_result(solution, problem.basis, count, values.dtype, found, problem.boundary)


def tikhonov(
    data: ArrayLike,
    operator: Any = None,
    lam: float | str = "auto",
    *,
    psf: ArrayLike | None = None,
    boundary: str = "neumann",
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
    arguments = dict(locals())
    values = check_data(data)
    blur = make_svd_operator(operator, psf, boundary, values.shape, image_shape)
    damping = None if is_auto(lam, "lam") else check_number(lam, "lam")
    found = given_noise(arguments, blurred=True)
    b = values.astype(np.float64).reshape(blur.data_shape)

    if damping is None or not isinstance(blur, ImplicitMatrix):
        [problem] = pose_problems(Truncation(blur), b[None], None, automatic=damping is None)
    if damping is None:
        found = noise_for_choice([problem], arguments)
        damping = choose_lam(problem, found)
        warn_if_lam_harms(problem, damping, found)
    if isinstance(blur, ImplicitMatrix):
        z, n_iter, converged = damped_least_squares(blur, b, damping)
        visible, used = z, None
    else:
        z, n_iter, converged = filter_components(problem, damping), 0, True
        visible, used = z[problem.basis.window()], problem.boundary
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
        **noise_fields(found),
    )
