"""What a method is given for one run: its problem, its random numbers, and a way to spread work.

Within a stage, a method cuts its samples into batches and hands them to the run's `map`, which may
work in this process or on a cluster. Each batch carries its own random stream, so the result is the
same bit for bit wherever the batch is computed.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rarecore.core.problem import Problem
from rarecore.core.result import Result
from rarecore.core.targets import Band, Quantile, Target
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import UNKNOWN, ErrorBar, Signed
from rarecore.stats.moments import Moments
from rarecore.util import validate
from rarecore.util.errors import ModelError
from rarecore.util.streams import Stream

# The most samples that share one random stream. Smaller batches spend more of their time in Python,
# and larger ones leave workers idle. Changing it changes every seeded result.
BATCH_SIZE = 8192

BatchT = TypeVar("BatchT")
OutputT = TypeVar("OutputT")
ProblemT = TypeVar("ProblemT", bound=Problem)


class Map(Protocol):
    """Returns `function(problem, batch)` for each batch, in order.

    The map supplies the problem, so that a worker can use its own copy. The function and the
    batches are pickled on their way to a worker. Some maps can also leave outputs there: see
    `keeping.py`.
    """

    def __call__(
        self, function: Callable[[Any, BatchT], OutputT], batches: Sequence[BatchT]
    ) -> list[OutputT]: ...


@dataclass(frozen=True)
class Batch:
    """A share of a stage's samples, as `Run.map_batches` hands it to a function.

    Attributes:
        rows: The indices of its samples.
        stream: The source of its random numbers, which no other batch shares.
    """

    rows: range
    stream: Stream

    @property
    def size(self) -> int:
        """The number of its samples."""
        return len(self.rows)


@dataclass(frozen=True)
class Run(Generic[ProblemT]):
    """What a `Method` is given for one replicate. rarecore makes it.

    Attributes:
        problem: What is to be estimated.
        stream: The root of the run's random numbers. `stream.child("name", 3)` is an independent
            stream, the same each time that it is asked for, and `generator()` draws from one.
        map: `map(function, batches)` returns `function(problem, batch)` for each batch, in order,
            computed wherever the run's work goes.
        target: What is asked of the problem, or None for its probability or expectation.
        precomputed: The value from the method's `precompute`.
    """

    problem: ProblemT
    stream: Stream
    map: Map
    target: Target | None = None
    precomputed: Any = None

    @property
    def quantile(self) -> Quantile | None:
        """The target, if it asks for a quantile."""
        return self.target if isinstance(self.target, Quantile) else None

    @property
    def band(self) -> Band | None:
        """The target, if it asks about a band of outcomes that starts at the threshold."""
        return self.target if isinstance(self.target, Band) else None

    def map_batches(
        self,
        function: Callable[..., OutputT],
        rows: int | range,
        stream: Stream,
        *arguments: Any,
        prefix: Sequence[str | int] = (),
    ) -> list[OutputT]:
        """Cut samples into batches, and return `function(problem, batch, *arguments)` for each.

        Args:
            function: It takes all its random numbers from `batch.stream`.
            rows: The number of samples, or the range of their indices.
            stream: Batch i gets its child `(*prefix, i)`. Give each call another stream, or the
                calls will draw the same numbers.
            arguments: Passed on to every call of the function.
            prefix: Leading names of the batches' streams.
        """
        rows = range(rows) if not isinstance(rows, range) else rows
        batches = [
            (Batch(rows[part], stream.child(*prefix, index)), *arguments)
            for index, part in enumerate(batch_slices(len(rows)))
        ]
        return self.map(_Unpacking(function), batches)

    def sample_mean(self, values: ArrayLike, *, samples: int, evaluations: int) -> Result:
        """Return the result whose estimate is the mean of independent, identically drawn values.

        The standard error comes from their spread. The result warns if all are 0, or if a few of
        them carry most of the mean.

        Args:
            values: Such as importance weights. Those that are 0 may be left out.
            samples: The number of values, with those that are left out.
            evaluations: The model calls or particle steps that the run has taken.
        """
        values = np.asarray(values, dtype=np.float64)
        samples = validate.count("samples", samples, at_least=max(values.size, 2))
        if values.ndim != 1 or not np.isfinite(values).all():
            raise ModelError("sample_mean needs a vector of finite values. Check the weights.")
        moments = Moments.of(np.zeros(len(values)), values, samples)
        # Without a hit, nothing bounds a mean whose values may be of any size.
        bar, warnings = moments.error_bar(self.problem.is_probability and not self.target)
        return self._result(bar if values.any() else UNKNOWN, evaluations, warnings)

    def result(
        self,
        estimate: float,
        std_error: float,
        *,
        evaluations: int,
        warnings: Iterable[Caution] = (),
    ) -> Result:
        """Return the result for an estimate whose standard error the method has found itself.

        The interval is a normal one, on the log scale for a probability. A probability of 0 gets an
        unbounded interval and the warning `NO_HITS`, since finding nothing proves nothing.

        Args:
            estimate: Of the target, or of the problem's probability or expectation.
            std_error: Its standard error.
            evaluations: The model calls or particle steps that the run has taken.
            warnings: The method's reasons to distrust that error.
        """
        is_positive = self.problem.is_probability and not self.quantile
        estimate = validate.number("estimate", estimate, at_least=0 if is_positive else None)
        bar = Signed(estimate, validate.number("std_error", std_error, at_least=0))
        if not estimate and (is_positive or not std_error):
            return self._result(UNKNOWN, evaluations, (*warnings, Caution.NO_HITS))
        ceiling = self.problem.ceiling(self.target)
        return self._result(
            bar.on_log_scale(ceiling) if is_positive else bar, evaluations, warnings
        )

    def _result(self, bar: ErrorBar, evaluations: int, warnings: Iterable[Caution]) -> Result:
        """Add the warnings that hold for any run on the problem."""
        warnings = (*self.problem.standing_warnings, *warnings)
        if not all(isinstance(warning, Caution) for warning in warnings):
            raise ModelError(f"warnings must be members of rarecore.Caution, not {warnings!r}.")
        evaluations = validate.count("evaluations", evaluations, at_least=0)
        return Result(bar, evaluations, tuple(dict.fromkeys(warnings)))


@dataclass(frozen=True)
class _Unpacking:
    """Calls a function with the items of a batch as its arguments.

    Two are equal if their functions are, so that a map can remember how long each function takes.
    """

    function: Callable[..., Any]

    def __call__(self, problem: Problem, arguments: Sequence[Any]) -> Any:
        return self.function(problem, *arguments)


def in_process(problem: Problem) -> Map:
    """Return the map that computes each batch in turn, in this process."""

    def map_here(
        function: Callable[[Any, BatchT], OutputT], batches: Sequence[BatchT]
    ) -> list[OutputT]:
        return [function(problem, batch) for batch in batches]

    return map_here


def with_problem(run: Run[Any], derive: Callable[[Any], ProblemT]) -> Run[ProblemT]:
    """Return the run on the derived problem `derive(problem)`, here and wherever its batches go."""
    return replace(run, problem=derive(run.problem), map=_DerivedMap(run.map, derive))


@dataclass(frozen=True)
class _DerivedMap:
    """A map whose functions get `derive(problem)` in place of the inner map's problem."""

    inner: Map
    derive: Callable[[Any], Any]

    def __call__(self, function: Callable[[Any, Any], Any], batches: Sequence[Any]) -> list[Any]:
        return self.inner(_OnDerived(function, self.derive), batches)

    @property
    def keeping(self) -> Map | None:
        """The map that leaves outputs on their workers, if the inner map has one."""
        keeping = getattr(self.inner, "keeping", None)
        return None if keeping is None else _DerivedMap(keeping, self.derive)


@dataclass(frozen=True)
class _OnDerived:
    """Calls a function on a derived problem. As with `_Unpacking`, its function identifies it."""

    function: Callable[[Any, Any], Any]
    derive: Callable[[Any], Any] = field(compare=False)

    def __call__(self, problem: Problem, batch: Any) -> Any:
        return self.function(self.derive(problem), batch)


def batch_slices(size: int) -> list[slice]:
    """Cut `size` rows into equal batches, as few as `BATCH_SIZE` allows."""
    return equal_slices(size, math.ceil(size / BATCH_SIZE))


def equal_slices(size: int, parts: int) -> list[slice]:
    """Cut `size` rows into that many parts, whose sizes differ by at most one."""
    return [slice(size * i // parts, size * (i + 1) // parts) for i in range(parts)]
