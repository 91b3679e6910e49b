"""Sparse approximation of many signals, as a scikit-learn transformer."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import scipy.sparse
from sklearn.utils.validation import check_is_fitted

from skdiffreg._auto.noise.fitting import given_noise, settle_noise
from skdiffreg._auto.risk import schwarz_penalty
from skdiffreg._core.input.arrays import as_floats, check_values, check_weights
from skdiffreg._core.input.parameters import (
    check_choice,
    check_flag,
    check_integer,
    is_auto,
)
from skdiffreg._core.interface.results import Batch
from skdiffreg._core.interface.transformer import BlockSolver, RowTransformer, learning_sample
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.noise.readings import Readings
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.approximation._pursuit.codes import (
    CODE_FORMAT,
    anchors,
    decode,
    encode,
    stored_entries,
)
from skdiffreg.approximation._pursuit.problem import ADVICE, KnotModel, KnotProblem, make_model
from skdiffreg.approximation._pursuit.search import KnotSearch
from skdiffreg.approximation._pursuit.selection import (
    choose_n_knots,
    count_parameters,
    knot_dof,
    relative_stds,
)
from skdiffreg.approximation._pursuit.solve import (
    WeightedSignal,
    approximate,
    project,
    shared_problem,
)


class GreenOMP(RowTransformer):
    """Approximate each row by a few Green's functions: a spline with well-placed knots.

    For each row ``f`` it seeks the ``g`` with ``n_knots`` non-zero entries and the constant ``c``
    that minimise ``|L+ g + c - f|``, where ``L`` is a difference matrix (Plonka, Hoffmann and
    Weickert). Missing values are filled by the model.

    Parameters
    ----------
    n_knots : int or "auto", default="auto"
        The number of knots of a row. Fewer are used if they fit exactly. ``"auto"`` learns one
        number for all rows: as many as stand out from each row's own noise.
    order : int, default=2
        2 for linear pieces, or 4 for cubic ones. With ``boundary="free"``, also 1 or 3.
    boundary : {"neumann", "periodic", "free"}, default="neumann"
        A row is mirrored at its ends, or repeated. ``"free"`` gives an ordinary spline.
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
    noise : {"white", "correlated"} or NoiseModel, default="white"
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
        order: int = 2,
        boundary: str = "neumann",
        *,
        zero_sum: bool = True,
        refine: str | None = "exchange",
        shared_knots: bool = False,
        output: str = "signal",
        difference_matrix: Any = None,
        positions: Any = None,
        noise: str | NoiseModel = "white",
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
        return decode(model, codes, stored_entries(X, codes), self._shared_nodes(model))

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
        is_estimated = given_noise(self.get_params(deep=False)) is None
        auto = is_auto(self.n_knots, "n_knots")
        self.n_knots_ = 0 if auto else check_integer(self.n_knots, "n_knots")
        model, sample = self._model(), learning_sample(rows)
        self.pseudo_inverse_, self.code_format_ = model.dictionary, CODE_FORMAT

        def units(some: Floats) -> Floats:
            """Return those in which the rows have one noise level, if that is left to `fit`."""
            is_free = auto and is_estimated
            return relative_stds(_readings(model, some)) if is_free else np.ones(len(some))

        own = units(sample)
        readings = _readings(model, sample / own[:, None] if (own != 1).any() else sample)
        self._set_noise(noise := settle_noise(readings, self.noise, self.noise_std))
        if auto:
            problems = _problems(model, sample, own, shared=shared)
            self.n_knots_ = choose_n_knots(problems, readings, noise, is_estimated=is_estimated)
        self.shared_knots_: Indices | None = None
        if shared:
            [problem] = _problems(model, rows, units(rows), shared=True)
            sites = KnotSearch(problem).run(self.n_knots_).knots
            self.shared_knots_ = model.to_samples(problem.known[sites])

    def _model(self) -> KnotModel:
        return make_model(
            self.n_features_in_,
            order=self.order,
            boundary=self.boundary,
            zero_sum=self.zero_sum,
            refine=self.refine,
            solver=self.solver,
            positions=self.positions,
            difference_matrix=self.difference_matrix,
            dictionary=getattr(self, "pseudo_inverse_", None),
        )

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
        return {"n_knots": self.n_knots_}

    def _convergence_advice(self) -> str:
        return ADVICE


def _signals(rows: Floats) -> list[WeightedSignal]:
    return [WeightedSignal(row, check_weights(None, row)) for row in rows]


def _readings(model: KnotModel, rows: Floats) -> list[Readings]:
    return [Readings.of(row, None, model.grid) for row in rows]


def _problems(model: KnotModel, rows: Floats, units: Floats, *, shared: bool) -> list[KnotProblem]:
    """Pose a search for each row in its unit, or one for the knots that they share."""
    if shared:
        return [shared_problem(model, _signals(rows), units)]
    problems = [signal.problem(model) for signal in _signals(rows)]
    return [
        replace(each, scale=each.scale / unit) for each, unit in zip(problems, units, strict=True)
    ]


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
