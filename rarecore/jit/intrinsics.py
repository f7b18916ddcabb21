"""What kernels need and numba lacks: borrowed arrays, compiler hints, and values of any shape.

A function under `@intrinsic` is called in a kernel without its `typing_context`. Its body runs at
compile time, on the arguments' types, and returns a signature and a function that emits LLVM code.
The docstrings say what the call does in the kernel.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from rarecore.jit.compiling import inlined

_MAX_REGISTER_LENGTH = 16  # Tuned. A longer vector would not fit in registers anyway.
_MAX_STACK_LENGTH = 1024  # A thread's stack may be small.
_SHIFTED_INFINITY = np.uint64(0x7FF << 53)  # The bits of an infinity, without its sign


def _without_owner(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Emit code that clears an array's owner, or those in a tuple, so no reference is counted."""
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
    """Return a view of an array, or of a tuple of them, that counts no references.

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
    """Return a vector to work in: on the stack if `length` is small, and otherwise `vector`.

    The compiler can keep one on the stack in registers. `length` is a compile-time constant, and 0
    means that it is not known until the call. `vector` is borrowed.
    """
    return _vector_on_stack(vector, length, _MAX_REGISTER_LENGTH)


@intrinsic(prefer_literal=True)
def long_scratch_vector(typing_context: Any, vector: Any, length: Any) -> Any:
    """Return what `scratch_vector` does, but on the stack even if it is too long for registers.

    The compiler then knows its length, and that no other array overlaps it, so it can drop checks
    of indices and vectorise loops. That saves a sixth of a jump of a system of 30 components.
    """
    return _vector_on_stack(vector, length, _MAX_STACK_LENGTH)


def _vector_on_stack(vector: Any, length: Any, max_length: int) -> Any:
    """Return the signature and the code of a scratch vector, which is on the stack if it fits."""
    size = length.literal_value

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        borrowed = _without_owner(context, builder, vector, args[0])
        if not 0 < size <= max_length:
            return borrowed
        array = context.make_array(vector)(context, builder, borrowed)
        array.data = cgutils.alloca_once(builder, context.get_data_type(vector.dtype), size=size)
        array.nitems = context.get_constant(types.intp, size)
        array.shape = cgutils.pack_array(builder, [array.nitems])
        return array._getvalue()

    return vector(vector, length), generate


@intrinsic
def rarely(typing_context: Any, condition: Any) -> Any:
    """Return the condition, with a hint to the compiler that it is almost always false."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type
        expect = builder.module.declare_intrinsic(
            "llvm.expect", [kind], ir.FunctionType(kind, [kind, kind])
        )
        return builder.call(expect, [args[0], kind(0)])

    return types.boolean(types.boolean), generate


@inlined
def is_finite(value: float) -> bool:
    """Return `math.isfinite(value)`, from the bits of the exponent.

    That leaves the floating-point units, which limit the speed of a cheap step, to the model.
    """
    return bool(np.float64(value).view(np.uint64) << np.uint64(1) < _SHIFTED_INFINITY)


@intrinsic
def greater(typing_context: Any, one: Any, other: Any) -> Any:
    """Return the greater of two floats that are not NaN. Unlike `max`, it lets a loop vectorise."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type
        maximum = builder.module.declare_intrinsic(
            "llvm.maxnum", [kind], ir.FunctionType(kind, [kind, kind])
        )
        return builder.call(maximum, args, fastmath=("nnan", "nsz"))

    return (other(other, other), generate) if isinstance(other, types.Float) else None


def shape_of(value: Any) -> tuple[int, ...]:
    """Return the shape of the number, tuple or array that a compiled function returned."""
    return np.shape(value)


def item_of(value: Any, index: int) -> float:
    """Return an item of the flattened value, as a float. A number stands for every item."""
    return float(np.ravel(value)[index] if np.ndim(value) else value)


@overload(shape_of, jit_options={"forceinline": True}, strict=False)
def _shape_of(value: Any) -> Callable[..., Any]:
    """Return the compiled form of `shape_of` for this type of value."""
    if isinstance(value, types.Array):
        return lambda value: value.shape
    if isinstance(value, types.BaseTuple | types.List):
        return lambda value: (len(value),)
    return lambda value: ()


@overload(item_of, jit_options={"forceinline": True}, strict=False)
def _item_of(value: Any, index: Any) -> Callable[..., Any]:
    """Return the compiled form of `item_of` for this type of value."""
    if isinstance(value, types.Array) and value.ndim != 1:
        return lambda value, index: np.float64(value.flat[index])
    if isinstance(value, types.Array | types.UniTuple | types.List):
        return lambda value, index: np.float64(value[index])
    if isinstance(value, types.BaseTuple):  # Of mixed types, so its index must be a constant.
        return lambda value, index: (
            np.float64(value[0]) if index == 0 else item_of(value[1:], index - 1)
        )
    return lambda value, index: np.float64(value)
