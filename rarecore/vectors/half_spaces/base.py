"""What the methods that weigh independent samples of a union of half-spaces share."""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rarecore.core.method import Method
from rarecore.core.problem import Problem
from rarecore.core.result import Result
from rarecore.core.run import BATCH_SIZE, Run, batch_slices
from rarecore.inputs.elliptical import EllipticalInputs
from rarecore.stats.intervals import CERTAIN, IMPOSSIBLE, BarAndWarnings
from rarecore.stats.moments import Moments
from rarecore.util import validate
from rarecore.util.arrays import Flags, Floats, Integers
from rarecore.util.streams import Stream
from rarecore.vectors.diagnostics.event_samples import EventSummary, Samples, Shares
from rarecore.vectors.problems.half_spaces import HalfSpaceUnion

_STAGE_SIZE = 128 * BATCH_SIZE


@dataclass(frozen=True)
class Drawn:
    """Spherical vectors in the event, which half-spaces hold at each, and how many."""

    points: Floats
    log_weights: Floats
    holds: Flags
    counts: Integers


Draw = Callable[[HalfSpaceUnion, int, np.random.Generator], Drawn]


@dataclass(frozen=True)
class Sampling:
    remaining: int
    stage: int = 0
    average: Moments = Moments()  # noqa: RUF009 (it is frozen)
    event_summary: EventSummary = EventSummary()  # noqa: RUF009

    @property
    def done(self) -> bool:
        return self.remaining == 0


@dataclass(frozen=True, kw_only=True)
class Sampler(Method[HalfSpaceUnion, Sampling], abc.ABC):
    """The options of both.

    Attributes:
        samples: How many to draw.
        event_samples: How many weighted samples of the event to keep, at most.
    """

    supported_problems = (HalfSpaceUnion,)
    supports_payoff = True
    size_option = "samples"
    samples: int = 10_000
    event_samples: int = 0

    def __post_init__(self) -> None:
        self._set(
            samples=validate.count("samples", self.samples, at_least=2),
            event_samples=validate.count("event_samples", self.event_samples, at_least=0),
        )

    @property
    @abc.abstractmethod
    def _draw(self) -> Draw: ...

    @abc.abstractmethod
    def _error_bar(self, event: HalfSpaceUnion, state: Sampling) -> BarAndWarnings: ...

    def memory_estimate(self, problem: Problem) -> int:
        return min(self.event_samples, self.samples) * problem.ndim

    def init(self, run: Run[HalfSpaceUnion]) -> Sampling:
        return Sampling(0 if _is_impossible(run.problem) else self.samples)

    def step(self, run: Run[HalfSpaceUnion], state: Sampling) -> Sampling:
        size, stream = min(state.remaining, _STAGE_SIZE), run.stream.child(state.stage)
        done = range(self.samples - state.remaining, self.samples)
        batches = [
            _Batch(self._draw, done[part], self.samples, self.event_samples, stream.child(index))
            for index, part in enumerate(batch_slices(size))
        ]
        averages, event_summary = zip(*run.map(_sample, batches), strict=True)
        return Sampling(
            state.remaining - size,
            state.stage + 1,
            sum(averages, state.average),
            EventSummary.join([state.event_summary, *event_summary], self.event_samples, stream),
        )

    def finalize(self, run: Run[HalfSpaceUnion], state: Sampling) -> Result:
        event, tables = run.problem, state.event_summary.tables(run.problem)
        if _is_impossible(event):
            return Result(IMPOSSIBLE, 0, tables=tables)
        bar, warnings = (CERTAIN, ()) if _is_certain(event) else self._error_bar(event, state)
        return Result(bar, self.samples, warnings, tables)


def _is_impossible(event: HalfSpaceUnion) -> bool:
    logs = event.log_probabilities
    return bool((event.planes.distances == np.inf if logs is None else logs == -np.inf).all())


def _is_certain(event: HalfSpaceUnion) -> bool:
    """To the last digit, and with no payoff to weigh."""
    logs = event.log_probabilities
    always = event.planes.distances == -np.inf if logs is None else np.exp(logs) == 1
    return event.is_probability and bool(always.any())


@dataclass(frozen=True)
class _Batch:
    """`rows` numbers its samples among the run's `total`."""

    draw: Draw
    rows: range
    total: int
    keep: int
    stream: Stream


def _sample(event: HalfSpaceUnion, batch: _Batch) -> tuple[Moments, EventSummary]:
    inputs, rng = event.distribution, batch.stream.generator()
    assert isinstance(inputs, EllipticalInputs)
    average, parts = Moments(), []
    for block in event.row_blocks(len(batch.rows)):
        rows = batch.rows[block]
        drawn = batch.draw(event, len(rows), rng)
        if not len(drawn.points):
            average += Moments(len(rows))
            continue
        x = (
            inputs.from_spherical(drawn.points)
            if event.payoff_function or batch.keep
            else drawn.points
        )
        average += Moments.of(
            drawn.log_weights, event.payoff_function(x) if event.payoff_function else 1, len(rows)
        )
        log_weights = drawn.log_weights - math.log(batch.total)
        samples = Samples(x, log_weights, np.array(rows[: len(x)])) if batch.keep else None
        parts.append(EventSummary(samples, Shares.of(drawn.holds, log_weights, drawn.counts)))
    return average, EventSummary.join(parts, batch.keep, batch.stream.child("keep"))
