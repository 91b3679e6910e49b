"""The transformer that deconvolves with a penalty."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from skdiffreg._auto.decide import Decision
from skdiffreg._core.interface.results import Batch
from skdiffreg._core.interface.transformer import BlockSolver, learning_sample
from skdiffreg._core.noise.model import NoiseModel, counting_noise
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.solving.blocks import solve_by_gaps
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._deconvolve import (
    restore,
    restore_block,
    review_stated_boundary,
    settle,
)
from skdiffreg.deconvolution._options import check_penalised_options
from skdiffreg.deconvolution._penalised.model import ADVICE
from skdiffreg.deconvolution._transformer import BlurTransformer
from skdiffreg.deconvolution._tuning.penalised import PenalisedMethod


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
    order : {"auto", 0, 1, 2, (1, 2)}, default="auto"
        The number of differences: 0 gives spikes, 1 constant pieces and 2 linear ones. ``(1, 2)``
        adds both penalties, and suits photographs. ``"auto"`` chooses it with ``beta``; beside a
        given ``beta`` it is 1.
    psf, boundary, loss, bounds, background, saturation
        As for `deconvolve`.
    weights : array-like, optional
        ``w``, one for each value or pixel of a row, and the same for all rows.
    image_shape : tuple of int, optional
        Treat each row as an image or volume of this shape, colours included, flattened in C
        order. With a rectangular matrix, it is the shape of the restored image.
    channel_axis, spacing, noise, noise_std, solver, tol, max_iter
        As for `deconvolve`. The noise serves `score` too.
    axis : {1, 0, -1}, default=1
        The axis of ``X`` along which a signal runs. With 0 each column is a signal, and has its
        own automatic parameters.
        With -1, ``X`` may have any number of axes, and each line along the last is a signal.
    n_jobs : int, optional
        The number of workers over which rows are spread, through joblib.
    verbose : int, default=0
        Whether to show progress bars.

    Attributes
    ----------
    beta_ : float
        The weight of the penalty, as given or as chosen.
    order_ : int or (1, 2)
        The order, as given or as chosen.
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
        order: int | tuple[int, int] | str = "auto",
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

    def _method(self, params: dict[str, Any]) -> PenalisedMethod:
        options = check_penalised_options(**self._arguments())
        return PenalisedMethod(options, options.model(self._data_shape()).with_params(params))

    def _fitted_method(self) -> PenalisedMethod:
        return self._method(self._decision().params)

    def _learn(self, rows: Floats, run: Run) -> None:
        method, sample = self._method({}), list(learning_sample(rows))
        decision = settle(method, sample, run)
        model = method.model.with_params(decision.params)
        self.beta_ = decision.value("beta", method.options.beta)
        self.order_ = model.order
        if decision.noise is None:
            model.problem(sample[0])
            decision = replace(decision, noise=method.measure(sample).noise)
        elif method.options.beta is None and self.boundary != "unknown":
            first = decision.clean(method, sample[0])[0]
            review_stated_boundary(model, first, restore(model, first, self.beta_, run))
        self._set_decision(decision)
        self._holds_out_ = method.holds_out
        self.noise_std_ = method.noise_std(sample[0], decision.noise)
        self._shapes_ = dict(zip(("data", "solution"), model.shapes, strict=True))

    def _block_solver(self) -> BlockSolver:
        return partial(_restore, self._fitted_method(), self._decision(), self.beta_)

    def _criterion(self, rows: Floats) -> Floats:
        method, decision = self._fitted_method(), self._decision()
        if not hasattr(self, "_noise_") and self.loss == "poisson":  # Format 2 kept only the level.
            decision = replace(decision, noise=counting_noise(self.noise_std_))
        holds_out = getattr(self, "_holds_out_", False)
        return self._rate(partial(_errors, method, decision, self.beta_, holds_out), rows)

    def _learned_params(self) -> dict[str, Any]:
        return self._decision().params | {"beta": self.beta_}

    def _chooses_strength(self) -> bool:
        return isinstance(self.beta, str)

    def _shared_params(self) -> dict[str, Any]:
        return {"order": self.order_}

    def _convergence_advice(self) -> str:
        return ADVICE

    def _blur(self) -> Callable[[Floats], Floats]:
        return self._fitted_method().model.blur

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "beta_" in state and "order_" not in state:  # Before 0.4, the order was always given.
            self.order_ = self.order  # type: ignore[assignment]


def _restore(
    method: PenalisedMethod, decision: Decision, beta: float, rows: Floats, run: Run
) -> Batch:
    def solve(block: Floats) -> Batch:
        results = restore_block(method.model, block, beta, run)
        batch = Batch.of(results)
        if method.model.background is None:
            batch.diagnostics["background"] = np.array([each.background for each in results])
        return batch

    cleaned = np.array([decision.clean(method, row)[0] for row in rows])
    batch = solve_by_gaps(solve, cleaned, method.model.block_size)
    return batch if run.diagnostics else replace(batch, diagnostics={})


def _errors(
    method: PenalisedMethod,
    decision: Decision,
    beta: float,
    holds_out: bool,
    rows: Floats,
    run: Run,
) -> Floats:
    assert decision.noise is not None
    cleaned = (decision.clean(method, row)[0] for row in rows)
    return np.array(
        [method.error(row, beta, decision.noise, holds_out=holds_out) for row in cleaned]
    )
