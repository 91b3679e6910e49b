"""Sparse approximation of many signals, as a scikit-learn transformer."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from statistics import median_low
from typing import Any, Literal

import numpy as np
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from skdiffreg._auto.decide import Decision, decide
from skdiffreg._auto.findings import report
from skdiffreg._auto.rows import relative_stds
from skdiffreg._auto.transformer import DecidingTransformer
from skdiffreg._core.input.arrays import as_floats, check_values, check_weights
from skdiffreg._core.input.parameters import (
    check_choice,
    check_flag,
)
from skdiffreg._core.interface.results import Batch
from skdiffreg._core.interface.transformer import BlockSolver, learning_sample
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.approximation._options import KnotOptions, check_knot_options
from skdiffreg.approximation._pursuit.bound import BoundedSignal, ErrorBound
from skdiffreg.approximation._pursuit.bounded import (
    approximate_within,
    project_within,
    shared_knots_within,
)
from skdiffreg.approximation._pursuit.codes import (
    CODE_FORMAT,
    anchors,
    as_csr,
    code_size,
    decode,
    encode,
)
from skdiffreg.approximation._pursuit.problem import ADVICE, KnotModel
from skdiffreg.approximation._pursuit.search import KnotSearch
from skdiffreg.approximation._pursuit.solve import (
    WeightedSignal,
    approximate,
    project,
    shared_problem,
)
from skdiffreg.approximation._results import GreenOMPResult
from skdiffreg.approximation._tuning import KnotMethod, count_parameters, knot_dof, knot_penalty

_BROKEN_BOUND = (
    "A row breaks max_error or rms_error, since the shared knots keep that bound only for the rows "
    "of fit. Fit on rows like this one too, or use shared_knots=False."
)


class GreenOMP(DecidingTransformer):
    """Approximate each row by a few Green's functions: a spline with well-placed knots.

    For each row ``f`` it seeks the ``g`` with ``n_knots`` non-zero entries and the constant ``c``
    that minimise ``|L+ g + c - f|``, where ``L`` is a difference matrix (Plonka, Hoffmann and
    Weickert). With ``max_error`` or ``rms_error``, each row takes few knots that keep its error
    within that bound. Missing values are filled by the model.

    Parameters
    ----------
    n_knots : int or "auto", default="auto"
        The number of knots of a row. Fewer are used if they fit exactly. ``"auto"`` takes as many
        as stand out from the noise: one number for rows that are alike, and their own for rows
        that differ. Beside a bound on the error, each row takes its own number.
    order : int or "auto", default=2
        1 gives constant pieces, 2 linear (the Laplacian), 3 quadratic and 4 cubic ones (the
        biharmonic operator). ``"auto"`` chooses it with ``n_knots``; beside a given number it is
        2, and beside a bound on the error it is the order with the smallest codes.
    boundary : {"auto", "neumann", "periodic", "free"}, default="auto"
        At orders 2 and 4, a signal may be mirrored at its ends or repeated, as in the paper.
        ``"free"`` gives an ordinary spline, in which a polynomial costs no knot. ``"auto"`` is
        ``"neumann"`` at orders 2 and 4, and ``"free"`` at 1 and 3.
    max_error : float, optional
        The largest error that any known sample may have, also after `inverse_transform`. The fit
        need not be one of least squares. It needs ``n_knots="auto"``. Shared knots keep the bound
        for the training rows, and `transform` warns of a later row that breaks it.
    rms_error : float, optional
        The same kind of bound on each row's root mean square error. It may be given with
        ``max_error``.
    zero_sum : bool, default=True
        Impose the solvability condition ``sum(g) = 0``, which makes ``L u = 0`` between the knots.
        Without it, the pieces have one degree more.
    refine : {"exchange", "prune", None}, default="exchange"
        None is the paper's Algorithm 4.1. ``"prune"`` takes twice as many steps, and drops the
        knots that cost least. ``"exchange"`` then slides knots, and trades them for others.
    shared_knots : bool, default=False
        Let `fit` learn one set of knots for all rows, on which `transform` projects.
    output : {"signal", "code"}, default="signal"
        Whether `transform` gives the approximations, or their values at the knots, from which
        `inverse_transform` rebuilds them. Codes are a dense array if the knots are shared, and
        otherwise a CSR array with a column for each sample.
    difference_matrix : array-like or sparse matrix of shape (n_features, n_features), optional
        An ``L`` in place of ``order`` and ``boundary``; its pseudo-inverse is stored.
    positions : array-like of shape (n_features,), optional
        Where the samples lie: numbers or dates, in any order, with ties allowed.
    noise : {"auto", "white", "correlated"} or NoiseModel, default="auto"
        The noise that ``"auto"`` and `score` allow for; see `estimate_noise`.
    noise_std : float, optional
        The noise level, for ``"auto"`` and `score`. By default it is estimated.
    solver : {"fast", "dense"}, default="fast"
        ``"dense"`` is the reference, which stores ``L+`` and takes at most 5,000 samples.
    axis : {1, 0, -1}, default=1
        The axis of ``X`` along which a signal runs. With 0 each column is a signal, and has its
        own automatic parameters. With -1, ``X`` may have more axes.
    n_jobs : int, optional
        The number of workers over rows.
    verbose : int, default=0
        Above 0, show a progress bar.

    Attributes
    ----------
    n_knots_ : int
        The number of knots, as given or as chosen for the typical row. Beside a bound on the error,
        it is the median of the training rows.
    order_ : int
        The order, as given or as chosen.
    noise_ : NoiseModel
        The noise, as given or as estimated.
    noise_std_ : float
        Its standard deviation.
    knots_ : list of ndarray
        The knots of each training row.
    shared_knots_ : ndarray of int, or None
        The knots of all rows, if they are shared.
    objective_ : ndarray of shape (n_rows,)
        Half the sum of the squared errors of each training row.
    coef_sum_ : ndarray of shape (n_rows,)
        ``sum(g)`` of each training row, with positions counted in mean steps; 0 if ``zero_sum``.
    pseudo_inverse_ : ndarray or None
        ``L+``, if ``difference_matrix`` is given.
    code_format_ : int
        The version of the format of the codes.
    n_iter_ : int
        The most steps and sweeps that a training row took.
    n_features_in_ : int
        The length of a row.
    feature_names_in_ : ndarray of str
        The column names, if ``X`` had any.

    See Also
    --------
    green_omp : The same for one signal, with weights.

    References
    ----------
    Plonka, Hoffmann and Weickert, "Pseudo-inverses of difference matrices and their application to
    sparse signal approximation" (2015). The manual has it in ``docs/green_omp.md``.

    Examples
    --------
    >>> import numpy as np
    >>> from skdiffreg import GreenOMP
    >>> ramp = np.clip(np.arange(50), 10, 30)
    >>> X = np.array([ramp, 5 - 2 * ramp])
    >>> coder = GreenOMP(2, shared_knots=True, output="code").fit(X)
    >>> coder.get_feature_names_out().tolist(), coder.transform(X).round(6).tolist()
    (['x10', 'x30'], [[10.0, 30.0], [-15.0, -55.0]])
    >>> np.allclose(coder.inverse_transform(coder.transform(X)), X)
    True

    Compress rows to a stated error:

    >>> waves = np.sin(np.arange(1000) / [[50], [100]])
    >>> coder = GreenOMP(max_error=0.01, output="code")
    >>> codes = coder.fit_transform(waves)
    >>> codes.nnz < 80, bool(np.abs(coder.inverse_transform(codes) - waves).max() <= 0.01)
    (True, True)
    """

    _reference_solver = "dense"
    _count_parameter = "n_knots"

    def __init__(
        self,
        n_knots: int | Literal["auto"] = "auto",
        order: int | Literal["auto"] = 2,
        boundary: str = "auto",
        *,
        max_error: float | None = None,
        rms_error: float | None = None,
        zero_sum: bool = True,
        refine: str | None = "exchange",
        shared_knots: bool = False,
        output: str = "signal",
        difference_matrix: Any = None,
        positions: Any = None,
        noise: str | NoiseModel = "auto",
        noise_std: float | None = None,
        solver: str = "fast",
        axis: int = 1,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.n_knots = n_knots
        self.order = order
        self.boundary = boundary
        self.max_error = max_error
        self.rms_error = rms_error
        self.zero_sum = zero_sum
        self.refine = refine
        self.shared_knots = shared_knots
        self.output = output
        self.difference_matrix = difference_matrix
        self.positions = positions
        self.noise = noise
        self.noise_std = noise_std
        self.solver = solver
        self.axis = axis
        self.n_jobs = n_jobs
        self.verbose = verbose

    def inverse_transform(self, X: Any) -> Floats:
        """Rebuild the approximations from what `transform` gave.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features_out)
            Codes or, with ``output="signal"``, approximations, which come back unchanged.

        Returns
        -------
        ndarray of shape (n_rows, n_features)
            The approximations.
        """
        if self.axis == 0:  # Columns have no codes, and may have any length.
            return np.vstack([group.rows for group in self._groups(X)]).T
        codes = self._check_codes(X)
        if self.output == "signal":
            return self._restack(codes.copy())
        if self.code_format_ > CODE_FORMAT:
            raise ValueError(
                f"These codes have format {self.code_format_}, but this release reads formats up "
                f"to {CODE_FORMAT}. Upgrade skdiffreg."
            )
        model = self._model()
        signals = decode(model, codes, self._shared_nodes(model))
        if not signals.is_accurate:
            warn(ADVICE, ConvergenceWarning)
        return self._restack(signals.values)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name each output column after the sample whose value it holds.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the samples. By default those seen in `fit`, or ``x0``, ``x1``, ...

        Returns
        -------
        ndarray of str
            The names. With ``zero_sum=False``, codes end in a column ``coef_sum``.
        """
        check_is_fitted(self)
        names = super().get_feature_names_out(input_features)
        if self.output == "signal" or hasattr(self, "_item_shape_"):  # A stack keeps its channels.
            return names
        model = self._model()
        if (nodes := self._shared_nodes(model)) is not None:
            names = names[model.to_samples(anchors(model, nodes))]
        return np.append(names, "coef_sum") if model.has_sum else names

    def _check_codes(self, X: Any) -> Any:
        """Return what `transform` gave in the form that it gave it: as a CSR array, or dense."""
        check_is_fitted(self)
        is_sparse = self.output == "code" and self.shared_knots_ is None
        if not scipy.sparse.issparse(X):
            X = self._unstack(X)
        elif not is_sparse:
            X = as_floats(X.toarray(), "X")
        width = self._output_width()
        if X.ndim != 2 or X.shape[1] != width:
            raise ValueError(
                f"X has shape {X.shape}, but transform gives rows of {width} values. Pass what "
                "transform gave."
            )
        remedy = "Pass what transform gave."
        if not scipy.sparse.issparse(X):
            check_values(X, "X", gaps=remedy, batch=True)
            return as_csr(X) if is_sparse else X
        codes = as_csr(X)
        codes.data = as_floats(codes.data, "X")
        if codes.nnz:
            check_values(codes.data, "X", gaps=remedy)
        return codes

    def _output_width(self) -> int:
        """Count the columns of `transform` without naming them, which is slow for long rows."""
        model = self._model()
        if self.output == "signal":
            return model.n_samples
        if self.shared_knots_ is None:
            return model.n_samples + model.has_sum
        return code_size(model, self.shared_knots_)

    def _learn(self, rows: Floats, run: Run) -> None:
        check_choice(self.output, "output", ("signal", "code"))
        shared = check_flag(self.shared_knots, "shared_knots")
        if self.output == "code" and not shared and hasattr(self, "_item_shape_"):
            raise ValueError(
                "output='code' gives a sparse array, which cannot have the axes of a stack. Use "
                "shared_knots=True, or pass X.reshape(-1, X.shape[-1])."
            )
        options = self._options()
        method = KnotMethod(options, options.model(self._row_length), shares_knots=shared)
        self.pseudo_inverse_, self.code_format_ = method.model.dictionary, CODE_FORMAT
        self.shared_knots_: Indices | None = None
        if options.bound is None:
            self._learn_count(method, rows, run)
        else:
            self._learn_bound(method, rows, options.bound)

    def _learn_count(self, method: KnotMethod, rows: Floats, run: Run) -> None:
        """Settle the order, the number of knots, and the knots themselves if they are shared."""
        options = method.options
        if self.shared_knots and options.counts_by_noise and options.noise.given is None:
            # A row's knots count as far as they stand out from its own noise.
            rows = rows / relative_stds([*map(method.readings, rows)])[:, None]
        sample = list(learning_sample(rows))
        if options.counts_by_noise:
            decision = decide(method, list(rows) if self.shared_knots else sample, run)
            report(decision.findings)
        else:
            decision = Decision(method.measure(sample).noise)
        self._set_decision(decision)
        model = method.model_at(decision.params)
        self.n_knots_ = decision.value("n_knots", options.n_knots)
        self.order_ = model.order
        if self.shared_knots:
            problem = shared_problem(model, _signals(rows))
            sites = KnotSearch(problem).run(self.n_knots_).knots
            self.shared_knots_ = model.to_samples(problem.known[sites])

    def _learn_bound(self, method: KnotMethod, rows: Floats, bound: ErrorBound) -> None:
        """Settle the order with the smallest codes, and the knots if they are shared."""
        sample, models = learning_sample(rows), method.models()
        self._set_decision(Decision(method.measure(list(sample)).noise))  # For `score` alone.
        model = models[0]
        if self.shared_knots:
            knots = {each: shared_knots_within(_bounded(each, rows, bound)) for each in models}
            model = min(models, key=lambda each: code_size(each, knots[each]))
            self.shared_knots_ = knots[model]
        elif len(models) > 1:
            model = min(models, key=lambda each: _total_code_size(_bounded(each, sample, bound)))
        self.order_ = model.order

    def _chooses_strength(self) -> bool:
        return isinstance(self.n_knots, str) and not (self.shared_knots or self._has_bound)

    def _shared_params(self) -> dict[str, Any]:
        return {"order": self.order_}

    def _fit(self, X: Any) -> Batch:
        batch = super()._fit(X)
        if self._has_bound and self.axis != 0:  # Only now are the rows' own numbers known.
            self.n_knots_ = median_low(map(len, batch.diagnostics["knots"]))
        return batch

    @property
    def _has_bound(self) -> bool:
        return self.max_error is not None or self.rms_error is not None

    def _options(self) -> KnotOptions:
        return check_knot_options(**self._arguments("shared_knots", "output"))

    def _model(self) -> KnotModel:
        options = replace(self._options(), order=self.order_, dictionary=self.pseudo_inverse_)
        return options.model(self._row_length)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "n_knots_" in state and "order_" not in state:  # Before 0.4, the order was always given.
            self.order_ = state["order"]

    def _shared_nodes(self, model: KnotModel) -> Indices | None:
        return None if self.shared_knots_ is None else model.to_nodes(self.shared_knots_)

    def _block_solver(self) -> BlockSolver:
        model, bound = self._model(), self._options().bound
        if bound is not None:
            return partial(_solve_rows_within, model, bound, self._shared_nodes(model))
        return partial(_solve_rows, model, self.n_knots_, self._shared_nodes(model))

    def _output(self, batch: Batch) -> Any:
        if self.output == "signal":
            return batch.values
        knots, sums = batch.diagnostics["knots"], batch.diagnostics["coef_sum"]
        shared = self.shared_knots_ is not None
        return encode(self._model(), batch.values, knots, sums, shared)

    def _criterion(self, rows: Floats) -> Floats:
        found, model, noise = self._solve(rows).diagnostics, self._model(), self.noise_
        n_sharing, risks = 1 if self.shared_knots_ is None else len(self.objective_), []
        n_averaged = n_sharing if hasattr(self, "_decision_") else 1  # As pickles before 0.4 score.
        fits = zip(_readings(model, rows), found["knots"], found["objective"], strict=True)
        for readings, knots, objective in fits:
            count, n = count_parameters(model, len(knots), n_sharing), len(readings.known)
            dof = knot_dof(model, [readings], noise)(count, model.to_nodes(knots))
            penalty = noise.std * noise.std * knot_penalty(n, n_averaged)
            risks.append((2 * objective + penalty * dof) / n)
        return np.array(risks)

    def _learned_params(self) -> dict[str, Any]:
        return {"n_knots": "auto" if self._has_bound else self.n_knots_, "order": self.order_}

    def _convergence_advice(self) -> str:
        return ADVICE


