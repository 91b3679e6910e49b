"""Deconvolution with a penalty, of one signal, image or volume."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import scipy.fft
from numpy.typing import ArrayLike

from skdiffreg._auto.decide import Decision, decide
from skdiffreg._auto.findings import report
from skdiffreg._core.input.arrays import check_signal_or_image
from skdiffreg._core.interface.results import Result
from skdiffreg._core.interface.warnings import warn_stopped_short
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.running.parallel import Run, make_run
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.convolution import Convolution
from skdiffreg.deconvolution._options import check_penalised_options
from skdiffreg.deconvolution._penalised.forward import FramedBlur
from skdiffreg.deconvolution._penalised.model import ADVICE, PenalisedModel
from skdiffreg.deconvolution._review import review_boundary, review_psf
from skdiffreg.deconvolution._tuning.penalised import PenalisedMethod


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class DeconvolveResult(Result):
    """A deblurred signal, image or volume. ``np.asarray(result)`` gives ``values``.

    Attributes
    ----------
    values : ndarray
        The solution: float32 for float32 data, and float64 otherwise.
    objective : float
        The loss plus the penalty. With the border unknown, it includes the margin.
    dual_gap : float
        A bound on ``objective`` minus the optimum.
    n_iter : int
        The steps that the solver took at the final ``beta``.
    converged : bool
        Whether ``tol`` was reached.
    knots : ndarray of int, or None
        For a signal, the samples at which one piece ends and the next begins: at order 0 the
        non-zero samples, and at ``order=(1, 2)`` the corners.
    beta : float
        The weight of the penalty, as given or as chosen.
    order : int or (1, 2)
        The order, as given or as chosen.
    params : dict
        The arguments that were decided. Beside the caller's others, they repeat the fit.
    defects : ndarray of bool
        The values of the data that were set aside, since they are sharper than the blur allows.
    background : float or ndarray
        What was added to the blur of ``values``, as given or as found.
    noise : NoiseModel or None
        The noise, if it was given or had to be estimated. An estimate includes what an inexact
        ``psf`` adds.
    noise_std : float or None
        Its ``std``; with Poisson's loss, at a mean of 1.

    Examples
    --------
    >>> from skdiffreg import deconvolve
    >>> result = deconvolve([0, 0, 0, 1, 3, 4, 4, 4], psf=[0.25, 0.5, 0.25], beta=0.01)
    >>> result.knots.tolist(), result.converged
    ([4], True)
    """

    dual_gap: float
    beta: float
    order: int | tuple[int, ...] | None = None
    noise_std: float | None = None
    background: Floats | float = 0.0


def deconvolve(
    data: ArrayLike,
    operator: Any = None,
    beta: float | str = "auto",
    *,
    order: int | tuple[int, int] | str = "auto",
    psf: ArrayLike | None = None,
    boundary: str = "unknown",
    loss: str = "squared",
    bounds: tuple[float | None, float | None] | None = None,
    background: ArrayLike | str | None = None,
    saturation: float | None = None,
    weights: ArrayLike | None = None,
    image_shape: tuple[int, ...] | None = None,
    channel_axis: int | None = None,
    spacing: Sequence[float] | None = None,
    noise: str | NoiseModel = "auto",
    noise_std: float | None = None,
    solver: str = "fast",
    tol: float | None = None,
    max_iter: int | None = None,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> DeconvolveResult:
    """Deblur data ``b``: minimise ``1/2 sum w (A z - b)^2 + beta |D_order z|_1``.

    On images and volumes the penalty is that of `denoise`: the sum over the pixels of the length
    of the gradient, or of the Hessian, taken over all colours.

    Parameters
    ----------
    data : array-like
        The blurred signal, image or volume. NaN marks a gap, such as a dead pixel.
    operator : matrix or pair of matrices, optional
        ``A``, of any shape: dense, sparse or a ``LinearOperator``, acting on images flattened in
        C order. A pair ``(A, A_bar)`` means ``A @ F @ A_bar.T``. With neither this nor ``psf``
        there is no blur.
    beta : float or "auto", default="auto"
        The weight of the penalty. Larger is smoother. ``"auto"`` minimises an estimate of the
        error.
    order : {"auto", 0, 1, 2, (1, 2)}, default="auto"
        The number of differences: 0 gives spikes, 1 constant pieces and 2 linear ones. ``(1, 2)``
        adds both penalties, and suits photographs. ``"auto"`` chooses it with ``beta``; beside a
        given ``beta`` it is 1.
    psf : array-like, optional
        The blur's kernel, in place of ``operator``, centred as in ``scipy.ndimage.convolve``. It
        has no axis for colours.
    boundary : {"unknown", "neumann", "zero", "periodic"}, default="unknown"
        What ``psf`` finds beyond the border. With ``"unknown"``, ``z`` reaches as far as the
        ``psf`` does, and the part within is returned. The others are a reflection, zeros, and the
        opposite side.
    loss : {"squared", "poisson"}, default="squared"
        ``"poisson"`` is for counts: ``sum w (A z - b log A z)``, with ``z >= 0``.
    bounds : (float or None, float or None), optional
        The least and the greatest value of ``z``; ``(0, None)`` keeps it from being negative.
    background : float, array-like or "auto", optional
        What the data holds beside ``A z``, such as a camera's offset or the sky. ``"auto"`` solves
        for one constant too. Above order 0 a constant in the scene may look the same, and then the
        darkest of ``values`` is taken to be 0, or the lower bound.
    saturation : float, optional
        The sensor's limit. Data at or above it says only that the blurred scene is that bright.
    weights : array-like, optional
        ``w``, one for each value or pixel: best the inverse of its variance.
    image_shape : tuple of int, optional
        The shape of the restored image, where flat data or a rectangular ``operator`` leaves it
        open.
    channel_axis : int, optional
        The axis of an image's colours. All have the same blur, and share their edges.
    spacing : sequence of float, optional
        The step along each axis of an image or volume, by which its differences are divided.
    noise : {"auto", "white", "correlated"} or NoiseModel, default="auto"
        What ``beta="auto"`` takes the noise to be; see `estimate_noise`. ``"auto"`` decides
        whether it is correlated, sets defects aside, allows for clipping, and keeps counts from
        turning negative.
    noise_std : float, optional
        For ``beta="auto"``, the standard deviation of the noise at a weight of 1; for counts, at a
        mean of 1 too. By default it is estimated.
    solver : {"fast", "cvxpy"}, default="fast"
        ``"cvxpy"`` is the slow, literal reference.
    tol : float, optional
        The relative duality gap at which to stop. By default it is at most 1e-6 for signals and
        5e-3 for images.
    max_iter : int, optional
        The most steps to take.
    n_jobs : int, optional
        The number of threads for the transforms of an image or volume.
    verbose : int, default=0
        Whether to show progress bars.

    Returns
    -------
    DeconvolveResult
        The solution, its duality gap and the ``beta`` used.

    See Also
    --------
    L1Deconvolver : The same for many rows, with one ``beta``.
    pptsvd : Deconvolution that fits some components of the data exactly.

    Examples
    --------
    >>> import numpy as np
    >>> from skdiffreg import deconvolve
    >>> sharp, psf = np.repeat([0.0, 2.0, 1.0], 40), np.hanning(15) / 7
    >>> noise = np.random.default_rng(0).normal(0, 0.01, 106)
    >>> result = deconvolve(np.convolve(sharp, psf, "valid") + noise, psf=psf)
    >>> result.values[[0, 31, 34, 71, 74]].round(1) + 0
    array([0., 0., 2., 2., 1.])
    """
    options = check_penalised_options(
        operator=operator,
        beta=beta,
        order=order,
        psf=psf,
        boundary=boundary,
        loss=loss,
        bounds=bounds,
        background=background,
        saturation=saturation,
        weights=weights,
        image_shape=image_shape,
        channel_axis=channel_axis,
        spacing=spacing,
        noise=noise,
        noise_std=noise_std,
        solver=solver,
        tol=tol,
        max_iter=max_iter,
    )
    values, run = check_signal_or_image(data), make_run(n_jobs, verbose)
    method = PenalisedMethod(options, options.model(values.shape))
    decision = settle(method, [values], run)
    cleaned, defects = decision.clean(method, values)
    model = method.model.with_params(decision.params)
    result = restore(model, cleaned, decision.value("beta", options.beta), run)
    if result.converged:
        review_stated_boundary(model, cleaned, result)
    else:
        warn_stopped_short("deconvolve", result, ADVICE)
    return replace(
        result,
        params=decision.params,
        defects=defects,
        noise=decision.noise,
        noise_std=method.noise_std(values, decision.noise),
    )


def settle(method: PenalisedMethod, examples: Sequence[Floats], run: Run) -> Decision:
    """Decide what is ``"auto"``. Beside a given beta, nothing is."""
    is_automatic = method.options.beta is None
    review_psf(method.model.forward.operator, is_automatic=is_automatic)
    if not is_automatic:
        return Decision(method.noise_options.known)
    method.model.problem(examples[0])  # Its errors come before any that the noise could have.
    with scipy.fft.set_workers(run.n_threads):
        decision = decide(method, examples, run)
    report(decision.findings)
    return decision


def restore(model: PenalisedModel, data: Floats, beta: float, run: Run) -> DeconvolveResult:
    """Deblur one signal or image at a given beta."""
    return restore_block(model, data[None], beta, run)[0]


def restore_block(
    model: PenalisedModel, block: Floats, beta: float, run: Run
) -> list[DeconvolveResult]:
    """Deblur up to ``model.block_size`` sets of data that have the same gaps."""
    problems = [model.problem(data) for data in block]
    solved = zip(problems, model.solve_block(problems, beta, run), block, strict=True)
    return [DeconvolveResult(**model.describe(*each), beta=beta) for each in solved]


def review_stated_boundary(model: PenalisedModel, data: Floats, result: DeconvolveResult) -> None:
    """Warn if the data contradicts the boundary that the model states."""
    blur = model.forward.operator
    if not isinstance(blur, Convolution) or blur.boundary == "unknown":
        return

    def solve_unknown() -> Floats:
        forward = FramedBlur(replace(blur, boundary="unknown"))
        rough = replace(model, forward=forward, settings=Settings(max_iter=100))
        return model.channels.first(restore(rough, data, result.beta, Run()).values, blur.shape)

    blurred = model.channels.first(data.reshape(model.shapes[0]) - result.background, blur.shape)
    review_boundary(blur, blurred, model.channels.first(result.values, blur.shape), solve_unknown)
