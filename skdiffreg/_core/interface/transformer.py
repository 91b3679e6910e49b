"""What every estimator shares: rows in, rows out, scoring and pickling."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from skdiffreg._core.input.arrays import as_floats, check_values
from skdiffreg._core.interface.results import Batch
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.running.parallel import Run, make_run, map_blocks
from skdiffreg._core.typing import Floats

# Raise it, and migrate in `__setstate__`, whenever the fitted attributes change meaning.
PICKLE_FORMAT = 1

_MAX_LEARNING_ROWS = 16
_MAX_LEARNING_VALUES = 2**20
_FEW_COLUMNS = 10  # A tall table with fewer is likely to hold its signals in its columns.
_RUN_PARAMETERS = {"n_jobs", "verbose"}  # The only ones on which no result depends.

BlockSolver = Callable[[Floats, Run], Batch]


def learning_sample(rows: Floats) -> Floats:
    """Pick the evenly spaced rows from which ``"auto"`` and the noise level are learned."""
    count = min(len(rows), _MAX_LEARNING_ROWS, max(1, _MAX_LEARNING_VALUES // rows.shape[1]))
    return rows[np.linspace(0, len(rows) - 1, count).round().astype(int)]


def check_own_estimator(estimator: Any) -> None:
    """Refuse anything but an estimator of this package."""
    if not isinstance(estimator, RowTransformer):
        raise TypeError(
            f"estimator must be one of skdiffreg's, got {type(estimator).__name__}. From a "
            "Pipeline, pass the step itself, and from a search its best_estimator_."
        )


class RowTransformer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator, ABC):
    """A transformer that restores each row of ``X`` on its own.

    Fitted attributes are plain data (numbers, strings, arrays, and lists or dicts of those),
    so that a pickle depends on no private class.
    """

    _reference_solver: ClassVar[str] = "cvxpy"
    _gap_remedy: ClassVar[str | None] = None  # Set it to refuse NaN, with this advice.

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
    def _learned_params(self) -> dict[str, Any]:
        """Return the values that `fit` chose for parameters that may be ``"auto"``."""

    @abstractmethod
    def _convergence_advice(self) -> str:
        """Say what to change when the solver stops short."""

    def _row_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Return the natural shapes of a row and of its restoration; these are for signals."""
        return (-1,), (-1,)

    def _output(self, batch: Batch) -> Any:
        """Return what `transform` gives for solved rows."""
        return batch.values

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Learn what is ``"auto"``, then solve the rows and keep their diagnostics.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            One signal, or one flattened image, in each row.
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
            One signal, or one flattened image, in each row.
        y : None
            Ignored.

        Returns
        -------
        array of shape (n_rows, n_features_out)
            What `transform` returns.
        """
        return self._output(self._fit(X))

    def transform(self, X: ArrayLike) -> Any:
        """Restore each row on its own, with the parameters that `fit` settled.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            One signal, or one flattened image, in each row.

        Returns
        -------
        array of shape (n_rows, n_features_out)
            The restored rows: float32 for float32 input, and float64 otherwise.
        """
        check_is_fitted(self)
        return self._output(self._solve(self._check_rows(X, reset=False), diagnostics=False))

    def score(self, X: ArrayLike, y: Any = None) -> float:
        """Rate the restoration of ``X``; higher is better.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            One signal, or one flattened image, in each row.
        y : array-like of shape (n_rows, n_features_out), optional
            The clean rows. Labels, one for each row, are ignored.

        Returns
        -------
        float
            Minus the mean squared error against ``y``. Without clean rows, minus a criterion
            that needs no truth and can be compared across all parameters.
        """
        check_is_fitted(self)
        rows = self._check_rows(X, reset=False)
        shape = np.asarray(y).shape
        if not shape or shape in ((len(rows),), (len(rows), 1)):
            return -float(np.mean(self._criterion(rows)))
        clean = as_floats(y, "y", batch=True)
        check_values(clean, "y", batch=True)
        restored = self._solve(rows, diagnostics=False).values
        if clean.shape != restored.shape:
            raise ValueError(
                f"y has shape {clean.shape}, but the restored rows have shape {restored.shape}. "
                "Pass the clean rows as a 2-D y, or leave y out to score without them."
            )
        return -float(np.nanmean(np.subtract(restored, clean, dtype=np.float64) ** 2))

    def set_params(self, **params: Any) -> Self:
        """Set parameters. A change to any but ``n_jobs`` and ``verbose`` calls for a new `fit`.

        Parameters
        ----------
        **params : dict
            The new values.

        Returns
        -------
        self
            The estimator.
        """
        before = self.get_params()
        super().set_params(**params)
        if any(params[name] is not before[name] for name in params.keys() - _RUN_PARAMETERS):
            self._forget()
        return self

    def _forget(self) -> None:
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)

    def _fit(self, X: ArrayLike) -> Batch:
        self._forget()  # A fit that fails half-way must not leave an earlier one behind.
        rows = self._check_rows(X, reset=True)
        if hasattr(X, "columns") and rows.shape[1] < min(len(rows), _FEW_COLUMNS):
            warn(
                f"X is a table, and each of its {len(rows)} rows is read as a signal of only "
                f"{rows.shape[1]} samples. If its columns are the signals, pass X.to_numpy().T. "
                "If its rows are, pass X.to_numpy()."
            )
        self._learn(rows, make_run(self.n_jobs, self.verbose))
        batch = self._solve(rows)
        for name, per_row in batch.diagnostics.items():
            setattr(self, f"{name}_", per_row)
        self.n_iter_ = max(1, int(batch.n_iter.max()))
        return batch

    def _solve(
        self, rows: Floats, *, diagnostics: bool = True, solver: BlockSolver | None = None
    ) -> Batch:
        run = make_run(self.n_jobs, self.verbose, diagnostics=diagnostics)
        batch = Batch.join(map_blocks(solver or self._block_solver(), rows, run))
        # Warn here: a warning raised on a worker process would never reach the user.
        if not batch.converged.all():
            short = np.flatnonzero(~batch.converged)
            warn(
                f"{type(self).__name__} stopped short of the optimum on {len(short)} of "
                f"{len(rows)} rows, first on row {short[0]}. {self._convergence_advice()}",
                ConvergenceWarning,
            )
        return batch

    def _check_rows(self, X: ArrayLike, *, reset: bool) -> Floats:
        rows = as_floats(X, "X", batch=True)
        if rows.ndim != 2:
            raise ValueError(
                f"X must be 2-D, with one signal or flattened image in each row, got shape "
                f"{rows.shape}. Reshape your data: pass [X] for one signal, or "
                "X.reshape(n_images, -1) and image_shape for images."
            )
        named = X if hasattr(X, "columns") else rows
        validate_data(self, named, reset=reset, skip_check_array=True)
        if rows.shape[1] < 2:
            raise ValueError(
                f"X has {rows.shape[1]} feature(s) (shape={rows.shape}) while a minimum of 2 is "
                "required. Rows are signals: reshape a single column with X.reshape(1, -1)."
            )
        check_values(rows, "X", gaps=self._gap_remedy, batch=True)
        return rows

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_iter_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._gap_remedy is None
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": PICKLE_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version")
        if version > PICKLE_FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version}, but this release "
                f"reads formats up to {PICKLE_FORMAT}. Upgrade skdiffreg."
            )
        # A parameter that is newer than the pickle has the default that gives the old results.
        parameters = inspect.signature(type(self)).parameters.values()
        super().__setstate__({each.name: each.default for each in parameters} | state)
