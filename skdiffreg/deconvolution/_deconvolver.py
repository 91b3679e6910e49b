"""The transformer that deconvolves with a penalty."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skdiffreg._core.input.parameters import check_beta, check_noise_std
from skdiffreg._core.interface.results import Batch
from skdiffreg._core.interface.transformer import (
    BlockSolver,
    learning_sample,
)
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._deconvolve import DeconvolveResult, make_model
from skdiffreg.deconvolution._penalised.model import ADVICE, PenalisedModel
from skdiffreg.deconvolution._penalised.review import (
    states_boundary,
    warn_of_outlier,
    warn_of_wrong_boundary,
)
from skdiffreg.deconvolution._penalised.selection import Choice
from skdiffreg.deconvolution._transformer import BlurTransformer

_OWN_PARAMETERS = {"beta", "noise_std", "axis", "n_jobs", "verbose"}  # The model takes the others.


class L1Deconvolver(BlurTransformer):
    """Deblur each row ``b``: minimise ``1/2 sum w (A z - b)^2 + beta |D_order z|_1``.

    `fit` chooses one ``beta`` for all rows. NaN marks a gap.

    Parameters
    ----------
    operator : matrix or pair of matrices, optional
        ``A``, of any shape: dense, sparse or a ``LinearOperator``, acting on images flattened in
        C order. A pair ``(A, A_bar)`` means ``A @ F @ A_bar.T``. With neither this nor ``psf``
        there is no blur.
    beta : float or "auto", default="auto"
        The weight of the penalty. Larger is smoother. ``"auto"`` minimises an estimate of the
        error.
    order : {0, 1, 2, (1, 2)}, default=1
        The number of differences: 0 gives spikes, 1 constant pieces and 2 linear ones. ``(1, 2)``
        adds both penalties, and suits photographs. Volumes take only 1.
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
    weights : array-like, optional
        ``w``, one for each value or pixel of a row, and the same for all rows.
    image_shape : tuple of int, optional
        Treat each row as an image or volume of this shape, colours included, flattened in C
        order. With a rectangular matrix, it is the shape of the restored image.
    channel_axis : int, optional
        The axis of an image's colours. All have the same blur, and share their edges.
    spacing : sequence of float, optional
        The step along each axis of an image or volume, by which its differences are divided.
    noise_std : float, optional
        For ``beta="auto"`` and `score`, the standard deviation of the noise at a weight of 1; for
        counts, at a mean of 1 too. By default it is estimated.
    solver : {"fast", "cvxpy"}, default="fast"
        ``"cvxpy"`` is the slow, literal reference.
    tol : float, optional
        The relative duality gap at which to stop. By default it is at most 1e-6 for signals and
        5e-3 for images.
    max_iter : int, optional
        The most steps to take.
    axis : {1, 0}, default=1
        The axis of ``X`` along which a signal runs. With 0 each column is a signal, and has its
        own automatic parameters.
    n_jobs : int, optional
        The number of workers over which rows are spread, through joblib.
    verbose : int, default=0
        Whether to show progress bars.

    Attributes
    ----------
    beta_ : float
        The weight of the penalty, as given or as chosen.
    noise_std_ : float
        The noise level, as given or as estimated. An estimate includes what an inexact ``psf``
        adds.
    objective_, dual_gap_ : ndarray of shape (n_rows,)
        Each training row's objective, and a bound on its distance from the optimum.
    knots_ : list of ndarray
        For signals, the knots of each training row.
    n_iter_ : int
        The most steps that a training row took.
    n_features_in_ : int
        The length of a row.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names, if ``X`` had any.

    See Also
    --------
    deconvolve : The same for one signal, image or volume.

    Examples
    --------
    >>> import numpy as np
    >>> from skdiffreg import L1Deconvolver
    >>> from skdiffreg.operators import gaussian_blur
    >>> blur = gaussian_blur(90, sigma=4)
    >>> sharp = np.repeat([[0.0, 2.0, 1.0], [1.0, 1.0, 0.0]], 30, axis=1)
    >>> restored = L1Deconvolver(blur, beta=1e-4).fit_transform(sharp @ blur.T)
    >>> np.allclose(restored, sharp, atol=0.01)
    True
    """

    def __init__(
        self,
        operator: Any = None,
        beta: float | str = "auto",
        order: int | tuple[int, int] = 1,
        *,
        psf: ArrayLike | None = None,
        boundary: str = "unknown",
        loss: str = "squared",
        bounds: tuple[float | None, float | None] | None = None,
        weights: ArrayLike | None = None,
        image_shape: tuple[int, ...] | None = None,
        channel_axis: int | None = None,
        spacing: Sequence[float] | None = None,
        noise_std: float | None = None,
        solver: str = "fast",
        tol: float | None = None,
        max_iter: int | None = None,
        axis: int = 1,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.operator = operator
        self.beta = beta
        self.order = order
        self.psf = psf
        self.boundary = boundary
        self.loss = loss
        self.bounds = bounds
        self.weights = weights
        self.image_shape = image_shape
        self.channel_axis = channel_axis
        self.spacing = spacing
        self.noise_std = noise_std
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.axis = axis
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _model(self) -> PenalisedModel:
        given = self.get_params(deep=False)
        settings = {name: given[name] for name in given.keys() - _OWN_PARAMETERS}
        return make_model((self.n_features_in_,), **settings)

    def _learn(self, rows: Floats, run: Run) -> None:
        model = self._model()
        beta, noise_std = check_beta(self.beta), check_noise_std(self.noise_std)
        sample = learning_sample(rows)
        problems = [model.problem(row) for row in sample]
        warn_of_outlier(model, rows[np.nanmax(np.abs(rows), axis=1).argmax()])
        if beta is None:
            choice = model.choose(problems, noise_std, run)
            if states_boundary(model):
                found = model.solve(problems[0], choice, run)
                warn_of_wrong_boundary(model, sample[0], problems[0], found, choice.beta)
        else:
            choice = Choice(beta, model.noise(problems, run) if noise_std is None else noise_std)
        assert choice.noise_std is not None
        self.beta_, self.noise_std_ = choice.beta, choice.noise_std
        self._shapes_ = dict(zip(("data", "solution"), model.shapes, strict=True))

    def _block_solver(self) -> BlockSolver:
        return partial(_restore, self._model(), self.beta_)

    def _criterion(self, rows: Floats) -> Floats:
        rate = partial(_rate, self._model(), self.beta_, self.noise_std_)
        return self._solve(rows, solver=rate).values

    def _learned_params(self) -> dict[str, Any]:
        return {"beta": self.beta_}

    def _convergence_advice(self) -> str:
        return ADVICE

    def _blur(self) -> Callable[[Floats], Floats]:
        return self._model().blur


def _restore(model: PenalisedModel, beta: float, rows: Floats, run: Run) -> Batch:
    results = []
    for row in rows:
        problem = model.problem(row)
        found = model.solve(problem, Choice(beta, None), run)
        results.append(DeconvolveResult(**model.describe(problem, found, row.dtype), beta=beta))
    batch = Batch.of(results)
    return batch if run.diagnostics else replace(batch, diagnostics={})


def _rate(model: PenalisedModel, beta: float, noise_std: float, rows: Floats, run: Run) -> Batch:
    """Return a batch with each row's risk as its value."""
    risks = np.array([model.risk(row, beta, noise_std) for row in rows])
    return Batch(values=risks, n_iter=np.zeros(len(rows), int), converged=np.ones(len(rows), bool))
