"""What every transformer shares: rows in, rows out, and scoring."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from itertools import chain
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skdiffreg._core.input.arrays import as_floats, check_values
from skdiffreg._core.input.clock import Clock, make_clock
from skdiffreg._core.input.parameters import check_integer
from skdiffreg._core.input.positions import index_dates
from skdiffreg._core.input.tables import in_memory, is_table
from skdiffreg._core.interface.columns import (
    Group,
    fit_columns,
    fitted_groups,
    map_groups,
    reads_index,
)
from skdiffreg._core.interface.estimator import Estimator
from skdiffreg._core.interface.results import Batch
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.running.parallel import Run, make_run, map_blocks
from skdiffreg._core.typing import Floats, Indices

_MAX_LEARNING_ROWS = 16
_MAX_LEARNING_VALUES = 2**20
_FEW_COLUMNS = 10  # A tall table with fewer is likely to hold its signals in its columns.

BlockSolver = Callable[[Floats, Run], Batch]
_Method = TypeVar("_Method", bound=Callable[..., Any])


def distinct_rows(rows: Floats) -> Indices:
    """Return the index of one copy of each row, in an order that only their values decide."""
    probe = np.random.default_rng(0).uniform(1, 2, rows.shape[1]) / (2 * rows.shape[1])
    is_gap = np.isnan(rows)
    keys = np.einsum("ij,j->i", np.where(is_gap, 0, rows) if is_gap.any() else rows, probe)
    return np.unique(keys, return_index=True)[1]


def learning_sample(rows: Floats, most: int = _MAX_LEARNING_ROWS) -> Floats:
    """Pick the rows from which ``"auto"`` and the noise are learned, whatever their sequence is."""
    distinct = distinct_rows(rows)
    count = min(len(distinct), most, max(1, _MAX_LEARNING_VALUES // rows.shape[1]))
    return rows[distinct[(2 * np.arange(count) + 1) * len(distinct) // (2 * count)]]


def along_axis(method: _Method) -> _Method:
    """Let a method that maps rows to rows, or to a tuple of them, serve ``axis=0`` too."""

    @wraps(method)
    def either(self: RowTransformer, X: ArrayLike) -> Any:
        check_is_fitted(self)
        if self.axis != 0:
            return method(self, X)
        outputs = map_groups(self, self._groups(X), lambda each: method(each.estimator, each.rows))
        if isinstance(outputs[0], tuple):
            return tuple(np.vstack(parts).T for parts in zip(*outputs, strict=True))
        return np.vstack(outputs).T

    return cast(_Method, either)


class RowTransformer(OneToOneFeatureMixin, TransformerMixin, Estimator):
    """A transformer that restores each row of ``X`` on its own.

    Subclasses know only rows. With ``axis=0``, `columns` hands them each column as a row. An ``X``
    of more than two axes is a stack, whose images, or whose lines with ``axis=-1``, become rows.
    """

    _gap_remedy: ClassVar[str | None] = None  # Set it to refuse NaN, with this advice.
    _count_parameter: ClassVar[str | None] = None  # What is learned for one length only.
    _takes_images: ClassVar[bool] = False

    _item_shape_: tuple[int, ...]  # Set by a fit on a stack: the shape of ``X[0]``.
    _first_column: int | None = None  # Set in a copy that serves some columns of a table.
    _table_clock: Clock | None = None  # In such a copy, what counted the table's index.

    n_features_in_: int
    axis: int
    n_jobs: int | None
    verbose: int

    @abstractmethod
    def _learn(self, rows: Floats, run: Run) -> None:
        """Check the parameters, and set what `transform` reuses, such as ``beta_``."""

    @abstractmethod
    def _block_solver(self) -> BlockSolver:
        """Return a picklable solver of blocks of rows, which neither warns nor mutates."""

    @abstractmethod
    def _criterion(self, rows: Floats) -> Floats:
        """Return each row's truth-free loss, comparable across all parameters."""

    @abstractmethod
    def _convergence_advice(self) -> str:
        """Say what to change when the solver stops short."""

    @property
    def _stacked_shape(self) -> tuple[int, ...] | None:
        """The shape of one image or volume, if `fit` saw a stack of them."""
        return None if self.axis == -1 else getattr(self, "_item_shape_", None)

    @property
    def _row_length(self) -> int:
        """The number of values in one signal or image."""
        item = getattr(self, "_item_shape_", (self.n_features_in_,))
        return item[-1] if self.axis == -1 else math.prod(item)

    def _fitted_clock(self, positions: Any) -> Clock | None:
        """Return what counted the positions in `fit`, if not the clock that they would get now."""
        if not hasattr(self, "_has_equal_months_"):
            return self._table_clock
        clock = self._table_clock or make_clock(positions)
        return clock and replace(clock, follows_months=False)

    def _learn_all(self, rows: Floats, run: Run) -> None:
        """Learn from all training rows."""
        self._learn(rows, run)

    def _share_out(self, rows: Floats) -> list[tuple[Self, Indices]]:
        """Return fitted estimators, each with the indices of the rows that it is to solve."""
        return [(self, np.arange(len(rows)))]

    def _row_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Return the natural shapes of a row and of its restoration; these are for signals."""
        return (-1,), (-1,)

    def _output(self, batch: Batch) -> Any:
        """Return what `transform` gives for solved rows."""
        return batch.values if batch.outputs is None else batch.outputs

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Learn what is ``"auto"``, then solve the rows and keep their diagnostics.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            One signal, or one flattened image, in each row; with ``axis=0``, one signal in each
            column.
            An array of more axes is a stack of images or volumes; with ``axis=-1``, of signals.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._fit(X)
        return self

    def fit_transform(self, X: ArrayLike, y: Any = None) -> Any:
        """Fit and transform, solving each row once.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            One signal, or one flattened image, in each row; with ``axis=0``, one signal in each
            column.
            An array of more axes is a stack of images or volumes; with ``axis=-1``, of signals.
        y : None
            Ignored.

        Returns
        -------
        array of shape (n_rows, n_features_out)
            What `transform` returns.
        """
        batch = self._fit(X)
        if self.axis == 0:
            return RowTransformer._output(self, batch).T
        return self._restack(self._output(batch))

    def transform(self, X: ArrayLike) -> Any:
        """Restore each row on its own, with the parameters that `fit` settled.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            One signal, or one flattened image, in each row; with ``axis=0``, one signal of any
            length in each column.
            An array of more axes is a stack of images or volumes; with ``axis=-1``, of signals.

        Returns
        -------
        array of shape (n_rows, n_features_out)
            The restored rows: float32 for float32 input, and float64 otherwise. A stack
            gives a stack.
        """
        check_is_fitted(self)
        if self.axis == 0:
            return self._restore(X)
        batch = self._solve(self._check_rows(X, reset=False), diagnostics=False)
        return self._restack(self._output(batch))

    def score(self, X: ArrayLike, y: Any = None) -> float:
        """Rate the restoration of ``X``; higher is better.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            One signal, or one flattened image, in each row; with ``axis=0``, one signal in each
            column.
            An array of more axes is a stack of images or volumes; with ``axis=-1``, of signals.
        y : array-like of shape (n_rows, n_features_out), optional
            The clean rows. Labels, one for each row, are ignored.

        Returns
        -------
        float
            Minus the mean squared error against ``y``. Without clean rows, minus a criterion
            that needs no truth and can be compared across all parameters.
        """
        groups = self._groups(X)
        y = y.toarray() if scipy.sparse.issparse(y) else in_memory(y)
        shape = y.shape if hasattr(y, "shape") else np.asarray(y).shape
        n_rows = groups[0].rows.shape[1 if self.axis == 0 else 0]
        if self.axis == -1:
            n_rows //= math.prod(getattr(self, "_item_shape_", ())[:-1])
        is_lone_column = self.axis == 0 and self.n_features_in_ == 1
        if shape in ((), (n_rows,)) or (shape == (n_rows, 1) and not is_lone_column):
            losses = map_groups(self, groups, lambda each: each.estimator._rate_all(each.rows))
            return -float(np.mean(np.concatenate(losses)))
        clean = as_floats(y, "y", batch=True)
        check_values(clean, "y", batch=self.axis != 0)
        restored = self._restore(X)
        if clean.shape != restored.shape:
            raise ValueError(
                f"y has shape {clean.shape}, but the restored rows have shape {restored.shape}. "
                "Pass the clean rows as a 2-D y, or leave y out to score without them."
            )
        return -float(np.nanmean(np.subtract(restored, clean, dtype=np.float64) ** 2))

    @along_axis
    def _restore(self, X: ArrayLike) -> Floats:
        batch = self._solve(self._check_rows(X, reset=False), diagnostics=False)
        return self._restack(RowTransformer._output(self, batch))

    def _rate_all(self, rows: Floats) -> Floats:
        """Return the criterion of each row, in any order."""
        shares = self._share_out(rows)
        return np.concatenate([each._criterion(rows[indices]) for each, indices in shares])

    def _unstack(self, X: ArrayLike) -> Floats:
        """Return what `transform` gave as rows, for `inverse_transform`."""
        values = as_floats(X, "X", batch=True)
        if values.ndim < 3 or not hasattr(self, "_item_shape_"):
            return values
        return (
            values.reshape(-1, values.shape[-1])
            if self.axis == -1
            else values.reshape(len(values), -1)
        )

    def _restack(self, rows: Any, *, as_data: bool = False) -> Any:
        """Give restored rows, or rows ``as_data``, the axes of the stack that `fit` saw."""
        if not hasattr(self, "_item_shape_"):
            return rows
        if self.axis == -1:
            return rows.reshape(-1, *self._item_shape_[:-1], rows.shape[1])
        return rows.reshape(len(rows), *self._row_shapes()[0 if as_data else 1])

    def _fit(self, X: ArrayLike) -> Batch:
        self._forget()  # A fit that fails half-way must not leave an earlier one behind.
        if check_integer(self.axis, "axis", -1, 1) == 0:
            return fit_columns(self, X)
        if reads_index(self):
            raise ValueError(
                "positions='index' places the rows of a table, so it needs axis=0. For signals "
                "in rows, pass the positions themselves, such as X.columns."
            )
        X = in_memory(X)
        rows = self._check_rows(X, reset=True)
        _warn_if_columns_are_signals(X, rows)
        self._learn_all(rows, make_run(self.n_jobs, self.verbose))
        batch = self._solve(rows)
        for name, per_row in batch.diagnostics.items():
            setattr(self, f"{name}_", per_row)
        self.n_iter_ = max(1, int(batch.n_iter.max()))
        return batch

    def _groups(self, X: ArrayLike) -> list[Group]:
        """Return the signals of ``X`` as rows, with the fitted estimators that take them."""
        check_is_fitted(self)
        if self.axis == 0:
            return fitted_groups(self, X)
        return [Group(self, self._check_rows(X, reset=False))]

    def _solve(
        self, rows: Floats, *, diagnostics: bool = True, solver: BlockSolver | None = None
    ) -> Batch:
        run = make_run(self.n_jobs, self.verbose, diagnostics=diagnostics)
        if solver is None:
            batch = self._solve_shares(rows, lambda each: each._block_solver(), run)
        else:
            batch = Batch.join(map_blocks(solver, rows, run))
        return self._reviewed(batch)

    def _solve_shares(
        self, rows: Floats, solver_of: Callable[[Self], BlockSolver], run: Run
    ) -> Batch:
        """Solve each row with the solver of the estimator that it belongs to."""
        shares = self._share_out(rows)
        if len(shares) == 1:
            return Batch.join(map_blocks(solver_of(shares[0][0]), rows, run))
        blocks = (map_blocks(solver_of(each), rows[indices], run) for each, indices in shares)
        sequence = np.argsort(np.concatenate([indices for _, indices in shares]))
        return Batch.join(list(chain.from_iterable(blocks))).take(sequence)

    def _reviewed(self, batch: Batch) -> Batch:
        # Warn here: a warning raised on a worker process would never reach the user.
        if batch.advice:
            warn(batch.advice)
        if not batch.converged.all():
            short = np.flatnonzero(~batch.converged)
            where = f"{len(short)} of {len(batch.converged)} rows, first on row {short[0]}"
            if self._first_column is not None:
                where = f"column {self._first_column + short[0]}"
            warn(
                f"{type(self).__name__} stopped short of the optimum on {where}. "
                f"{self._convergence_advice()}",
                ConvergenceWarning,
            )
        return batch

    def _rate(self, risks: Callable[[Floats, Run], Floats], rows: Floats) -> Floats:
        """Return each row's risk, from a picklable function of a block of rows."""
        run = make_run(self.n_jobs, self.verbose)
        return np.concatenate(map_blocks(risks, rows, run))

    def _check_rows(self, X: ArrayLike, *, reset: bool) -> Floats:
        X = in_memory(X)
        rows = as_floats(X, "X", batch=True)
        if rows.ndim < 2:
            raise ValueError(
                f"X must be 2-D, with one signal in each row, got shape {rows.shape}. Reshape your "
                "data: pass [X] for one signal."
            )
        if rows.ndim > 2 or hasattr(self, "_item_shape_"):
            rows = self._check_stack(rows, reset=reset)
        else:
            self._check_features(X if is_table(X) else rows, reset=reset)
        if rows.shape[1] < 2 and self._first_column is None:
            raise ValueError(
                f"X has {rows.shape[1]} feature(s) (shape={rows.shape}) while a minimum of 2 is "
                "required. Rows are signals: reshape a single column with X.reshape(1, -1), "
                "or use axis=0."
            )
        check_values(rows, "X", gaps=self._gap_remedy, batch=True)
        return rows

    def _check_stack(self, stack: Floats, *, reset: bool) -> Floats:
        """Record or check the shape of a stack, and return its images or lines as rows."""
        if not reset:
            fitted = getattr(self, "_item_shape_", (self.n_features_in_,))
            if stack.shape[1:] != fitted:
                raise ValueError(
                    f"X has shape {stack.shape}, but {type(self).__name__} was fitted on items of "
                    f"shape {fitted}. Pass such items, or fit again."
                )
        elif self.axis != -1 and not self._takes_images:
            raise ValueError(
                f"X has shape {stack.shape}, but {type(self).__name__} is for signals. Pass "
                "axis=-1 to treat each line along the last axis as one."
            )
        elif self.axis == -1 and getattr(self, "image_shape", None) is not None:
            raise ValueError("axis=-1 makes signals of a stack, so leave image_shape out.")
        else:
            self._item_shape_ = stack.shape[1:]
            self.n_features_in_ = stack.shape[1]
        if stack.size == 0:
            raise ValueError(f"X is empty, with shape {stack.shape}. Pass at least one value.")
        return stack.reshape(-1, self._row_length)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._gap_remedy is None
        tags.input_tags.three_d_array = self._takes_images or self.axis == -1
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _warn_if_columns_are_signals(X: Any, rows: Floats) -> None:
    n_rows, n_columns = rows.shape
    if not is_table(X) or n_columns >= n_rows:
        return
    if n_columns < _FEW_COLUMNS or index_dates(X) is not None:
        warn(
            f"X is a table, and each of its {n_rows} rows is read as a signal of only {n_columns} "
            "samples. If its columns are the signals, use axis=0, or pass X.to_numpy().T. If its "
            "rows are, pass X.to_numpy()."
        )
