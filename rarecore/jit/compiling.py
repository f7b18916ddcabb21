"""The `@compiled` decorator, and the compiling of kernels that are cached on disk."""

import functools
import hashlib
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.errors import NumbaError
from numba.core.registry import CPUDispatcher
from numba.extending import is_jitted

from rarecore.util import clock
from rarecore.util.errors import InputError, ModelError
from rarecore.util.source import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# Taken at import, so that a process that outlives an upgrade keeps its old kernels apart.
_SOURCE_DIGEST = source_digest("rarecore")


class _Helper(CPUDispatcher):
    """A function that numba compiles without the wrappers through which Python and C call it.

    They would take a third of a kernel's time to compile. A call from Python goes to a second copy.
    """

    @functools.cached_property
    def _for_python(self) -> Any:
        return numba.njit(self.py_func, error_model="numpy")

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self._for_python(*args, **keywords)


def inlined(function: Function) -> Function:
    """Compile a helper into its callers. Division by zero gives inf or NaN, as in NumPy."""
    options = {
        "nopython": True,
        "error_model": "numpy",
        "forceinline": True,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
    }
    return cast(Function, _Helper(function, targetoptions=options))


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
    """Return whether a function was decorated with `@compiled`, and not merely by numba."""
    return is_jitted(function) and hasattr(getattr(function, "py_func", None), "_one_particle")


def as_params(value: Any) -> Any:
    """Return a read-only copy of `params` in types that numba takes, or raise `InputError`."""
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
        except ValueError:  # A ragged list, which is refused below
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
    """Turn numba's long errors into a `ModelError` with the lines about the user's function."""
    try:
        yield
    except NumbaError as error:
        text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))  # Remove the terminal's colour codes.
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
        """Pickle as an empty tuple, whatever the function."""
        return (tuple, ())


def kernel(function: Function, cache_key: str | None) -> Function:
    """Return an outer loop for numba to compile, which releases the GIL.

    Args:
        function: The loop.
        cache_key: Names everything that is inlined into it. With a key, the machine code is kept on
            disk until the key or rarecore's source changes. With None, each process compiles it.
    """
    options = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    if cache_key is not None:
        digest = hashlib.sha256((_SOURCE_DIGEST + cache_key).encode()).hexdigest()
        # numba saves a function whose module is not in `sys.modules` as a member of this one, and
        # then tries to import that as it loads the kernel.
        sys.modules.setdefault("<dynamic>", ModuleType("<dynamic>"))
        # numba names its cache files after the function, so the key goes into that name.
        function.__qualname__ = f"kernel_{digest[:24]}"
        try:
            return numba.njit(function, cache=True, **options)
        except RuntimeError:  # No folder is writable, so compile in each process.
            pass
    return numba.njit(function, **options)


def package_kernel(function: Function) -> Function:
    """Decorate one of rarecore's own kernels, which inlines nothing of the user's.

    It is cached on disk, and compiled at its first call, whose run is not charged for that.
    """
    name = f"{function.__module__}.{function.__qualname__}"
    build = functools.cache(lambda: kernel(function, name))

    def call(*arguments: Any) -> Any:
        loop: Any = build()
        if not loop.overloads:
            with clock.uncharged():
                loop.compile(tuple(map(numba.typeof, arguments)))
        return loop(*arguments)

    return cast(Function, call)
