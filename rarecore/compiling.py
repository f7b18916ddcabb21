"""The `@compiled` mark, and what numba needs to fuse such functions into one loop."""

import functools
import hashlib
import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.errors import NumbaError
from numba.extending import intrinsic, is_jitted, overload

from rarecore import clock
from rarecore.errors import InputError, ModelError

Function = TypeVar("Function", bound=Callable[..., Any])

# Taken at import, so that a process that outlives an upgrade keeps its old kernels apart.
_SOURCE_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
).digest()


def inlined(function: Function) -> Function:
    """Compile a helper into its callers. Division by zero gives inf or NaN, as in NumPy."""
    return numba.njit(function, error_model="numpy", forceinline=True)


def compiled(function: Function) -> Function:
    """Mark a function as written for one particle, to be compiled by numba.

    It takes the state `x` as a vector, the time `t` as a number, and `params` last; a chain's
    step takes `rng` before `params`. Compiled functions can call each other.
    """
    plain: Any = getattr(function, "py_func", function)
    if not inspect.isfunction(plain):
        raise InputError(f"@compiled goes on a plain Python function, not on {function!r}.")
    marked = numba.njit(plain, error_model="numpy", forceinline=True, boundscheck=True)
    marked.py_func._one_particle = True
    return marked


def is_compiled(function: object) -> bool:
    return is_jitted(function) and hasattr(getattr(function, "py_func", None), "_one_particle")


def as_params(value: Any) -> Any:
    """A read-only copy of `params`, in types that numba takes as data."""
    if value is None:
        return ()
    if isinstance(value, bool | int | float | np.number | np.bool_):
        return value
    if isinstance(value, tuple):
        items = [as_params(item) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    if isinstance(value, list | np.ndarray):
        try:
            array = np.array(value, order="C")
        except ValueError:
            array = np.array(None)
        if array.dtype.kind in "biuf":
            array.flags.writeable = False
            return array
    raise InputError(
        "params must be a number, an array of numbers, or a tuple or NamedTuple of those, "
        f"not {value!r}."
    )


@contextmanager
def explaining_numba() -> Iterator[None]:
    """Turn numba's pages of typing errors into the lines that concern the user's function."""
    try:
        yield
    except NumbaError as error:
        text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
        cause = [
            line.strip()
            for line in text.split("\n\n")[0].splitlines()
            if line.strip() and not line.startswith("Failed in")
        ]
        if "setitem(readonly" in text or "modify readonly" in text:
            cause = ["It writes to x or params, which are read-only: work on a copy."]
        place = re.search(r'File "([^"]+)", line (\d+)', text)
        where = f" ({Path(place[1]).name}, line {place[2]})" if place else ""
        raise ModelError(
            f"numba cannot compile a @compiled function{where}: {' '.join(cause)} "
            "Keep to what numba supports, or drop @compiled and write it for NumPy batches."
        ) from error


class Keyless:
    """Holds a compiled function in a closure without entering the key of numba's disk cache.

    numba keys a closure by its pickled cells, and a compiled function pickles differently in
    every process. The name that `kernel` gives stands for the function instead.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function  # numba's type holds it only weakly.
        self._numba_type_ = numba.typeof(function)

    def __call__(self, *args: Any) -> Any:
        return self._function(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        return (tuple, ())


def kernel(function: Function, cache_key: str | None) -> Function:
    """Compile an outer loop. With a key, keep it on disk until this package's source changes."""
    options = {"error_model": "numpy", "nogil": True}
    if cache_key is not None:
        digest = hashlib.sha256(_SOURCE_DIGEST + cache_key.encode()).hexdigest()
        function.__qualname__ = f"kernel_{digest[:24]}"
        try:
            return numba.njit(function, cache=True, **options)
        except RuntimeError:  # No folder is writable, so compile in each process.
            pass
    return numba.njit(function, **options)


def package_kernel(function: Function) -> Function:
    """One of this package's loops: compiled at its first call, uncharged, and kept on disk."""
    name = f"{function.__module__}.{function.__qualname__}"
    build = functools.cache(lambda: kernel(function, name))

    def call(*arguments: Any) -> Any:
        loop: Any = build()
        if not loop.overloads:
            with clock.uncharged():
                loop.compile(tuple(map(numba.typeof, arguments)))
        return loop(*arguments)

    return cast(Function, call)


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
