"""Import a user's code anew for each study, and keep those imports apart within one process.

Python imports a module once. A process that outlives an edit, or that runs two studies, would then
go on with the first code, the data that it read on import, and the globals that builders have set.
"""

import collections
import contextlib
import functools
import importlib
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from numba.np.ufunc.ufuncbuilder import UFuncDispatcher

from pipelines.worker import installed
from pipelines.worker.user_code import PACKAGE_PREFIX, Importer, Sources
from rarecore.core import file_reads
from rarecore.util.locks import RevocableLock

_KEPT_STUDIES = 8  # A process keeps the modules of this many studies, which may share a cluster.

_lock = RevocableLock()
_by_study: collections.OrderedDict[str, "Imports"] = collections.OrderedDict()
# What `sys.modules` holds on behalf of some `Imports`, and must give up to the next
_in_place: dict[str, ModuleType] = {}
_active: "Imports | None" = None


class Imports:
    """One import of a user's code: its modules, and the files that they have read.

    Args:
        may_borrow: Whether it may share the modules that the calling program has imported itself.

    Attributes:
        changed_by: The keys of the models whose builders have changed the modules' globals.
        checked: The keys of the models whose files have been compared with the driver's.
        modules: By their names in `sys.modules`.
        files: For each module that was asked for, the digests of what its import has read.
        later_files: The same for what its builder has read, and may keep for other points.
    """

    def __init__(self, may_borrow: bool = True) -> None:
        self._may_borrow = may_borrow
        self.changed_by: set[str] = set()
        self.checked: set[str] = set()
        self.modules: dict[str, ModuleType] = {}
        self.files: dict[str, dict[str, str]] = {}
        self.later_files: dict[str, dict[str, str]] = {}
        self._loaded: dict[str, ModuleType] = {}
        self._own_folders: dict[str, list[Path]] = {}
        self._importers: dict[str, Importer] = {}
        self._borrowed: dict[str, ModuleType] = {}

    @classmethod
    def of(cls, study: str) -> "Imports":
        """Return this process's imports for the study that has this token."""
        with _lock:
            if study not in _by_study:
                _by_study[study] = cls()
            _by_study.move_to_end(study)
            if len(_by_study) > _KEPT_STUDIES:
                _by_study.popitem(last=False)
            return _by_study[study]

    @property
    def all_modules(self) -> list[ModuleType]:
        """Its own modules, and those that the calling program had imported and shares with it."""
        return list((self._borrowed | self.modules).values())

    @property
    def has_borrowed(self) -> bool:
        """Whether it shares modules with the calling program, which may have set values in them."""
        return bool(self._borrowed)

    def has(self, name: str) -> bool:
        """Return whether it has loaded the module of this full name."""
        return name in self._loaded

    def activate(self) -> None:
        """Put its modules into `sys.modules`, where pickles and later imports look for them."""
        global _active
        with _lock:
            if _active is not self:
                for name, module in _in_place.items():
                    if sys.modules.get(name) is module:
                        del sys.modules[name]
                _in_place.clear()
                _active = self
            _in_place.update(self.modules)
            sys.modules.update(self.modules)

    def load(self, name: str, sources: Sources | None) -> ModuleType:
        """Return the module of this full name, from the sources or else from Python's path."""
        if name not in self._loaded or _active is not self:
            with _lock:
                self.activate()
                if name not in self._loaded:
                    self._loaded[name] = self._load(name, sources)
        return self._loaded[name]

    @contextlib.contextmanager
    def running(self, name: str) -> Iterator[file_reads.Watch]:
        """Watch a call of a loaded module's code, and take the modules that it imports."""
        self.activate()
        before = set(sys.modules)
        try:
            with file_reads.watching() as watch:
                watch.own_folders += self._own_folders[name]
                yield watch
        finally:
            self._adopt(before, watch.files)
            file_reads.merge(self.later_files.setdefault(name, {}), watch.files)

    def _load(self, name: str, sources: Sources | None) -> ModuleType:
        """Import a module, so that it and all that it imports are as their files are now."""
        _disable_numba_cache()
        if sources and sources.package not in self._importers:
            self._importers[sources.package] = Importer(sources, self._importing, self._add)
        importlib.invalidate_caches()
        earlier = dict(self.modules)
        before = set(sys.modules)
        module, code = self._import(name, sources)
        theirs = {n: m for n, m in installed.loaded_modules(code).items() if n in before}
        theirs = {n: m for n, m in theirs.items() if n not in earlier and n not in self._borrowed}
        imported = [Path(file) for file in self.files[name] if file.endswith(".py")]
        if installed.remove_stale_bytecode(imported) or theirs:
            # Only a fresh import shows what those modules read, and what their files say now.
            first = {n: self.modules.pop(n) for n in self.modules.keys() - earlier.keys()}
            for stale in first | theirs:
                sys.modules.pop(stale, None)
            first_module = module
            module, code = self._import(name, sources)
            is_same = all(_file_of(m) == code[n] for n, m in theirs.items() if n in code)
            if (
                theirs
                and self._may_borrow
                and is_same
                and installed.predate_this_process(self.files[name])
            ):
                # The calling program's modules are current, and keep what it has set in them.
                for fresh in self.modules.keys() - earlier.keys():
                    sys.modules.pop(fresh, None)
                self.modules = earlier | first
                self._borrowed |= theirs
                sys.modules.update(first | theirs)
                self.activate()
                module = first_module
        renewable = installed.loaded_modules(code)
        installed.refuse_edits(
            f for n, f in code.items() if n in sys.modules and n not in renewable
        )
        return module

    def _import(self, name: str, sources: Sources | None) -> tuple[ModuleType, dict[str, Path]]:
        """Import a module under watch. Return it, and the files of `installed.find_files`."""
        before = set(sys.modules)
        top = name.partition(".")[0]
        with file_reads.watching() as watch:
            if sources:
                with self._importers[sources.package].finding():
                    module = importlib.import_module(name)
                folders = [sources.folder]
            else:
                module = importlib.import_module(name)
                folders = getattr(sys.modules[top], "__path__", [])
            watch.own_folders = self._own_folders[name] = [Path(f).absolute() for f in folders]
        with file_reads.watching():  # These reads are rarecore's own.
            code = installed.find_files(sources.outside_imports() if sources else [name], top)
            digests = {str(path): file_reads.digest_of(path) or "" for path in code.values()}
        self.files[name] = watch.files | digests
        self._adopt(before, self.files[name])
        return module, code

    def _adopt(self, before: set[str], files: dict[str, str]) -> None:
        """Take as its own the modules that are new since `before`, and come from these files."""
        with _lock:
            new = {name: sys.modules.get(name) for name in set(sys.modules) - before}
            names = [name for name, module in new.items() if str(_file_of(module)) in files]
            modules = installed.loaded_modules(names)
            self.modules |= {name: module for name, module in modules.items() if name in new}
            self.activate()

    def _add(self, module: ModuleType) -> None:
        """Take a module that has been made from the sources as its own."""
        self.modules[module.__name__] = _in_place[module.__name__] = module

    @contextlib.contextmanager
    def _importing(self) -> Iterator[None]:
        """Keep its modules in place during an import, which a score may make at any time."""
        with _lock:
            self.activate()
            yield


