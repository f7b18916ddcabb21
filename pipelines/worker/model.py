"""A study's model, with everything that another process needs to build its problems."""

import collections
import functools
import gc
import os
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import Any

from pipelines.worker.data_file import DataFile
from pipelines.worker.expected_files import ExpectedFiles
from pipelines.worker.imports import Imports, forget_imports
from pipelines.worker.model_thread import ModelThread
from pipelines.worker.module_state import state_checksum
from pipelines.worker.tracebacks import describe
from pipelines.worker.user_code import Sources, fingerprint, gather, local_module
from rarecore import models
from rarecore.core import file_reads
from rarecore.core.problem import Problem
from rarecore.core.user_functions import check_function
from rarecore.util import clock, validate
from rarecore.util.blas import one_blas_thread
from rarecore.util.errors import InputError, ModelError
from rarecore.util.locks import RevocableLock
from rarecore.util.textfiles import read_text
from rarecore.vectors.diagnostics.failed_calls import allowing_failures
from rarecore.vectors.diagnostics.sensitivity.table import asking_for_sensitivity

# A process keeps this many built problems, since a builder may take seconds and a sweep has many.
# It keeps more if it runs many at once, or each run would push out another's problem.
_KEPT_PROBLEMS = 8
_problems: collections.OrderedDict[tuple[str, str], "_Built"] = collections.OrderedDict()
_lock = RevocableLock()
# Its `imports` are those of the problem that this thread took last, and `study` is their token.
_thread = threading.local()


@dataclass(frozen=True)
class _Built:
    """A problem, with what its builder used and left behind.

    Attributes:
        problem: What the builder returned.
        imports: The modules whose globals it reads, or None for a built-in model.
        files: The digests of the files that the import and the builder read.
        variables: The environment variables that the builder set, as for a program that it runs.
    """

    problem: Problem
    imports: Imports | None
    files: Mapping[str, str]
    variables: Mapping[str, str]


