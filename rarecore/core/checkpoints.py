"""A run's state between two stages, as the bytes of an .npz file: arrays, and no pickle."""

import dataclasses
import enum
import io
import json
import pkgutil
from typing import Any

import numpy as np

_OUTLINE = "outline"
_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple)}


def pack(state: Any) -> bytes:
    """The state may nest arrays, numbers, texts, collections and this package's records."""
    arrays: dict[int, tuple[str, np.ndarray]] = {}

    def name_of(array: np.ndarray) -> str:
        return arrays.setdefault(id(array), (str(len(arrays)), array))[0]

    def outline(value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return value
        if kind is np.ndarray:
            return ["array", name_of(value)]
        if isinstance(value, np.generic):
            return ["scalar", name_of(np.array(value))]
        if kind in _COLLECTIONS.values():
            return [kind.__name__, list(map(outline, value))]
        if kind is dict:
            return ["dict", list(map(outline, value.items()))]
        name = f"{kind.__module__}:{kind.__qualname__}"
        if isinstance(value, enum.Enum):
            return [name, value.name]
        if dataclasses.is_dataclass(value):
            return [name, outline(vars(value))]
        if isinstance(value, tuple):
            return [name, list(map(outline, value))]
        raise TypeError(f"A method's state cannot hold a {name}.")

    text = np.frombuffer(json.dumps(outline(state)).encode(), np.uint8)
    members: dict[str, Any] = {_OUTLINE: text, **dict(arrays.values())}
    np.savez(file := io.BytesIO(), allow_pickle=False, **members)
    return file.getvalue()


def unpack(data: bytes) -> Any:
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
        # The file may be a stranger's, so it can name no other code, and calls none.
        kind = pkgutil.resolve_name(name) if name.startswith("rarecore.") else None
        if not isinstance(kind, type) or f"{kind.__module__}:{kind.__qualname__}" != name:
            raise ValueError(f"A checkpoint cannot hold a {name}.")
        if issubclass(kind, enum.Enum):
            return kind[content]
        if issubclass(kind, tuple):
            return tuple.__new__(kind, map(build, content))
        record: Any = object.__new__(kind)
        vars(record).update(build(content))
        return record

    return build(json.loads(arrays[_OUTLINE].tobytes()))
