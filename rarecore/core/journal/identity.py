"""Describe a Python function by digests that are the same in every process, unless it is edited.

The description follows all that the function can reach: its code, its defaults, its closure, the
globals that it names, and in turn the functions, classes and objects among those. Each *part* has
a digest of its own, under a name such as "score > helper > STIFFNESS". So a message can say what
has changed, and a part that the function changes itself, such as a counter, can be left aside.

Comments, docstrings, line numbers and the names of files and functions do not count. A library's
functions and classes go by their names.
"""

import collections
import contextlib
import copyreg
import ctypes
import dataclasses
import dis
import functools
import hashlib
import inspect
import io
import logging
import os
import random
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from rarecore.core import file_reads

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range, slice)
# These differ from process to process, and hold no parameter. They go by their type.
_STATEFUL = (np.random.RandomState, np.random.Generator, random.Random, io.IOBase, logging.Logger)
# A larger container is one part, or a mesh or a cache would give thousands.
_MAX_PARTS_IN_CONTAINER = 100
_MAX_NAME_LENGTH = 300  # Longer names are cut, which joins the far links of a chain into one part.

# A value that another holds, with what its name adds to the other's. "" keeps it in the same part.
Members = Iterator[tuple[str, Any]]


class Identity:
    """The description of some functions, as they are now.

    Attributes:
        parts: The digest of each part, by its name.
        files: The digest of each of the user's files that a text or a path among them names, or
            that they import when called, by its absolute path.
    """

    def __init__(self, functions: Mapping[str, Any]) -> None:
        self.files: dict[str, str] = {}
        # A function's own package is the user's, even if it is installed like a library.
        modules = [getattr(function, "__module__", None) or "" for function in functions.values()]
        self._own_packages = {name.partition(".")[0] for name in modules} - {"rarecore"}
        self._own_packages -= sys.stdlib_module_names | {"numpy", "scipy", "numba"}
        hashes: dict[str, Any] = collections.defaultdict(hashlib.sha256)
        # The values are held, so that no address is used twice.
        seen: dict[int, tuple[str, Any]] = {}
        waiting = collections.deque(functions.items())
        while waiting:
            name, value = waiting.popleft()
            if isinstance(value, str | PurePath):
                self._note_file(value)
            if type(value) in _PLAIN:
                hashes[name].update(f"{value!r},".encode())
            elif id(value) in seen:
                hashes[name].update(f"as {seen[id(value)][0]},".encode())
            else:
                if not isinstance(value, tuple | frozenset | np.generic | np.dtype | PurePath):
                    seen[id(value)] = name, value  # Whether equal constants are one is chance.
                members = self._members(value)
                waiting += [((name + step)[:_MAX_NAME_LENGTH], item) for step, item in members]
                hashes[name].update(b"(")
        self.parts = {name: digest.hexdigest() for name, digest in hashes.items()}

    def _members(self, value: Any) -> Members:
        """Yield what a value consists of."""
        if isinstance(value, FunctionType):
            yield from self._members_of_function(value)
        elif isinstance(value, type):
            yield from self._members_of_class(value)
        elif isinstance(value, ModuleType):
            yield "", value.__name__.encode()  # As a text, it would be taken for a file's name.
        elif isinstance(value, ctypes.CDLL):  # Its other attributes are addresses.
            yield "", value._name
        elif isinstance(value, memoryview):
            yield "", value.tobytes()
        elif isinstance(value, CodeType):
            yield from _members_of_code(value)
        elif isinstance(value, MethodType):
            yield from ((" > self", value.__self__), ("", value.__func__))
        elif isinstance(value, property | functools.cached_property):
            yield "", value.fget if isinstance(value, property) else value.func
        elif isinstance(value, np.ndarray | np.generic) and not np.ma.isMaskedArray(value):
            yield "", (str(value.dtype), value.shape)
            is_numbers = not value.dtype.hasobject
            yield "", hashlib.sha256(value.tobytes()).digest() if is_numbers else value.tolist()
        elif type(value) in (list, tuple, set, frozenset) or isinstance(value, dict):
            yield from _members_of_container(value)
        elif isinstance(value, _STATEFUL) or value is os.environ:
            yield "", type(value).__name__
        elif (wrapped := inspect.getattr_static(value, "__wrapped__", None)) is not None:
            # A cached or a compiled function, or a static method
            yield "", value.__wrapped__ if inspect.isdatadescriptor(wrapped) else wrapped
        else:
            yield from _members_of_object(value)

    def _members_of_function(self, function: FunctionType) -> Members:
        """Yield a function's code, and what it reads. A library's may close over the user's."""
        code = function.__code__
        variables: dict[str, Any] = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # It has no value yet.
                variables[name] = cell.cell_contents
        instructions = list(_instructions(code))
        if self._is_users(function.__globals__):
            yield " (its code)", code
            yield " (its defaults)", (function.__defaults__, function.__kwdefaults__)
            yield from _attributes(vars(function))
            for step in instructions:
                if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                    variables.setdefault(step.argval, function.__globals__.get(step.argval))
                elif step.opname == "IMPORT_NAME":
                    self._note_file(getattr(sys.modules.get(step.argval), "__file__", None) or "")
        else:
            yield "", f"{function.__globals__.get('__name__')}.{code.co_qualname}"
            variables = {name: value for name, value in variables.items() if callable(value)}
        # Of a user's module, it may read whichever attributes its code names, at any depth.
        named = sorted({step.argval for step in instructions if isinstance(step.argval, str)})
        waiting = sorted(variables.items())
        modules = set()
        for name, value in waiting:
            yield f" > {name}", value
            if isinstance(value, ModuleType) and value not in modules:
                modules.add(value)
                if self._is_users(scope := vars(value)):
                    waiting += [(f"{name}.{key}", scope[key]) for key in named if key in scope]

    def _members_of_class(self, kind: type) -> Members:
        """Yield a class's name, and if it is the user's its bases, methods and constants."""
        yield "", kind.__name__.encode()
        module = sys.modules.get(kind.__module__)
        if module is None or self._is_users(vars(module)):
            yield "", kind.__bases__
            for name, value in sorted(vars(kind).items()):
                if not name.startswith(("__", "_abc_")) or isinstance(value, FunctionType):
                    yield f".{name}", value

    def _is_users(self, scope: Mapping[str, Any]) -> bool:
        """Return whether a module's globals are those of the user's code, and of no library."""
        package = str(scope.get("__name__")).partition(".")[0]
        if package in self._own_packages or package == "__main__":
            return True
        file = scope.get("__file__")
        return not file_reads.is_library(Path(file)) if file else package not in sys.modules

    def _note_file(self, text: str | PurePath) -> None:
        """Add a file to `files`, if the text names one of the user's."""
        if os.path.isfile(text):  # noqa: PTH113 (Path.is_file raises for a long text)
            path = Path(file_reads.absolute(text))
            if file_reads.is_users(path, []) and (digest := file_reads.digest_of(path)):
                self.files[str(path)] = digest


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions of some code, and of the code within it."""
    yield from dis.get_instructions(code)
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _instructions(inner)


def _members_of_code(code: CodeType) -> Members:
    """Yield the instructions and their constants. A docstring is none of those."""
    signature = (code.co_argcount, code.co_kwonlyargcount, code.co_varnames)
    yield "", repr(signature).encode() + getattr(code, "co_exceptiontable", b"")
    for step in dis.get_instructions(code):
        is_name = isinstance(step.argval, str) and step.opcode not in dis.hasconst
        yield from (("", step.opcode), ("", step.argval.encode() if is_name else step.argval))


def _members_of_container(container: Any) -> Members:
    """Yield a container's items. A parameter gets a part of its own, apart from any counter."""
    is_small = len(container) <= _MAX_PARTS_IN_CONTAINER
    yield "", len(container)
    if isinstance(container, dict):
        for key, item in container.items():
            yield from (("", key), (f"[{key!r}]" if is_small and type(key) is str else "", item))
        return
    items: Sequence[Any] = container
    if isinstance(container, set | frozenset):  # Their order differs between processes.
        items = sorted(container, key=repr)
    if not is_small and all(type(item) in (int, float) for item in items):
        yield "", repr(items).encode()
        return
    for index, item in enumerate(items):
        has_parts = is_small and (hasattr(item, "__dict__") or isinstance(item, dict))
        yield f"[{index}]" if has_parts else "", item


