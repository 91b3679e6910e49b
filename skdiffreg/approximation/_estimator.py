"""Sparse approximation of many signals, as a scikit-learn transformer."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from skdiffreg._auto.decide import Decision, decide
from skdiffreg._auto.findings import report
from skdiffreg._auto.risk import schwarz_penalty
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
from skdiffreg.approximation._pursuit.codes import (
    CODE_FORMAT,
    anchors,
    decode,
    encode,
    stored_entries,
)
from skdiffreg.approximation._pursuit.problem import ADVICE, KnotModel
from skdiffreg.approximation._pursuit.search import KnotSearch
from skdiffreg.approximation._pursuit.solve import (
    WeightedSignal,
    approximate,
    project,
    shared_problem,
)
from skdiffreg.approximation._tuning import KnotMethod, count_parameters, knot_dof


class GreenOMP(DecidingTransformer):
    """Approximate each row by a few Green's functions: a spline with well-placed knots.

    For each row ``f`` it seeks the ``g`` with ``n_knots`` non-zero entries and the constant ``c``
    that minimise ``|L+ g + c - f|``, where ``L`` is a difference matrix (Plonka, Hoffmann and
    Weickert). Missing values are filled by the model.

    Parameters
    ----------
    n_knots : int or "auto", default="auto"
        The number of knots of a row. Fewer are used if they fit exactly. ``"auto"`` learns one
        number for all rows: as many as stand out from each row's own noise.
    order : int or "auto", default=2
        1 gives constant pieces, 2 linear (the Laplacian), 3 quadratic and 4 cubic ones (the
        biharmonic operator). ``"auto"`` chooses it with ``n_knots``; beside a given number it is 2.
    boundary : {"auto", "neumann", "periodic", "free"}, default="auto"
        At orders 2 and 4, a signal may be mirrored at its ends or repeated, as in the paper.
        ``"free"`` gives an ordinary spline, in which a polynomial costs no knot. ``"auto"`` is
        ``"neumann"`` at orders 2 and 4, and ``"free"`` at 1 and 3.
    zero_sum : bool, default=True
        Impose the solvability condition ``sum(g) = 0``; see `green_omp`.
    refine : {"exchange", "prune", None}, default="exchange"
        How to improve on the paper's Algorithm 4.1; see `green_omp`.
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
    axis : {1, 0}, default=1
        The axis of ``X`` along which a signal runs. With 0 each column is a signal, and has its
        own automatic parameters.
    n_jobs : int, optional
        The number of workers over rows.
    verbose : int, default=0
        Above 0, show a progress bar.

    Attributes
    ----------
    n_knots_ : int
        The number of knots, as given or as chosen.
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
    """

    _reference_solver = "dense"
    _count_parameter = "n_knots"

    def __init__(
        self,
        n_knots: int | Literal["auto"] = "auto",
        order: int | Literal["auto"] = 2,
        boundary: str = "auto",
        *,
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
        width = len(self.get_feature_names_out())
        codes = as_floats(X.toarray() if scipy.sparse.issparse(X) else X, "X")
        if codes.ndim != 2 or codes.shape[1] != width:
            raise ValueError(
                f"X has shape {codes.shape}, but transform gives rows of {width} values. Pass "
                "what transform gave."
            )
        check_values(codes, "X", gaps="Pass what transform gave.", batch=True)
        if self.output == "signal":
            return codes.copy()
        if self.code_format_ > CODE_FORMAT:
            raise ValueError(
                f"These codes have format {self.code_format_}, but this release reads formats up "
                f"to {CODE_FORMAT}. Upgrade skdiffreg."
            )
        model = self._model()
        signals = decode(model, codes, stored_entries(X, codes), self._shared_nodes(model))
        if not signals.is_accurate:
            warn(ADVICE, ConvergenceWarning)
        return signals.values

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
        if self.output == "signal":
            return names
        model = self._model()
        if (nodes := self._shared_nodes(model)) is not None:
            names = names[model.to_samples(anchors(model, nodes))]
        return np.append(names, "coef_sum") if model.has_sum else names

    def _learn(self, rows: Floats, run: Run) -> None:
        check_choice(self.output, "output", ("signal", "code"))
        shared = check_flag(self.shared_knots, "shared_knots")
        options = self._options()
        method = KnotMethod(options, options.model(self.n_features_in_), shares_knots=shared)
        self.pseudo_inverse_, self.code_format_ = method.model.dictionary, CODE_FORMAT
        if options.n_knots is None and options.noise.given is None:
            # A row's knots count as far as they stand out from its own noise.
            rows = rows / relative_stds([*map(method.readings, rows)])[:, None]
        sample = list(learning_sample(rows))
        if options.n_knots is None:
            decision = decide(method, list(rows) if shared else sample, run)
            report(decision.findings)
        else:
            decision = Decision(method.measure(sample).noise)
        self._set_decision(decision)
        model = method.model_at(decision.params)
        self.n_knots_ = decision.value("n_knots", options.n_knots)
        self.order_ = model.order
        self.shared_knots_: Indices | None = None
        if shared:
            problem = shared_problem(model, _signals(rows))
            sites = KnotSearch(problem).run(self.n_knots_).knots
            self.shared_knots_ = model.to_samples(problem.known[sites])

    def _options(self) -> KnotOptions:
        return check_knot_options(**self._arguments("shared_knots", "output"))

    def _model(self) -> KnotModel:
        options = replace(self._options(), order=self.order_, dictionary=self.pseudo_inverse_)
        return options.model(self.n_features_in_)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "n_knots_" in state and "order_" not in state:  # Before 0.4, the order was always given.
            self.order_ = state["order"]

    def _shared_nodes(self, model: KnotModel) -> Indices | None:
        return None if self.shared_knots_ is None else model.to_nodes(self.shared_knots_)

    def _block_solver(self) -> BlockSolver:
        model = self._model()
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
        fits = zip(_readings(model, rows), found["knots"], found["objective"], strict=True)
        for readings, knots, objective in fits:
            count, n = count_parameters(model, len(knots), n_sharing), len(readings.known)
            dof = knot_dof(model, [readings], noise)(count, model.to_nodes(knots))
            risks.append((2 * objective + noise.std * noise.std * schwarz_penalty(n) * dof) / n)
        return np.array(risks)

    def _learned_params(self) -> dict[str, Any]:
        return {"n_knots": self.n_knots_, "order": self.order_}

    def _convergence_advice(self) -> str:
        return ADVICE


def _signals(rows: Floats) -> list[WeightedSignal]:
    return [WeightedSignal(row, check_weights(None, row)) for row in rows]


def _readings(model: KnotModel, rows: Floats) -> list[Readings]:
    return [Readings.of(row, None, model.grid) for row in rows]


def _solve_rows(
    model: KnotModel, n_knots: int, shared_nodes: Indices | None, rows: Floats, run: Run
) -> Batch:
    if shared_nodes is None:
        results = [approximate(model, signal, n_knots) for signal in _signals(rows)]
    else:
        results = [project(model, signal, shared_nodes) for signal in _signals(rows)]
    batch = Batch.of(results)
    batch.diagnostics["coef_sum"] = np.array([result._coef_sum for result in results])
    return batch
