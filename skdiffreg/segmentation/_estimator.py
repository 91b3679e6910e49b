"""Change points of many signals, as a scikit-learn transformer."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from sklearn.utils import Tags

from skdiffreg._core.input.parameters import check_flag
from skdiffreg._core.interface.results import Batch
from skdiffreg._core.interface.transformer import BlockSolver, RowTransformer
from skdiffreg._core.noise.model import NoiseModel, load_noise, store_noise
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.segmentation._inputs import make_model, read_series, review
from skdiffreg.segmentation._partition.kernels.costs import LEVELS, LINES
from skdiffreg.segmentation._partition.model import ChangeModel
from skdiffreg.segmentation._report import make_result
from skdiffreg.segmentation._tuning.cuts import Cuts, outliers_beside
from skdiffreg.segmentation._tuning.scoring import description_length
from skdiffreg.segmentation._tuning.seasons import find_seasonal_cuts

_SHARED = "edges", "intervals", "exact", "n_iter"  # What all rows take from the shared cuts.


class Segmenter(RowTransformer):
    """Cut each row into levels, or into lines that may jump.

    For each row it minimises ``sum((row - values) ** 2) + penalty * changes`` or, given
    ``n_changes``, the squared error alone. Given neither, each row gets its own penalty and
    order, as from `segment`. Missing values are filled by the fit.

    Parameters
    ----------
    n_changes : int or "auto", default="auto"
        The number of changes in a row. ``"auto"`` keeps those that stand out from its noise.
    order : {"auto", 1, 2}, default="auto"
        1 fits levels, and 2 fits lines. With ``penalty`` or ``n_changes``, ``"auto"`` is 1.
    loss : {"auto", "squared", "poisson", "logistic", "variance"}, default="auto"
        The cost of a piece; see `segment`.
    penalty : float, optional
        The penalty of a change, in the units of the cost. Higher gives fewer changes.
    min_length : int, optional
        The fewest known samples in a piece. By default it is the order.
    period, harmonics
        A season that is added to the pieces; see `segment`. Each row has its own.
    noise : {"correlated", "white"} or NoiseModel, default="correlated"
        The noise that the automatic penalty, the intervals and `score` allow for.
    robust : bool or "auto", default="auto"
        Whether to set isolated outliers aside first. ``"auto"`` does so unless ``penalty`` or
        ``n_changes`` is given.
    shared_knots : bool, default=False
        Let `fit` take the rows as the channels of one series, and learn the places at which
        `transform` cuts every row.
    positions : array-like of shape (n_features,) or "index", optional
        Where the samples lie: numbers or dates, in any order, with ties allowed. With
        ``axis=0``, ``"index"`` reads them from a pandas table.
    solver : {"fast", "dense"}, default="fast"
        ``"dense"`` is the reference, the plain quadratic recursion, for at most 5,000 samples.
    axis : {1, 0, -1}, default=1
        The axis of ``X`` along which a signal runs. With 0 each column is a signal.
        With -1, ``X`` may have any number of axes, and each line along the last is a signal.
    n_jobs : int, optional
        The number of workers over rows.
    verbose : int, default=0
        Above 0, show a progress bar.

    Attributes
    ----------
    knots_ : list of ndarray
        The first sample of each new piece, for each training row.
    intervals_ : list of ndarray
        The first and last sample that each of those knots may be, at 95%.
    outliers_ : list of ndarray
        The mask of the samples that were set aside, for each training row.
    noise_ : list of NoiseModel
        The noise of each training row.
    order_, loss_, exact_, objective_ : ndarray of shape (n_rows,)
        Those of each training row; see `SegmentResult`. Shared knots cost a row no penalty.
    shared_knots_ : ndarray of int, or None
        The knots of all rows, if they are shared.
    n_iter_ : int
        The most segmentations that a training row tried.
    n_features_in_ : int
        The length of a row.
    feature_names_in_ : ndarray of str
        The column names, if ``X`` had any.

    See Also
    --------
    segment : The same for one series, with weights and a table of its pieces.

    Examples
    --------
    >>> import numpy as np
    >>> from skdiffreg import Segmenter
    >>> X = np.repeat([[0, 3, 3], [5, 5, 1]], 20, axis=1)
    >>> X = X + np.random.default_rng(0).normal(0, 0.3, X.shape)
    >>> [knots.tolist() for knots in Segmenter().fit(X).knots_]
    [[20], [40]]
    >>> Segmenter(shared_knots=True).fit(X).shared_knots_.tolist()
    [20, 40]
    """

    _reference_solver = "dense"
    _noises_: list[dict[str, Any]]

    def __init__(
        self,
        n_changes: int | Literal["auto"] = "auto",
        *,
        order: int | Literal["auto"] = "auto",
        loss: str = "auto",
        penalty: float | None = None,
        min_length: int | None = None,
        period: Any = None,
        harmonics: int | Sequence[int] | Literal["auto"] = "auto",
        noise: str | NoiseModel = "correlated",
        robust: bool | Literal["auto"] = "auto",
        shared_knots: bool = False,
        positions: Any = None,
        solver: str = "fast",
        axis: int = 1,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.n_changes = n_changes
        self.order = order
        self.loss = loss
        self.penalty = penalty
        self.min_length = min_length
        self.period = period
        self.harmonics = harmonics
        self.noise = noise
        self.robust = robust
        self.shared_knots = shared_knots
        self.positions = positions
        self.solver = solver
        self.axis = axis
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _learn(self, rows: Floats, run: Run) -> None:
        self._finds_counts_ = True  # A fit that was stored without this keeps to the squared error.
        model = self._model()
        self.shared_knots_, self._shared_ = None, None
        if check_flag(self.shared_knots, "shared_knots"):
            if self.period is not None:
                raise ValueError(
                    "shared_knots does not go with period. Call segment on X.T instead."
                )
            cuts = find_seasonal_cuts(model, read_series(rows.T, None, model))
            self.shared_knots_ = cuts.series.to_caller(cuts.edges[1:-1])
            self._shared_ = {name: getattr(cuts, name) for name in _SHARED}
            self._shared_ |= {"order": cuts.cost.order, "n_rows": len(rows)}

    @property
    def noise_(self) -> list[Any]:
        """The `NoiseModel` of each training row."""
        return [load_noise(stored, None) for stored in self._noises_]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = self.loss in ("poisson", "logistic")
        return tags

    def _model(self) -> ChangeModel:
        model = make_model(self._row_length, self.get_params(deep=False))
        model = replace(model, clock=self._fitted_clock(self.positions) or model.clock)
        if hasattr(self, "_finds_counts_"):
            return model
        return replace(model, finds_counts=False, weighs_as_stored=True)

    def _block_solver(self) -> BlockSolver:
        return partial(_solve_rows, self._model(), self._shared_)

    def _criterion(self, rows: Floats) -> Floats:
        batch, model = self._solve(rows.astype(np.float64)), self._model()
        found, n_sharing = batch.diagnostics, self._shared_["n_rows"] if self._shared_ else 1
        fits = zip(batch.values, found["outliers"], found["knots"], found["order"], strict=True)
        return np.array(
            [
                description_length(model, row, values, outliers, len(knots), order, n_sharing)
                for row, (values, outliers, knots, order) in zip(rows, fits, strict=True)
            ]
        )

    def _learned_params(self) -> dict[str, Any]:
        return {}  # What is automatic is chosen anew for each row.

    def _convergence_advice(self) -> str:
        return ""  # The search has no tolerance to miss.


def _solve_rows(model: ChangeModel, shared: dict[str, Any] | None, rows: Floats, run: Run) -> Batch:
    found = [_cut_row(model, shared, row) for row in rows]
    own = model if shared is None else replace(model, penalty=None)
    results = [make_result(own, *pair) for pair in zip(found, rows, strict=True)]
    batch = replace(Batch.of(results), advice=next(filter(None, map(review, found)), None))
    for name in ("intervals", "outliers"):
        batch.diagnostics[name] = [getattr(result, name) for result in results]
    batch.diagnostics["_noises"] = [store_noise(result.noise) for result in results]  # type: ignore[arg-type]
    for name in ("order", "loss", "exact"):
        batch.diagnostics[name] = np.array([getattr(result, name) for result in results])
    return batch


def _cut_row(model: ChangeModel, shared: dict[str, Any] | None, row: Floats) -> Cuts:
    series = read_series(row, None, model)
    if shared is None:
        return find_seasonal_cuts(model, series)
    outliers = np.zeros(series.values.shape, bool)
    if model.robust:
        outliers = outliers_beside(model, series, shared["edges"], shared["order"])
    cost, fields = (LEVELS, LINES)[shared["order"] - 1], {name: shared[name] for name in _SHARED}
    return Cuts(series=series, cost=cost, outliers=outliers, **fields)
