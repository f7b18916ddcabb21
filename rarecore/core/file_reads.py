"""Find out which files a user's code reads, from Python's audit events (PEP 578).

It sees what Python opens, and the files on the command line of a program that Python starts. It
cannot see what compiled code opens by itself.
"""

import contextlib
import functools
import hashlib
import importlib.util
import os
import re
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rarecore.util.source import package_folder

# Stands for the digest of a file that the code writes itself, such as a log or a cache.
WRITTEN = "written by the model"
# The same for a file that changed during a run, whether by the model's doing or by an edit
CHANGED = "changed during the run"

_WRITE_FLAGS = os.O_WRONLY | os.O_RDWR
_OPAQUE_EVENTS = ("subprocess.Popen", "os.system", "sqlite3.connect", "ctypes.dlopen")
_EVENTS = frozenset(("open", "os.rename", "os.putenv", *_OPAQUE_EVENTS))
_SYSTEM_FOLDERS = ("bin", "dev", "etc", "lib", "lib64", "proc", "sbin", "share", "sys", "Scripts")
_LIBRARY_FOLDER = re.compile(r"(?:site|dist)-packages|.*\.(?:dist|egg)-info")
_CACHE_SUFFIXES = (".nbi", ".nbc")  # numba's
_CLOCK_TICK_SECONDS = 2.0  # Of the coarsest file system, FAT
# Tuned: the times of files lag the clock, so a run's first output could seem older than the run.
_CLOCK_LAG_SECONDS = 0.02
_WATCH = "_rarecore_watch"  # The attribute of a thread that holds its watch


@dataclass(eq=False)
class Watch:
    """What one piece of a user's code has opened.

    Attributes:
        files: Once the watch has ended, the digest of each of the user's files, by absolute path.
        own_folders: Files within these count even if they lie among the installed libraries.
        may_write_unseen: Whether it has done something that may write files without an event.
        is_open: Whether the code still runs.
        read: The paths that it has opened to read, whoever's they are.
        written: The paths that it has opened to write.
        variables: The environment variables that it has set.
    """

    files: dict[str, str] = field(default_factory=dict)
    own_folders: list[Path] = field(default_factory=list)
    may_write_unseen: bool = False
    is_open: bool = True
    read: set[str] = field(default_factory=set)
    written: set[str] = field(default_factory=set)
    variables: dict[str, str] = field(default_factory=dict)


@contextlib.contextmanager
def watching(is_run: bool = False, is_shared: bool = False) -> Iterator[Watch]:
    """Watch this thread, and those that it starts. An inner watch hides its files from an outer.

    In a run, a file that changes meanwhile is `CHANGED`, since a run is long enough for an edit.
    With `is_shared`, the outer watch sees all that this one does, and judges it for itself.
    """
    _install_hook()
    thread = vars(threading.current_thread())
    outer = thread.get(_WATCH)
    watch = thread[_WATCH] = Watch()
    started = time.time() - (_CLOCK_LAG_SECONDS if is_run else 0.0)
    try:
        yield watch
    finally:
        watch.is_open = False
        if is_shared and outer:
            outer.read |= watch.read
            outer.written |= watch.written
            merge(outer.files, watch.files)
        try:
            _take_digests(watch, started, is_run)
        finally:  # Only now, so that the outer watch does not see the digests' own reads
            thread[_WATCH] = outer


def _take_digests(watch: Watch, started: float, is_run: bool) -> None:
    """Fill in the `files` of a watch that began at this time, and has ended."""
    for name in watch.read | watch.written:
        path = _source_of(Path(name))
        only_wrote_its_cache = name not in watch.read and path != Path(name)
        if only_wrote_its_cache or not is_users(path, watch.own_folders):
            continue
        with contextlib.suppress(OSError, ValueError):  # It has gone, or was never a file.
            is_new = path.stat().st_ctime >= started
            if name in watch.written or (is_new and watch.may_write_unseen and not is_run):
                digest: str | None = WRITTEN
            else:
                digest = CHANGED if is_new and is_run else digest_of(path)
            if digest and path.is_file():
                merge(watch.files, {str(path): digest})


def current_watch() -> Watch | None:
    """Return this thread's watch, if it has one."""
    watch = vars(threading.current_thread()).get(_WATCH)
    return watch if watch and watch.is_open else None


def report(files: Mapping[str, str]) -> None:
    """Add the files that another process has read for this thread to its watch, if it has one."""
    if watch := current_watch():
        merge(watch.files, files)


def merge(files: dict[str, str], later: Mapping[str, str]) -> None:
    """Add later digests to `files`. A file that was once the code's own output stays so."""
    files.update({name: digest for name, digest in later.items() if files.get(name) != WRITTEN})


