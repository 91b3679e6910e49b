"""Arrays inside a kernel that are only an address and a length.

numba hands on an array as seven to eleven numbers, and tests every index for a sign. Kernels with
a dozen arrays in their workspace compile far sooner without that, and run faster. A bare array
has ``len``, and takes one index from 0 up for each axis. In Python it is an ordinary array.
"""

import operator
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.extending import lower_builtin, models, register_model, type_callable

from skdiffreg._core.typing import Floats

_Arrays = TypeVar("_Arrays")
types: Any = numba.types  # Its stubs do not know that tuple types can be iterated.


def bare(arrays: _Arrays, like: tuple[int, ...] = ()) -> _Arrays:
    """Strip a contiguous array, or each in a named tuple, if the kernel knows its inner sides.

    Those of all axes but the first must be ``len(like)``. Without ``like``, only vectors are
    stripped. So that it can check them, a numba that checks bounds strips nothing.
    """
    return arrays


def local_vector(like: tuple[int, ...]) -> Floats:
    """Return a zero for each entry of a tuple, in a bare array on the kernel's stack.

    The size is known when compiling, so loops over it unroll and it lives in registers.
    """
    return np.zeros(len(like))


def local_square(like: tuple[int, ...]) -> Floats:
    """Return a square of zeros, like `local_vector`."""
    return np.zeros((len(like), len(like)))


class _BareArray(types.Type):
    def __init__(self, dtype: Any, sides: tuple[int, ...]) -> None:
        self.dtype, self.sides = dtype, sides  # Of all axes but the first.
        super().__init__(f"bare({dtype}, {sides})")


@register_model(_BareArray)
class _AddressAndLength(models.StructModel):
    def __init__(self, manager: Any, kind: _BareArray) -> None:
        members = [("address", types.CPointer(kind.dtype)), ("length", types.intp)]
        super().__init__(manager, kind, members)


def _pack(context: Any, builder: Any, kind: Any, members: list[Any]) -> Any:
    packed = context.get_value_type(kind)(ir.Undefined)
    for place, member in enumerate(members):
        packed = builder.insert_value(packed, member, place)
    return packed


# Stripping.


def _stripped_type(kind: Any, like: Any = ()) -> Any:
    if isinstance(kind, types.BaseNamedTuple):
        members = [_stripped_type(member, like) for member in kind]
        return types.BaseTuple.from_types(members, kind.instance_class)
    fits = isinstance(kind, types.Array) and kind.layout == "C" and (kind.ndim == 1 or len(like))
    if fits and kind.dtype != types.boolean and not vars(numba.config).get("BOUNDSCHECK"):
        return _BareArray(kind.dtype, (len(like),) * (kind.ndim - 1))
    return kind


def _strip(context: Any, builder: Any, kind: Any, stripped: Any, value: Any) -> Any:
    if isinstance(kind, types.BaseNamedTuple):
        members = [
            _strip(context, builder, kind[i], stripped[i], builder.extract_value(value, i))
            for i in range(len(kind))
        ]
        return _pack(context, builder, stripped, members)
    if kind == stripped:
        return value
    array = context.make_array(kind)(context, builder, value)
    return _pack(context, builder, stripped, [array.data, builder.extract_value(array.shape, 0)])


type_callable(bare)(lambda context: lambda arrays, like=(): _stripped_type(arrays, like))


@lower_builtin(bare, types.VarArg(types.Any))
def _lower_bare(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    stripped = _strip(context, builder, signature.args[0], signature.return_type, arguments[0])
    if context.enable_nrt:  # The arrays that stay have one more owner.
        context.nrt.incref(builder, signature.return_type, stripped)
    return stripped


# Zeros on the stack.

type_callable(local_vector)(lambda context: lambda like: _BareArray(types.float64, ()))
type_callable(local_square)(lambda context: lambda like: _BareArray(types.float64, (len(like),)))


@lower_builtin(local_vector, types.UniTuple)
@lower_builtin(local_square, types.UniTuple)
def _lower_zeros(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, length = signature.return_type, len(signature.args[0])
    doubles = ir.ArrayType(ir.DoubleType(), length**2)
    with builder.goto_entry_block():  # Space that a loop took would pile up.
        space = builder.alloca(doubles)
    builder.store(doubles(None), space)
    address = builder.bitcast(space, ir.DoubleType().as_pointer())
    return _pack(context, builder, kind, [address, context.get_constant(types.intp, length)])


# Indexing.


def _is_entry(kind: Any, index: Any) -> bool:
    if not isinstance(kind, _BareArray):
        return False
    parts = list(index) if isinstance(index, types.BaseTuple) else [index]
    return len(parts) == len(kind.sides) + 1 and all(isinstance(p, types.Integer) for p in parts)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, index = signature.args[:2]
    parts = [(arguments[1], index)]
    if isinstance(index, types.BaseTuple):
        parts = [(builder.extract_value(arguments[1], i), part) for i, part in enumerate(index)]
    offset, *inner = (context.cast(builder, *part, types.intp) for part in parts)
    for side, step in zip(kind.sides, inner, strict=True):
        offset = builder.add(builder.mul(offset, offset.type(side)), step)
    return builder.gep(builder.extract_value(arguments[0], 0), [offset], inbounds=True)


type_callable(len)(
    lambda context: lambda kind: types.intp if isinstance(kind, _BareArray) else None
)
type_callable(operator.getitem)(
    lambda context: lambda kind, index: kind.dtype if _is_entry(kind, index) else None
)
type_callable(operator.setitem)(
    lambda context: lambda kind, index, value: types.none if _is_entry(kind, index) else None
)


@lower_builtin(len, _BareArray)
def _lower_len(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], 1)


@lower_builtin(operator.getitem, _BareArray, types.Any)
def _lower_read(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments))


@lower_builtin(operator.setitem, _BareArray, types.Any, types.Any)
def _lower_write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    value = context.cast(builder, arguments[2], signature.args[2], signature.args[0].dtype)
    builder.store(value, _address(context, builder, signature, arguments))
    return context.get_dummy_value()
