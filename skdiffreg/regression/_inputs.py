"""A regressor's ``X``, ``y`` and ``sample_weight`` as the solvers take them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.utils.validation import column_or_1d

from skdiffreg._core.input.arrays import as_floats, check_values
from skdiffreg._core.input.clock import as_numbers, as_times
from skdiffreg._core.input.parameters import check_choice, find_feature
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.typing import Floats
from skdiffreg.regression._trend.problem import SHAPES

_DROP_ROWS = "Drop those rows, or fill them in first, for example with SimpleImputer."
_STRETCHED = 30  # A feature's span, over that of the middle 90% of its distinct values.


def split_features(X: Any) -> tuple[Any, list[np.ndarray]]:
    """Return ``X`` in a form that scikit-learn can count, and its columns of numbers or dates."""
    if scipy.sparse.issparse(X):
        raise TypeError("X is sparse, but dense data is required. Pass X.toarray().")
    if hasattr(X, "columns"):
        named = X.items() if hasattr(X, "iloc") else ((name, X[name]) for name in X.columns)
    else:
        X = _as_table(X)
        named = enumerate(X.T)
    if 0 in X.shape:
        counted = "sample" if X.shape[0] == 0 else "feature"
        raise ValueError(
            f"X has 0 {counted}(s) (shape={X.shape}) while a minimum of 1 is required."
        )
    return X, [_check_column(column, f"X, column {name!r},") for name, column in named]


def _as_table(X: Any) -> np.ndarray:
    if isinstance(X, list | tuple) and len({np.shape(row) for row in X}) > 1:
        raise ValueError("X has rows of different lengths. Give each row every feature.")
    table = X if isinstance(X, np.ma.MaskedArray) else np.asarray(X)
    if table.dtype.kind in "SU":  # NumPy turns a whole list into text if one entry is text.
        table = np.asarray(X, object)
    if table.ndim != 2:
        raise ValueError(
            f"X must be 2-D, with one feature in each column, got shape {table.shape}. Reshape "
            "your data: for a single feature, pass x.reshape(-1, 1) or series.to_frame()."
        )
    return table


def _check_column(column: Any, name: str) -> np.ndarray:
    if (times := as_times(column, name)) is not None:
        if np.isnat(times).any():
            raise ValueError(f"{name} contains NaT, a missing date. {_DROP_ROWS}")
        return times
    numbers = as_numbers(column, name)
    check_values(numbers, name, gaps=_DROP_ROWS)
    return numbers


def check_targets(y: Any, n_rows: int) -> Floats:
    """Return one finite float64 target for each row."""
    if y is None:
        raise ValueError("A regressor requires y to be passed, but the target y is None.")
    targets = column_or_1d(as_floats(y, "y").astype(np.float64), warn=True)
    if len(targets) != n_rows:
        raise ValueError(
            f"y has {len(targets)} values, but X has {n_rows} rows. Give one for each."
        )
    check_values(targets, "y", gaps="Drop those rows.")
    return targets


def check_repetitions(sample_weight: Any, n_rows: int) -> Floats:
    """Return how often each row counts."""
    weights = as_floats(1 if sample_weight is None else sample_weight, "sample_weight")
    if weights.shape not in ((), (n_rows,)):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, but X has {n_rows} rows. Give one weight "
            "for each row."
        )
    check_values(weights, "sample_weight", gaps="Use 0 to leave a row out.")
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight is negative somewhere, or zero everywhere. Pass counts.")
    return np.broadcast_to(weights.astype(np.float64), n_rows)


def merge_copies(X: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Sort the rows and merge equal ones, so that copies and weights give the very same fit."""
    rows = np.column_stack([X, y])
    by_value = np.lexsort(rows.T[::-1])
    rows = rows[by_value]
    first = np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]).any(axis=1)))
    return rows[first, :-1], rows[first, -1], np.add.reduceat(weights[by_value], first)


def warn_of_far_values(X: Floats, names: Sequence[str]) -> None:
    """Report features whose span, which sets their share of the penalty, is that of a few rows."""
    stretched = []
    for feature, column in enumerate(X.T):
        places = np.unique(column)
        low, high = np.quantile(places, [0.05, 0.95], method="nearest")
        if np.ptp(places) > _STRETCHED * (high - low):
            stretched.append(names[feature] if names else feature)
    if stretched:
        warn(
            f"A few far values stretch the features {stretched}, so their curves will be too "
            "stiff where most rows lie. Drop those rows, or transform the features, for example "
            "with a logarithm or QuantileTransformer."
        )


def check_constraints(constraint: Any, names: Sequence[str], n_features: int) -> list[str | None]:
    """Return the shape of each curve, from one for all, one for each, or a dict of some."""
    if isinstance(constraint, Mapping):
        some = {find_feature(k, names, n_features, "constraint"): v for k, v in constraint.items()}
        constraint = [some.get(feature) for feature in range(n_features)]
    elif np.ndim(constraint) == 0:
        constraint = [constraint] * n_features
    if len(constraint) != n_features:
        raise ValueError(
            f"constraint has {len(constraint)} entries, but X has {n_features} features. Give one "
            "for each, with None for a free curve."
        )
    return [check_choice(each, "constraint", (None, *SHAPES)) for each in constraint]
