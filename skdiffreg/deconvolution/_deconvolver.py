"""The transformer that deconvolves with a penalty."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from skdiffreg._core.input.parameters import check_beta
from skdiffreg._core.interface.results import Batch
from skdiffreg._core.interface.transformer import (
    BlockSolver,
    learning_sample,
)
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._deconvolve import DeconvolveResult, make_model
from skdiffreg.deconvolution._penalised.model import ADVICE, PenalisedModel
from skdiffreg.deconvolution._penalised.review import (
    review_data,
    review_order,
    states_boundary,
    warn_of_wrong_boundary,
)
from skdiffreg.deconvolution._penalised.selection import DeconvolveChoice
from skdiffreg.deconvolution._transformer import BlurTransformer


class L1Deconvolver(BlurTransformer):
    """Deblur each row ``b``: minimise ``1/2 sum w (A z - b)^2 + beta |D_order z|_1``.

    `fit` chooses one ``beta`` for all rows. NaN marks a gap.

    Parameters
    ----------
    operator : matrix or pair of matrices, optional
        ``A``, as for `deconvolve`, with one row for each column of ``X``.
    beta : float or "auto", default="auto"
        The weight of the penalty. Larger is smoother. ``"auto"`` minimises an estimate of the
        error.
    order : {0, 1, 2, (1, 2)}, default=1
        The number of differences: 0 gives spikes, 1 constant pieces and 2 linear ones. ``(1, 2)``
        adds both penalties, and suits photographs.
    psf, boundary, loss, bounds, background, saturation
        As for `deconvolve`.
    weights : array-like, optional
        ``w``, one for each value or pixel of a row, and the same for all rows.
    image_shape : tuple of int, optional
        Treat each row as an image or volume of this shape, colours included, flattened in C
        order. With a rectangular matrix, it is the shape of the restored image.
    channel_axis, spacing, noise, noise_std, solver, tol, max_iter
        As for `deconvolve`. The noise serves `score` too.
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
    noise_ : NoiseModel
        The noise, as given or as estimated. An estimate includes what an inexact ``psf`` adds.
    noise_std_ : float
        Its ``std``; with Poisson's loss, at a mean of 1.
    objective_, dual_gap_ : ndarray of shape (n_rows,)
        Each training row's objective, and a bound on its distance from the optimum.
    background_ : ndarray of shape (n_rows,)
        With ``background="auto"``, that of each training row.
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
        self.background = background
        self.saturation = saturation
        self.weights = weights
        self.image_shape = image_shape
        self.channel_axis = channel_axis
        self.spacing = spacing
        self.noise = noise
        self.noise_std = noise_std
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.axis = axis
        self.n_jobs = n_jobs
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = self.loss == "poisson"
        return tags

    def _model(self) -> PenalisedModel:
        return make_model((self.n_features_in_,), self.get_params(deep=False))

    def _learn(self, rows: Floats, run: Run) -> None:
        model, beta, sample = self._model(), check_beta(self.beta), list(learning_sample(rows))
        problem, largest = model.problem(sample[0]), rows[np.nanmax(np.abs(rows), axis=1).argmax()]
        review_data(model, largest)
        if beta is None:
            choice = model.choose(sample, self.noise, self.noise_std, run)
            if states_boundary(model) or problem.is_signal:
                found = model.solve(problem, choice, run)
                review_order(model, sample[0], problem, found, choice)
            if states_boundary(model):
                warn_of_wrong_boundary(model, sample[0], problem, found, choice.beta)
        else:
            choice = DeconvolveChoice(beta, model.noise(sample, self.noise, self.noise_std))
        self.beta_, self._holds_out_ = choice.beta, model.holds_out(self.noise, self.noise_std)
        self._set_noise(choice.noise)
        self.noise_std_ = self.noise_std or model.noise_std(sample[0], choice.noise)
        self._shapes_ = dict(zip(("data", "solution"), model.shapes, strict=True))

    def _block_solver(self) -> BlockSolver:
        return partial(_restore, self._model(), self.beta_)

    def _criterion(self, rows: Floats) -> Floats:
        model, holds_out = self._model(), getattr(self, "_holds_out_", False)
        noise: Any = (
            self.noise_ if hasattr(self, "_noise_") else model.known_noise("auto", self.noise_std_)
        )
        risk = partial(model.risk, beta=self.beta_, noise=noise, holds_out=holds_out)
        return self._rate(risk, rows)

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
        found = model.solve(problem, DeconvolveChoice(beta), run)
        results.append(DeconvolveResult(**model.describe(problem, found, row), beta=beta))
    batch = Batch.of(results)
    if model.background is None:
        batch.diagnostics["background"] = np.array([each.background for each in results])
    return batch if run.diagnostics else replace(batch, diagnostics={})
