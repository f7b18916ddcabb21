"""Keep compiled functions in step with the globals that they read.

numba copies the values of globals and closure variables into the machine code, and never looks at
them again. A function whose global has changed since would silently go on with the old value.
"""

import functools
import inspect
import threading
from collections.abc import Callable, Iterator
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from numba.extending import is_jitted

from rarecore.jit.compiling import explaining_numba, is_compiled
from rarecore.util import clock

MAX_COPIED_BYTES = 10**6  # numba holds a larger array by its address, and so sees what is in it.
# The modules of these packages hold no parameter of a model.
_LIBRARIES = ("cmath", "math", "numba", "numpy", "rarecore", "scipy")
_PLAIN = (bool, int, float, complex, str)
_ATTRIBUTE = "_rarecore_globals"
_lock = threading.RLock()


class FrozenGlobals:
    """The values that a compiled function reads from outside itself, as they were at one time.

    A new one is made at each change, so it can stand for the function's version in a cache's key.
    """

    def __init__(self, function: Any) -> None:
        self._values = [(get, value := get(), _content(value)) for get in _reads(function.py_func)]
        self._callees: list[tuple[Any, FrozenGlobals]] = []

    def is_current(self, callers: tuple["FrozenGlobals", ...] = ()) -> bool:
        """Return whether the values are still the same, in the functions that it calls too."""
        for get, value, content in self._values:
            now = get()
            is_same_plain_type = type(now) is type(value) and type(now) in _PLAIN
            if now is not value and not (is_same_plain_type and now == value):
                return False
            if content is not None and _content(now) != content:
                return False
        for callee, frozen in self._callees:
            if getattr(callee, _ATTRIBUTE) is not frozen:
                return False
            if frozen not in callers and not frozen.is_current((*callers, self)):
                return False
        return True


def refresh(function: Any, callers: tuple[Any, ...] = ()) -> FrozenGlobals:
    """Compile a function again if what it reads has changed, and return what it now holds.

    Code into which it has been inlined must be compiled again whenever the result is a new object.
    `callers` are the functions through which it was reached, to detect recursion.
    """
    with _lock:
        frozen = getattr(function, _ATTRIBUTE, None)
        if frozen and (function in callers or frozen.is_current()):
            return frozen
        frozen = FrozenGlobals(function)
        setattr(function, _ATTRIBUTE, frozen)
        try:
            for _, value, _ in frozen._values:
                for callee in filter(_is_users_function, _items(value)):
                    frozen._callees.append((callee, refresh(callee, (*callers, function))))
            if function.overloads:
                with clock.uncharged(), explaining_numba():
                    function.recompile()
        except BaseException:
            setattr(function, _ATTRIBUTE, None)
            raise
        return frozen


def _reads(function: Any) -> Iterator[Callable[[], Any]]:
    """Yield a getter for each global, closure variable and module attribute that it may read."""
    if _is_library(function.__module__):
        return
    names = sorted(_names(function.__code__))
    scope = function.__globals__
    getters = [functools.partial(scope.get, name) for name in names if name in scope]
    getters += [functools.partial(_cell_value, cell) for cell in function.__closure__ or ()]
    seen = set()
    while getters:
        get = getters.pop()
        yield get
        module = get()
        if isinstance(module, ModuleType) and not _is_library(module.__name__):
            if module not in seen:
                scope = vars(module)
                getters += [functools.partial(scope.get, name) for name in names if name in scope]
            seen.add(module)


def _names(code: CodeType) -> set[str]:
    """Return the names of the globals and attributes in this code, and in the code within it."""
    return set(code.co_names).union(*map(_names, filter(inspect.iscode, code.co_consts)))


def _cell_value(cell: Any) -> Any:
    """Return the value of a closure variable, or None if it has none yet."""
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _items(value: Any) -> list[Any]:
    """Return the value, or all that it holds at any depth if it is a tuple."""
    if isinstance(value, tuple):
        return [leaf for item in value for leaf in _items(item)]
    return [value]


def _content(value: Any) -> list[bytes] | None:
    """Return the bytes of the arrays in a value that numba copies, which may change in place."""
    arrays = [item for item in _items(value) if isinstance(item, np.ndarray | np.void)]
    return [array.tobytes() for array in arrays if array.nbytes <= MAX_COPIED_BYTES] or None


def _is_library(module: str | None) -> bool:
    """Return whether a module's name is within one of `_LIBRARIES`."""
    return (module or "").partition(".")[0] in _LIBRARIES


def _is_users_function(value: Any) -> bool:
    """Return whether it is `@compiled`, or a numba function that is not an installed library's."""
    if not is_jitted(value):
        return False
    return is_compiled(value) or "site-packages" not in value.py_func.__code__.co_filename
