"""Measures of a restoration's quality, and of a signal's or a grey image's roughness.

Samples are one unit apart. For the scaling of Hansen and others, where an image covers the unit
square with spacing ``h``, multiply a norm of ``p`` differences by ``h ** (2 - p)``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from skdiffreg._core.input.arrays import check_array
from skdiffreg._core.input.parameters import check_integer, check_number, check_size
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.norms import rms
from skdiffreg._core.solving.reference import solve_reference
from skdiffreg._core.typing import Floats
from skdiffreg._scoring.error import restoration_error
from skdiffreg.operators._images import gradient_matrix

__all__ = [
    "derivative_norm",
    "g_norm",
    "laplacian",
    "psnr",
    "restoration_score",
    "snr",
    "total_variation",
]

MAX_G_NORM_PIXELS = 512 * 512

_FILL_GAPS = "Fill the gaps first, for example with denoise."


def psnr(clean: ArrayLike, restored: ArrayLike, *, data_range: float | None = None) -> float:
    """Measure the peak signal-to-noise ratio, ``10 log10(data_range^2 / mean squared error)``.

    Parameters
    ----------
    clean, restored : array-like
        The truth and its estimate, of one shape. Samples missing from either are left out.
    data_range : float, optional
        The span of possible values, such as 255. By default it is the span of ``clean``; it is
        never guessed from the type.

    Returns
    -------
    float
        The ratio in decibels; infinite if there is no error.

    Examples
    --------
    >>> from skdiffreg.metrics import psnr
    >>> round(psnr([0, 100], [1, 99]), 6)
    40.0
    """
    truth, error = _truth_and_error(clean, restored)
    if data_range is not None:
        return _decibels(check_number(data_range, "data_range", positive=True), rms(error))
    if np.ptp(truth) == 0 and error.any():
        raise ValueError("clean is constant, so it has no span. Pass data_range.")
    return _decibels(float(np.ptp(truth)), rms(error))


def snr(clean: ArrayLike, restored: ArrayLike) -> float:
    """Measure the signal-to-noise ratio, ``10 log10(variance of clean / mean squared error)``.

    This is the measure of Didas, Setzer and Steidl, section 3.3.

    Parameters
    ----------
    clean, restored : array-like
        The truth and its estimate, of one shape. Samples missing from either are left out.

    Returns
    -------
    float
        The ratio in decibels; infinite if there is no error.

    Examples
    --------
    >>> from skdiffreg.metrics import snr
    >>> round(snr([0, 20], [1, 19]), 6)
    20.0
    """
    truth, error = _truth_and_error(clean, restored)
    return _decibels(rms(truth - truth.mean()), rms(error))


def restoration_score(estimator: Any, X: ArrayLike, y: Any = None) -> float:
    """Rate how well a transformer or a Pipeline restores ``X``, without clean data.

    The score is minus an estimate of the mean squared error of
    ``inverse_transform(transform(X))``, against ``X`` without its noise. Pass it as ``scoring``
    to a search. It rates denoising, compression and deblurring, by steps of any library.

    Parameters
    ----------
    estimator : fitted transformer or Pipeline
        Its steps are undone in reverse, so codes are decoded and deblurred data is blurred again.
        A step without an inverse must return an estimate of its input.
    X : array-like of shape (n_rows, n_features), or a stack of images or volumes
        The noisy data. NaN marks a gap, which is not rated. The first step of this package tells
        how it is laid out, by its ``axis``, ``image_shape``, ``channel_axis`` and ``positions``.
    y : array-like, optional
        The clean data, if it is known; for deblurring, the sharp data. The score is then minus
        the exact error, and nothing is blurred again. Labels, one for each row, are ignored.

    Returns
    -------
    float
        Minus the error, in the squared units of ``X``; higher is better. The same arguments give
        the same score. An estimate of a small error can come out with the wrong sign.

    Raises
    ------
    ValueError
        If a step is seen to give no estimate of its input, and has no inverse. Examples are a
        derivative, a residual, and data less its baseline.

    Notes
    -----
    This is Stein's unbiased risk estimate (SURE) [1]_: the misfit, less the variance of the noise,
    plus twice the covariance of the noise with the result. The covariance is measured by adding
    faint random probes to ``X`` [2]_, so a score costs two to nine calls of ``transform``.

    The noise is measured from ``X`` as by ``estimate_noise(noise="auto")``, apart for rows that
    differ in it, and behind the ``psf`` of a step that has one. Hot pixels count as errors. A
    step's ``noise`` and ``noise_std`` have no say, so that all candidates are rated alike. The
    estimator is not fitted again: rate a step that learns much from its training rows, such as
    PCA, on other rows.

    A blur hides the finest detail, so the score sees only in part how much noise a deblurring
    amplifies there, and it cannot choose the blur. Read more under "Grid search" in the manual's
    page on noise and automatic parameters.

    References
    ----------
    .. [1] C. M. Stein, "Estimation of the mean of a multivariate normal distribution", Annals of
       Statistics 9 (1981), 1135-1151.
    .. [2] S. Ramani, T. Blu and M. Unser, "Monte-Carlo SURE: a black-box optimization of
       regularization parameters for general denoising algorithms", IEEE Transactions on Image
       Processing 17 (2008), 1540-1554.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sklearn.pipeline import make_pipeline
    >>> from skdiffreg import GreenOMP, L1GradientFitDenoiser
    >>> from skdiffreg.metrics import restoration_score
    >>> clean = np.interp(np.arange(200), [40, 80, 120, 160], [0, 3, 1, 2])
    >>> X = np.random.default_rng(0).normal(clean, 0.2, (8, 200))
    >>> pipeline = make_pipeline(L1GradientFitDenoiser(), GreenOMP(output="code"))
    >>> grid = {"l1gradientfitdenoiser__beta": [0.1, 1000], "greenomp__n_knots": [2, 4, 30]}
    >>> search = GridSearchCV(pipeline, grid, scoring=restoration_score, cv=2).fit(X)
    >>> search.best_params_
    {'greenomp__n_knots': 4, 'l1gradientfitdenoiser__beta': 0.1}
    """
    return -restoration_error(estimator, X, y)


def g_norm(data: ArrayLike) -> float:
    """Compute Meyer's G-norm, ``min max |V|`` subject to ``D_1' V = data - mean(data)``.

    It is the dual of the total variation, and small for whatever oscillates. It equals the
    smallest beta at which ``denoise(data, order=1)`` is constant. A signal takes a running sum;
    an image takes a cone programme, and is limited to 512 x 512 pixels.

    Parameters
    ----------
    data : array-like
        A signal or a grey image.

    Returns
    -------
    float
        The norm.

    Examples
    --------
    >>> from skdiffreg.metrics import g_norm
    >>> g_norm([1, -1, 1, -1]), g_norm([1, 1, -1, -1])
    (1.0, 2.0)
    """
    values = check_array(data, "data", gaps=_FILL_GAPS)
    if values.ndim == 2 and min(values.shape) > 1:
        remedy = "Measure a part of the image."
        check_size(values.size, MAX_G_NORM_PIXELS, "The number of pixels for g_norm", remedy)
    values = _signal_or_image(values)
    values = values - values.flat[0]
    values -= values.mean()
    if values.size == max(values.shape) or not values.any():
        return float(np.abs(np.cumsum(values)).max())

    import cvxpy as cp

    scale = float(np.abs(values).max())
    field = cp.Variable((2, values.size))
    divergence = gradient_matrix(values.shape).T @ cp.vec(field, order="C")
    # The equations add up to 0 = 0, so one is left out.
    balance = divergence[1:] == values.ravel()[1:] / scale
    problem = cp.Problem(cp.Minimize(cp.max(cp.norm(field, 2, axis=0))), [balance])
    if not solve_reference(problem, 1e-6, None)[1]:
        warn("g_norm may be inaccurate: cvxpy stopped short of the optimum.", ConvergenceWarning)
    return scale * float(np.asarray(problem.value))


def derivative_norm(data: ArrayLike, order: int | Sequence[int] = 1) -> float:
    """Add up the absolute differences of an order: the penalty of PP-TSVD, eq. (10) and (11).

    Parameters
    ----------
    data : array-like
        A signal or a grey image.
    order : int or sequence of int, default=1
        One number takes that many differences along each axis in turn, and adds the norms; 0
        gives the 1-norm of the data. One number for each axis gives a single partial derivative,
        such as ``(1, 1)`` for the mixed one.

    Returns
    -------
    float
        The norm.

    Examples
    --------
    >>> from skdiffreg.metrics import derivative_norm
    >>> image = [[0, 0, 0], [0, 1, 0], [0, 0, 0]]
    >>> derivative_norm(image), derivative_norm(image, (0, 2)), derivative_norm(image, (1, 1))
    (4.0, 2.0, 4.0)
    """
    values = _signal_or_image(data)
    if np.ndim(order) == 0:
        count = check_integer(order, "order")
        axes = range(values.ndim if count else 1)
        return sum(float(np.abs(_differences(values, count, axis)).sum()) for axis in axes)
    if np.shape(order) != (values.ndim,):
        raise ValueError(
            f"order must be one number, or one for each of the {values.ndim} axes, got {order!r}."
        )
    for axis, count in enumerate(np.asarray(order).tolist()):
        values = _differences(values, check_integer(count, "order"), axis)
    return float(np.abs(values).sum())


def laplacian(data: ArrayLike) -> Floats:
    """Add the second differences along all axes, at the samples that have every neighbour.

    Parameters
    ----------
    data : array-like
        A signal or a grey image.

    Returns
    -------
    ndarray
        The Laplacian, two samples shorter than ``data`` along each axis.

    Examples
    --------
    >>> from skdiffreg.metrics import laplacian
    >>> laplacian([[0, 0, 0], [0, 1, 0], [0, 0, 0]])
    array([[-4.]])
    """
    values = _signal_or_image(data)
    if values.ndim == 1:
        return np.diff(values, 2)
    return np.diff(values[:, 1:-1], 2, axis=0) + np.diff(values[1:-1], 2, axis=1)


def total_variation(data: ArrayLike) -> float:
    """Add up the length of the gradient: ``J_TV`` of Hansen and others, section 3.

    An image's gradient is taken at the centre of each square of four pixels, so the result does
    not change when the image is turned or mirrored. The penalty of `denoise` differs a little,
    because it takes forward differences.

    Parameters
    ----------
    data : array-like
        A signal or a grey image. An image of one row or column counts as a signal.

    Returns
    -------
    float
        The total variation.

    Examples
    --------
    >>> from skdiffreg.metrics import total_variation
    >>> total_variation([0, 2, 1]), total_variation([[0, 5], [0, 5], [0, 5]])
    (3.0, 10.0)
    """
    values = _signal_or_image(data)
    if values.size == max(values.shape):
        return float(np.abs(np.diff(values.ravel())).sum())
    dy, dx = np.diff(values, axis=0), np.diff(values, axis=1)
    return float(np.hypot(dy[:, 1:] + dy[:, :-1], dx[1:] + dx[:-1]).sum()) / 2


def _signal_or_image(data: Any) -> Floats:
    values = check_array(data, "data", gaps=_FILL_GAPS)
    if values.ndim > 2:
        raise ValueError(
            f"data must be a signal or a grey image, got shape {values.shape}. Measure each "
            "channel on its own."
        )
    return values.astype(np.float64, copy=False)


def _differences(values: Floats, count: int, axis: int) -> Floats:
    return np.diff(values, min(count, values.shape[axis]), axis)


def _truth_and_error(clean: Any, restored: Any) -> tuple[Floats, Floats]:
    truth, estimate = check_array(clean, "clean"), check_array(restored, "restored")
    if truth.shape != estimate.shape:
        raise ValueError(
            f"clean has shape {truth.shape}, but restored has shape {estimate.shape}. Give them "
            "the same shape."
        )
    known = ~(np.isnan(truth) | np.isnan(estimate))
    if not known.any():
        raise ValueError("clean and restored have no known sample in common. Fill their gaps.")
    truth = truth[known].astype(np.float64)
    return truth, estimate[known] - truth


def _decibels(signal: float, noise: float) -> float:
    if noise == 0:
        return math.inf
    return 20 * (math.log10(signal) - math.log10(noise)) if signal else -math.inf
