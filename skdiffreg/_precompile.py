"""Filling numba's cache ahead of time."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np

from skdiffreg._core.running.parallel import make_run, progress_bar
from skdiffreg.approximation import green_omp
from skdiffreg.deconvolution import deconvolve, pptsvd
from skdiffreg.denoising import L1GradientFitDenoiser, denoise, inf_convolution
from skdiffreg.regression import FreeKnotRegressor, TrendFilterRegressor
from skdiffreg.segmentation import segment


def precompile(*, verbose: int = 0) -> None:
    """Compile the solvers into numba's cache, so that no later process has to wait for them.

    Call it when building a container image or setting up a cluster's workers. It covers every
    estimator with its defaults, signals up to order 4 with every loss, and images at both orders
    with every loss. Rarer combinations compile when they are first used. The cache serves only
    processors of the same kind, and lies in ``NUMBA_CACHE_DIR`` if that is set.

    Parameters
    ----------
    verbose : int, default=0
        If positive, a progress bar is shown.

    Examples
    --------
    >>> import skdiffreg
    >>> skdiffreg.precompile()
    """
    calls = [*_signal_calls(), *_image_calls()]
    with (
        progress_bar(make_run(None, verbose), len(calls), "call") as bar,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")  # They would be about the toy data.
        for call in calls:
            call()
            bar.update()


def _counts(*shape: int) -> np.ndarray:
    """Return noisy steps, which every loss takes."""
    rates = 20.0 * (1 + np.arange(shape[-1]) * 4 // shape[-1] % 3)
    return np.random.default_rng(0).poisson(rates, shape).astype(np.float64)


def _signal_calls() -> Iterator[Callable[[], object]]:
    signal, psf = _counts(200), [0.25, 0.5, 0.25]
    for order in (1, 2, 3, 4):
        for loss in ("squared", "huber", "quantile", "poisson"):
            yield partial(denoise, signal, order=order, loss=loss)
        yield partial(denoise, signal, order=order, alpha=1)
        yield partial(denoise, signal, order=order, beta=9, constraint="increasing", bounds=(0, 50))
        yield partial(denoise, _counts(5000), order=order, beta=0.1)  # Many knots, in windows.
    for order in (1, 2):  # Many rows go through the interior-point method abreast.
        denoiser = L1GradientFitDenoiser(beta=9, order=order, loss="quantile")
        yield partial(denoiser.fit, _counts(20, 50))
    yield partial(inf_convolution, signal)
    yield partial(green_omp, signal)
    yield partial(green_omp, signal, max_error=5)
    yield partial(segment, signal)
    yield partial(segment, _counts(2, 200).T, 3)
    for loss in ("squared", "variance"):
        yield partial(segment, signal, loss=loss)
    yield partial(segment, signal > 40)
    yield partial(pptsvd, signal, psf=psf)
    for order in (1, 2):
        yield partial(deconvolve, signal, psf=psf, order=order)
    for regressor in (TrendFilterRegressor(), FreeKnotRegressor()):
        yield partial(regressor.fit, _counts(2, 200).T, signal)


def _image_calls() -> Iterator[Callable[[], object]]:
    image, psf = _counts(24, 24), np.outer([1, 2, 1], [1, 2, 1]) / 16
    for order, loss in product((1, 2), ("squared", "huber", "poisson")):
        yield partial(denoise, image, order=order, loss=loss)
    for order in (1, 2):
        yield partial(denoise, _counts(8, 12, 12), order=order)
    yield partial(inf_convolution, image)
    yield partial(pptsvd, image, psf=psf)
    yield partial(pptsvd, image, k=99, psf=psf, boundary="zero")
    yield partial(deconvolve, image, psf=psf)
    yield partial(deconvolve, image, psf=psf, beta=1, order=(1, 2))
