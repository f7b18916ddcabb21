"""The key of a kernel in numba's disk cache, made from all that goes into the kernel.

So the disk never serves a stale one. A kernel that depends on something which cannot be identified
in full has no key, and is compiled in each process.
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
from rarecore.jit.frozen_globals import MAX_COPIED_BYTES

_LIBRARIES = (math, np)
_PLAIN = (type(None), bool, int, float, complex, str)


class _NoKeyError(Exception):
    """Something that goes into the kernel cannot be identified across processes."""


def kernel_key(functions: Sequence[Callable[..., Any]], signature: Sequence[Any]) -> str | None:
    """Return the key of a kernel that inlines these functions and takes these types, or None."""
    if not all(map(_is_built_in, functions)) and _numba_is_extended():
        return None
    try:
        identities = [_identify(function, ()) for function in functions]
        return repr((identities, list(map(_identify_type, signature)), np.__version__))
    except _NoKeyError:
        return None


def _is_built_in(value: Any) -> bool:
    """Tell whether it is rarecore's own, so that the digest of rarecore's source covers it."""
    return (value.__module__ or "").startswith("rarecore.")


def _numba_is_extended() -> bool:
    """Tell whether a third party has overloads, which can give NumPy's names any meaning."""
    templates = (*builtin_registry.functions, *builtin_registry.attributes)
    overloads = (getattr(template, "_overload_func", None) for template in templates)
    modules = filter(None, (getattr(overload, "__module__", None) for overload in overloads))
    return not all(module.startswith(("numba.", "rarecore.")) for module in modules)


def _identify_type(kind: Any) -> Any:
    """Return a description of a numba type that is the same in every process."""
    if isinstance(kind, types.BaseNamedTuple) and not _is_built_in(kind.instance_class):
        raise _NoKeyError  # The disk would have to hold the user's class.
    if isinstance(kind, types.BaseTuple):
        return repr(kind), list(map(_identify_type, kind))
    return repr(kind)


def _identify(value: Any, callers: tuple[Any, ...]) -> Any:
    """Return a description of a value that a compiled function reads, the same in every process.

    `callers` are the compiled functions through which it was reached, to detect recursion.
    """
    if type(value) in _PLAIN:
        return repr(value)
    if type(value) is tuple:
        return [_identify(item, callers) for item in value]
    if type(value) is np.ndarray or isinstance(value, np.generic):
        # A larger array is held by its address, which no other process has.
        if value.dtype.kind in "biufc" and value.flags.forc and value.nbytes < MAX_COPIED_BYTES:
            layout = type(value).__name__, value.dtype.str, value.shape, value.strides
            return layout, hashlib.sha256(value.tobytes()).hexdigest()
    elif is_compiled(value):
        return _identify_function(value, callers)
    elif isinstance(name := getattr(value, "__name__", None), str):
        for library in _LIBRARIES:
            if value is library or value is vars(library).get(name):
                return library.__name__, name
    raise _NoKeyError


def _identify_function(function: Any, callers: tuple[Any, ...]) -> Any:
    """Return a description of a compiled function: its code, its options and all that it reads."""
    plain = function.py_func
    code = plain.__code__
    if _is_built_in(plain) and not plain.__closure__:  # A closure may hold a user's function.
        return plain.__module__, plain.__qualname__
    # Once compiled, it holds the values that its globals had then, which are no longer known.
    if function.overloads:
        raise _NoKeyError
    # Code that is not inlined is linked by a name, which another process may give to other code.
    is_nested = any(map(inspect.iscode, code.co_consts))
    if is_nested or function in callers or not function.targetoptions.get("forceinline"):
        raise _NoKeyError
    try:
        cells = tuple(cell.cell_contents for cell in plain.__closure__ or ())
    except ValueError:
        raise _NoKeyError from None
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
        _identify((read, cells, defaults), (*callers, function)),
    )
