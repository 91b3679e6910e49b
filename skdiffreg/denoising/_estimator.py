"""The denoisers as scikit-learn transformers."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skdiffreg._auto.decide import Decision
from skdiffreg._auto.findings import report
from skdiffreg._auto.transformer import DecidingTransformer
from skdiffreg._core.input.arrays import as_floats
from skdiffreg._core.input.parameters import check_choice, check_image_shape
from skdiffreg._core.interface.results import Batch
from skdiffreg._core.interface.transformer import (
    BlockSolver,
    along_axis,
    learning_sample,
)
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.running.parallel import Run, make_run
from skdiffreg._core.seasons.periods import check_cycles, report_periods
from skdiffreg._core.seasons.waves import Season
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._options import (
    DenoiseOptions,
    SmoothingOptions,
    check_denoise_options,
    check_inf_convolution_options,
)
from skdiffreg.denoising._settle import make_method, prepare, settle, settled_model
from skdiffreg.denoising._signals.inf_convolution.model import SignalInfModel
from skdiffreg.denoising._signals.model import SignalModel
from skdiffreg.denoising._tuning.base import SmoothingMethod
from skdiffreg.denoising._tuning.signal_risk import plain_errors

_DERIVATIVES = {"derivative": 1, "second_derivative": 2}


class _Denoiser(DecidingTransformer):
    """What the two denoisers do alike: see rows as signals or images, and rate each fit."""

    image_shape: tuple[int, ...] | None
    _beta_names: ClassVar[tuple[str, ...]]
    _takes_images = True

    def _shape(self) -> tuple[int, ...]:
        if self.image_shape is None:
            return self._stacked_shape or (self._row_length,)
        shape = check_image_shape(self.image_shape, self._row_length)
        if shape != (self._stacked_shape or shape):
            raise ValueError(
                f"image_shape={shape}, but X is a stack of shape {self._stacked_shape}. Leave "
                "image_shape out."
            )
        if len(shape) < 2:
            raise ValueError(
                f"image_shape must have 2 to 4 sides, got {shape}. Use None for signals."
            )
        return shape

    def _row_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self._shape(), self._shape()

    @abstractmethod
    def _options(self) -> SmoothingOptions:
        """Check the parameters."""

    @available_if(lambda self: getattr(self, "output", "signal") == "signal")
    def inverse_transform(self, X: ArrayLike) -> Floats:
        """Return denoised data as it is, so that a Pipeline with this step can be inverted.

        Parameters
        ----------
        X : array-like
            What `transform` gave, with ``output="signal"``.

        Returns
        -------
        ndarray
            A copy of ``X``.
        """
        check_is_fitted(self)
        return as_floats(X, "X", batch=True).copy()

    def _chooses_strength(self) -> bool:
        return any(isinstance(getattr(self, name), str) for name in self._beta_names)

    def _keep(self, model: Any) -> None:
        """Set the attributes that are this estimator's own."""

    def _learn(self, rows: Floats, run: Run) -> None:
        options = self._options()
        examples = list(learning_sample(rows).reshape(-1, *self._shape()))
        options.loss.check_data(rows, "X")
        blank = np.broadcast_to(0.0, self._shape())
        method = make_method(prepare(options, examples), blank, run)
        decision = settle(method, examples, needs_noise=True)
        report(decision.findings)
        self._set_decision(decision)
        self._keep(settled_model(method, decision, blank))
        for name, beta in options.with_params(decision.params).betas.items():
            setattr(self, f"{name}_", beta)

    def _betas(self) -> dict[str, float]:
        return {name: getattr(self, f"{name}_") for name in self._beta_names}

    def _row_solver(self) -> _RowSolver:
        decision, betas = self._decision(), self._betas()
        assert decision.noise is not None
        params = betas | decision.params | {"noise_std": decision.noise.std}
        options = self._options().with_params(params)
        method = make_method(options, np.broadcast_to(0.0, self._shape()), Run())
        return _RowSolver(method, decision, list(betas.values()), self._shape())

    def _block_solver(self) -> BlockSolver:
        return self._row_solver().solve

    def _criterion(self, rows: Floats) -> Floats:
        return self._rate(self._row_solver().errors, rows)

    def _learned_params(self) -> dict[str, Any]:
        names = self.get_params(deep=False)
        decided = {name: each for name, each in self._decision().params.items() if name in names}
        return (
            {name: beta for name, beta in self._betas().items() if getattr(self, name) == "auto"}
            | decided
            | {"noise": self.noise_, "noise_std": None}
        )

    def _convergence_advice(self) -> str:
        return str(self._row_solver().method.model.advice)


