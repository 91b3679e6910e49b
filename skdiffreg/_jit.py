"""The decorators through which every numerical kernel is compiled.

Kernels check no bounds, so only validated arrays reach them, normalised by
`kernel_input` so that each kernel compiles once. Kernels that call each other stay in one
file, because numba's cache does not notice a change to a callee elsewhere.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable
from numpy.typing import ArrayLike, DTypeLike, NDArray

from skdiffreg._typing import Floats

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


def workspace_step(function: _Function) -> _Function:
    """Compile a part of a `workspace_kernel` into it; with no entry from Python, that is quicker."""
    compiled = register_jitable(
        error_model="numpy", fastmath=_VECTOR_FLAGS, _nrt=False, no_cfunc_wrapper=True
    )
    return cast(_Function, compiled(function))


def _local_zeros(ndim: int) -> Callable[[tuple[int, ...]], Floats]:
    def zeros(typing_context: Any, like: Any) -> Any:
        array_type, side = numba.types.Array(numba.float64, ndim, "C"), len(like)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            space = cgutils.alloca_once(
                builder, ir.ArrayType(ir.DoubleType(), side**ndim), zfill=True
            )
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


# Zeros with sides as long as a tuple, on the stack of the kernel that asks for them. Their size
# is known when compiling, so loops over them unroll and they live in registers.
local_vector, local_matrix = _local_zeros(1), _local_zeros(2)


def kernel_input(array: ArrayLike, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Return the one array layout that kernels take, copying only when needed."""
    return np.require(array, dtype, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE", "ENSUREARRAY"])
