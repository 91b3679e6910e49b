"""The one place where the caller's containers become float arrays.

The results may share memory with the input, so nothing writes to them.
"""

import datetime
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import scipy.sparse

from skdiffreg._core.input.tables import (
    Table,
    column_values,
    has_type,
    in_memory,
    is_column,
    is_missing,
    is_table,
)
from skdiffreg._core.input.text import describe_text
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.typing import Floats, Mask

MAX_WEIGHT_RATIO = 1e15  # Beside a sample that is heavier still, float64 loses the others.
_NON_NUMBERS = {
    "text": (str, bytes),
    "dates or durations": (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64),
    "complex numbers": (complex, np.complexfloating),
    "records": (np.void,),
}


def as_floats(data: Any, name: str, *, batch: bool = False) -> Floats:
    """Convert to float32 (if it is that) or float64, with NaN for every missing entry.

    In a ``batch``, an error names the row.
    """
    if scipy.sparse.issparse(data):
        raise TypeError(f"{name} is sparse, but dense data is required. Pass {name}.toarray().")
    data = in_memory(data)
    if is_table(data):
        return _table_as_floats(data, name)
    array, missing = _unwrap(data, name)
    kind = array.dtype.kind
    if kind not in "biuf":
        # NumPy turns a whole list into text if one entry is text.
        entries = np.asarray(data, object) if isinstance(data, list | tuple) else array
        entries = entries if missing is None or kind != "O" else np.where(missing, 0, entries)
        _refuse_non_numbers(entries, name, batch)
        array = _objects_as_floats(entries, name)
    single = kind == "f" and array.dtype.itemsize == 4
    array = array.astype(np.float32 if single else np.float64, copy=False)
    return array if missing is None else np.where(missing, array.dtype.type(np.nan), array)


def check_values(
    values: Floats, name: str, *, gaps: str | None = None, batch: bool = False, part: str = "row"
) -> None:
    """Refuse infinity and data with nothing known; ``gaps``, a remedy, refuses NaN too.

    In a ``batch``, an error names the ``part`` that the first axis counts.
    """
    if values.size == 0:
        raise ValueError(f"{name} is empty, with shape {values.shape}. Pass at least one value.")
    if np.isfinite(values).all():
        return
    rows = values.reshape(len(values) if batch else 1, -1)
    missing = np.isnan(rows)

    def first(faulty: Any) -> str:
        return f"{name}, {part} {faulty.argmax()}," if batch else name

    if (faulty := np.isinf(rows).any(axis=1)).any():
        remedy = gaps or "Replace it with NaN to treat it as missing."
        raise ValueError(f"{first(faulty)} contains infinity. {remedy}")
    if gaps is not None:
        raise ValueError(f"{first(missing.any(axis=1))} contains NaN or missing values. {gaps}")
    if (faulty := missing.all(axis=1)).any():
        raise ValueError(
            f"{first(faulty)} holds only NaN or missing values. Drop it, or give it a known value."
        )


def check_array(data: Any, name: str, *, gaps: str | None = None) -> Floats:
    """Convert and check one signal, image or matrix."""
    values = as_floats(data, name)
    if values.ndim == 0:
        raise ValueError(f"{name} must be an array, got the single value {data!r}.")
    check_values(values, name, gaps=gaps)
    return values


def check_signal_or_image(data: Any, *, gaps: str | None = None) -> Floats:
    """Convert and check the ``data`` of a function that takes both."""
    data = in_memory(data)
    values = check_array(data, "data", gaps=gaps)
    if is_table(data):
        warn(
            "data is a table, which is read as one image. For a signal, pass a single column. For "
            "many, use an estimator, with one in each row. For an image, pass data.to_numpy()."
        )
    return values


def check_signal(data: Any, name: str, *, gaps: str | None = None) -> Floats:
    """Convert and check one 1-D signal."""
    signal = check_array(data, name, gaps=gaps)
    if signal.ndim != 1:
        raise ValueError(
            f"{name} must be 1-D, got shape {signal.shape}. Flatten a single column with "
            "ravel(), and give many signals to an estimator, one in each row."
        )
    return signal


def check_weights(weights: Any, values: Floats) -> Floats | None:
    """Return float64 weights that are 0 wherever ``values`` is NaN, or None if all are 1."""
    missing = np.isnan(values)
    if weights is None:
        return (~missing).astype(np.float64) if missing.any() else None
    weights = as_floats(weights, "weights").astype(np.float64, copy=False)
    if weights.shape != values.shape:
        raise ValueError(
            f"weights has shape {weights.shape}, but the data has shape {values.shape}. "
            "Give one weight for each sample."
        )
    if np.isinf(weights).any():
        raise ValueError("weights contains infinity. Use a large finite weight instead.")
    if (weights < 0).any():
        raise ValueError("weights contains a negative value. Use 0 to leave a sample out.")
    weights = np.where(missing | np.isnan(weights), 0.0, weights)
    if not weights.any():
        raise ValueError("weights is 0 at every known sample. Give at least one a positive weight.")
    return weights


