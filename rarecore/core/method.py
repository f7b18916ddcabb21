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
ProblemT = TypeVar("ProblemT", bound=Problem)


class Map(Protocol):
    """Returns `function(problem, batch)` for each batch, in order.

    The map supplies the problem, so that a worker can use its own copy. `function` must be
    importable from this package.
    """

    def __call__(
        self, function: Callable[[Any, Batch], Output], batches: Sequence[Batch]
    ) -> list[Output]: ...


@dataclass(frozen=True)
class Run(Generic[ProblemT]):
    """What a method is given for one replicate.

    Attributes:
        shared: The value from its `_prepare`.
        known: The scores of an earlier run's calls, by the bytes of their inputs.
    """

    problem: ProblemT
    stream: Stream
    map: Map
    target: Target | None = None
    precomputed: Any = None
    known_scores: Mapping[bytes, float] = field(default_factory=dict)


def with_problem(run: Run[Any], twin: Callable[[Any], ProblemT]) -> Run[ProblemT]:
    """The run on `twin(problem)`, here and wherever its batches go."""

    def map_twin(function: Callable[[Any, Any], Any], batches: Sequence[Any]) -> list[Any]:
        return run.map(_call_on_twin, [(twin, function, batch) for batch in batches])

    return replace(run, problem=twin(run.problem), map=map_twin)


def _call_on_twin(problem: Problem, work: tuple[Any, Any, Any]) -> Any:
    twin, function, batch = work
    return function(twin(problem), batch)


@dataclass(frozen=True)
class Precomputed:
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


StateT = TypeVar("StateT", bound=State)


class Stepper(abc.ABC, Generic[ProblemT, StateT]):
    @abc.abstractmethod
    def init(self, run: Run[ProblemT]) -> StateT: ...

    @abc.abstractmethod
    def step(self, run: Run[ProblemT], state: StateT) -> StateT: ...

    @abc.abstractmethod
    def finalize(self, run: Run[ProblemT], state: StateT) -> Result: ...


@dataclass(frozen=True, kw_only=True)
class Method(validate.Checked, Stepper[ProblemT, StateT]):
    """A way to estimate. Pass one to `rarecore.estimate`."""

    name: ClassVar[str]
    size_option: ClassVar[str] = "particles"
    # Whether a run of a larger size starts with the calls of a smaller one
    reuses_calls: ClassVar[bool] = False

    @abc.abstractmethod
    def unsupported_reason(self, problem: Problem, target: Target | None) -> str | None:
        """Why this method cannot take the problem, if it cannot."""

    @property
    def sample_size(self) -> int:
        """The number of samples, to which the work is proportional."""
        return getattr(self, self.size_option)

    def with_sample_size(self, size: int) -> "Method[ProblemT, StateT]":
        return replace(self, **{self.size_option: size})

    def memory_estimate(self, problem: ProblemT) -> int:
        """Roughly how many numbers a stage holds. By default, the particles and their marks."""
        return self.sample_size * (problem.ndim + 3)

    @property
    def has_many_batches(self) -> bool:
        """Whether a stage has enough batches to be worth spreading over workers."""
        return self.sample_size >= 4 * BATCH_SIZE

    @property
    def needs_precomputation(self) -> bool:
        """Whether the replicates need what `precompute` computes."""
        return False

    def precompute(self, problem: ProblemT, stream: Stream) -> Precomputed:
        raise NotImplementedError

    def stepper_for(self, target: Target | None) -> Stepper[ProblemT, Any]:
        """The method itself, unless the target needs other stages than a probability does."""
        return self

    def with_tuning(self, state: StateT) -> tuple["Method[ProblemT, StateT]", int]:
        """The method with what a finished run has learned, and the evaluations that this saves."""
        return self, 0


def batch_slices(size: int) -> list[slice]:
    """Equal batches, as few as `BATCH_SIZE` allows."""
    return equal_slices(size, -(-size // BATCH_SIZE))


def equal_slices(size: int, parts: int) -> list[slice]:
    return [slice(size * i // parts, size * (i + 1) // parts) for i in range(parts)]
