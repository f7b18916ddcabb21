"""The user's modules that do not travel as text, but that Python finds on its path.

They are an installed model's own package, and whatever a model imports from outside the folders of
the libraries: from an editable install, `PYTHONPATH`, or a folder that it adds to `sys.path`.
"""

import contextlib
import importlib.machinery
import importlib.util
import sys
from collections.abc import Collection, Iterable
from pathlib import Path
from types import ModuleType

import psutil

from pipelines.worker.user_code import imported_names, is_reserved
from rarecore.core.file_reads import digest_of, is_library
from rarecore.util.errors import InputError

# The system gives a process's start only to about a second.
_START_MARGIN_SECONDS = 2.0
# The digest of each file of a package that cannot be imported anew, when it was first seen
_first_digests: dict[Path, str | None] = {}


def find_files(names: Iterable[str], own_package: str) -> dict[str, Path]:
    """Return the file of each of the user's modules that these import, directly or not, by name.

    It reads their source and runs nothing, so it also finds what a function imports when called.

    Args:
        names: The modules to start from. Those that are not the user's are passed over.
        own_package: A top-level package that is the user's even if it lies among the libraries.
    """
    files: dict[str, Path] = {}
    specs: dict[str, importlib.machinery.ModuleSpec | None] = {}
    waiting = list(names)

    def spec_of(name: str) -> importlib.machinery.ModuleSpec | None:
        if name in specs:
            return specs[name]
        if parent := name.rpartition(".")[0]:
            folders = getattr(spec_of(parent), "submodule_search_locations", None)
            spec = _find_within(name, list(folders)) if folders else None
        else:
            spec = _find_top_level(name, own_package)
        specs[name] = spec
        if spec and spec.origin and Path(spec.origin).is_file():
            path = files[name] = Path(spec.origin).absolute()
            with contextlib.suppress(SyntaxError, ValueError, OSError):
                if path.suffix == ".py":
                    waiting.extend(imported_names(path.read_bytes(), spec.parent or ""))
        return spec

    while waiting:
        spec_of(waiting.pop())
    return files


def loaded_modules(names: Iterable[str]) -> dict[str, ModuleType]:
    """Return all the imported modules of the top-level packages of these modules, by name.

    A package with a compiled extension is left out, since Python cannot import it anew.
    """
    tops = {name.partition(".")[0] for name in names} - {"__main__"}
    if not tops:
        return {}
    modules = {n: m for n, m in sys.modules.copy().items() if n.partition(".")[0] in tops}
    compiled = {
        name.partition(".")[0]
        for name, module in modules.items()
        if isinstance(getattr(module, "__loader__", None), importlib.machinery.ExtensionFileLoader)
    }
    return {n: m for n, m in modules.items() if n.partition(".")[0] not in compiled}


def refuse_edits(files: Iterable[Path]) -> None:
    """Raise `InputError` if a module that cannot be imported anew has changed since it was seen."""
    for path in files:
        if _first_digests.setdefault(path, digest_of(path)) != digest_of(path):
            raise InputError(
                f"{path} has changed since this process imported it, and a package with compiled "
                "code cannot be imported twice. Restart Python, and the cluster's workers."
            )


def predate_this_process(files: Collection[str]) -> bool:
    """Return whether no file has changed since the process began, and so since any import."""
    started = psutil.Process().create_time() - _START_MARGIN_SECONDS
    statuses = [Path(file).stat() for file in files if Path(file).exists()]
    return all(max(status.st_mtime, status.st_ctime) < started for status in statuses)


def remove_stale_bytecode(files: Iterable[Path]) -> bool:
    """Remove the cached bytecode that is older than its source, and return whether there was any.

    Python itself compares only sizes and whole seconds, and so misses a quick edit of one digit.
    """
    has_removed = False
    for path in files:
        with contextlib.suppress(OSError, NotImplementedError):
            cached = Path(importlib.util.cache_from_source(str(path)))
            if cached.stat().st_mtime_ns <= path.stat().st_ctime_ns:
                cached.unlink()
                has_removed = True
    return has_removed


def _find_top_level(name: str, own_package: str) -> importlib.machinery.ModuleSpec | None:
    """Return the spec that a fresh import of a top-level module would use, if it is the user's."""
    if is_reserved(name) or name == "__main__":
        return None
    finders = [finder for finder in sys.meta_path if hasattr(finder, "find_spec")]
    spec = next(filter(None, (finder.find_spec(name, None) for finder in finders)), None)
    if spec is None or name == own_package:
        return spec
    places = [Path(place) for place in spec.submodule_search_locations or [spec.origin or ""]]
    # A folder that pip has installed into holds libraries, whatever its name.
    if any(is_library(p / "x") or any(p.parent.glob("*.dist-info")) for p in places):
        return None
    return spec


def _find_within(name: str, folders: list[str]) -> importlib.machinery.ModuleSpec | None:
    """Return the spec of a submodule, whose package has these folders and may not be imported."""
    # By its last name alone, since the spec of a namespace package would look for its parent.
    spec = importlib.machinery.PathFinder.find_spec(name.rpartition(".")[2], folders)
    if spec:
        spec.name = name
        if spec.submodule_search_locations is not None:
            last = name.rpartition(".")[2]
            spec.submodule_search_locations = [str(Path(folder, last)) for folder in folders]
    return spec
