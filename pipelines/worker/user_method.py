"""A user's own method, in a form that can travel to workers.

A study names it as "my_file.py:MyMethod". Its class exists only in a process that has loaded that
file, which a worker does on first use and the scheduler never does. So no object of the user's is
handed to Dask: the method travels as its source and its options, and its batches and their outputs
as bytes, which are opened only after the source is loaded.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import cloudpickle

from pipelines.worker.model import Model, find_model
from pipelines.worker.tracebacks import describe
from rarecore.core import checkpoints
from rarecore.core.method import Method, Precomputed, Stepper
from rarecore.core.problem import Problem
from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.core.targets import Target
from rarecore.util import validate
from rarecore.util.errors import InputError, ModelError
from rarecore.util.streams import Stream


def find_method(use: str, folder: Path, study: str) -> tuple[Model, type[Method]]:
    """Return the source of the class that "file.py:Class" or "package:Class" names, and the class.

    Raises:
        InputError: If there is no such class, or it does not follow the protocol of `Method`.
    """
    home = find_model(use, folder, study)
    classes = {
        name: value
        for name, value in vars(home.load()).items()
        if isinstance(value, type) and issubclass(value, Method) and value is not Method
    }
    if home.function not in classes:
        hint = validate.suggestion(home.function, classes) if classes else "Define one there."
        raise InputError(
            f"{home.module} has no subclass of rarecore.Method named {home.function!r}. {hint}"
        )
    classes[home.function].check_class()
    return home.as_observed(), classes[home.function]


def _delegated(name: str) -> Any:
    """Return a property that reads the attribute of that name from the user's method."""
    return property(lambda self: getattr(self.instance, name))


@dataclass(frozen=True, kw_only=True, eq=False)
class UserMethod(Method[Any, Any]):
    """Stands in for a user's method, which it builds in whichever process needs it.

    Attributes:
        home: The source of the class.
        options: The arguments of the class.
    """

    home: Model
    options: Mapping[str, Any]

    name = _delegated("name")
    size_option = _delegated("size_option")
    reuses_calls = _delegated("reuses_calls")
    gives_bounds = _delegated("gives_bounds")
    sample_size = _delegated("sample_size")
    has_many_batches = _delegated("has_many_batches")
    needs_precomputation = _delegated("needs_precomputation")
    state_package = _delegated("state_package")

    def __post_init__(self) -> None:
        _ = self.instance  # So that bad options are refused before any work

    @property
    def instance(self) -> Method:
        """The user's method. Making it loads their file, and runs their checks of its options."""
        kind = self.home.builder()
        # A file that holds the model too may be imported for each point, and its class with it.
        instance: Any = vars(self).get("_instance")
        if type(instance) is not kind:
            try:
                instance = vars(self)["_instance"] = kind(**self.options)
            except Exception as error:
                raise InputError(describe(error)) from error
        return instance

    def __getstate__(self) -> dict[str, Any]:
        """Leave `instance` out of a pickle."""
        return {"home": self.home, "options": self.options}

    @classmethod
    def check_class(cls) -> None:
        """Do nothing, since `find_method` has checked the user's class."""

    def reason_to_refuse(self, problem: Problem, target: Target | None) -> str | None:
        try:
            return self.instance.reason_to_refuse(problem, target)
        except Exception as error:
            raise InputError(describe(error)) from error

    def with_sample_size(self, size: int) -> "UserMethod":
        if not self.size_option:
            return self
        value = getattr(self.instance.with_sample_size(size), self.size_option)
        return replace(self, options={**self.options, self.size_option: value})

    def memory_estimate(self, problem: Problem) -> int:
        return self.instance.memory_estimate(problem)

    def precompute(self, problem: Problem, stream: Stream) -> Precomputed:
        precomputed = self.instance.precompute(problem, stream)
        return replace(precomputed, value=_to_bytes(precomputed.value))

    def init(self, run: Run[Any]) -> Any:
        return self._stepper(run).init(self._users_run(run))

    def step(self, run: Run[Any], state: Any) -> Any:
        return self._stepper(run).step(self._users_run(run), state)

    def finalize(self, run: Run[Any], state: Any) -> Result:
        # A state that cannot be saved must fail in a short run too, and not first in a long one.
        checkpoints.pack(state, self.state_package)
        return self._stepper(run).finalize(self._users_run(run), state)

    def _stepper(self, run: Run[Any]) -> Stepper[Any, Any]:
        return self.instance.stepper_for(run.target)

    def _users_run(self, run: Run[Any]) -> Run[Any]:
        """Return the run as the user's method sees it, with a map that takes its own objects.

        They pass through bytes even where the batches stay in this process. So a method behaves
        alike on one core and on a cluster.
        """

        def map_as_bytes(function: Callable[[Any, Any], Any], batches: Sequence[Any]) -> list[Any]:
            if not len(batches):
                return []
            call = _CallOnBytes(self.home, _to_bytes(function))
            outputs = run.map(call, [_to_bytes(batch) for batch in batches])
            self.home.load()  # Another thread may have put other modules in place meanwhile.
            return [cloudpickle.loads(output) for output in outputs]

        precomputed = None if run.precomputed is None else cloudpickle.loads(run.precomputed)
        return replace(run, map=map_as_bytes, precomputed=precomputed)


@dataclass(frozen=True)
class _CallOnBytes:
    """Loads the user's source, then calls a pickled function on a pickled batch.

    Two are equal if their functions are, so that a map can remember how long each function takes.
    """

    home: Model = field(compare=False)
    function: bytes = field(repr=False)

    def __call__(self, problem: Problem, batch: bytes) -> bytes:
        self.home.load()
        return _to_bytes(cloudpickle.loads(self.function)(problem, cloudpickle.loads(batch)))


def _to_bytes(value: Any) -> bytes:
    """Pickle something of the user's, or say what keeps it from going to a worker."""
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise ModelError(
            f"A method's batch function, its arguments and its output go to and from workers, but "
            f"one of them cannot be pickled: {error}. Pass arrays and numbers, and take the "
            "problem from the function's first argument."
        ) from error
