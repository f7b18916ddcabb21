"""A stream's generator for kernels, which draws NumPy's own numbers at a third of numba's cost.

numba reaches a generator through a function pointer, and branches on the sign of each normal draw,
which no processor can predict. Here the SFC64 generator is inlined, with the usual case of a single
uniform, normal or exponential draw. The rest, such as the edges of the ziggurat and every other
distribution, goes to numba's code, which works on the same state. `rng_arguments.py` checks the
arguments on the way.

Pass `handle(rng)` to a kernel, and call `generator_of` on it there. This relies on numba's
internals, so tests/rarecore/jit/test_rng.py compares the draws with NumPy's.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload_method, register_model
from numba.np.random import _constants as ziggurat
from numba.np.random.generator_core import NumPyRandomGeneratorTypeModel

from rarecore.jit.compiling import inlined
from rarecore.jit.intrinsics import rarely
from rarecore.jit.rng_arguments import CheckedGenerator, plain

_BITS = types.NumPyRandomBitGeneratorType("bit_generator")
# The members of NumPy's `bitgen_t` in order, by the names that numba gives them
_MEMBERS = ("state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double")
# The layers of the normal ziggurat twice, so that the sign is one more bit of the index
_SIGNED_WIDTHS = np.concatenate([ziggurat.wi_double, -ziggurat.wi_double])
_EXPONENTIAL_WIDTHS = ziggurat.we_double
# For each layer, the magnitude below which a draw is accepted at once
_NORMAL_CORES = ziggurat.ki_double
_EXPONENTIAL_CORES = ziggurat.ke_double

# Returns the pointer that a PyCapsule of the given name holds
_address_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def handle(rng: np.random.Generator) -> tuple[int, int]:
    """Return what a kernel takes in place of `rng`: its address, and that of its bit generator.

    `rng` must outlive the kernel's call.
    """
    if type(rng.bit_generator) is not np.random.SFC64:
        raise TypeError(f"A kernel draws from the generator of a Stream, not from {rng}.")
    return id(rng), _address_in(rng.bit_generator.capsule, b"BitGenerator")


class InlinedGenerator(CheckedGenerator):
    """numba's type for a generator, with the faster methods that are defined below."""

    def __init__(self) -> None:
        super().__init__("InlinedGenerator")


register_model(InlinedGenerator)(NumPyRandomGeneratorTypeModel)


@intrinsic
def generator_of(typing_context: Any, addresses: Any) -> Any:
    """Return the generator behind a `handle`, inside a kernel."""
    kind = InlinedGenerator()

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        owner, address = cgutils.unpack_tuple(builder, args[0])
        members = builder.inttoptr(address, cgutils.intp_t.as_pointer())
        bits = cgutils.create_struct_proxy(_BITS)(context, builder)
        for index, name in enumerate(_MEMBERS):
            setattr(bits, name, builder.load(cgutils.gep(builder, members, index)))
        rng = cgutils.create_struct_proxy(kind)(context, builder)
        rng.bit_generator = bits._getvalue()
        rng.parent = builder.inttoptr(owner, rng.parent.type)
        return rng._getvalue()

    return kind(addresses), generate


@intrinsic
def _words(typing_context: Any, rng: Any) -> Any:
    """Return a pointer to the four words of SFC64's state."""
    pointer = types.CPointer(types.uint64)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = cgutils.create_struct_proxy(rng)(context, builder, args[0]).bit_generator
        state = cgutils.create_struct_proxy(_BITS)(context, builder, bits).state
        return builder.inttoptr(state, context.get_value_type(pointer))

    return pointer(rng), generate


@inlined
def _peek(words: Any) -> Any:
    """Return SFC64's next 64 bits without advancing it, so numba's code can still draw them."""
    return words[0] + words[1] + words[3]


@inlined
def _consume(words: Any, bits: Any) -> None:
    """Advance SFC64's state past `bits`, which `_peek` returned."""
    second, third = words[1], words[2]
    words[0] = second ^ (second >> 11)
    words[1] = third + (third << 3)
    words[2] = ((third << 24) | (third >> 40)) + bits
    words[3] += np.uint64(1)


@inlined
def _uniform(rng: Any) -> float:
    """Draw a uniform number in [0, 1) from the top 53 bits."""
    bits = _peek(_words(rng))
    _consume(_words(rng), bits)
    return np.int64(bits >> 11) * 2.0**-53


@inlined
def _normal(rng: Any) -> float:
    """Draw a standard normal by the ziggurat method.

    The lowest 8 bits choose a layer, the next one the sign, and the next 52 the magnitude. A draw
    outside the layer's core, the rectangle under the density, is left to numba.
    """
    bits = _peek(_words(rng))
    size = (bits >> 9) & np.uint64(2**52 - 1)
    if rarely(size >= _NORMAL_CORES[bits & 0xFF]):
        return plain(rng).standard_normal()
    _consume(_words(rng), bits)
    return np.int64(size) * _SIGNED_WIDTHS[bits & 0x1FF]


@inlined
def _exponential(rng: Any) -> float:
    """Draw a standard exponential by the ziggurat method, in the same way as `_normal`."""
    bits = _peek(_words(rng))
    layer = (bits >> 3) & 0xFF
    size = bits >> 11
    if rarely(size >= _EXPONENTIAL_CORES[layer]):
        return plain(rng).standard_exponential()
    _consume(_words(rng), bits)
    return np.int64(size) * _EXPONENTIAL_WIDTHS[layer]


def is_default(argument: Any) -> bool:
    """Return whether the call that is being compiled left this argument out."""
    return not isinstance(argument, types.Type) or isinstance(argument, types.Omitted)


_method = functools.partial(
    overload_method, InlinedGenerator, jit_options={"forceinline": True}, strict=False
)


@_method("random")
def _random(rng: Any, size: Any = None, dtype: Any = np.float64) -> Callable[..., Any]:
    """Compile `rng.random`: inlined for one float, and otherwise by numba's code."""
    if is_default(size) and is_default(dtype):
        return lambda rng, size=None, dtype=np.float64: _uniform(rng)
    return lambda rng, size=None, dtype=np.float64: plain(rng).random(size, dtype)


@_method("standard_normal")
def _standard_normal(rng: Any, size: Any = None, dtype: Any = np.float64) -> Callable[..., Any]:
    """Compile `rng.standard_normal`: inlined for one float, and otherwise by numba's code."""
    if is_default(size) and is_default(dtype):
        return lambda rng, size=None, dtype=np.float64: _normal(rng)
    return lambda rng, size=None, dtype=np.float64: plain(rng).standard_normal(size, dtype)


@_method("standard_exponential")
def _standard_exponential(
    rng: Any, size: Any = None, dtype: Any = np.float64, method: Any = "zig"
) -> Callable[..., Any]:
    """Compile `rng.standard_exponential`: inlined for one float, otherwise by numba's code."""
    if is_default(size) and is_default(dtype) and is_default(method):
        return lambda rng, size=None, dtype=np.float64, method="zig": _exponential(rng)
    return lambda rng, size=None, dtype=np.float64, method="zig": plain(rng).standard_exponential(
        size, dtype, method
    )