@dataclass(frozen=True)
class Model:
    """A builder: the function that makes a problem from a study's arguments.

    A user's other code, such as a weight function or a method's class, travels in the same way.

    Attributes:
        module: The name of its module.
        function: Its name in that module.
        sources: The user's files, or None if the module is installed wherever it is needed.
        files: The data files that its arguments name, by their paths as written in the study.
        study: A token for one reading of a study file. Nothing that a process has imported or built
            under another token is used.
        expected: What the code read on the driver, and must read everywhere. It is None until the
            driver has found that out.
        sets_globals: Whether the builder changes its modules, so that each problem needs its own.
        allow_failures: Whether each problem is given that option, as the study asks.
        sensitivity: Whether the runs on each problem are to give its sensitivities.
    """

    module: str
    function: str
    sources: Sources | None = None
    files: Mapping[str, DataFile] = field(default_factory=dict)
    study: str = field(default="", repr=False)
    expected: ExpectedFiles | None = field(default=None, repr=False)
    sets_globals: bool = False
    allow_failures: bool = False
    sensitivity: bool = False

    @property
    def is_built_in(self) -> bool:
        """Whether it is one of rarecore's models, which go by rarecore's version."""
        return self.module == models.__name__ and not self.sources

    def load(self) -> ModuleType:
        """Import the module, unless this process has done so for this study, and return it."""
        return models if self.is_built_in else self._load(self._imports())

    def builder(self) -> Callable[..., Any]:
        """Return the function itself."""
        module = self.load()
        if not callable(getattr(module, self.function, None)):
            functions = [name for name, value in vars(module).items() if callable(value)]
            validate.known_names([self.function], functions, self.module, "function")
        return getattr(module, self.function)

    def problem(self, arguments: Mapping[str, Any]) -> Problem:
        """Build the problem, or reuse it if this process has done so lately."""
        return self._built(arguments).problem

    def files_read(self, arguments: Mapping[str, Any]) -> Mapping[str, str]:
        """Return the digest of each file that the builder reads at a point, by absolute path."""
        return self._built(arguments).files

    def as_observed(self, files_by_point: Sequence[Mapping[str, str]] = ({},)) -> "Model":
        """Return the model with what this process has seen it do, for every other to be held to.

        Args:
            files_by_point: What it has read at each point, beside what its import has.
        """
        if self.is_built_in:
            return self
        imports = Imports.of(self.study)
        self._load(imports)
        by_point = [imports.files[self._name] | dict(files) for files in files_by_point]
        expected = ExpectedFiles.of(by_point, time.time())
        # A point that failed may have read a file, and kept it for the others.
        later = imports.later_files.get(self._name, {})
        expected = replace(expected, also_read=dict(later))
        return replace(self, expected=expected, sets_globals=self._key in imports.changed_by)

    def without_data_files(self, files: dict[str, str]) -> dict[str, str]:
        """Return the digests without those of its data files, which have their own fingerprints."""
        carried = set(self.fingerprints.values()) if files and self.files else set()
        return {path: digest for path, digest in files.items() if digest not in carried}

    @functools.cached_property
    def fingerprints(self) -> dict[str, str]:
        """SHA-256 of each source and data file. A built-in model goes by rarecore's version."""
        contents = {name: file.data for name, file in self.files.items()}
        if self.sources:
            contents |= {name: text.encode() for name, text in self.sources.files.items()}
        elif not self.is_built_in:
            installed = Path(getattr(self.load(), "__file__", None) or "")
            contents[self.module] = installed.read_bytes() if installed.is_file() else b""
        return {name: fingerprint(data) for name, data in sorted(contents.items())}

    @functools.cached_property
    def _name(self) -> str:
        """The module's name in `sys.modules`."""
        return f"{self.sources.package}.{self.module}" if self.sources else self.module

    @functools.cached_property
    def _key(self) -> str:
        """What tells this model from any other that the process has built."""
        if self.is_built_in:  # It depends on its arguments and their files alone.
            return repr((self.function, self.fingerprints, self.allow_failures, self.sensitivity))
        return repr((self._name, self.function, self.study))

    def _imports(self) -> Imports:
        """Return the imports of this thread's problem if they have the module, or the study's.

        So a weight function in the model's file sees the globals that the builder has set.
        """
        if getattr(_thread, "study", None) == self.study and _thread.imports.has(self._name):
            return _thread.imports
        return Imports.of(self.study)

    def _load(self, imports: Imports) -> ModuleType:
        """Return the module within these imports, if it is what the driver has."""
        try:
            module = imports.load(self._name, self.sources)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"importing {self.module} failed: {describe(error)}. Correct the code, or install "
                "what it needs."
            ) from error
        if self.expected and self._key not in imports.checked:
            self.expected.check(imports.files[self._name])
            imports.checked.add(self._key)
        return module

    def _built(self, arguments: Mapping[str, Any]) -> _Built:
        """Return the problem at a point, and put the modules that it was built with in place."""
        key = (self._key, repr(arguments))
        with _lock:
            if key not in _problems:
                with clock.uncharged(), one_blas_thread():
                    _problems[key] = self._build(arguments)
                if len(_problems) > max(_KEPT_PROBLEMS, 2 * ModelThread.count()):
                    _problems.popitem(last=False)
            _problems.move_to_end(key)
            built = _problems[key]
        if built.imports:
            _thread.study, _thread.imports = self.study, built.imports
            built.imports.activate()
            os.environ.update(built.variables)
        return built

    def _build(self, arguments: Mapping[str, Any]) -> _Built:
        """Build a problem, in modules that no other point's builder has changed or will change."""
        paths: list[Path] = []

        def locate(path: Path) -> Path:
            paths.append(self.files[path.as_posix()].path())
            return paths[-1]

        with file_reads.watching():  # So that a run which builds is not said to read these
            arguments = map_paths(arguments, locate)
        if self.is_built_in:
            with file_reads.watching():
                return _Built(self._call(self.builder(), arguments), None, {}, {})
        shared = Imports.of(self.study)
        needs_own = self.sets_globals or self._key in shared.changed_by
        imports = Imports(may_borrow=False) if needs_own else shared
        builder = getattr(self._load(imports), self.function)
        is_trial = not needs_own and not self.expected
        before = state_checksum(imports.all_modules) if is_trial else None
        try:
            with imports.running(self._name) as watch:
                problem = self._call(builder, arguments)
        finally:
            if is_trial and (before is None or state_checksum(imports.all_modules) != before):
                shared.changed_by.add(self._key)
                for key in [key for key in _problems if key[0] == self._key]:
                    del _problems[key]
        for path in paths:  # These travel with the model, and have their own fingerprints.
            watch.files.pop(file_reads.absolute(path), None)
        files = dict(imports.files[self._name])
        file_reads.merge(files, watch.files)
        if self.expected:
            self.expected.check(files)
            self.expected.check_none_missing(imports.later_files[self._name] | files)
        variables = dict(watch.variables.items() & os.environ.items())  # Some were unset again.
        return _Built(problem, imports, files, variables)

    def _call(self, builder: Callable[..., Any], arguments: Mapping[str, Any]) -> Problem:
        """Call the builder. Bad input raises `InputError`, and its own faults `ModelError`."""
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
        problem = allowing_failures(problem) if self.allow_failures else problem
        return asking_for_sensitivity(problem) if self.sensitivity else problem


@dataclass(frozen=True, eq=False)
class UserFunction:
    """A function that a method's option names. Its source travels as a model's does."""

    home: Model

    @classmethod
    def find(cls, use: str, arguments: str, folder: Path, study: str) -> "UserFunction":
        """Find the function that `use` names, and check that it takes these arguments."""
        if ":" not in use:
            raise InputError(f'name a function like "my_model.py:weight", not {use!r}.')
        home = find_model(use, folder, study)
        check_function(use, home.builder(), arguments)
        return cls(home.as_observed())

    def __call__(self, *arguments: Any) -> Any:
        return self.home.builder()(*arguments)


def forget_all() -> None:
    """Let go of all that this process has built and imported. What is needed is made again."""
    with _lock:
        _problems.clear()
        forget_imports()
    ModelThread.end_idle()  # Each holds the imports that it used last.
    gc.collect()


def find_model(use: str, folder: Path, study: str) -> Model:
    """Return what `use` names: a built-in model, "file.py:name" or "package.module:name".

    `study` is the token of the study that names it.
    """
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
        return Model(module, function, sources, study=study)
    if not all(part.isidentifier() for part in place.split(".")):
        raise InputError(f'{use!r} must look like "my_model.py:build" or "my.package:build".')
    beside = local_module(folder, place)
    return Model(place, function, gather(folder, beside) if beside else None, study=study)


def map_paths(value: Any, function: Callable[[Path], Any]) -> Any:
    """Return a copy of the value, with the function applied to each `Path` in it."""
    if isinstance(value, Path):
        return function(value)
    if isinstance(value, Mapping):
        return {key: map_paths(item, function) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map_paths(item, function) for item in value)
    return value
