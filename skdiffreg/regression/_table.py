"""Reading ``X``: each column as numbers, dates, ranks or levels, with its missing values.

`Encoding` is learned in `fit`, and turns any later table into floats. A level becomes its index,
or -1 if `fit` has not seen it, and a missing value becomes NaN.
"""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from skdiffreg._core.input.arrays import as_masked
from skdiffreg._core.input.clock import Clock, as_numbers, as_times, count_positions, make_clock
from skdiffreg._core.input.parameters import find_feature
from skdiffreg._core.input.zones import zone_of
from skdiffreg._core.typing import Floats, Mask

_FEWEST_IDENTIFIERS = 10  # So many rows with a different text in each are no levels.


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
            index = {level: k for k, level in enumerate(self.levels)} | {None: np.nan}
            unseen = np.nan if self.is_ordered else -1
            return np.array([index.get(level, unseen) for level in as_levels(column)], np.float64)
        numbers = count_positions(column, self.to_clock(), name)
        if np.isinf(numbers).any():
            raise ValueError(
                f"{name} contains infinity. Replace it with NaN to treat it as missing."
            )
        return numbers


def split_table(X: Any) -> tuple[Any, list[tuple[str, Any]]]:
    """Return ``X`` in a form that scikit-learn can count, and its columns with their labels."""
    if scipy.sparse.issparse(X):
        raise TypeError("X is sparse, but dense data is required. Pass X.toarray().")
    X = X.compute() if hasattr(X, "dask") else X
    if hasattr(X, "column_names"):  # Arrow.
        named: Any = zip(X.column_names, X.columns, strict=True)
    elif hasattr(X, "columns"):
        named = X.items() if hasattr(X, "iloc") else ((name, X[name]) for name in X.columns)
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
    if is_categorical is None and (ranks := _ordered_levels(column)) is not None:
        return Encoding(levels=ranks, is_ordered=True)
    if not (_holds_levels(column) if is_categorical is None else is_categorical):
        times = as_times(column, name)
        values = as_numbers(column, name) if times is None else times
        known = values[counted & ~np.isnan(values)]
        clock = make_clock(known) if len(known) else None
        zone = None if times is None else zone_of(column)
        return Encoding(None if clock is None else (*clock.stored()[:2], zone))
    present = [
        level
        for level, counts in zip(as_levels(column), counted, strict=True)
        if counts and level is not None
    ]
    levels = sorted(set(present), key=lambda level: (isinstance(level, str), level))
    if len(levels) == len(present) >= _FEWEST_IDENTIFIERS:
        raise ValueError(
            f"{name} has a different value in each of its {len(present)} rows, so it only "
            "names the rows. Drop it, or convert it to numbers or dates."
        )
    return Encoding(levels=levels)


def _type_name(column: Any) -> str:
    """Return the name that pandas, Polars, Arrow or NumPy gives a column's type, in lower case."""
    return str(column.dtype if hasattr(column, "dtype") else column.type).lower()


def _holds_levels(column: Any) -> bool:
    if (kind := _type_name(column)) == "object":
        return any(isinstance(item, str) for item in np.asarray(column))
    return any(word in kind for word in ("categor", "dictionary", "str", "utf8"))


def _ordered_levels(column: Any) -> list[Any] | None:
    """Return the categories of an ordered column, from the lowest up."""
    kind = column.dtype if hasattr(column, "dtype") else column.type
    if not (getattr(kind, "ordered", False) or _type_name(column).startswith("enum")):
        return None
    is_arrow = not hasattr(kind, "categories")
    return as_levels(column.combine_chunks().dictionary if is_arrow else kind.categories)


def as_levels(column: Any) -> list[Any]:
    """Return Python's own values, with None for every kind of missing one."""
    listing = next(name for name in ("to_pylist", "to_list", "tolist") if hasattr(column, name))
    missing = getattr(sys.modules.get("pandas"), "NA", None)
    items = (
        item.item() if isinstance(item, np.generic) else item for item in getattr(column, listing)()
    )
    return [None if item is missing or item != item else _plain(item) for item in items]


def _plain(level: Any) -> Any:
    """Turn a level of pandas' own, such as an interval, into text that any pickle can hold."""
    return str(level) if type(level).__module__.startswith("pandas") else level