def digest_of(path: Path) -> str | None:
    """Return the SHA-256 of a file's content, or None if there is no such file to read."""
    try:
        status = path.stat()
        if not path.is_file():
            return None
        # Two edits within one tick of the file system's clock have the same times.
        is_settled = status.st_ctime < time.time() - _CLOCK_TICK_SECONDS
        version = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        return (_digest if is_settled else _digest.__wrapped__)(path, version)
    except OSError:
        return None


def is_library(path: Path) -> bool:
    """Return whether a file belongs to the system, to Python, to a library or to rarecore."""
    is_installed = any(map(_LIBRARY_FOLDER.fullmatch, path.parts))
    return is_installed or str(path).startswith(_library_folders())


@functools.lru_cache(maxsize=4096)
def _digest(path: Path, version: tuple[int, ...]) -> str:
    """Return the SHA-256 of a file. Its `version` serves only as the key of the cache."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@functools.cache
def _library_folders() -> tuple[str, ...]:
    """Return the folders of the system, of Python and of rarecore, each ending in a separator."""
    prefixes = {"/", "/usr", "/usr/local", sys.prefix, sys.base_prefix}
    folders = [Path(prefix, name) for prefix in prefixes for name in _SYSTEM_FOLDERS]
    folders += [Path("/run/secrets"), Path("/var/run")]
    ours = package_folder("rarecore").parent
    folders += [ours / "flows", ours / "pipelines", ours / "storage", package_folder("rarecore")]
    return tuple(f"{folder}{os.sep}" for folder in (*folders, Path(os.__file__).parent))


def is_users(path: Path, own_folders: list[Path]) -> bool:
    """Return whether a file may be a model's input, unlike a library's, a cache or a credential."""
    if path.suffix in _CACHE_SUFFIXES or "__pycache__" in path.parts:
        return False
    if path.name in (".env", ".netrc"):
        return False
    for folder in own_folders:
        if path.is_relative_to(folder):
            return not any(map(_LIBRARY_FOLDER.fullmatch, path.relative_to(folder).parts))
    home = os.path.expanduser("~")  # noqa: PTH111 (Path.home raises for a user who has none)
    return not is_library(path) and not str(path).startswith(f"{home}{os.sep}.")


def _source_of(path: Path) -> Path:
    """Return the source of a module that Python reads from its cache, or else the path itself."""
    with contextlib.suppress(ValueError):
        if path.suffix == ".pyc":
            return Path(importlib.util.source_from_cache(str(path)))
    return path


@functools.cache
def _install_hook() -> None:
    """Start listening. Python cannot remove a hook, so it returns at once for other events."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event in _EVENTS and (watch := current_watch()):
            # An error here would be raised in the user's call.
            with contextlib.suppress(Exception):
                _note(watch, event, arguments, sys._getframe(1).f_globals.get("__name__"))

    sys.addaudithook(hook)
    start = threading.Thread.start

    # Not every version of Python has an event for a new thread.
    @functools.wraps(start)
    def start_watched(thread: threading.Thread) -> None:
        if watch := current_watch():
            vars(thread)[_WATCH] = watch
        start(thread)

    threading.Thread.start = start_watched  # type: ignore[method-assign, assignment]


def _note(watch: Watch, event: str, arguments: tuple[Any, ...], caller: str | None) -> None:
    """Add the files of one audit event to a watch. `caller` is the module that caused it."""
    if event == "open":
        path, _, flags = arguments
        # A warning or a traceback reads the source of every caller.
        if not isinstance(path, int) and caller not in ("tokenize", "linecache"):
            is_made = flags & _WRITE_FLAGS and flags & (os.O_CREAT | os.O_TRUNC | os.O_APPEND)
            (watch.written if is_made else watch.read).add(absolute(path))
            watch.may_write_unseen |= bool(flags & _WRITE_FLAGS and not is_made)
    elif event == "os.putenv":
        watch.variables[os.fsdecode(arguments[0])] = os.fsdecode(arguments[1])
    elif event == "os.rename":
        watch.written.add(absolute(arguments[1]))
    elif event == "subprocess.Popen":
        _, command, folder, _ = arguments
        _note_command(watch, command if isinstance(command, list | tuple) else [command], folder)
    else:
        _note_command(watch, arguments[:1], None)


def _note_command(watch: Watch, command: Any, folder: Any) -> None:
    """Add each word of a command as a file that may be read. Those that are none drop out later."""
    watch.may_write_unseen = True
    for argument in map(os.fsdecode, command):
        for word in (argument, *re.split(r"""[\s='"]+""", argument)):
            path = Path(os.fsdecode(folder or ""), word)
            if os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises for a long word)
                watch.read.add(absolute(path))


def absolute(path: Any) -> str:
    """Return a path in full and without "..", but with its links, which may be pointed anew."""
    return os.path.abspath(os.fsdecode(path))  # noqa: PTH100
