"""Denoising one signal or image, for one beta or along a path."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from skdiffreg._auto.decide import Decision
from skdiffreg._core.input.arrays import check_signal, check_signal_or_image
from skdiffreg._core.input.parameters import check_integer, check_size
from skdiffreg._core.input.positions import positions_of
from skdiffreg._core.interface.results import noise_fields
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.running.parallel import make_run, progress_bar
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._bands import store_problem
from skdiffreg.denoising._options import check_denoise_options
from skdiffreg.denoising._results import N_DEFAULT_BETAS, DenoisePath, DenoiseResult
from skdiffreg.denoising._settle import (
    denoise_one,
    make_method,
    settled_model,
    warn_if_short,
)

MAX_PATH_VALUES = 2**30


def denoise(
    data: ArrayLike,
    *,
    alpha: float = 0.0,
    beta: float | Literal["auto"] = "auto",
    order: int | Literal["auto"] = 2,
    loss: str = "squared",
    quantile: float = 0.5,
    constraint: str | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    period: Any = None,
    harmonics: int | Sequence[int] | Literal["auto"] = "auto",
    noise: str | NoiseModel = "auto",
    spacing: Sequence[float] | None = None,
    boundary: str | None = None,
    weights: ArrayLike | None = None,
    positions: Any = None,
    channel_axis: int | None = None,
    noise_std: float | None = None,
    solver: str = "fast",
    tol: float | None = None,
    max_iter: int | None = None,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> DenoiseResult:
    """Denoise one signal or image by higher-order total variation with gradient fitting.

    Minimises ``1/2 |f - u|^2 + alpha/2 |D_1 (f - u)|^2 + beta |D_order u|_1``: eq. (4) of Didas,
    Setzer and Steidl for a signal, and eq. (28), with isotropic differences, for an image.
    ``loss`` replaces the first term, and ``constraint`` and ``bounds`` restrict ``u``.

    Parameters
    ----------
    data : array-like
        A 1-D signal, a 2-D image or a 3-D volume; with one more axis if
        ``channel_axis`` names colours. NaN, ``pandas.NA`` and masked entries are gaps, which the
        model fills.
    alpha : float, default=0.0
        The weight of the gradient fit. Larger values keep edges sharper, and more noise. It needs
        the squared loss.
    beta : float or "auto", default="auto"
        The weight of the penalty, in the data's units; larger is smoother. ``"auto"`` minimises
        Stein's unbiased estimate of the error (SURE), or the loss of held-out samples. A colour
        image may have a tuple of one weight for each channel, which ``"auto"`` takes if their
        noise differs much.
    order : int or "auto", default=2
        1 gives constant pieces, 2 linear and 4 cubic. Up to 8 for signals, and 2 for images.
        ``"auto"`` chooses it with ``beta``, from 1 to 4; beside a given ``beta`` it is 2.
    loss : {"squared", "huber", "quantile", "poisson", "logistic"}, default="squared"
        What measures the misfit ``r = f - u``. ``"huber"`` resists outliers: it is ``r^2 / 2`` up
        to ``delta = 1.345 * noise_std``, and straight beyond. ``"quantile"`` follows a quantile
        ``q`` of a signal, by ``max(q r, (q - 1) r)``. ``"poisson"`` is for counts: it is
        ``exp(v) - f v``, with ``u = exp(v)`` and the penalty on ``v``. ``"logistic"`` is for
        a signal of 0 and 1: it is ``log(1 + exp(v)) - f v``, with the probability ``u = expit(v)``.
    quantile : float, default=0.5
        The quantile to follow. For a spectrum's baseline, see `baseline`.
    constraint : {"increasing", "decreasing", "convex", "concave"}, optional
        The shape that a signal's solution has. Poisson's and the logistic loss take the first two.
    bounds : (float or None, float or None), optional
        The lowest and highest value that the solution may take.
    period : float, timedelta, str or a list of them, optional
        The length of a signal's season, or of several, in units of the positions. With dates also
        a timedelta, ``"day"``, ``"week"``, ``"month"`` or ``"year"``. ``"auto"`` finds them, or
        none. The loss then sees the trend plus the season, while the penalty and the shape are the
        trend's.
    harmonics : int, list of int or "auto", default="auto"
        How many waves describe each season. More follow a sharper shape.
    noise : {"auto", "white", "correlated"} or NoiseModel, default="auto"
        What ``beta="auto"`` and Huber's loss take the noise to be; see `estimate_noise`.
        ``"auto"`` decides whether it is correlated, sets hot pixels aside, and keeps counts from
        turning negative. Beside a given ``beta`` it is ``"white"``.
    spacing : sequence of float, optional
        The step along each axis of an image or volume, by which all its differences are divided.
    boundary : {"neumann", "free"}, optional
        An image's border. The default is the paper's ``"neumann"``; with ``"free"``, order 2
        leaves every plane unchanged. A signal's ends are always free.
    weights : array-like, optional
        One weight for each sample, inverse to its noise's variance. 0 leaves a sample out.
    positions : array-like, optional
        Where a signal's samples lie: numbers or dates, in any order, with ties allowed. Dates
        count in units of their median step. ``"index"`` reads them from a pandas Series.
    channel_axis : int, optional
        The axis of an image's colours, which share one norm at each pixel.
    noise_std : float, optional
        The standard deviation of noise that is the same at every level. By default it is
        estimated. Poisson's loss takes its noise from the counts.
    solver : {"fast", "cvxpy", "chambolle"}, default="fast"
        ``"cvxpy"`` is the reference, and ``"chambolle"`` the paper's Algorithm 3.1 for images.
    tol : float, optional
        The relative duality gap to reach. By default, exact to rounding for signals and 1e-4
        for images. With Poisson's loss, it is relative to the objective above a perfect fit's.
    max_iter : int, optional
        A limit on the solver's steps.
    n_jobs : int, optional
        Threads for a large image.
    verbose : int, default=0
        If positive, an image shows a progress bar.

    Returns
    -------
    DenoiseResult
        The solution with its knots, objective and duality gap.

    See Also
    --------
    L1GradientFitDenoiser : The same for many rows, as a scikit-learn transformer.
    denoise_path : The same for many betas.

    Examples
    --------
    >>> from skdiffreg import denoise
    >>> denoise([0, 0, 0, 1, 1, 1], beta=0.3, order=1).values.round(6)
    array([0.1, 0.1, 0.1, 0.9, 0.9, 0.9])
    >>> denoise([1, 2, None, None, 5, 6], beta=1).values.round(6)
    array([1., 2., 3., 4., 5., 6.])
    >>> denoise([1, 2, 3, 40, 5, 6, 7], beta=1, loss="quantile").values.round(6)
    array([1., 2., 3., 4., 5., 6., 7.])
    >>> denoise([1, 3, 2, 6], beta=0, constraint="increasing", bounds=(None, 5)).values.round(6)
    array([1. , 2.5, 2.5, 5. ])
    """
    options = check_denoise_options(
        beta=beta,
        period=period,
        harmonics=harmonics,
        alpha=alpha,
        order=order,
        loss=loss,
        quantile=quantile,
        constraint=constraint,
        bounds=bounds,
        noise=noise,
        noise_std=noise_std,
        spacing=spacing,
        boundary=boundary,
        weights=weights,
        channel_axis=channel_axis,
        solver=solver,
        tol=tol,
        max_iter=max_iter,
        positions=positions_of(data, positions),
    )
    values = check_signal_or_image(data)
    result, model, cleaned = denoise_one(options, values, make_run(n_jobs, verbose))
    return _complete(result, model, cleaned, noise)


def denoise_path(
    data: ArrayLike,
    *,
    betas: ArrayLike | None = None,
    alpha: float = 0.0,
    order: int = 2,
    loss: str = "squared",
    quantile: float = 0.5,
    constraint: str | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    noise: str | NoiseModel = "white",
    spacing: Sequence[float] | None = None,
    boundary: str | None = None,
    weights: ArrayLike | None = None,
    positions: Any = None,
    channel_axis: int | None = None,
    noise_std: float | None = None,
    solver: str = "fast",
    tol: float | None = None,
    max_iter: int | None = None,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> DenoisePath:
    """Solve the problem of `denoise` for many betas, and estimate each solution's error.

    The largest beta is solved first, and each of the others starts from the one before.

    Parameters
    ----------
    data : array-like
        A signal or an image, as for `denoise`.
    betas : array-like, optional
        The betas, in any order; the path keeps it. By default, 50 decreasing values, or
        only 0 for a signal whose `beta_max` is 0.
    alpha, order, loss, quantile, constraint, bounds, noise, spacing, boundary
        As for `denoise`.
    weights, positions, channel_axis, noise_std, solver, tol, max_iter, n_jobs
        As for `denoise`.
    verbose : int, default=0
        If positive, a progress bar counts the betas.

    Returns
    -------
    DenoisePath
        Every solution and its criterion, and the best result in full.

    Examples
    --------
    >>> from skdiffreg import denoise_path
    >>> from skdiffreg.datasets import make_doppler
    >>> noisy, clean = make_doppler(500, random_state=0)
    >>> path = denoise_path(noisy, betas=[100, 1, 0.01])
    >>> path.values.shape, path.best.beta
    ((3, 500), 1.0)
    """
    options = check_denoise_options(
        alpha=alpha,
        loss=loss,
        quantile=quantile,
        constraint=constraint,
        bounds=bounds,
        noise=noise,
        noise_std=noise_std,
        spacing=spacing,
        boundary=boundary,
        weights=weights,
        channel_axis=channel_axis,
        solver=solver,
        tol=tol,
        max_iter=max_iter,
        order=check_integer(order, "order", 1),
        beta="auto" if betas is None else 0.0,
        positions=positions_of(data, positions),
    )
    options = replace(options, noise=options.noise.white_if_auto())
    values, run = check_signal_or_image(data), make_run(n_jobs, verbose)
    method: Any = make_method(options, values, replace(run, verbose=False))
    grid = None if betas is None else _check_betas(betas)
    size = values.size * (N_DEFAULT_BETAS if grid is None else len(grid))
    remedy = "Pass fewer betas, or use beta='auto'."
    check_size(size, MAX_PATH_VALUES, "The number of values in a path", remedy)
    options.loss.check_data(values, "data")
    found = method.measure([values]).noise
    model = settled_model(method, Decision(found), values)
    grid = method.default_betas(values, found) if grid is None else grid

    descending = np.argsort(-grid, kind="stable")
    solutions, criterion = np.empty((len(grid), *values.shape), values.dtype), np.empty(len(grid))
    steps = method.trace(values, grid[descending, None].tolist(), found)
    best_index, best = 0, None
    with progress_bar(run, len(grid), "beta") as bar:
        for index, (result, risk) in zip(descending.tolist(), steps, strict=True):
            warn_if_short(result, model, values)
            solutions[index], criterion[index] = result.values, risk
            if best is None or risk < criterion[best_index]:
                best_index, best = index, result
            bar.update()
    assert best is not None
    # Nothing lies below beta 0, or above a beta that leaves no knot.
    limited_above = best.beta == grid.max() and (best.knots is None or len(best.knots) > 0)
    limited_below = 0 < best.beta == grid.min()
    if len(grid) > 1 and found.std > 0 and (limited_above or limited_below):
        warn(
            f"The best beta is {best.beta:.3g}, at the end of the searched range, so a better "
            "value may lie beyond it. Pass a wider range of betas."
        )
    best = replace(best, defects=np.zeros(values.shape, bool), **noise_fields(found))
    return DenoisePath(
        betas=grid,
        values=solutions,
        criterion=criterion,
        best_index=best_index,
        best=_complete(best, model, values, noise),
    )


def _complete(result: DenoiseResult, model: Any, data: Floats, noise: Any) -> DenoiseResult:
    """Add what only the caller of a function asks for: the outliers, and what a band needs."""
    if result._sampling is not None:
        result._sampling["problem"] = store_problem(model, data, result.values, noise)
    outliers = model.loss.outliers(data, result.values, model.weights)
    return result if outliers is None else replace(result, outliers=outliers)


def _check_betas(betas: ArrayLike) -> Floats:
    grid = check_signal(betas, "betas", gaps="Give finite numbers.").astype(np.float64)
    if grid.min() < 0:
        raise ValueError(f"betas must be at least 0, got {grid.min()}.")
    return grid
