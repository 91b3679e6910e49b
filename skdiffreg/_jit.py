"""The decorators through which every numerical kernel is compiled.

Kernels check no bounds, so only validated arrays reach them, normalised by
`kernel_input` so that each kernel compiles once. Kernels that call each other stay in one
file, because numba's cache does not notice a change to a callee elsewhere.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Enough to vectorise sums and divisions; "nnan" and "ninf" would make `isnan` lie.
_VECTOR_FLAGS = {"reassoc", "contract", "arcp", "nsz", "afn"}


def _compile(function: _Function, **options: Any) -> _Function:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No cache directory is writable.
        return cast(_Function, numba.njit(**options)(function))


def kernel(function: _Function) -> _Function:
    """Compile on first use, with strict floating point, cached and free of the GIL."""
    return _compile(function)


def vector_kernel(function: _Function) -> _Function:
    """Compile like `kernel`, letting sums be reordered so that loops vectorise."""
    return _compile(function, fastmath=_VECTOR_FLAGS)


def kernel_input(array: ArrayLike, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Return the one array layout that kernels take, copying only when needed."""
    return np.require(array, dtype, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE", "ENSUREARRAY"])
