"""Deconvolution with a penalty, of one signal, image or volume."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from numpy.typing import ArrayLike

from skdiffreg._core.input.arrays import check_signal_or_image
from skdiffreg._core.input.images import check_image_axes
from skdiffreg._core.input.parameters import (
    check_beta,
    check_image_shape,
)
from skdiffreg._core.interface.results import Result
from skdiffreg._core.interface.warnings import warn_stopped_short
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.running.parallel import make_run
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import Shape
from skdiffreg.deconvolution._inputs import make_operator
from skdiffreg.deconvolution._penalised.model import (
    ADVICE,
    Channels,
    PenalisedModel,
    make_penalised_model,
)
from skdiffreg.deconvolution._penalised.review import (
    review_data,
    review_order,
    states_boundary,
    warn_of_wrong_boundary,
)
from skdiffreg.deconvolution._penalised.selection import DeconvolveChoice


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
    noise_std: float | None = None
    background: Floats | float = 0.0


def deconvolve(
    data: ArrayLike,
    operator: Any = None,
    beta: float | str = "auto",
    *,
    order: int | tuple[int, int] = 1,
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
    order : {0, 1, 2, (1, 2)}, default=1
        The number of differences: 0 gives spikes, 1 constant pieces and 2 linear ones. ``(1, 2)``
        adds both penalties, and suits photographs.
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
        What ``beta="auto"`` takes the noise to be; see `estimate_noise`. Unless it is given, an
        ``operator`` that is no convolution is judged on held-out measurements.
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
    arguments = dict(locals())
    values, run = check_signal_or_image(data), make_run(n_jobs, verbose)
    model = make_model(values.shape, arguments)
    given, problem = check_beta(beta), model.problem(values)
    review_data(model, values)
    if given is None:
        choice = model.choose([values], noise, noise_std, run)
    else:
        choice = DeconvolveChoice(given, model.known_noise(noise, noise_std))
    found = model.solve(problem, choice, run)
    if found.converged and states_boundary(model):
        warn_of_wrong_boundary(model, values, problem, found, choice.beta)
    if given is None:
        review_order(model, values, problem, found, choice)
    fields = model.describe(problem, found, values)
    std = model.noise_std(values, choice.noise) if noise_std is None else noise_std
    result = DeconvolveResult(**fields, beta=choice.beta, noise=choice.noise, noise_std=std)
    if not result.converged:
        warn_stopped_short("deconvolve", result, ADVICE)
    return result


def make_model(data_shape: Shape, arguments: Mapping[str, Any]) -> PenalisedModel:
    """Check the blur, which acts on each colour, and then the other ``arguments``."""
    image_shape, channel_axis = arguments["image_shape"], arguments["channel_axis"]
    plane = None if image_shape is None else check_image_shape(image_shape)
    whole, channels = data_shape if len(data_shape) > 1 else plane or data_shape, Channels()
    if len(whole) == 1 and channel_axis is not None:
        raise ValueError(
            "channel_axis is for colour images, but the data is a signal. Leave it out, or give "
            "image_shape."
        )
    if len(whole) > 1:
        axis = check_image_axes(whole, channel_axis, arguments["spacing"]).channel
        if axis is not None:
            channels = Channels(axis, whole[axis])
            data_shape = _without_colours(data_shape, channels, "data")
            plane = plane and _without_colours(plane, channels, "image_shape")
    blur = make_operator(
        arguments["operator"],
        arguments["psf"],
        arguments["boundary"],
        data_shape,
        plane,
        channels.count,
    )
    return make_penalised_model(blur, channels, SimpleNamespace(**arguments))


def _without_colours(shape: Shape, channels: Channels, name: str) -> Shape:
    spatial = tuple(side for axis, side in enumerate(shape) if axis != channels.axis)
    if len(shape) == 1 and shape[0] % channels.count == 0:
        return (math.prod(shape) // channels.count,)
    if channels.around(spatial) != shape:
        raise ValueError(
            f"{name} has shape {shape}, which does not hold {channels.count} colours on axis "
            f"{channels.axis}. Give as image_shape the whole shape, with its axis of colours."
        )
    return spatial