@dataclass(frozen=True, eq=False)
class _RowSolver:
    """A fitted denoiser, as workers take it."""

    method: SmoothingMethod
    decision: Decision
    betas: list[float]
    shape: tuple[int, ...]

    def solve(self, rows: Floats, run: Run) -> Batch:
        """Denoise a block of rows."""
        if isinstance(self.method.model, SignalModel):
            return self.method.model.solve_rows(rows, run, beta=self.betas[0])
        if isinstance(self.method.model, SignalInfModel):
            cleaned = np.array([self._clean(row) for row in rows])
            return self.method.model.solve_rows(cleaned, run, *self.betas)
        return Batch.of(self._results(rows, run))

    def solve_for(self, output: str, rows: Floats, run: Run) -> Batch:
        """Denoise a block of rows, and add another output than their values."""
        if output == "residual":
            batch = self.solve(rows, run)
            return replace(batch, outputs=rows - batch.values)
        results = self._results(rows, run)
        if output in _DERIVATIVES:
            x = self.method.model.positions(self.shape[0])
            parts = [result._evaluate(x, _DERIVATIVES[output]) for result in results]
        else:
            parts = [getattr(result, output) for result in results]
        return replace(Batch.of(results), outputs=np.array(parts, rows.dtype))

    def split(self, rows: Floats, run: Run) -> Batch:
        """Return the two parts of each row's inf-convolution, side by side."""
        results = self._results(rows, run)
        return Batch.of([replace(result, values=np.stack(result.parts)) for result in results])

    def errors(self, rows: Floats, run: Run) -> Floats:
        """Estimate the mean squared error of each row."""
        model, noise = self.method.model, self.decision.noise
        assert noise is not None
        errors = np.full(len(rows), np.nan)
        if isinstance(model, SignalModel):
            errors = plain_errors(model, rows, self.betas[0], noise)
        for index in np.flatnonzero(np.isnan(errors)):
            [(_, errors[index])] = self.method.trace(self._clean(rows[index]), [self.betas], noise)
        return errors

    def _results(self, rows: Floats, run: Run) -> list[Any]:
        return [self.method.model.solve(self._clean(row), *self.betas, run=run) for row in rows]

    def _clean(self, row: Floats) -> Floats:
        return self.decision.clean(self.method, row.reshape(self.shape))[0]


def _check_output(output: Any, options: DenoiseOptions, *, is_signal: bool) -> None:
    check_choice(output, "output", ("signal", "residual", *_DERIVATIVES, "trend", "season"))
    if output not in ("signal", "residual") and not is_signal:
        raise ValueError(
            f"output={output!r} is for signals. For images pass 'signal' or 'residual'."
        )
    derivative = _DERIVATIVES.get(output, 0)
    if derivative and options.order is None:
        raise ValueError(
            f"output={output!r} depends on the order, which 'auto' may set too low for it. Pass "
            f"order={derivative + 1} or higher."
        )
    if derivative >= (options.order or 1) and options.period is None:
        raise ValueError(
            f"output={output!r} is 0 on the pieces of order={options.order}. Pass "
            f"order={derivative + 1} or {derivative + 2}."
        )
    if output == "season" and options.period is None:
        raise ValueError("output='season' needs a season. Pass period too.")


