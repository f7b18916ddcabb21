"""The seam between a method and whatever executes it.

A method is a frozen set of options and a stage machine. Its state between stages is plain arrays
and numbers. Within a stage it hands its batches to the `map` of its `Run`, which may work in this
process or on a cluster: the batches carry their own streams, so the bits are the same.
"""

import abc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Protocol, TypeVar

from rarecore.core.problem import Problem
from rarecore.core.result import Result
from rarecore.core.targets import Target
from rarecore.util import validate
from rarecore.util.streams import Stream

# Samples that share a stream. Changing it changes every result's bits.
BATCH_SIZE = 8192

# Marks, in a field's metadata, an option that a study file gives as "file.py:function". The
# mark's value lists the function's arguments.
USER_FUNCTION = "user_function"

Batch = TypeVar("Batch")
Output = TypeVar("Output")
Kind = TypeVar("Kind", bound=Problem)


class Map(Protocol):
    """Returns `function(problem, batch)` for each batch, in order.

    The map supplies the problem, so that a worker can use its own copy. `function` must be
    importable from this package.
    """

    def __call__(
        self, function: Callable[[Any, Batch], Output], batches: Sequence[Batch]
    ) -> list[Output]: ...


@dataclass(frozen=True)
class Run(Generic[Kind]):
    """What a method is given for one replicate.

    Attributes:
        shared: The value from its `_prepare`.
        known: The scores of an earlier run's calls, by the bytes of their inputs.
    """

    problem: Kind
    stream: Stream
    map: Map
    target: Target | None = None
    shared: Any = None
    known: Mapping[bytes, float] = field(default_factory=dict)


def on_twin(run: Run[Any], twin: Callable[[Any], Kind]) -> Run[Kind]:
    """The run on `twin(problem)`, here and wherever its batches go."""

    def map_twin(function: Callable[[Any, Any], Any], batches: Sequence[Any]) -> list[Any]:
        return run.map(_call_on_twin, [(twin, function, batch) for batch in batches])

    return replace(run, problem=twin(run.problem), map=map_twin)


def _call_on_twin(problem: Problem, work: tuple[Any, Any, Any]) -> Any:
    twin, function, batch = work
    return function(twin(problem), batch)


@dataclass(frozen=True)
class Shared:
    """Something that is computed once for all the replicates of a method on a problem."""

    value: Any
    evaluations: int
    cpu_seconds: float = 0.0


def in_process(problem: Problem) -> Map:
    def map_here(
        function: Callable[[Any, Batch], Output], batches: Sequence[Batch]
    ) -> list[Output]:
        return [function(problem, batch) for batch in batches]

    return map_here


class State(Protocol):
    @property
    def done(self) -> bool: ...


Progress = TypeVar("Progress", bound=State)


class Machine(abc.ABC, Generic[Kind, Progress]):
    @abc.abstractmethod
    def _start(self, run: Run[Kind]) -> Progress: ...

    @abc.abstractmethod
    def _advance(self, run: Run[Kind], state: Progress) -> Progress: ...

    @abc.abstractmethod
    def _finish(self, run: Run[Kind], state: Progress) -> Result: ...


@dataclass(frozen=True, kw_only=True)
class Method(validate.Checked, Machine[Kind, Progress]):
    """A way to estimate. Pass one to `rarecore.estimate`."""

    name: ClassVar[str]
    _size_option: ClassVar[str] = "particles"
    # Whether a run of a larger size starts with the calls of a smaller one
    _reuses_calls: ClassVar[bool] = False

    @abc.abstractmethod
    def _misfit(self, problem: Problem, target: Target | None) -> str | None:
        """Why this method cannot take the problem, if it cannot."""

    @property
    def _size(self) -> int:
        """The number of samples, to which the work is proportional."""
        return getattr(self, self._size_option)

    def _resized(self, size: int) -> "Method[Kind, Progress]":
        return replace(self, **{self._size_option: size})

    def _held(self, problem: Kind) -> int:
        """Roughly how many numbers a stage holds. By default, the particles and their marks."""
        return self._size * (problem._dimension + 3)

    @property
    def _is_wide(self) -> bool:
        """Whether a stage has enough batches to be worth spreading over workers."""
        return self._size >= 4 * BATCH_SIZE

    @property
    def _shares(self) -> bool:
        """Whether the replicates need what `_prepare` computes."""
        return False

    def _prepare(self, problem: Kind, stream: Stream) -> Shared:
        raise NotImplementedError

    def _machine(self, target: Target | None) -> Machine[Kind, Any]:
        """The method itself, unless the target needs other stages than a probability does."""
        return self

    def _tuned(self, state: Progress) -> tuple["Method[Kind, Progress]", int]:
        """The method with what a finished run has learned, and the evaluations that this saves."""
        return self, 0


def batch_slices(size: int) -> list[slice]:
    """Equal batches, as few as `BATCH_SIZE` allows."""
    return equal_slices(size, -(-size // BATCH_SIZE))


def equal_slices(size: int, parts: int) -> list[slice]:
    return [slice(size * i // parts, size * (i + 1) // parts) for i in range(parts)]
