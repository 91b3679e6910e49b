"""The decorators through which every numerical kernel is compiled.

Kernels check no bounds, so only validated arrays reach them, normalised by
`kernel_input` so that each kernel compiles once. numba's cache notices a change only to a
kernel's own file, so one that calls into other files names them in `kernel_with_steps`.
"""

import zlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable
from numpy.typing import ArrayLike, DTypeLike, NDArray

from skdiffreg._core.typing import Floats

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Enough to vectorise sums and divisions; "nnan" and "ninf" would make `isnan` lie.
_VECTOR_FLAGS = {"reassoc", "contract", "arcp", "nsz", "afn"}


def _compile(function: _Function, **options: Any) -> _Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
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


def workspace_kernel(function: _Function) -> _Function:
    """Compile like `vector_kernel`, for code that allocates nothing.

    Without reference counts, a call that hands over many arrays costs nanoseconds.
    """
    return _compile(function, fastmath=_VECTOR_FLAGS, _nrt=False)


def kernel_step(function: _Function) -> _Function:
    """Let a `workspace_kernel` call a function. With no entry from Python, it compiles sooner."""
    options = {"error_model": "numpy", "fastmath": _VECTOR_FLAGS, "no_cfunc_wrapper": True}
    return cast(_Function, register_jitable(_nrt=False, **options)(function))


def inlined_step(function: _Function) -> _Function:
    """Merge a function into the kernels that call it, without which no loop over it vectorises."""
    wrappers: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(_Function, numba.njit(forceinline=True, error_model="numpy", **wrappers)(function))


def kernel_with_steps(*modules: Any) -> Callable[[_Function], _Function]:
    """Compile like `workspace_kernel`, and again whenever one of ``modules`` changes."""
    checksum = zlib.crc32(b"".join(each.__loader__.get_data(each.__file__) for each in modules))

    def decorate(function: _Function) -> _Function:
        function.__qualname__ += f"_{checksum:x}"  # The cache is filed under this name.
        return workspace_kernel(function)

    return decorate


def _local_zeros(ndim: int) -> Callable[[tuple[int, ...]], Floats]:
    """Make an intrinsic that puts zeros on the stack, with sides as long as a tuple."""

    def zeros(typing_context: Any, like: Any) -> Any:
        array_type, side = numba.types.Array(numba.float64, ndim, "C"), len(like)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            doubles = ir.ArrayType(ir.DoubleType(), side**ndim)
            space = cgutils.alloca_once(builder, doubles, zfill=True)
            array = context.make_array(array_type)(context, builder)
            context.populate_array(
                array,
                data=builder.bitcast(space, array.data.type),
                shape=[cgutils.intp_t(side)] * ndim,
                strides=[cgutils.intp_t(8 * side**axis) for axis in reversed(range(ndim))],
                itemsize=8,
                meminfo=None,
            )
            return array._getvalue()

        return array_type(like), generate

    return cast(Callable[[tuple[int, ...]], Floats], intrinsic(zeros))


# Their size is known when compiling, so loops over them unroll and they live in registers.
local_vector, local_matrix = _local_zeros(1), _local_zeros(2)


def kernel_input(array: ArrayLike, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Return the one array layout that kernels take, copying only when needed."""
    return np.require(array, dtype, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE", "ENSUREARRAY"])
