"""The decorators through which every numerical kernel is compiled.

Kernels check no bounds, so only validated arrays reach them, normalised by `kernel_input` so
that each kernel compiles once. With ``NUMBA_DISABLE_JIT=1`` they run as plain Python.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import ArrayLike, DTypeLike, NDArray

from skdiffreg._core.running.bare import local_matrix as local_matrix
from skdiffreg._core.running.bare import local_vector as local_vector
from skdiffreg._core.running.compiling import watch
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


def _step_pipeline() -> dict[str, Any]:
    """Return the option that spares a step two stages of compiling, if this numba has them."""
    try:
        from numba.core.compiler import Compiler
    except ImportError:
        return {}

    class StepCompiler(Compiler):
        def define_pipelines(self) -> Any:
            pipelines = super().define_pipelines()
            with suppress(AttributeError, TypeError, ValueError):
                # The kernel optimises all its steps again, once they are linked to it.
                library = self.state.targetctx.codegen().create_library("step")
                library._optimize_final_module = lambda: None
                self.state.library = library
                (only,) = pipelines
                only.passes = [p for p in only.passes if p[0].__name__ != "InlineClosureLikes"]
            return pipelines

    return {"pipeline_class": StepCompiler}


_COMMON: dict[str, Any] = {"error_model": "numpy"} | _if_known(no_cfunc_wrapper=True)
_WORKSPACE = {"fastmath": _VECTOR_FLAGS} | _if_known(_nrt=False)
_STEP = _WORKSPACE | _if_known(no_rewrites=True) | _step_pipeline()
_INLINED = _if_known(forceinline=True, no_cpython_wrapper=True)


def _enrol(function: _Function) -> _Function:
    record_source(function, also=(__name__, local_vector.__module__))
    watch(function)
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

    So that it does, it may not raise, test for None, define functions or index a mixed tuple.
    """
    return cast(_Function, register_jitable(**_COMMON, **_STEP)(_enrol(function)))


def inlined_step(function: _Function) -> _Function:
    """Merge a function into the kernels that call it, without which no loop over it vectorises."""
    return cast(_Function, numba.njit(**_COMMON, **_INLINED)(_enrol(function)))


def kernel_with_steps(*modules: Any) -> Callable[[_Function], _Function]:
    """Compile like `workspace_kernel`, which finds the files of its steps by itself."""
    return workspace_kernel


def kernel_input(array: ArrayLike, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Return the one array layout that kernels take, copying only when needed."""
    return np.require(array, dtype, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE", "ENSUREARRAY"])