def forget_imports() -> None:
    """Let go of the modules of every study, which are imported anew if they are needed."""
    with _lock:
        _by_study.clear()
        Imports().activate()
        sys.meta_path = [finder for finder in sys.meta_path if not isinstance(finder, Importer)]


def _file_of(module: ModuleType | None) -> Path | None:
    """Return the file that a module was imported from, if any."""
    file = getattr(getattr(module, "__spec__", None), "origin", None)
    return Path(file).absolute() if file else None


@functools.cache
def _disable_numba_cache() -> None:
    """Have numba ignore `cache=True` in the code that is imported here, but not in libraries.

    Its cache goes by the time of the function's own file. So it would serve code with an old
    helper or an old table compiled into it, or look for a module that another study had.
    """

    def unless_users(enable: Any) -> Any:
        @functools.wraps(enable)
        def enable_caching(self: Any) -> None:
            function = getattr(self, "py_func", None) or self._pyfunc
            is_outside = not file_reads.is_library(Path(function.__code__.co_filename))
            is_carried = (function.__module__ or "").startswith(PACKAGE_PREFIX)
            if not is_carried and not (is_outside and file_reads.current_watch()):
                enable(self)

        return enable_caching

    for kind in (Dispatcher, UFuncDispatcher, CFunc):
        kind.enable_caching = unless_users(kind.enable_caching)
