"""Name a kernel by all that goes into it, so that the disk never serves a stale one.

What cannot be named in full has no key, and is compiled in each process.
"""

import hashlib
import inspect
import marshal
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba import types
from numba.core.typing.templates import builtin_registry

from rarecore.jit.compiling import is_compiled

_LIBRARIES = (math, np)
_PLAIN = (type(None), bool, int, float, complex, str)
_MOST_BYTES = 10**6  # numba holds a larger array by its address, which no other process has.


class _UnnamedError(Exception):
    pass


def kernel_key(functions: Sequence[Callable[..., Any]], signature: Sequence[Any]) -> str | None:
    """For a kernel that inlines these functions and takes arguments of these numba types."""
    if not all(map(_is_built_in, functions)) and _numba_is_extended():
        return None
    try:
        names = [_name(function, ()) for function in functions]
        return repr((names, list(map(_type_name, signature)), np.__version__))
    except _UnnamedError:
        return None


def _is_built_in(value: Any) -> bool:
    """The digest of this package's source stands for those."""
    return (value.__module__ or "").startswith("rarecore.")


def _numba_is_extended() -> bool:
    """An overload can give a name of NumPy's any meaning."""
    templates = (*builtin_registry.functions, *builtin_registry.attributes)
    overloads = (getattr(template, "_overload_func", None) for template in templates)
    modules = filter(None, (getattr(overload, "__module__", None) for overload in overloads))
    return not all(module.startswith(("numba.", "rarecore.")) for module in modules)


def _type_name(kind: Any) -> Any:
    if isinstance(kind, types.BaseNamedTuple) and not _is_built_in(kind.instance_class):
        raise _UnnamedError  # The disk would have to hold the user's class.
    if isinstance(kind, types.BaseTuple):
        return repr(kind), list(map(_type_name, kind))
    return repr(kind)


def _name(value: Any, callers: tuple[Any, ...]) -> Any:
    if type(value) in _PLAIN:
        return repr(value)
    if type(value) is tuple:
        return [_name(item, callers) for item in value]
    if type(value) is np.ndarray or isinstance(value, np.generic):
        if value.dtype.kind in "biufc" and value.flags.forc and value.nbytes < _MOST_BYTES:
            layout = type(value).__name__, value.dtype.str, value.shape, value.strides
            return layout, hashlib.sha256(value.tobytes()).hexdigest()
    elif is_compiled(value):
        return _function_name(value, callers)
    elif isinstance(name := getattr(value, "__name__", None), str):
        for library in _LIBRARIES:
            if value is library or value is vars(library).get(name):
                return library.__name__, name
    raise _UnnamedError


def _function_name(function: Any, callers: tuple[Any, ...]) -> Any:
    plain = function.py_func
    code = plain.__code__
    if _is_built_in(plain):
        return plain.__module__, plain.__qualname__
    # Once compiled, it holds the values that its globals had then, which are no longer known.
    if function.overloads:
        raise _UnnamedError
    # Code that is not inlined is linked by a name, which another process may give to other code.
    is_nested = any(map(inspect.iscode, code.co_consts))
    if is_nested or function in callers or not function.targetoptions.get("forceinline"):
        raise _UnnamedError
    try:
        cells = tuple(cell.cell_contents for cell in plain.__closure__ or ())
    except ValueError:
        raise _UnnamedError from None
    read = tuple(
        (name, plain.__globals__[name]) for name in code.co_names if name in plain.__globals__
    )
    defaults = plain.__defaults__, tuple((plain.__kwdefaults__ or {}).items())
    digest = hashlib.sha256(marshal.dumps(code, 2)).hexdigest()  # Later formats vary by process.
    # numba imports the function's module as it loads the kernel, if the writer had that module.
    module = (plain.__module__, plain.__module__ in sys.modules)
    return (
        digest,
        module,
        repr(function.targetoptions),
        _name((read, cells, defaults), (*callers, function)),
    )
