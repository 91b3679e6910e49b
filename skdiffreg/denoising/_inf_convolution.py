"""Splitting one signal or image into jumps and a smooth rest."""

from __future__ import annotations

from typing import Literal

from numpy.typing import ArrayLike

from skdiffreg._core.input.arrays import check_signal_or_image
from skdiffreg._core.input.positions import positions_of
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.running.parallel import make_run
from skdiffreg.denoising._options import check_inf_convolution_options
from skdiffreg.denoising._results import InfConvolutionResult
from skdiffreg.denoising._settle import denoise_one


def inf_convolution(
    data: ArrayLike,
    *,
    beta1: float | Literal["auto"] = "auto",
    beta2: float | Literal["auto"] = "auto",
    weights: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    channel_axis: int | None = None,
    noise: str | NoiseModel = "auto",
    noise_std: float | None = None,
    solver: str = "fast",
    tol: float | None = None,
    max_iter: int | None = None,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> InfConvolutionResult:
    """Denoise one signal or image as the sum of a piecewise constant and a piecewise linear part.

    Minimises ``1/2 |f - u1 - u2|^2 + beta1 |D_1 u1|_1 + beta2 |D_2 u2|_1``, which is eq. (35) of
    Didas, Setzer and Steidl. The sum is unique; the parts need not be.

    Parameters
    ----------
    data : array-like
        A signal or an image, as for `denoise`.
    beta1 : float or "auto", default="auto"
        The weight of the penalty on jumps; larger leaves fewer. ``"auto"`` minimises an estimate of
        the error, as in `denoise`.
    beta2 : float or "auto", default="auto"
        That of the penalty on bends.
    weights, positions, channel_axis, noise, noise_std
        As for `denoise`.
    solver : {"fast", "alternating", "cvxpy"}, default="fast"
        ``"fast"`` finds both parts at once, ``"alternating"`` is the paper's method, and
        ``"cvxpy"`` is the reference.
    tol : float, optional
        The relative duality gap to reach. By default, exact to rounding for signals, and 1e-4
        for images and for ``"alternating"``.
    max_iter, n_jobs, verbose
        As for `denoise`.

    Returns
    -------
    InfConvolutionResult
        The solution and its two parts.

    See Also
    --------
    InfConvolutionDenoiser : The same for many rows, as a scikit-learn transformer.

    Examples
    --------
    >>> from skdiffreg import inf_convolution
    >>> jumps, ramp = inf_convolution([1, 2, 3, 10, 11, 12], beta1=0.01, beta2=1).parts
    >>> jumps.round(1)
    array([-3., -3., -3.,  3.,  3.,  3.])
    >>> ramp.round(1)
    array([4., 5., 6., 7., 8., 9.])
    """
    options = check_inf_convolution_options(
        beta1=beta1,
        beta2=beta2,
        weights=weights,
        channel_axis=channel_axis,
        noise=noise,
        noise_std=noise_std,
        solver=solver,
        tol=tol,
        max_iter=max_iter,
        positions=positions_of(data, positions),
    )
    values = check_signal_or_image(data)
    result: InfConvolutionResult = denoise_one(options, values, make_run(n_jobs, verbose))[0]
    return result
