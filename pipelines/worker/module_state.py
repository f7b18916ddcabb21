"""A checksum of all that a user's modules hold, by which to tell that a builder has changed it."""

import pickle
import zlib
from collections.abc import Iterable, Mapping
from types import FunctionType, ModuleType
from typing import Any

from numba.extending import is_jitted


def state_checksum(modules: Iterable[ModuleType]) -> int | None:
    """Return a checksum of the modules' globals at any depth, or None if they are too deep for one.

    It covers the attributes of their classes, and the closures and defaults of their functions. It
    means nothing in another process.
    """
    namespaces = {module.__name__: _public(vars(module)) for module in modules}
    checksum = _Checksum()
    try:
        _StatePickler(checksum, set(namespaces)).dump(namespaces)
    except Exception:
        return None
    return checksum.value


class _Checksum:
    """A file that keeps only the CRC-32 of what is written to it."""

    value = 0

    def write(self, data: Any) -> None:
        """Add bytes, or the memory of an array."""
        memory = data.raw() if isinstance(data, pickle.PickleBuffer) else data
        self.value = zlib.crc32(memory, self.value)


class _StatePickler(pickle.Pickler):
    """Pickles values by their content, and code and what cannot be pickled by their address."""

    def __init__(self, file: _Checksum, own_modules: set[str]) -> None:
        super().__init__(file, protocol=5)
        self._own_modules = own_modules

    def reducer_override(self, value: Any) -> Any:
        """Return how to pickle an object. Numbers, texts and plain containers never come here."""
        if value is int:
            return NotImplemented
        address = int, (id(value),)
        if isinstance(value, ModuleType) or is_jitted(value):
            return address
        if isinstance(value, type | FunctionType):
            is_own = value.__module__ in self._own_modules
            return (*address, _state_of_code(value)) if is_own else address
        try:
            parts = value.__reduce_ex__(5)
        except Exception:
            return address
        if isinstance(parts, str):
            return address
        # The first part may be made anew for each call, so that its address would vary.
        return (int, (), parts[1:3], *parts[3:5])


def _state_of_code(code: type | FunctionType) -> list[Any]:
    """Return what can be changed in a class or a function."""
    state: list[Any] = [_public(vars(code))]
    if isinstance(code, FunctionType):
        # The repr of a cell is all that an empty one has.
        cells = [
            c if repr(c).endswith("empty>") else c.cell_contents for c in code.__closure__ or ()
        ]
        state += [code.__defaults__, code.__kwdefaults__, cells]
    return state


def _public(namespace: Mapping[str, Any]) -> dict[str, Any]:
    """Return a namespace without Python's own entries, such as `__warningregistry__`."""
    return {name: value for name, value in namespace.items() if not name.startswith("__")}
