"""PP-TSVD of one signal or image, for one ``k`` or for many."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from skdiffreg._core.input.parameters import check_integer
from skdiffreg._core.interface.results import noise_fields
from skdiffreg._core.interface.warnings import warn, warn_stopped_short
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.running.parallel import make_run, progress_bar
from skdiffreg.deconvolution._inputs import check_data
from skdiffreg.deconvolution._options import check_k, check_truncated_options
from skdiffreg.deconvolution._results import PPTSVDPath, PPTSVDResult
from skdiffreg.deconvolution._settle import cap_k, check_given_k, review_pptsvd, settle
from skdiffreg.deconvolution._truncated.solver import make_result, make_solver, trace
from skdiffreg.deconvolution._tuning.truncated import PPTSVDMethod
from skdiffreg.deconvolution._tuning.truncated_risk import TSVDRisk


def pptsvd(
    data: ArrayLike,
    operator: Any = None,
    k: int | tuple[int, int] | str = "auto",
    *,
    order: int | str = "auto",
    psf: ArrayLike | None = None,
    boundary: str = "auto",
    image_shape: tuple[int, int] | None = None,
    truncation: str = "largest",
    basis: str = "svd",
    noise: str | NoiseModel = "auto",
    noise_std: float | None = None,
    solver: str = "fast",
    tol: float | None = None,
    max_iter: int | None = None,
    verbose: int = 0,
) -> PPTSVDResult:
    """Deblur a signal or image: minimise ``|L_order z|_1`` subject to ``|A_k z - b|_2 = min``.

    ``A_k`` is the operator cut down to its ``k`` largest singular values. The data fixes those
    ``k`` components of the solution, and the others are chosen to make it piecewise polynomial.

    Parameters
    ----------
    data : array-like of shape (m,) or (rows, columns)
        The blurred signal or image ``b``, without gaps.
    operator : matrix or pair of matrices, optional
        ``A``, of any shape: dense, sparse or a ``LinearOperator``, acting on images flattened in
        C order. A pair ``(A, A_bar)`` means ``A @ F @ A_bar.T``. With neither this nor ``psf``
        there is no blur, and the cosine basis stands in for the singular vectors.
    k : int, pair of int or "auto", default="auto"
        The number of singular values kept. Larger is sharper and noisier. A value above the
        numerical rank is capped, with a warning.
    order : int or "auto", default="auto"
        The number of differences: 0 gives spikes, 1 constant pieces, 2 linear ones and
        3 quadratic ones. ``"auto"`` chooses it with ``k``; beside a given ``k`` it is 1.
    psf : array-like, optional
        The blur's kernel, in place of ``operator``, centred as in ``scipy.ndimage.convolve``.
    boundary : {"auto", "neumann", "zero", "periodic", "unknown"}, default="auto"
        What ``psf`` finds beyond the border: a reflection, zeros, the opposite side, or more of
        the scene, as in a photograph. ``"auto"`` is ``"unknown"``, unless the data clearly
        reflects; beside a given ``k`` it is ``"neumann"``.
    image_shape : (int, int), optional
        The shape of the restored image, where a rectangular ``operator`` leaves it open.
    truncation : {"largest", "square"}, default="largest"
        For a separable blur, ``"square"`` keeps ``k`` singular values of each axis, and ``k``
        may be a pair.
    basis : {"svd", "lanczos"}, default="svd"
        ``"lanczos"`` takes ``k`` steps of bidiagonalisation in place of an SVD.
    noise : {"auto", "white", "correlated"} or NoiseModel, default="auto"
        What ``k="auto"`` takes the noise to be; see `estimate_noise`. ``"auto"`` decides whether
        it is correlated, and replaces defects and clipped values.
    noise_std : float, optional
        The standard deviation of white noise. By default it is estimated.
    solver : {"fast", "cvxpy"}, default="fast"
        ``"cvxpy"`` is the slow, literal reference.
    tol : float, optional
        The relative duality gap at which to stop. By default signals are solved to rounding,
        and images to 1e-4.
    max_iter : int, optional
        The most pivots or steps to take.
    verbose : int, default=0
        Whether to show progress bars for the search and for an image's solve.

    Returns
    -------
    PPTSVDResult
        The solution, its knots, its duality gap and the ``k`` used.

    See Also
    --------
    PPTSVD : The same for many rows, with one factorisation.
    pptsvd_path : The same for many values of ``k``.
    tsvd, tikhonov : The smooth solutions.
    deconvolve : A penalty in place of the truncation, for photographs and long signals.

    Examples
    --------
    >>> import numpy as np
    >>> from skdiffreg import pptsvd
    >>> from skdiffreg.operators import gaussian_blur
    >>> blur = gaussian_blur(90, sigma=4)
    >>> sharp = np.repeat([0.0, 2.0, 1.0], 30)
    >>> result = pptsvd(blur @ sharp, blur, k=12)
    >>> result.knots.tolist(), np.allclose(result, sharp)
    ([30, 60], True)
    """
    options = check_truncated_options(
        check_k(k),
        order=order,
        operator=operator,
        psf=psf,
        boundary=boundary,
        image_shape=image_shape,
        truncation=truncation,
        basis=basis,
        noise=noise,
        noise_std=noise_std,
        solver=solver,
        tol=tol,
        max_iter=max_iter,
    )
    values, run = check_data(data), make_run(None, verbose)
    method = PPTSVDMethod(options, values.shape)
    check_given_k(method, check_k(k))
    settled = settle(method, [values], run)
    params = settled.decision.params
    settings = options.solver_settings(method.blur.shape, method.order(params))

    [problem] = method.problems([settled.data], params, settled.strength)
    count = cap_k(method.truncation(params), settled.strength, problem.basis)
    solution = make_solver(settings, problem.basis, count).solve(problem.expanded, run)
    if not solution.converged:
        warn_stopped_short("pptsvd", solution, settings.advice)
    result = make_result(
        solution, problem.basis, count, values.dtype, problem.boundary, settings.order
    )
    review_pptsvd(method, problem, result)
    return replace(result, **settled.fields())


def pptsvd_path(
    data: ArrayLike,
    operator: Any = None,
    *,
    ks: ArrayLike | None = None,
    order: int = 1,
    psf: ArrayLike | None = None,
    boundary: str = "auto",
    image_shape: tuple[int, int] | None = None,
    truncation: str = "largest",
    basis: str = "svd",
    noise: str | NoiseModel = "auto",
    noise_std: float | None = None,
    solver: str = "fast",
    tol: float | None = None,
    max_iter: int | None = None,
    verbose: int = 0,
) -> PPTSVDPath:
    """Solve PP-TSVD for many ``k``, with one factorisation and each solve started from the last.

    Parameters
    ----------
    data : array-like of shape (m,) or (rows, columns)
        The blurred signal or image, without gaps.
    operator : matrix or pair of matrices, optional
        As in `pptsvd`.
    ks : array-like of int, optional
        The values of ``k``, in any order. By default they rise to a little past the automatic
        one, at the boundary that comes with it.
    order : int, default=1
        The number of differences, as in `pptsvd`.
    psf, boundary, image_shape, truncation, basis, noise, noise_std, solver, tol, max_iter
        As in `pptsvd`.
    verbose : int, default=0
        Whether to show a progress bar over ``ks``.

    Returns
    -------
    PPTSVDPath
        The solutions, the criterion of each, and the best result.

    Examples
    --------
    >>> import numpy as np
    >>> from skdiffreg import pptsvd_path
    >>> from skdiffreg.operators import gaussian_blur
    >>> blur = gaussian_blur(90, sigma=4)
    >>> path = pptsvd_path(blur @ np.repeat([0.0, 2.0, 1.0], 30), blur, ks=[1, 12, 20])
    >>> path.objectives.round(6).tolist(), path.best.k
    ([0.0, 3.0, 3.0], 12)
    """
    counts = None if ks is None else _check_ks(ks)
    options = check_truncated_options(
        counts and max(counts),  # type: ignore[arg-type]
        order=check_integer(order, "order"),
        operator=operator,
        psf=psf,
        boundary=boundary,
        image_shape=image_shape,
        truncation=truncation,
        basis=basis,
        noise=noise,
        noise_std=noise_std,
        solver=solver,
        tol=tol,
        max_iter=max_iter,
    )
    values, run = check_data(data), make_run(None, verbose)
    method = PPTSVDMethod(options, values.shape)
    check_given_k(method, counts and max(counts))  # type: ignore[arg-type]
    settled = settle(method, [values], run)
    params = settled.decision.params
    settings = options.solver_settings(method.blur.shape, order)
    found = settled.decision.noise or method.measure([values]).noise

    [problem] = method.problems([settled.data], params, settled.strength)
    risk = TSVDRisk(problem, found)
    counts = counts or method.default_ks(method.make_risk(problem, found, order), settled.strength)
    tried = np.minimum(counts, cap_k(method.truncation(params), max(counts), problem.basis))
    rising, places = np.unique(tried, return_inverse=True)
    results, ratings = [], []
    solutions = trace(settings, problem.basis, problem.expanded, rising.tolist())
    with progress_bar(run, len(rising), "k") as bar:
        for k, solution in zip(rising.tolist(), solutions, strict=True):
            results.append(
                make_result(solution, problem.basis, k, values.dtype, problem.boundary, order)
            )
            ratings.append(risk.criterion(solution.values, k))
            bar.update()
    if short := [result.k for result in results if not result.converged]:
        warn(
            f"pptsvd_path stopped short of the optimum for {len(short)} values of k, first for "
            f"k={short[0]}. {settings.advice}",
            ConvergenceWarning,
        )
    best = int(np.argmin(ratings))
    review_pptsvd(method, problem, results[best])
    return PPTSVDPath(
        ks=tried,
        values=np.array([results[place].values for place in places]),
        objectives=np.array([results[place].objective for place in places]),
        criterion=np.array(ratings)[places],
        best_index=int(np.argmax(places == best)),
        best=replace(results[best], defects=settled.defects, **noise_fields(found)),
    )


def _check_ks(ks: Any) -> list[int]:
    if np.ndim(ks) != 1 or len(ks) == 0:
        raise ValueError(f"ks must be a list of at least one integer, got {ks!r}.")
    return [check_integer(k, "each of ks", 1, 2**62) for k in ks]
