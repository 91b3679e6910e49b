"""Reading ``X``: each column as numbers, dates, ranks or levels, with its missing values.

`Encoding` is learned in `fit`, and turns any later table into floats. A level becomes its index,
or -1 if `fit` has not seen it, and a missing value becomes NaN.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from skdiffreg._core.input.arrays import as_masked
from skdiffreg._core.input.clock import Clock, as_numbers, as_times, count_positions, make_clock
from skdiffreg._core.input.parameters import find_feature
from skdiffreg._core.input.tables import in_memory, is_category, is_table, ordered_levels
from skdiffreg._core.input.zones import zone_of
from skdiffreg._core.typing import Floats, Mask
from skdiffreg.regression._levels import (
    as_levels,
    find_levels,
    learn_levels,
    refuse_misread_text,
)


class Encoding(NamedTuple):
    """How one feature becomes floats. All fields are plain data."""

    clock: tuple[Any, ...] | None = None
    levels: list[Any] | None = None
    is_ordered: bool = False  # Whether the index of a level is a number: its rank.

    @property
    def is_categorical(self) -> bool:
        """Whether the feature has effects, and no curve."""
        return self.levels is not None and not self.is_ordered

    def to_clock(self) -> Clock | None:
        """Return what counts the feature's dates."""
        return None if self.clock is None else Clock(*self.clock)

    def encode(self, column: Any, name: str) -> Floats:
        """Return a column as floats."""
        if self.levels is not None:
            unseen = np.nan if self.is_ordered else -1
            return find_levels(as_levels(column), self.levels, unseen, name)
        numbers = count_positions(column, self.to_clock(), name)
        if np.isinf(numbers).any():
            raise ValueError(
                f"{name} contains infinity. Replace it with NaN to treat it as missing."
            )
        return numbers


def split_table(X: Any) -> tuple[Any, list[tuple[str, Any]]]:
    """Return ``X`` as a 2-D array or a `Table`, and its columns with their labels."""
    if scipy.sparse.issparse(X):
        raise TypeError("X is sparse, but dense data is required. Pass X.toarray().")
    X = in_memory(X)
    if is_table(X):
        named: Any = ((column.name, column) for column in X.iter_columns())
    else:
        X = _as_array(X)
        named = enumerate(X.T)
    if 0 in X.shape:
        counted = "sample" if X.shape[0] == 0 else "feature"
        raise ValueError(
            f"X has 0 {counted}(s) (shape={X.shape}) while a minimum of 1 is required."
        )
    return X, [(f"X, column {name!r},", column) for name, column in named]


def _as_array(X: Any) -> np.ndarray:
    if isinstance(X, list | tuple) and len({np.shape(row) for row in X}) > 1:
        raise ValueError("X has rows of different lengths. Give each row every feature.")
    table = as_masked(X)
    if table.dtype.kind in "SU":  # NumPy turns a whole list into text if one entry is text.
        table = np.asarray(X, object)
    if table.ndim != 2:
        raise ValueError(
            f"X must be 2-D, with one feature in each column, got shape {table.shape}. Reshape "
            "your data: for a single feature, pass x.reshape(-1, 1) or series.to_frame()."
        )
    return table


def check_categorical(given: Any, names: Sequence[str], n_features: int) -> list[bool | None]:
    """Return, for each feature, whether it is categorical; None leaves that to its type."""
    if isinstance(given, str) and given == "from_dtype":
        return [None] * n_features
    if isinstance(given, str) or not (given is None or np.iterable(given)):
        raise ValueError(
            "categorical_features must be 'from_dtype', None, a boolean mask, or a list of names "
            f"or numbers, got {given!r}."
        )
    listed = list(() if given is None else given)
    if listed and all(isinstance(each, bool | np.bool_) for each in listed):
        if len(listed) != n_features:
            raise ValueError(
                f"categorical_features has {len(listed)} entries, but X has {n_features} features. "
                "Give a mask one for each."
            )
        return [bool(each) for each in listed]
    chosen = {find_feature(each, names, n_features, "categorical_features") for each in listed}
    return [j in chosen for j in range(n_features)]


def learn_encoding(column: Any, counted: Mask, name: str, is_categorical: bool | None) -> Encoding:
    """Return the encoding of a column, from its ``counted`` rows."""
    if is_categorical is None:
        if (ranks := ordered_levels(column)) is not None:
            return Encoding(levels=as_levels(np.array(ranks, object)), is_ordered=True)
        is_categorical = is_category(column)
        if not is_categorical and _holds_text(column):
            refuse_misread_text(as_levels(column), name)
            is_categorical = True
    if is_categorical:
        return Encoding(levels=learn_levels(list(compress(as_levels(column), counted)), name))
    times = as_times(column, name)
    values = as_numbers(column, name) if times is None else times
    known = values[counted & ~np.isnan(values)]
    clock = make_clock(known) if len(known) else None
    zone = None if times is None else zone_of(column)
    return Encoding(None if clock is None else replace(clock, zone=zone).stored())


def _holds_text(column: Any) -> bool:
    entries = as_masked(column)
    return entries.dtype.kind in "OUT" and any(isinstance(entry, str) for entry in entries)
