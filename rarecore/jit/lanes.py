"""Eight single-precision floats that a kernel works on at once, by vector instructions.

The compiler vectorises a plain loop too. But for a loop of only a few vectors, its set-up and its
handling of a remainder cost more than the work. Lanes take `+`, `-`, `*` and `/`, and each
lane gets the bits that a single float would. `intrinsics.py` explains `@intrinsic`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

WIDTH = 8
Lanes = Any  # For annotations. Lanes exist in compiled code only.

_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


class _LanesType(types.Type):
    """numba's type for lanes."""


_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


@intrinsic
def filled(typing_context: Any, value: Any) -> Any:
    """Return lanes that all hold this number, rounded to single precision."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        item = context.cast(builder, args[0], value, types.float32)
        vector = ir.Constant(_VECTOR, None)
        for lane in range(WIDTH):
            vector = builder.insert_element(vector, item, cgutils.int32_t(lane))
        return vector

    return _LANES(value), generate


@intrinsic
def load(typing_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Return `matrix[row, column : column + WIDTH]`, which must exist, since nothing checks it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(matrix)(context, builder, args[0])
        first = cgutils.get_item_pointer(context, builder, matrix, array, args[1:])
        return builder.load(builder.bitcast(first, _VECTOR.as_pointer()), align=4)

    fits = (matrix.dtype, matrix.ndim, matrix.layout) == (types.float32, 2, "C")
    return (_LANES(matrix, types.intp, types.intp), generate) if fits else None


@intrinsic
def greatest(typing_context: Any, values: Any) -> Any:
    """Return the greatest of the lanes, none of which may be NaN."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "vector.reduce.fmax", _VECTOR.element, args, fastmath=("nnan",))

    return types.float32(_LANES), generate


def _call(builder: Any, name: str, result: Any, args: Any, **options: Any) -> Any:
    """Emit a call of LLVM's function of this name, on one vector."""
    kind = ir.FunctionType(result, [_VECTOR])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32")
    return builder.call(function, args, **options)


def _unary(name: str) -> Any:
    """Return the intrinsic that applies LLVM's function of this name to each lane."""

    def apply(typing_context: Any, values: Any) -> Any:
        return _LANES(_LANES), lambda _, builder, __, args: _call(builder, name, _VECTOR, args)

    return intrinsic(apply)


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    """Return the intrinsic whose code `emit(builder, one, other)` gives."""

    def apply(typing_context: Any, one: Any, other: Any) -> Any:
        return _LANES(_LANES, _LANES), lambda _, builder, __, args: emit(builder, *args)

    return intrinsic(apply)


sqrt = _unary("sqrt")
absolute = _unary("fabs")
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a))
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))


@infer_global(operator.add)
@infer_global(operator.sub)
@infer_global(operator.mul)
@infer_global(operator.truediv)
class _Arithmetic(ConcreteTemplate):
    """The type of an operator's result, for two lanes."""

    cases = (_LANES(_LANES, _LANES),)


for _operator, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    lower_builtin(_operator, _LANES, _LANES)(
        lambda _, builder, __, args, name=_instruction: getattr(builder, name)(*args)
    )