def check_weight_ratio(weights: Floats | None, name: str = "weights") -> None:
    """Refuse a weight in whose rounding the usual samples would be lost."""
    if weights is None:
        return
    usual = np.quantile(weights[weights > 0], 0.5, method="lower")
    if weights.max() / MAX_WEIGHT_RATIO > usual:
        raise ValueError(
            f"{name} is limited to {MAX_WEIGHT_RATIO:g} times its median, but sample "
            f"{weights.argmax()} has {weights.max():.3g} beside {usual:.3g}. Lower it: a million "
            "times the median already pins a sample."
        )


def _table_as_floats(table: Table, name: str) -> Floats:
    """Convert a table. An error names the column."""
    if 0 in table.shape:
        return np.empty(table.shape)
    if has_type(table, nw.Float64) or has_type(table, nw.Float32):  # Wide tables are common.
        return as_floats(table.to_numpy(), name)
    columns = [as_floats(each, f"{name}, column {each.name!r},") for each in table.iter_columns()]
    return np.column_stack(columns)


def _unwrap(data: Any, name: str) -> tuple[np.ndarray, Mask | None]:
    """Return the entries of a container and, if it has one, its mask."""
    try:
        array = as_masked(data)
        if isinstance(array, np.ma.MaskedArray):
            return np.asarray(array.data), np.ma.getmaskarray(array)
        return array, None
    except ValueError as error:
        raise ValueError(
            f"{name} has rows of different lengths. Pad the short ones with NaN, or pass them "
            "one at a time."
        ) from error


def as_masked(data: Any) -> np.ndarray:
    """Convert data that is `in_memory` to an array, which is masked if it or its items are."""
    if is_column(data):
        return column_values(data)
    if isinstance(data, list | tuple) and _holds_masks(data):  # np.asarray would drop them.
        return np.ma.stack([_masked(item) for item in data])
    return data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)


def is_single(data: Any) -> bool:
    """Tell whether all of an array or a `Table` is float32."""
    return has_type(data, nw.Float32) if is_table(data) else bool(data.dtype == np.float32)


def _holds_masks(items: list | tuple) -> bool:
    kinds = set(map(type, items))
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        return True
    nested = any(issubclass(kind, list | tuple) for kind in kinds)
    return nested and any(_holds_masks(item) for item in items if isinstance(item, list | tuple))


def _masked(item: Any) -> np.ma.MaskedArray:
    if isinstance(item, list | tuple):
        return np.ma.stack([_masked(entry) for entry in item])
    return np.ma.array(np.ma.getdata(item, subok=False), mask=np.ma.getmaskarray(item))


def _refuse_non_numbers(array: np.ndarray, name: str, batch: bool) -> None:
    types = set(map(type, array.flat)) if array.dtype.kind == "O" else {array.dtype.type}
    for found, kinds in _NON_NUMBERS.items():
        if not any(issubclass(kind, kinds) for kind in types):
            continue
        if batch and array.ndim == 2 and array.size:
            faulty = (
                np.imag(array) != 0
                if array.dtype.kind == "c"
                else np.frompyfunc(lambda item, kinds=kinds: isinstance(item, kinds), 1, 1)(array)
            )
            name = f"{name}, row {np.argmax(faulty) // array.shape[1]},"
        raise _kind_error(name, found, array)


def _objects_as_floats(array: np.ndarray, name: str) -> Floats:
    """Convert Python objects, reading None and ``pandas.NA`` as missing."""
    items = (np.nan if is_missing(item) else item for item in array.flat)
    try:
        return np.fromiter(map(float, items), np.float64, array.size).reshape(array.shape)
    except (TypeError, OverflowError) as error:
        raise TypeError(f"{name} must hold only real numbers: {error}.") from error


def _kind_error(name: str, found: str, array: np.ndarray) -> ValueError:
    if found == "complex numbers":
        return ValueError(
            f"Complex data not supported: {name} contains complex numbers. Without a complex "
            "operator, treat the real and imaginary parts separately. With one, for a real scene, "
            "stack them: np.r_[data.real, data.imag] and np.r_[A.real, A.imag]."
        )
    if found == "text":
        return ValueError(f"{name} contains text, {describe_text(array.flat)}")
    return ValueError(
        f"{name} contains {found}, where real numbers are needed. Convert those entries to "
        "numbers, or leave them out."
    )
