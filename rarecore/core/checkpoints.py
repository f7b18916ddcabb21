"""Save a run's state between two stages, as the bytes of an .npz file: arrays, and no pickle.

The file holds the state's arrays, and a JSON outline of how they nest. A store may come from a
stranger, so restoring a state calls no code that the file names. The outline may name only
dataclasses, named tuples and enumerations, and only those of rarecore or of the package that
defines the run's method.
"""

import dataclasses
import enum
import functools
import io
import json
import sys
from typing import Any

import numpy as np

from rarecore.core.keeping import Gatherable
from rarecore.util.errors import ModelError

_OUTLINE = "outline"
_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple)}


def pack(state: Any, package: str = "rarecore") -> bytes:
    """Return the bytes from which `unpack` restores a state.

    Args:
        state: It may nest arrays, numbers, texts, lists, tuples, dictionaries and records.
        package: The top-level package that may define those records, beside rarecore.
    """
    arrays: dict[int, tuple[str, np.ndarray]] = {}

    def name_of(array: np.ndarray) -> str:
        return arrays.setdefault(id(array), (str(len(arrays)), array))[0]

    def outline(value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return value
        if kind is np.ndarray and not value.dtype.hasobject:
            return ["array", name_of(value)]
        if isinstance(value, np.generic):
            return ["scalar", name_of(np.array(value))]
        if kind in _COLLECTIONS.values():
            return [kind.__name__, list(map(outline, value))]
        if kind is dict:
            return ["dict", list(map(outline, value.items()))]
        if isinstance(value, Gatherable):
            return outline(value.gather())
        name = f"{kind.__module__}:{kind.__qualname__}"
        if _record_class(name, package) is not kind:
            raise ModelError(
                f"A method's state cannot hold a {kind.__qualname__}, since it could not be saved. "
                "Keep to numbers, texts, arrays of those, lists, tuples, dicts, and dataclasses "
                "that are defined at the top level of the method's own files."
            )
        if isinstance(value, enum.Enum):
            return [name, value.name]
        if isinstance(value, tuple):
            return [name, list(map(outline, value))]
        return [name, outline(_attributes(value))]

    text = np.frombuffer(json.dumps(outline(state)).encode(), np.uint8)
    members: dict[str, Any] = {_OUTLINE: text, **dict(arrays.values())}
    np.savez(file := io.BytesIO(), allow_pickle=False, **members)
    return file.getvalue()


def unpack(data: bytes, package: str = "rarecore") -> Any:
    """Return the state that `pack` saved. `package` is as it was there."""
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        arrays = dict(file)

    def build(outline: Any) -> Any:
        if not isinstance(outline, list):
            return outline
        name, content = outline
        if name in ("array", "scalar"):
            return arrays[content] if name == "array" else arrays[content][()]
        if name in ("dict", *_COLLECTIONS):
            return _COLLECTIONS.get(name, dict)(map(build, content))
        kind = _record_class(name, package)
        if kind is None:
            raise ValueError(f"A checkpoint cannot hold a {name}.")
        if issubclass(kind, enum.Enum):
            return kind[content]
        if issubclass(kind, tuple):
            return tuple.__new__(kind, map(build, content))
        record = object.__new__(kind)
        for attribute, value in build(content).items():
            object.__setattr__(record, attribute, value)
        return record

    return build(json.loads(arrays[_OUTLINE].tobytes()))


def _record_class(name: str, package: str) -> Any:
    """Return the class that "module:Name" stands for, or None if a checkpoint may not hold it.

    It looks among the modules that are loaded, since importing one would run its code.
    """
    module, _, qualified_name = name.partition(":")
    if module.partition(".")[0] not in ("rarecore", package):
        return None
    kind: Any = functools.reduce(
        lambda owner, member: getattr(owner, member, None),
        qualified_name.split("."),
        sys.modules.get(module),
    )
    if not isinstance(kind, type) or f"{kind.__module__}:{kind.__qualname__}" != name:
        return None
    return kind if dataclasses.is_dataclass(kind) or issubclass(kind, enum.Enum | tuple) else None


def _attributes(record: Any) -> dict[str, Any]:
    """Return a dataclass's fields, and whatever it has cached beside them. It may have slots."""
    fields = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    return fields | getattr(record, "__dict__", {})