def _members_of_object(value: Any) -> Members:
    """Yield what pickle would save of an object, or else its class and its attributes."""
    yield " (its class)", type(value)
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("rarecore."):
        # A `Program` leaves out of its comparison what cannot change a value, such as its folder.
        names = [field.name for field in dataclasses.fields(value) if field.compare]
        yield from _attributes({name: getattr(value, name) for name in names})
        return
    try:
        reduce = copyreg.dispatch_table.get(type(value))  # As for a regular expression
        reduced: Any = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception:  # Such as a lock, or a handle of a compiled library
        reduced = (None, (), getattr(value, "__dict__", None))
    if isinstance(reduced, str):
        yield "", reduced
        return
    _, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    yield "", (arguments, list(items or ()), list(pairs or ()))
    # With slots, the state is a pair of dictionaries.
    parts: Any = state if type(state) is tuple else [state]
    for part in parts:
        is_named = type(part) is dict and all(type(name) is str for name in part)
        yield from _attributes(part) if is_named else [("", part)]


def _attributes(attributes: Mapping[str, Any]) -> Members:
    """Yield attributes by their names. One that a call adds changes no other's part."""
    yield " (its attributes)", " ".join(sorted(attributes)).encode()
    for name, value in sorted(attributes.items()):
        yield f".{name}", value
