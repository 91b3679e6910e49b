"""The decorators through which every numerical kernel is compiled.

Kernels check no bounds, so only validated arrays reach them, normalised by `kernel_input` so
that each kernel compiles once. With ``NUMBA_DISABLE_JIT=1`` they run as plain Python.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload, register_jitable
from numpy.typing import ArrayLike, DTypeLike, NDArray

from skdiffreg._core.running import bare
from skdiffreg._core.running.kernel_cache import attach_cache, record_source

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Enough to vectorise sums and divisions; "nnan" and "ninf" would make `isnan` lie.
_VECTOR_FLAGS = {"reassoc", "contract", "arcp", "nsz", "afn"}
_INTERPRETED = bool(vars(numba.config).get("DISABLE_JIT"))

# The type in which kernels count samples: an index that might be negative is slow.
unsigned: Any = int if _INTERPRETED else np.uintp


def _if_known(**options: Any) -> dict[str, Any]:
    """Keep those undocumented options that this numba has. They only save time."""
    try:
        from numba.core.options import DefaultOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(DefaultOptions, name)}


_COMMON: dict[str, Any] = {"error_model": "numpy"} | _if_known(no_cfunc_wrapper=True)
_WORKSPACE = {"fastmath": _VECTOR_FLAGS} | _if_known(_nrt=False)
_STEP = _WORKSPACE | _if_known(no_rewrites=True)
_INLINED = _if_known(forceinline=True, no_cpython_wrapper=True)


def _enrol(function: _Function) -> _Function:
    record_source(function, also=(__name__, bare.__name__))
    return function


def _quietly(function: _Function) -> _Function:
    """Overflow and divide by 0 without a warning, as compiled code does."""

    @wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*arguments, **keywords)

    return cast(_Function, run)


def _compile(function: _Function, **options: Any) -> _Function:
    if _INTERPRETED:
        return _quietly(function)
    dispatcher = numba.njit(nogil=True, **_COMMON, **options)(_enrol(function))
    attach_cache(dispatcher)
    return cast(_Function, dispatcher)


def kernel(function: _Function) -> _Function:
    """Compile on first use, with strict floating point, cached and free of the GIL."""
    return _compile(function)


def vector_kernel(function: _Function) -> _Function:
    """Compile like `kernel`, letting sums be reordered so that loops vectorise."""
    return _compile(function, fastmath=_VECTOR_FLAGS)


def workspace_kernel(function: _Function) -> _Function:
    """Compile like `vector_kernel`, for code that allocates nothing.

    Without reference counts, a call that hands over many arrays costs nanoseconds.
    """
    return _compile(function, **_WORKSPACE)


def kernel_step(function: _Function) -> _Function:
    """Let a `workspace_kernel` call a function. With no entry from Python, it compiles sooner.

    Without numba's rewrites, it may not raise, test for None or index a mixed tuple.
    """
    return cast(_Function, register_jitable(**_COMMON, **_STEP)(_enrol(function)))


def inlined_step(function: _Function) -> _Function:
    """Merge a function into the kernels that call it, without which no loop over it vectorises."""
    return cast(_Function, numba.njit(**_COMMON, **_INLINED)(_enrol(function)))


def method_step(function: _Function) -> _Function:
    """Let kernels call a function that calls the method of the same name on a named tuple.

    Each class of tuple gets its own compiled kernel, with its method merged in.
    """

    @wraps(function)
    def choose_method(owner: Any, *arguments: Any) -> Any:
        return getattr(owner.instance_class, function.__name__)

    overload(_enrol(function), {"error_model": "numpy"}, strict=False)(choose_method)
    return function


def kernel_input(array: ArrayLike, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Return the one array layout that kernels take, copying only when needed."""
    return np.require(array, dtype, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE", "ENSUREARRAY"])