def _signals(rows: Floats) -> list[WeightedSignal]:
    return [WeightedSignal(row, check_weights(None, row)) for row in rows]


def _bounded(model: KnotModel, rows: Floats, bound: ErrorBound) -> list[BoundedSignal]:
    return [BoundedSignal(model, signal, bound) for signal in _signals(rows)]


def _total_code_size(signals: list[BoundedSignal]) -> int:
    return sum(code_size(each.model, approximate_within(each).knots) for each in signals)


def _readings(model: KnotModel, rows: Floats) -> list[Readings]:
    return [Readings.of(row, None, model.grid) for row in rows]


def _solve_rows(
    model: KnotModel, n_knots: int, shared_nodes: Indices | None, rows: Floats, run: Run
) -> Batch:
    if shared_nodes is None:
        results = [approximate(model, signal, n_knots) for signal in _signals(rows)]
    else:
        results = [project(model, signal, shared_nodes) for signal in _signals(rows)]
    return _gather(results)


def _solve_rows_within(
    model: KnotModel, bound: ErrorBound, shared_nodes: Indices | None, rows: Floats, run: Run
) -> Batch:
    signals = _bounded(model, rows, bound)
    if shared_nodes is None:
        return _gather([*map(approximate_within, signals)])
    results, is_kept = zip(*(project_within(each, shared_nodes) for each in signals), strict=True)
    return replace(_gather(results), advice=None if all(is_kept) else _BROKEN_BOUND)


def _gather(results: Sequence[GreenOMPResult]) -> Batch:
    batch = Batch.of(results)
    batch.diagnostics["coef_sum"] = np.array([result._coef_sum for result in results])
    return batch
