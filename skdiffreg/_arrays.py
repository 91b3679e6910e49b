"""The one place where the caller's containers become float arrays.

The results may share memory with the input, so nothing writes to them.
"""

import datetime
import sys
from typing import Any

import numpy as np
import scipy.sparse

from skdiffreg._typing import Floats, Mask

_UNUSABLE_KINDS = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations"}


def as_floats(data: Any, name: str) -> Floats:
    """Convert to float32 (if it is that) or float64, with NaN for every missing entry."""
    if scipy.sparse.issparse(data):
        raise TypeError(f"{name} is sparse, but dense data is required. Pass {name}.toarray().")
    array, missing = _unwrap(data, name)
    kind = array.dtype.kind
    if kind == "O":
        array = _objects_as_floats(array if missing is None else np.where(missing, 0, array), name)
    elif kind == "c":
        raise _complex_error(name)
    elif kind not in "biuf":
        raise _kind_error(name, _UNUSABLE_KINDS.get(kind, f"values of type {array.dtype}"))
    single = kind == "f" and array.dtype.itemsize == 4
    array = array.astype(np.float32 if single else np.float64, copy=False)
    return array if missing is None else np.where(missing, array.dtype.type(np.nan), array)


def check_values(
    values: Floats, name: str, *, gaps: str | None = None, batch: bool = False
) -> None:
    """Refuse infinity and data with nothing known; ``gaps``, a remedy, refuses NaN too."""
    if values.size == 0:
        raise ValueError(f"{name} is empty, with shape {values.shape}. Pass at least one value.")
    if np.isfinite(values).all():
        return
    rows = values.reshape(len(values) if batch else 1, -1)
    missing = np.isnan(rows)

    def first(faulty: Any) -> str:
        return f"{name}, row {faulty.argmax()}," if batch else name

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


def _unwrap(data: Any, name: str) -> tuple[np.ndarray, Mask | None]:
    """Return the entries of a container and, if it has one, its mask."""
    library = type(data).__module__.partition(".")[0]
    if library in ("pandas", "polars") and hasattr(data, "to_numpy"):
        return _from_frame(data, name, library), None
    nested = isinstance(data, list | tuple)
    try:
        # np.asarray would drop the masks of a list's items.
        if nested and np.ma.MaskedArray in set(map(type, data)):
            data = np.ma.array(data)
        if isinstance(data, np.ma.MaskedArray):
            return np.asarray(data.data), np.ma.getmaskarray(data)
        return np.asarray(data), None
    except ValueError as error:
        raise ValueError(
            f"{name} has rows of different lengths. Pad the short ones with NaN, or pass them "
            "one at a time."
        ) from error


def _from_frame(frame: Any, name: str, library: str) -> np.ndarray:
    """Convert a pandas or Polars table or column, keeping nullable float32 as float32."""
    dtypes = list(frame.dtypes) if len(frame.shape) == 2 else [frame.dtype]
    if library == "polars":
        # Polars would silently cast a date column to the type of its neighbours.
        if any(dtype.is_temporal() for dtype in dtypes):
            raise _kind_error(name, "dates or durations")
        return frame.to_numpy()
    if dtypes and all(dtype.kind in "biuf" for dtype in dtypes):
        single = all(dtype.kind == "f" and dtype.itemsize == 4 for dtype in dtypes)
        return frame.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan)
    return frame.to_numpy()


def _objects_as_floats(array: np.ndarray, name: str) -> Floats:
    """Convert Python objects, reading None and ``pandas.NA`` as missing."""
    for kind in set(map(type, array.flat)):
        if issubclass(kind, str | bytes):
            raise _kind_error(name, "text")
        if issubclass(kind, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
            raise _kind_error(name, "dates or durations")
        if issubclass(kind, complex | np.complexfloating):
            raise _complex_error(name)
    not_available = getattr(sys.modules.get("pandas"), "NA", None)
    items = (np.nan if item is None or item is not_available else item for item in array.flat)
    try:
        return np.fromiter(map(float, items), np.float64, array.size).reshape(array.shape)
    except (TypeError, OverflowError) as error:
        raise TypeError(f"{name} must hold only real numbers: {error}.") from error


def _kind_error(name: str, found: str) -> ValueError:
    return ValueError(
        f"{name} contains {found}, where real numbers are needed. Convert those entries to "
        "numbers, or leave them out."
    )


def _complex_error(name: str) -> ValueError:
    return ValueError(
        f"Complex data not supported: {name} contains complex numbers. Treat the real and "
        "imaginary parts separately."
    )
