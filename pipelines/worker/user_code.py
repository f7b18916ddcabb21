"""Carry a user's model to another process as source text, and import it there.

The modules live under a package named by their hash. So they can hide none of ours, two versions
of a model can share a worker, and a worker needs no disk in common with the driver.
"""

import ast
import builtins
import contextlib
import functools
import hashlib
import importlib
import importlib.abc
import importlib.machinery
import importlib.util
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from rarecore.util.errors import InputError
from rarecore.util.textfiles import read_text

PACKAGE_PREFIX = "_rarecore_model_"


@dataclass(frozen=True)
class Sources:
    """A user's Python files, as text.

    Attributes:
        folder: Where they lie on the driver. It serves only to name them, as in tracebacks.
        files: The text of each, by its path relative to that folder.
    """

    folder: str
    files: Mapping[str, str]

    @functools.cached_property
    def package(self) -> str:
        """The name of the package that holds the modules. Saved states name their classes by it."""
        return PACKAGE_PREFIX + fingerprint(repr(sorted(self.files.items())).encode())[:16]

    @functools.cached_property
    def top_level(self) -> set[str]:
        """The names under which the files import each other."""
        return {name.split("/")[0].removesuffix(".py") for name in self.files}

    def outside_imports(self) -> set[str]:
        """Return the dotted names that the files import from elsewhere."""
        names = {name for text in self.files.values() for name in imported_names(text)}
        return {name for name in names if name.partition(".")[0] not in self.top_level}


def fingerprint(data: bytes) -> str:
    """Return the SHA-256 digest of the data, in hexadecimal."""
    return hashlib.sha256(data).hexdigest()


def gather(folder: Path, first: Mapping[str, str]) -> Sources:
    """Return the given files, with all in `folder` that they import, directly or not."""
    files = dict(first)
    waiting = list(files)
    while waiting:
        name = waiting.pop()
        for imported in _absolute_imports(files[name], folder / name):
            for relative, text in local_module(folder, imported).items():
                if relative not in files:
                    files[relative] = text
                    waiting.append(relative)
    return Sources(str(folder), files)


def local_module(folder: Path, dotted: str) -> dict[str, str]:
    """Return the files of the top-level module or package in `folder` that holds `dotted`, if any.

    A file there never stands in for rarecore or for the standard library.
    """
    top = dotted.partition(".")[0]
    if is_reserved(top):
        return {}
    paths = [path for path in [folder / f"{top}.py"] if path.is_file()]
    inner = folder / f"{dotted.replace('.', '/')}.py"
    has_init = (folder / top / "__init__.py").is_file()
    # A folder without an __init__.py counts as a package if it has the module that is asked for.
    if has_init or (not paths and inner.is_file()):
        paths = sorted((folder / top).rglob("*.py"))
    return {path.relative_to(folder).as_posix(): read_text(path, "model file") for path in paths}


def is_reserved(top: str) -> bool:
    """Return whether a top-level module is one that no file of a user's may replace."""
    return top == "rarecore" or top in sys.stdlib_module_names


def imported_names(source: str | bytes, package: str = "") -> Iterator[str]:
    """Yield each dotted name that an import in this source may load as a module.

    Relative imports count only if the source's package is given.
    """
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            with contextlib.suppress(ImportError):  # It reaches above the top-level package.
                module = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), package
                )
                yield from (f"{module}.{alias.name}" for alias in node.names)
                yield module


def _absolute_imports(text: str, path: Path) -> list[str]:
    """Return the `imported_names` of a file, or raise `InputError` if it is not Python."""
    try:
        return list(imported_names(text))
    except SyntaxError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}. Correct the Python.") from None


class Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports a user's sources from memory, as the modules of their package.

    Args:
        sources: The files.
        in_place: Returns a context in which `sys.modules` has this importer's modules, and not
            those that another has made from the same sources.
        keep: Is called with each module that has been made.
    """

    def __init__(
        self,
        sources: Sources,
        in_place: Callable[[], contextlib.AbstractContextManager[None]],
        keep: Callable[[ModuleType], None],
    ) -> None:
        self._package = sources.package
        self._sources = sources
        self._in_place = in_place
        self._keep = keep

    @contextlib.contextmanager
    def finding(self) -> Iterator[None]:
        """Be the one that Python asks for the package's modules, from now until another is."""
        with self._in_place():
            if sys.meta_path[0] is not self:
                others = [f for f in sys.meta_path if getattr(f, "_package", "") != self._package]
                sys.meta_path = [self, *others]
            yield

    def find_spec(
        self, name: str, path: Any = None, target: Any = None
    ) -> importlib.machinery.ModuleSpec | None:
        """Return the spec of a module of this package, or None for any other name."""
        package, *parts = name.split(".")
        if package != self._package:
            return None
        stem = "/".join(parts)
        files = self._sources.files
        is_package = not stem or any(file.startswith(f"{stem}/") for file in files)
        file = f"{stem}/__init__.py" if is_package else f"{stem}.py"
        if not is_package and file not in files:
            return None
        return importlib.machinery.ModuleSpec(name, self, loader_state=file, is_package=is_package)

    def exec_module(self, module: ModuleType) -> None:
        """Run a module's source, with `_import` behind its import statements."""
        assert module.__spec__ is not None
        file = module.__spec__.loader_state
        module.__file__ = str(Path(self._sources.folder, file))
        vars(module)["__builtins__"] = {**vars(builtins), "__import__": self._import}
        code = compile(self._sources.files.get(file, ""), module.__file__, "exec")
        exec(code, vars(module))
        self._keep(module)

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        """Act as `__import__`, but find the user's own top-level modules within this package."""
        top = name.partition(".")[0]
        if not level and (top not in self._sources.top_level or is_reserved(top)):
            return builtins.__import__(name, globals, locals, fromlist, level)
        with self.finding():
            if level:
                return builtins.__import__(name, globals, locals, fromlist, level)
            module = builtins.__import__(f"{self._package}.{name}", fromlist=fromlist)
            return module if fromlist else sys.modules[f"{self._package}.{top}"]