class L1GradientFitDenoiser(_Denoiser):
    """Denoise rows by higher-order total variation (trend filtering) with gradient fitting.

    For each row ``f``, minimises ``1/2 |f - u|^2 + alpha/2 |D_1 (f - u)|^2 + beta |D_order u|_1``.
    ``loss`` replaces the first term, and ``constraint`` and ``bounds`` restrict ``u``. NaN marks a
    gap, which the model fills.

    Parameters
    ----------
    alpha : float, default=0.0
        The weight of the gradient fit. Larger values keep edges sharper, and more noise.
    beta : float or "auto", default="auto"
        The weight of the penalty, in the data's units; larger is smoother. With ``"auto"``,
        `fit` minimises an estimate of the error, and rows that differ in noise or content each get
        their own. A colour image may have a tuple of one weight for each channel, which ``"auto"``
        takes if their noise differs much.
    order : int or "auto", default=2
        1 gives constant pieces, 2 linear and 4 cubic. Up to 8 for signals, and 2 for images.
        ``"auto"`` chooses it with ``beta``, from 1 to 4; beside a given ``beta`` it is 2.
    loss : {"squared", "huber", "quantile", "poisson", "logistic"}, default="squared"
        What measures the misfit. ``"huber"`` resists outliers, and ``"quantile"`` follows a
        quantile of a signal. ``"poisson"`` is for counts, and penalises the logarithm of their
        rate. ``"logistic"`` is for a signal of 0 and 1, and penalises its log-odds.
    quantile : float, default=0.5
        The quantile that ``loss="quantile"`` follows.
    constraint : {"increasing", "decreasing", "convex", "concave"}, optional
        The shape that a signal's solution has. Poisson's and the logistic loss take the first two.
    bounds : (float or None, float or None), optional
        The lowest and highest value that the solution may take.
    period : float, timedelta, str or a list of them, optional
        The length of a season that is added to a signal's trend, in units of the positions. With
        dates also a timedelta, ``"day"``, ``"week"``, ``"month"`` or ``"year"``. ``"auto"`` finds
        the periods, or none.
    harmonics : int, list of int or "auto", default="auto"
        How many waves describe each season. More follow a sharper shape.
    noise : {"auto", "white", "correlated"} or NoiseModel, default="auto"
        What ``beta="auto"``, `score` and Huber's loss take the noise to be. ``"auto"`` decides
        whether it is correlated, sets hot pixels aside, and keeps counts from turning negative.
        Beside a given ``beta`` it is ``"white"``.
    spacing : sequence of float, optional
        The step along each axis of an image or volume, by which all its differences are divided.
    boundary : {"neumann", "free"}, optional
        An image's border. The default is the paper's ``"neumann"``; with ``"free"``, order 2
        leaves every plane unchanged. A signal's ends are always free.
    output : str, default="signal"
        What `transform` gives. ``"signal"`` is the fit, and ``"residual"`` the data less the fit.
        ``"derivative"`` and ``"second_derivative"`` are a signal's slope and curvature by its
        positions. ``"trend"`` and ``"season"`` are the parts of a fit with a ``period``.
    image_shape : tuple of int, optional
        The shape of the image or volume that each row holds, flattened in C order. A stack, such
        as an ``X`` of shape ``(n, height, width)``, needs none.
    channel_axis : int, optional
        The axis that holds the colours, counted within one image.
    positions : array-like of shape (n_features,), optional
        Where the samples of a signal lie: numbers or dates, in any order, with ties allowed.
    noise_std : float, optional
        The noise's standard deviation, for ``"auto"``, `score` and Huber's loss. By default it
        is estimated.
    solver : {"fast", "cvxpy", "chambolle"}, default="fast"
        ``"cvxpy"`` is the reference, and ``"chambolle"`` the paper's Algorithm 3.1 for images.
    tol : float, optional
        The relative duality gap to reach. By default, exact to rounding for signals and 1e-4
        for images.
    max_iter : int, optional
        A limit on the solver's steps.
    axis : {1, 0, -1}, default=1
        The axis of ``X`` along which a signal runs. With 0 each column is a signal, and has its
        own automatic parameters.
        With -1, ``X`` may have any number of axes, and each line along the last is a signal.
    n_jobs : int, optional
        Workers over the rows, or threads on a single image.
    verbose : int, default=0
        If positive, a progress bar is shown.

    Attributes
    ----------
    beta_ : float
        The beta that `transform` uses for a typical row; of one for each channel, their mean.
    order_ : int
        The order, as given or as chosen.
    period_, harmonics_ : tuple
        Those of the season, as given or as found.
    noise_ : NoiseModel
        The noise, as given or as estimated.
    noise_std_ : float
        Its ``std``.
    objective_, dual_gap_ : ndarray of shape (n_rows,)
        Each training row's objective, and a bound on its distance from the optimum.
    knots_ : list of ndarray
        Each training signal's knots.
    n_iter_ : int
        The most steps that a training row took.
    n_features_in_ : int
        The length of a row.
    feature_names_in_ : ndarray of str
        The columns' names, if ``X`` had them.

    See Also
    --------
    denoise : The same for one signal or image, with weights.

    References
    ----------
    Didas, Setzer and Steidl, "Combined l2 data and gradient fitting in conjunction with l1
    regularization" (2007). The manual has it in ``docs/denoising.md`` and ``docs/images.md``.

    Examples
    --------
    >>> from skdiffreg import L1GradientFitDenoiser
    >>> denoiser = L1GradientFitDenoiser(beta=0.3, order=1)
    >>> denoiser.fit_transform([[0, 0, 0, 1, 1, 1]]).round(6)
    array([[0.1, 0.1, 0.1, 0.9, 0.9, 0.9]])
    >>> denoiser.knots_
    [array([3])]
    """

    _beta_names = ("beta",)

    def __init__(
        self,
        alpha: float = 0.0,
        beta: float | Literal["auto"] = "auto",
        order: int | Literal["auto"] = 2,
        *,
        loss: str = "squared",
        quantile: float = 0.5,
        constraint: str | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        period: Any = None,
        harmonics: int | Sequence[int] | Literal["auto"] = "auto",
        output: str = "signal",
        noise: str | NoiseModel = "auto",
        spacing: Sequence[float] | None = None,
        boundary: str | None = None,
        image_shape: tuple[int, ...] | None = None,
        channel_axis: int | None = None,
        positions: ArrayLike | None = None,
        noise_std: float | None = None,
        solver: str = "fast",
        tol: float | None = None,
        max_iter: int | None = None,
        axis: int = 1,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.alpha = alpha
        self.beta = beta
        self.order = order
        self.loss = loss
        self.quantile = quantile
        self.constraint = constraint
        self.bounds = bounds
        self.period = period
        self.harmonics = harmonics
        self.output = output
        self.noise = noise
        self.spacing = spacing
        self.boundary = boundary
        self.image_shape = image_shape
        self.channel_axis = channel_axis
        self.positions = positions
        self.noise_std = noise_std
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.axis = axis
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _options(self) -> DenoiseOptions:
        options = check_denoise_options(**self._arguments("image_shape", "output"))
        _check_output(self.output, options, is_signal=len(self._shape()) == 1)
        season = Season(*getattr(self, "_season_", ()))
        options = replace(options, season=season, clock=self._fitted_clock(self.positions))
        if season:  # A column may be shorter than it was in `fit`.
            model: Any = options.model(np.zeros(self._row_length))
            check_cycles(season.periods, model.positions(self._row_length), model.clock)
        return options

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "beta_" in state and "order_" not in state:  # Before 0.4, the order was always given.
            self.order_: Any = self.order

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = self.loss in ("poisson", "logistic")
        return tags

    def _keep(self, model: Any) -> None:
        self.order_ = model.order if isinstance(model, SignalModel) else model.orders[0]
        season = getattr(model, "season", Season())
        self._season_, self.harmonics_ = tuple(season), season.harmonics
        self.period_ = report_periods(season, getattr(model, "clock", None))

    def _shared_params(self) -> dict[str, Any]:
        if self.period_:
            return {"order": self.order_, "period": self.period_, "harmonics": self.harmonics_}
        return {"order": self.order_, "period": None}

    def _block_solver(self) -> BlockSolver:
        if self.output == "signal":
            return super()._block_solver()
        return partial(self._row_solver().solve_for, self.output)

    def _learned_params(self) -> dict[str, Any]:
        learned = super()._learned_params()
        if getattr(self, "period_", ()):
            learned |= {"period": self.period_, "harmonics": self.harmonics_}
        return learned


class InfConvolutionDenoiser(_Denoiser):
    """Denoise rows as the sum of a piecewise constant and a piecewise linear part.

    For each row ``f``, minimises ``1/2 |f - u1 - u2|^2 + beta1 |D_1 u1|_1 + beta2 |D_2 u2|_1``.
    `transform` returns ``u1 + u2``, and `decompose` both parts.

    Parameters
    ----------
    beta1 : float or "auto", default="auto"
        The weight of the penalty on jumps; larger leaves fewer. With ``"auto"``, `fit` minimises
        Stein's unbiased estimate of the error, for each kind of row.
    beta2 : float or "auto", default="auto"
        That of the penalty on bends.
    image_shape, channel_axis, positions, noise, noise_std
        As for `L1GradientFitDenoiser`.
    solver : {"fast", "alternating", "cvxpy"}, default="fast"
        ``"fast"`` finds both parts at once, ``"alternating"`` is the paper's method, and
        ``"cvxpy"`` is the reference.
    tol : float, optional
        The relative duality gap to reach. By default, exact to rounding for signals, and 1e-4
        for images and for ``"alternating"``.
    max_iter, axis, n_jobs, verbose
        As for `L1GradientFitDenoiser`.

    Attributes
    ----------
    beta1_, beta2_ : float
        The betas that `transform` uses.
    noise_, noise_std_, objective_, dual_gap_, knots_, n_iter_, n_features_in_, feature_names_in_
        As for `L1GradientFitDenoiser`.

    See Also
    --------
    inf_convolution : The same for one signal or image, with weights.

    Examples
    --------
    >>> from skdiffreg import InfConvolutionDenoiser
    >>> X = [[1, 2, 3, 10, 11, 12]]
    >>> jumps, ramps = InfConvolutionDenoiser(0.01, 1).fit(X).decompose(X)
    >>> jumps.round(1)
    array([[-3., -3., -3.,  3.,  3.,  3.]])
    """

    _beta_names = ("beta1", "beta2")

    def __init__(
        self,
        beta1: float | Literal["auto"] = "auto",
        beta2: float | Literal["auto"] = "auto",
        *,
        image_shape: tuple[int, ...] | None = None,
        channel_axis: int | None = None,
        positions: ArrayLike | None = None,
        noise: str | NoiseModel = "auto",
        noise_std: float | None = None,
        solver: str = "fast",
        tol: float | None = None,
        max_iter: int | None = None,
        axis: int = 1,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.beta1 = beta1
        self.noise = noise
        self.beta2 = beta2
        self.image_shape = image_shape
        self.channel_axis = channel_axis
        self.positions = positions
        self.noise_std = noise_std
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.axis = axis
        self.n_jobs = n_jobs
        self.verbose = verbose

    @along_axis
    def decompose(self, X: ArrayLike) -> tuple[Floats, Floats]:
        """Split each row into its two parts, whose sum is what `transform` returns.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            One signal, or one flattened image, in each row.

        Returns
        -------
        u1, u2 : ndarray of shape (n_rows, n_features)
            The jumps, with mean 0, and the smooth rest.
        """
        check_is_fitted(self)
        rows = self._check_rows(X, reset=False)
        run = make_run(self.n_jobs, self.verbose)
        batch = self._reviewed(self._solve_shares(rows, lambda each: each._row_solver().split, run))
        jumps, rest = np.hsplit(batch.values, 2)
        return self._restack(jumps), self._restack(rest)

    def _options(self) -> SmoothingOptions:
        return check_inf_convolution_options(**self._arguments("image_shape"))
