"""The seam between a method and whatever executes it.

A method is a frozen set of options and a stage machine. Its state between stages is plain arrays
and numbers. Within a stage it hands its batches to the `map` of its `Run`, which may work in this
process or on a cluster: the batches carry their own streams, so the bits are the same.
"""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, TypeVar

from rarecore import validate
from rarecore.problem import Problem
from rarecore.result import Result
from rarecore.streams import Stream

# Samples that share a stream. Changing it changes every result's bits.
BATCH_SIZE = 8192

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
    """What a method is given for one replicate."""

    problem: Kind
    stream: Stream
    map: Map


class State(Protocol):
    @property
    def done(self) -> bool: ...


Progress = TypeVar("Progress", bound=State)


@dataclass(frozen=True, kw_only=True)
class Method(validate.Checked, abc.ABC, Generic[Kind, Progress]):
    """A way to estimate. Pass one to `rarecore.estimate`."""

    name: ClassVar[str]
    _size_option: ClassVar[str] = "particles"

    @abc.abstractmethod
    def _misfit(self, problem: Problem) -> str | None:
        """Why this method cannot take the problem, if it cannot."""

    @property
    def _size(self) -> int:
        """The number of samples, to which the work is proportional."""
        return getattr(self, self._size_option)

    @abc.abstractmethod
    def _start(self, run: Run[Kind]) -> Progress: ...

    @abc.abstractmethod
    def _advance(self, run: Run[Kind], state: Progress) -> Progress: ...

    @abc.abstractmethod
    def _finish(self, run: Run[Kind], state: Progress) -> Result: ...


def batch_slices(size: int) -> list[slice]:
    """Equal batches, as few as `BATCH_SIZE` allows."""
    batches = -(-size // BATCH_SIZE)
    return [slice(size * i // batches, size * (i + 1) // batches) for i in range(batches)]
