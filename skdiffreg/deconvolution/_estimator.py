"""The PP-TSVD transformer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skdiffreg._core.interface.results import Batch
from skdiffreg._core.interface.transformer import BlockSolver
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import Basis, Count, Shape
from skdiffreg.deconvolution._blur.operators import Operator
from skdiffreg.deconvolution._inputs import (
    GAP_REMEDY,
    check_k,
    check_truncated_model,
    make_svd_operator,
)
from skdiffreg.deconvolution._transformer import BlurTransformer
from skdiffreg.deconvolution._truncated.constraint import TruncatedSolution
from skdiffreg.deconvolution._truncated.criterion import (
    TruncationCriterion,
    settle_truncated_noise,
    without_trend,
)
from skdiffreg.deconvolution._truncated.planning import plan_solve
from skdiffreg.deconvolution._truncated.problem import Truncation, make_truncation
from skdiffreg.deconvolution._truncated.solver import (
    TruncatedSettings,
    TruncatedSolver,
    make_result,
    make_solver,
)
from skdiffreg.deconvolution._truncated.storage import load_solver, store_solver


class PPTSVD(BlurTransformer):
    """Deblur each row: minimise ``|L_order z|_1`` subject to ``|A_k z - b|_2 = min``.

    ``A_k`` is the operator cut down to its ``k`` largest singular values. `fit` factorises it
    once, for all rows. A restored signal is piecewise polynomial, with at most ``k - order``
    knots.

    Parameters
    ----------
    operator : matrix or pair of matrices, optional
        ``A``, with one row for each column of ``X``: dense, sparse or a ``LinearOperator``. A
        pair ``(A, A_bar)`` means ``A @ F @ A_bar.T`` for images ``F``. With neither this nor
        ``psf`` there is no blur, and the cosine basis stands in for the singular vectors.
    k : int, pair of int or "auto", default="auto"
        The number of singular values kept. Larger is sharper and noisier. A value above the
        numerical rank is capped, with a warning.
    order : int, default=1
        The number of differences: 0 gives spikes, 1 constant pieces, 2 linear ones and
        3 quadratic ones.
    psf, boundary
        As for `pptsvd`.
    image_shape : (int, int), optional
        Treat each row as an image of this shape, flattened in C order. With a rectangular
        matrix, it is the shape of the restored image.
    truncation, basis, noise, noise_std, solver, tol, max_iter
        As for `pptsvd`. With ``basis="lanczos"`` each row has its own basis, and the noise serves
        `score` too.
    axis : {1, 0}, default=1
        The axis of ``X`` along which a signal runs. With 0 each column is a signal, and has its
        own automatic parameters.
    n_jobs : int, optional
        The number of workers over which rows are spread, through joblib.
    verbose : int, default=0
        Whether to show progress bars.

    Attributes
    ----------
    k_ : int or pair of int
        The number of singular values kept: as given, capped or chosen.
    boundary_ : str or None
        The boundary that is used: as given, or ``"unknown"`` if ``k="auto"`` met rows that
        contradict it. None for an ``operator``.
    noise_ : NoiseModel
        The noise, as given or as estimated.
    noise_std_ : float
        Its ``std``.
    objective_, dual_gap_ : ndarray of shape (n_rows,)
        Each training row's penalty ``|L z|_1``, and a bound on its distance from the optimum.
    knots_ : list of ndarray
        For signals, the knots of each training row.
    n_iter_ : int
        The most pivots or steps that a training row took.
    n_features_in_ : int
        The length of a row.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names, if ``X`` had any.

    See Also
    --------
    pptsvd : The same for one signal or image.

    Examples
    --------
    >>> import numpy as np
    >>> from skdiffreg import PPTSVD
    >>> from skdiffreg.operators import gaussian_blur
    >>> blur = gaussian_blur(90, sigma=4)
    >>> sharp = np.repeat([[0.0, 2.0, 1.0], [1.0, 1.0, 0.0]], 30, axis=1)
    >>> deblur = PPTSVD(blur, k=12).fit(sharp @ blur.T)
    >>> [knots.tolist() for knots in deblur.knots_]
    [[30, 60], [60]]
    """

    _gap_remedy = GAP_REMEDY
    _count_parameter = "k"

    def __init__(
        self,
        operator: Any = None,
        k: int | tuple[int, int] | str = "auto",
        order: int = 1,
        *,
        psf: ArrayLike | None = None,
        boundary: str = "neumann",
        image_shape: tuple[int, int] | None = None,
        truncation: str = "largest",
        basis: str = "svd",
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
        self.k = k
        self.order = order
        self.psf = psf
        self.boundary = boundary
        self.image_shape = image_shape
        self.truncation = truncation
        self.basis = basis
        self.noise = noise
        self.noise_std = noise_std
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.axis = axis
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _make_operator(self) -> Operator:
        boundary = getattr(self, "boundary_", None) or self.boundary
        row_shape = (self.n_features_in_,)
        return make_svd_operator(self.operator, self.psf, boundary, row_shape, self.image_shape)

    def _blur(self) -> Callable[[Floats], Floats]:
        return self._make_operator().apply

    def _learn(self, rows: Floats, run: Run) -> None:
        blur = self._make_operator()
        settings = check_truncated_model(
            self.order, self.solver, self.tol, self.max_iter, blur.shape
        )
        method = make_truncation(blur, self.truncation, self.basis, settings.order)
        k, arguments = check_k(self.k, method.per_axis), self.get_params(deep=False)
        problems, self.k_, noise = plan_solve(method, settings, rows, k, arguments, run)
        if noise is None:
            level = [without_trend(each, settings.order) for each in problems]
            noise = settle_truncated_noise(level, self.noise, None)
        self._set_noise(noise)
        self.boundary_ = problems[0].boundary
        self._shapes_ = {"data": blur.data_shape, "solution": blur.shape}
        self._method_ = dict(vars(settings))
        self._solver_ = None
        if not method.lanczos:
            basis = problems[0].basis.trimmed(self.k_)
            self._solver_ = store_solver(make_solver(settings, basis, self.k_))

    def _row_solver(self) -> _RowSolver:
        settings = TruncatedSettings(**self._method_)
        source: TruncatedSolver | Truncation
        if self._solver_ is None:
            source = make_truncation(self._make_operator(), "largest", "lanczos", settings.order)
        else:
            source = load_solver(self._solver_, settings, self.k_)
        return _RowSolver(source, settings, self.k_, self._shapes_["data"])

    def _block_solver(self) -> BlockSolver:
        return self._row_solver().restore

    def _criterion(self, rows: Floats) -> Floats:
        rater = _RowRater(self._row_solver(), self._make_operator(), self.noise_)
        return self._solve(rows, solver=rater.rate).values

    def _learned_params(self) -> dict[str, Any]:
        return {"k": self.k_, "boundary": self.boundary_ or self.boundary}

    def _convergence_advice(self) -> str:
        return TruncatedSettings(**self._method_).advice

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "k_" in state and "boundary_" not in state:  # Version 0.1 kept the stated boundary.
            self.boundary_ = self.boundary if self.operator is None else None


@dataclass(frozen=True, eq=False)
class _RowSolver:
    """Solves rows with one prepared solver or, for Lanczos, with a new one for each row."""

    source: TruncatedSolver | Truncation
    settings: TruncatedSettings
    k: Count
    data_shape: Shape

    def solve(self, row: Floats, run: Run) -> tuple[TruncatedSolution, Basis]:
        data = row.astype(np.float64, copy=False).reshape(self.data_shape)
        if isinstance(self.source, TruncatedSolver):
            solver = self.source
        else:
            [problem] = self.source.problems(data[None], self.k)
            solver = make_solver(self.settings, problem.basis, self.k)
        return solver.solve(solver.basis.expand(data), run), solver.basis

    def restore(self, rows: Floats, run: Run) -> Batch:
        batch = Batch.of([make_result(*self.solve(row, run), self.k, rows.dtype) for row in rows])
        return batch if run.diagnostics else replace(batch, diagnostics={})


@dataclass(frozen=True, eq=False)
class _RowRater:
    """Rates rows on their whole solutions, margin included, which `transform` does not return."""

    solver: _RowSolver
    operator: Operator
    noise: NoiseModel

    def rate(self, rows: Floats, run: Run) -> Batch:
        """Return a batch with each row's criterion as its value."""
        table = []
        for row in rows:
            solution, basis = self.solver.solve(row, run)
            data = row.reshape(self.solver.data_shape)
            criterion = TruncationCriterion(self.operator, data, basis, self.noise)
            rating = criterion(solution.values, self.solver.k)
            table.append((rating, solution.n_iter, solution.converged))
        ratings, n_iter, converged = map(np.array, zip(*table, strict=True))
        return Batch(values=ratings, n_iter=n_iter, converged=converged)
