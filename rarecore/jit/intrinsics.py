"""What compiled loops need and numba lacks: borrowed arrays, hints, and values of any shape."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload


def _without_owner(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = cgutils.get_null_value(array.meminfo.type)
        array.parent = cgutils.get_null_value(array.parent.type)
        return array._getvalue()
    if isinstance(kind, types.BaseTuple):
        for index, item_kind in enumerate(kind):
            item = _without_owner(context, builder, item_kind, builder.extract_value(value, index))
            value = builder.insert_value(value, item, index)
    return value


@intrinsic
def borrow(typing_context: Any, value: Any) -> Any:
    """A view of an array, or of a tuple of them, that counts no references.

    Atomic reference counts would cost more than an Euler step. The owner must outlive the view,
    as a kernel's arguments do.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _without_owner(context, builder, value, args[0])

    return value(value), generate


@intrinsic
def read_only(typing_context: Any, array: Any) -> Any:
    """Borrow an array, so that a function which writes to it does not compile."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _without_owner(context, builder, array, args[0])

    return array.copy(readonly=True)(array), generate


@intrinsic(prefer_literal=True)
def scratch_vector(typing_context: Any, vector: Any, length: Any) -> Any:
    """Borrow a vector to work in, or take one of this constant length from the caller's stack.

    The compiler can keep the latter in registers. A length of 0 is not known until the call.
    """
    size = length.literal_value

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        borrowed = _without_owner(context, builder, vector, args[0])
        if not 0 < size <= 16:
            return borrowed
        array = context.make_array(vector)(context, builder, borrowed)
        array.data = cgutils.alloca_once(builder, context.get_data_type(vector.dtype), size=size)
        array.nitems = context.get_constant(types.intp, size)
        array.shape = cgutils.pack_array(builder, [array.nitems])
        return array._getvalue()

    return vector(vector, length), generate


@intrinsic
def rarely(typing_context: Any, condition: Any) -> Any:
    """The condition, with a hint to keep the registers for the branch in which it is false."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type
        expect = builder.module.declare_intrinsic(
            "llvm.expect", [kind], ir.FunctionType(kind, [kind, kind])
        )
        return builder.call(expect, [args[0], kind(0)])

    return types.boolean(types.boolean), generate


@intrinsic
def greater(typing_context: Any, one: Any, other: Any) -> Any:
    """`max` of two floats that are not NaN. A loop that takes it can use vector instructions."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type
        maximum = builder.module.declare_intrinsic(
            "llvm.maxnum", [kind], ir.FunctionType(kind, [kind, kind])
        )
        return builder.call(maximum, args, fastmath=("nnan", "nsz"))

    return (other(other, other), generate) if isinstance(other, types.Float) else None


def shape_of(value: Any) -> tuple[int, ...]:
    """The shape of the number, tuple or array that a compiled function returned."""
    return np.shape(value)


def item_of(value: Any, index: int) -> float:
    """An item of the flattened value. A number stands for every item."""
    return float(np.ravel(value)[index] if np.ndim(value) else value)


@overload(shape_of, jit_options={"forceinline": True}, strict=False)
def _shape_of(value: Any) -> Callable[..., Any]:
    if isinstance(value, types.Array):
        return lambda value: value.shape
    if isinstance(value, types.BaseTuple | types.List):
        return lambda value: (len(value),)
    return lambda value: ()


@overload(item_of, jit_options={"forceinline": True}, strict=False)
def _item_of(value: Any, index: Any) -> Callable[..., Any]:
    if isinstance(value, types.Array) and value.ndim != 1:
        return lambda value, index: np.float64(value.flat[index])
    if isinstance(value, types.Array | types.UniTuple | types.List):
        return lambda value, index: np.float64(value[index])
    if isinstance(value, types.BaseTuple):
        return lambda value, index: (
            np.float64(value[0]) if index == 0 else item_of(value[1:], index - 1)
        )
    return lambda value, index: np.float64(value)
