"""The PP-TSVD transformer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skdiffreg._auto.decide import Decision
from skdiffreg._core.interface.results import Batch
from skdiffreg._core.interface.transformer import BlockSolver, learning_sample
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import Count
from skdiffreg.deconvolution._inputs import GAP_REMEDY
from skdiffreg.deconvolution._options import check_k, check_truncated_options
from skdiffreg.deconvolution._settle import cap_k, check_given_k, review_pptsvd, settle
from skdiffreg.deconvolution._transformer import BlurTransformer
from skdiffreg.deconvolution._truncated.constraint import TruncatedSolution
from skdiffreg.deconvolution._truncated.problem import TruncatedProblem
from skdiffreg.deconvolution._truncated.solver import (
    TruncatedSettings,
    TruncatedSolver,
    make_result,
    make_solver,
)
from skdiffreg.deconvolution._truncated.storage import load_solver, store_solver
from skdiffreg.deconvolution._tuning.truncated import PPTSVDMethod
from skdiffreg.deconvolution._tuning.truncated_risk import TSVDRisk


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
    order : int or "auto", default="auto"
        The number of differences: 0 gives spikes, 1 constant pieces, 2 linear ones and
        3 quadratic ones. ``"auto"`` chooses it with ``k``; beside a given ``k`` it is 1.
    psf : array-like, optional
        The blur's kernel, in place of ``operator``, centred as in ``scipy.ndimage.convolve``.
    boundary : {"auto", "neumann", "zero", "periodic", "unknown"}, default="auto"
        What ``psf`` finds beyond the border: a reflection, zeros, the opposite side, or more of
        the scene, as in a photograph. ``"auto"`` is ``"unknown"``, unless the data clearly
        reflects; beside a given ``k`` it is ``"neumann"``.
    image_shape : (int, int), optional
        Treat each row as an image of this shape, flattened in C order. With a rectangular
        matrix, it is the shape of the restored image.
    truncation : {"largest", "square"}, default="largest"
        For a separable blur, ``"square"`` keeps ``k`` singular values of each axis, and ``k``
        may be a pair.
    basis : {"svd", "lanczos"}, default="svd"
        ``"lanczos"`` takes ``k`` steps of bidiagonalisation in place of an SVD, for each row anew.
    noise : {"auto", "white", "correlated"} or NoiseModel, default="auto"
        What ``k="auto"`` and `score` take the noise to be. ``"auto"`` decides whether it is
        correlated, and replaces defects and clipped values.
    noise_std : float, optional
        The standard deviation of white noise. By default it is estimated.
    solver : {"fast", "cvxpy"}, default="fast"
        ``"cvxpy"`` is the slow, literal reference.
    tol : float, optional
        The relative duality gap at which to stop. By default signals are solved to rounding,
        and images to 1e-4.
    max_iter : int, optional
        The most pivots or steps to take.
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
    k_ : int or pair of int
        The number of singular values kept: as given, capped, or chosen for a typical row. Rows
        that differ in noise or content each get their own.
    order_ : int
        The order, as given or as chosen.
    boundary_ : str or None
        The boundary, as given or as chosen. None for an ``operator``.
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

    References
    ----------
    Hansen, Jacobsen, Rasmussen and Sørensen, "The PP-TSVD algorithm for image restoration
    problems". The manual has it in ``docs/pptsvd.md``.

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
        order: int | str = "auto",
        *,
        psf: ArrayLike | None = None,
        boundary: str = "auto",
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

    def _method(self, **fitted: Any) -> PPTSVDMethod:
        arguments = self._arguments() | fitted
        options = check_truncated_options(check_k(arguments.pop("k")), **arguments)
        return PPTSVDMethod(options, self._data_shape())

    def _fitted_method(self) -> PPTSVDMethod:
        return self._method(**self._learned_params())

    def _blur(self) -> Callable[[Floats], Floats]:
        return self._fitted_method().blur.apply

    def _learn(self, rows: Floats, run: Run) -> None:
        method, sample = self._method(), list(learning_sample(rows))
        check_given_k(method, check_k(self.k))
        settled = settle(method, sample, run)
        decision, params = settled.decision, settled.decision.params
        settings = method.options.solver_settings(method.blur.shape, method.order(params))
        [problem] = method.problems([settled.data], params, settled.strength)
        self.k_ = cap_k(method.truncation(params), settled.strength, problem.basis)
        self.order_ = settings.order
        self.boundary_ = problem.boundary
        self._set_decision(replace(decision, noise=decision.noise or method.measure(sample).noise))
        self._shapes_ = {"data": method.blur.data_shape, "solution": method.blur.shape}
        self._method_ = dict(vars(settings))
        self._solver_ = None
        if self.basis != "lanczos":
            solver = make_solver(settings, problem.basis.trimmed(self.k_), self.k_)
            self._solver_ = store_solver(solver)
        if "boundary" not in params and self.boundary_ not in (None, "unknown"):
            solution, first = self._row_solver().solve(sample[0], run)
            result = make_result(solution, first.basis, self.k_, float, order=settings.order)
            review_pptsvd(method, problem, result)

    def _row_solver(self) -> _RowDeblurrer:
        settings = TruncatedSettings(**self._method_)
        prepared = self._solver_ and load_solver(self._solver_, settings, self.k_)
        return _RowDeblurrer(self._fitted_method(), self._decision(), settings, self.k_, prepared)  # type: ignore[arg-type]

    def _block_solver(self) -> BlockSolver:
        return self._row_solver().restore

    def _criterion(self, rows: Floats) -> Floats:
        return self._solve(rows, solver=self._row_solver().rate).values

    def _learned_params(self) -> dict[str, Any]:
        return {"k": self.k_, "order": self.order_, "boundary": self.boundary_ or self.boundary}

    def _chooses_strength(self) -> bool:
        return isinstance(self.k, str)

    def _shared_params(self) -> dict[str, Any]:
        return {"order": self.order_}

    def _convergence_advice(self) -> str:
        return TruncatedSettings(**self._method_).advice

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "k_" in state and "boundary_" not in state:  # Version 0.1 kept the stated boundary.
            self.boundary_ = self.boundary if self.operator is None else None
        if "k_" in state and "order_" not in state:  # Before 0.4, the order was always given.
            self.order_ = state["order"]


@dataclass(frozen=True, eq=False)
class _RowDeblurrer:
    """Solves rows with one prepared solver or, for Lanczos, with a new one for each row."""

    method: PPTSVDMethod
    decision: Decision
    settings: TruncatedSettings
    k: Count
    prepared: TruncatedSolver | None

    def solve(self, row: Floats, run: Run) -> tuple[TruncatedSolution, TruncatedProblem]:
        """Return the whole solution, margin included."""
        cleaned = self.decision.clean(self.method, row)[0]
        shared = None if self.prepared is None else self.prepared.basis
        [problem] = self.method.truncation({}).problems([cleaned], self.k, shared)
        solver = self.prepared or make_solver(self.settings, problem.basis, self.k)
        return solver.solve(problem.expanded, run), problem

    def restore(self, rows: Floats, run: Run) -> Batch:
        """Deblur a block of rows."""
        solved = (self.solve(row, run) for row in rows)
        batch = Batch.of(
            [make_result(z, problem.basis, self.k, rows.dtype) for z, problem in solved]
        )
        return batch if run.diagnostics else replace(batch, diagnostics={})

    def rate(self, rows: Floats, run: Run) -> Batch:
        """Return a batch with each row's criterion as its value."""
        assert self.decision.noise is not None
        table = []
        for row in rows:
            solution, problem = self.solve(row, run)
            rating = TSVDRisk(problem, self.decision.noise).criterion(solution.values, self.k)
            table.append((rating, solution.n_iter, solution.converged))
        ratings, n_iter, converged = map(np.array, zip(*table, strict=True))
        return Batch(values=ratings, n_iter=n_iter, converged=converged)
