"""The one path by which the tables and columns of pandas, Polars, Arrow and Dask are read."""

import sys
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals import dependencies, to_native

Table = nw.DataFrame[Any]
Column = nw.Series[Any]


def in_memory(data: Any) -> Any:
    """Compute what is lazy, and return a table as a `Table` and a column as a `Column`.

    Anything else comes back as it is.
    """
    if isinstance(data, np.ndarray | list | tuple) or data is None:
        return data
    data = to_native(data, pass_through=True)  # The caller's narwhals may be another version.
    arrow = dependencies.get_pyarrow()
    if hasattr(type(data), "__dask_graph__"):
        data = data.compute()
    if dependencies.is_pandas_index(data):
        data = data.to_series()
    elif arrow and isinstance(data, arrow.RecordBatch):
        data = arrow.table(data)
    elif arrow and isinstance(data, arrow.Array):
        data = arrow.chunked_array([data])
    data = nw.from_native(data, pass_through=True, allow_series=True)
    return data.collect() if isinstance(data, nw.LazyFrame) else data


def is_table(data: Any) -> bool:
    """Tell whether data that is `in_memory` is a table."""
    return isinstance(data, nw.DataFrame)


def is_column(data: Any) -> bool:
    """Tell whether data that is `in_memory` is a single column."""
    return isinstance(data, nw.Series)


def column_values(column: Column) -> np.ndarray:
    """Return a column's entries: numbers, NumPy's times in UTC, or else Python's objects."""
    # Arrow fills the gaps of a category with its last level, and NumPy has no such wide integers.
    if is_category(column) or column.dtype in (nw.Int128, nw.UInt128):
        return np.fromiter(column.to_list(), object, len(column))
    if column.dtype.is_integer() and column.null_count():  # Polars would make small ones float32.
        column = column.cast(nw.Float64)
    return column.to_numpy()


def is_category(column: Any) -> bool:
    """Tell whether this is a column whose type says that its values are levels."""
    return is_column(column) and column.dtype in (nw.Categorical, nw.Enum)


def ordered_levels(column: Any) -> list[Any] | None:
    """Return the levels of an ordered category from the lowest up, and None for anything else."""
    if not is_category(column):
        return None
    if hasattr(getattr(column.to_native(), "dtype", None), "pyarrow_dtype"):
        # Within pandas, narwhals does not see the order of Arrow's categories.
        column = nw.from_native(column.alias("levels").to_frame().to_arrow())["levels"]
    if not nw.is_ordered_categorical(column):
        return None
    return list(column.cat.get_categories().to_list())


def has_type(table: Table, dtype: Any) -> bool:
    """Tell whether every column of a table has this type."""
    return all(each == dtype for each in table.schema.dtypes())


def index_of(data: Any) -> Any:
    """Return the index of a pandas Series or DataFrame, and None for anything else."""
    data = in_memory(data)
    return nw.maybe_get_index(data) if is_table(data) or is_column(data) else None


def is_missing(entry: Any) -> bool:
    """Tell whether an object stands for a missing value. NaN and NaT differ from themselves."""
    not_available = getattr(sys.modules.get("pandas"), "NA", None)
    return entry is None or entry is not_available or bool(entry != entry)
