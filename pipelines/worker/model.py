"""A study's model, with everything that another process needs to build its problems."""

import collections
import functools
import importlib
import sys
import tempfile
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from pipelines.worker.user_code import Sources, describe, fingerprint, gather, local_module
from rarecore import models
from rarecore.core.problem import Problem
from rarecore.core.user_functions import check_function
from rarecore.util import clock, validate
from rarecore.util.errors import InputError, ModelError
from rarecore.util.textfiles import read_text

# A process keeps this many built problems, since a builder may take seconds and a sweep has many.
_KEPT_PROBLEMS = 8
_problems: collections.OrderedDict[tuple[str, str], Problem] = collections.OrderedDict()
_lock = threading.Lock()


@dataclass(frozen=True)
class DataFile:
    """A file that a builder reads: its path on the driver, and its content."""

    original: str
    data: bytes

    def path(self) -> Path:
        """Return the original's path if this process sees it unchanged, and otherwise a copy's."""
        original = Path(self.original)
        try:
            if original.stat().st_size == len(self.data) and original.read_bytes() == self.data:
                return original
        except OSError:
            pass
        copy = Path(_scratch().name, fingerprint(self.data), original.name)
        if not copy.exists():
            copy.parent.mkdir(exist_ok=True)
            copy.write_bytes(self.data)
        return copy


@dataclass(frozen=True)
class Model:
    """A builder: the function that makes a problem from a study's arguments.

    A user's other code, such as a weight function or a method's class, travels in the same way.

    Attributes:
        module: The name of its module.
        function: Its name in that module.
        sources: The user's files, or None if the module is installed wherever it is needed.
        files: The data files that its arguments name, by their paths as written in the study.
    """

    module: str
    function: str
    sources: Sources | None = None
    files: Mapping[str, DataFile] = field(default_factory=dict)

    def load(self) -> ModuleType:
        """Import the module, unless this process has done so, and return it."""
        try:
            return (self.sources.load if self.sources else importlib.import_module)(self.module)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"importing {self.module} failed: {describe(error)}. Correct the code, or install "
                "what it needs."
            ) from error

    def builder(self) -> Callable[..., Any]:
        """Return the function itself."""
        module = self.load()
        functions = [name for name, value in vars(module).items() if callable(value)]
        if not callable(getattr(module, self.function, None)):
            validate.known_names([self.function], functions, self.module, "function")
        return getattr(module, self.function)

    def problem(self, arguments: Mapping[str, Any]) -> Problem:
        """Build the problem, or reuse it if this process has done so lately."""
        key = (self._key, repr(arguments))
        with _lock:
            if key not in _problems:
                with clock.uncharged(), clock.one_blas_thread():
                    _problems[key] = self._build(arguments)
                if len(_problems) > _KEPT_PROBLEMS:
                    _problems.popitem(last=False)
            _problems.move_to_end(key)
            return _problems[key]

    @functools.cached_property
    def fingerprints(self) -> dict[str, str]:
        """SHA-256 of each source and data file. A built-in model goes by rarecore's version."""
        contents = {name: file.data for name, file in self.files.items()}
        if self.sources:
            contents |= {name: text.encode() for name, text in self.sources.files.items()}
        elif self.module != models.__name__:
            self.builder()
            installed = Path(getattr(sys.modules[self.module], "__file__", None) or "")
            contents[self.module] = installed.read_bytes() if installed.is_file() else b""
        return {name: fingerprint(data) for name, data in sorted(contents.items())}

    @functools.cached_property
    def _key(self) -> str:
        """What tells this model from any other that the process has built."""
        return repr((self.module, self.function, self.fingerprints))

    def _build(self, arguments: Mapping[str, Any]) -> Problem:
        """Call the builder. Bad input raises `InputError`, and its own faults `ModelError`."""
        arguments = map_paths(arguments, lambda path: self.files[path.as_posix()].path())
        builder = self.builder()
        try:
            problem = builder(**arguments)
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            raise ModelError(describe(error)) from error
        if not isinstance(problem, Problem):
            raise InputError(
                f"{self.function} returned {problem!r:.60}, but must return a problem, "
                "such as a rarecore.HittingEvent."
            )
        return problem


@dataclass(frozen=True, eq=False)
class UserFunction:
    """A function that a method's option names. Its source travels as a model's does."""

    home: Model

    @classmethod
    def find(cls, use: str, arguments: str, folder: Path) -> "UserFunction":
        """Find the function that `use` names, and check that it takes these arguments."""
        if ":" not in use:
            raise InputError(f'name a function like "my_model.py:weight", not {use!r}.')
        home = find_model(use, folder)
        check_function(use, home.builder(), arguments)
        return cls(home)

    def __call__(self, *arguments: Any) -> Any:
        return self.home.builder()(*arguments)


def find_model(use: str, folder: Path) -> Model:
    """Return what `use` names: a built-in model, "file.py:name" or "package.module:name"."""
    place, colon, function = use.rpartition(":")
    if not colon:
        if use not in models.__all__:
            hint = validate.suggestion(use, models.__all__)
            raise InputError(
                f'there is no built-in model {use!r}. {hint} Your own is "my_model.py:build".'
            )
        return Model(models.__name__, use)
    if place.endswith(".py"):
        path = folder / place
        module = path.stem.replace(".", "_")
        sources = gather(path.parent, {f"{module}.py": read_text(path, "model file")})
        return Model(module, function, sources)
    if not all(part.isidentifier() for part in place.split(".")):
        raise InputError(f'{use!r} must look like "my_model.py:build" or "my.package:build".')
    beside = local_module(folder, place)
    return Model(place, function, gather(folder, beside) if beside else None)


def map_paths(value: Any, function: Callable[[Path], Any]) -> Any:
    """Return a copy of the value, with the function applied to each `Path` in it."""
    if isinstance(value, Path):
        return function(value)
    if isinstance(value, Mapping):
        return {key: map_paths(item, function) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map_paths(item, function) for item in value)
    return value


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """Return this process's folder for copies of data files, which goes when the process ends."""
    return tempfile.TemporaryDirectory(prefix="rarecore-")
