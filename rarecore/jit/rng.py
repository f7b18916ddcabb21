"""A stream's generator for compiled loops: NumPy's own numbers, at a third of numba's cost.

numba reaches a generator through a function pointer, and branches on the sign of each normal draw,
which no processor can predict. Here the common case of the three commonest draws is inlined.
The rest, such as the edges of the ziggurat and every other law, goes to numba's code.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_cast, overload_method, register_model
from numba.np.random import _constants as ziggurat
from numba.np.random.generator_core import NumPyRandomGeneratorTypeModel

from rarecore.jit.compiling import inlined
from rarecore.jit.intrinsics import rarely

_GENERATOR = types.NumPyRandomGeneratorType("NumPyRandomGeneratorType")
_BITS = types.NumPyRandomBitGeneratorType("bit_generator")
# The members of NumPy's `bitgen_t` in order, by the names that numba gives them
_MEMBERS = ("state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double")
# The layers of the normal ziggurat twice, so that the sign is one more bit of the index
_SIGNED_WIDTHS = np.concatenate([ziggurat.wi_double, -ziggurat.wi_double])
_NORMAL_CORES, _EXPONENTIAL_CORES = ziggurat.ki_double, ziggurat.ke_double
_EXPONENTIAL_WIDTHS = ziggurat.we_double

_address_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def handle(rng: np.random.Generator) -> tuple[int, int]:
    """What a kernel takes in place of `rng`, which must outlive the call."""
    if type(rng.bit_generator) is not np.random.SFC64:
        raise TypeError(f"A kernel draws from the generator of a Stream, not from {rng}.")
    return id(rng), _address_in(rng.bit_generator.capsule, b"BitGenerator")


class _InlinedGenerator(types.NumPyRandomGeneratorType):
    def __init__(self) -> None:
        super().__init__("InlinedGenerator")
        self.name = "InlinedGenerator"

    def can_convert_to(self, context: Any, other: Any) -> Any:
        return numba.core.typeconv.Conversion.safe if other == _GENERATOR else None


register_model(_InlinedGenerator)(NumPyRandomGeneratorTypeModel)
lower_cast(_InlinedGenerator, _GENERATOR)(lambda context, builder, source, target, value: value)


@intrinsic
def generator_of(typing_context: Any, addresses: Any) -> Any:
    """The generator behind a `handle`."""
    kind = _InlinedGenerator()

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        owner, address = cgutils.unpack_tuple(builder, args[0])
        members = builder.inttoptr(address, cgutils.intp_t.as_pointer())
        bits = cgutils.create_struct_proxy(_BITS)(context, builder)
        for index, name in enumerate(_MEMBERS):
            setattr(bits, name, builder.load(cgutils.gep(builder, members, index)))
        rng = cgutils.create_struct_proxy(kind)(context, builder)
        rng.bit_generator, rng.parent = bits._getvalue(), builder.inttoptr(owner, rng.parent.type)
        return rng._getvalue()

    return kind(addresses), generate


@intrinsic
def _plain(typing_context: Any, rng: Any) -> Any:
    return _GENERATOR(rng), lambda context, builder, signature, args: args[0]


@intrinsic
def _words(typing_context: Any, rng: Any) -> Any:
    """A pointer to the four words of SFC64's state."""
    pointer = types.CPointer(types.uint64)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = cgutils.create_struct_proxy(rng)(context, builder, args[0]).bit_generator
        state = cgutils.create_struct_proxy(_BITS)(context, builder, bits).state
        return builder.inttoptr(state, context.get_value_type(pointer))

    return pointer(rng), generate


@inlined
def _peek(words: Any) -> Any:
    """The next 64 bits, which stay the next until `_consume`."""
    return words[0] + words[1] + words[3]


@inlined
def _consume(words: Any, bits: Any) -> None:
    second, third = words[1], words[2]
    words[0], words[1] = second ^ (second >> 11), third + (third << 3)
    words[2] = ((third << 24) | (third >> 40)) + bits
    words[3] += np.uint64(1)


@inlined
def _uniform(rng: Any) -> float:
    bits = _peek(_words(rng))
    _consume(_words(rng), bits)
    return np.int64(bits >> 11) * 2.0**-53


@inlined
def _normal(rng: Any) -> float:
    bits = _peek(_words(rng))
    size = (bits >> 9) & np.uint64(2**52 - 1)
    if rarely(size >= _NORMAL_CORES[bits & 0xFF]):
        return _plain(rng).standard_normal()
    _consume(_words(rng), bits)
    return np.int64(size) * _SIGNED_WIDTHS[bits & 0x1FF]


@inlined
def _exponential(rng: Any) -> float:
    bits = _peek(_words(rng))
    layer, size = (bits >> 3) & 0xFF, bits >> 11
    if rarely(size >= _EXPONENTIAL_CORES[layer]):
        return _plain(rng).standard_exponential()
    _consume(_words(rng), bits)
    return np.int64(size) * _EXPONENTIAL_WIDTHS[layer]


def _is_default(argument: Any) -> bool:
    return not isinstance(argument, types.Type) or isinstance(argument, types.Omitted)


_method = functools.partial(
    overload_method, _InlinedGenerator, jit_options={"forceinline": True}, strict=False
)


@_method("random")
def _random(rng: Any, size: Any = None, dtype: Any = np.float64) -> Callable[..., Any]:
    if _is_default(size) and _is_default(dtype):
        return lambda rng, size=None, dtype=np.float64: _uniform(rng)
    return lambda rng, size=None, dtype=np.float64: _plain(rng).random(size, dtype)


@_method("standard_normal")
def _standard_normal(rng: Any, size: Any = None, dtype: Any = np.float64) -> Callable[..., Any]:
    if _is_default(size) and _is_default(dtype):
        return lambda rng, size=None, dtype=np.float64: _normal(rng)
    return lambda rng, size=None, dtype=np.float64: _plain(rng).standard_normal(size, dtype)


@_method("standard_exponential")
def _standard_exponential(
    rng: Any, size: Any = None, dtype: Any = np.float64, method: Any = "zig"
) -> Callable[..., Any]:
    if _is_default(size) and _is_default(dtype) and _is_default(method):
        return lambda rng, size=None, dtype=np.float64, method="zig": _exponential(rng)
    return lambda rng, size=None, dtype=np.float64, method="zig": _plain(rng).standard_exponential(
        size, dtype, method
    )
