"""Plain Monte Carlo."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from rarecore.core.method import Method
from rarecore.core.problem import Event, Problem
from rarecore.core.result import Result
from rarecore.core.run import BATCH_SIZE, Run, batch_slices
from rarecore.core.targets import Band, Quantile, Target
from rarecore.paths.events import PathEvent
from rarecore.paths.simulation.particles import StageSpec
from rarecore.stats import tail_curve as tail
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import CERTAIN, RISKS, Binomial
from rarecore.stats.moments import Moments
from rarecore.stats.tail_counts import FEW_HITS, TailCounts
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.util.streams import Stream
from rarecore.vectors.diagnostics.event_samples import EventSummary, summarise_hits
from rarecore.vectors.problems.events import VectorEvent
from rarecore.vectors.problems.expectation import Expectation

_STAGE_SIZE = 512 * BATCH_SIZE
# For a tail curve: the outcomes that choose its levels, and the greatest that are kept after them.
_FIRST_STAGE_SIZE, _KEPT = 32 * BATCH_SIZE, 1000


@dataclass(frozen=True)
class _Tally:
    """Of one batch, or of all so far."""

    outcomes: TailCounts
    hits: int = 0
    evaluations: int = 0
    payoffs: Moments = Moments()  # noqa: RUF009 (it is frozen)
    event_summary: EventSummary = EventSummary()  # noqa: RUF009
    stage: int = 0
    done: bool = False


@dataclass(frozen=True)
class _Batch:
    """`rows` numbers its samples among all; the `kept` greatest outcomes are returned."""

    method: "MonteCarlo"
    rows: range
    target: Target | None
    levels: Floats
    kept: int
    stream: Stream


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(Method[Any, _Tally]):
    """Count the independent samples that reach the event: the baseline, in constant memory.

    Unbiased, with the Clopper-Pearson interval. A relative error of 10% takes 100 / p samples. For
    a quantile it keeps the samples beyond it, and the interval is that of their order statistics.
    On a random vector it gives the tail curve too. Of an `Expectation`, it gives the plain mean.

    Attributes:
        samples: How many paths or vectors to draw.
        event_samples: How many of the vectors in the event to keep, at most.
    """

    name: ClassVar[str] = "monte_carlo"
    supported_problems = (PathEvent, VectorEvent, Expectation)
    supported_targets = (Quantile, Band)
    supports_payoff = True
    size_option = "samples"
    samples: int = 100_000
    event_samples: int = 0

    def __post_init__(self) -> None:
        self._set(
            samples=validate.count("samples", self.samples),
            event_samples=validate.count("event_samples", self.event_samples, at_least=0),
        )

    def memory_estimate(self, problem: Problem) -> int:
        return min(self.event_samples, self.samples) * problem.ndim

    def unsupported_reason(self, problem: Problem, target: Target | None) -> str | None:
        if self.event_samples and isinstance(problem, PathEvent):
            return "on paths only the particle methods keep event_samples"
        if self.event_samples and isinstance(problem, Expectation):
            return "an Expectation has no event to sample, so remove event_samples"
        return None

    def init(self, run: Run[Event]) -> _Tally:
        return _Tally(TailCounts())

    def step(self, run: Run[Event], state: _Tally) -> _Tally:
        has_curve, stream = isinstance(run.problem, VectorEvent), run.stream.child(state.stage)
        kept, chooses = _KEPT * has_curve, has_curve and not state.stage
        if isinstance(run.target, Quantile):
            expected = self.samples * run.target.probability
            kept = max(kept, int(expected + 7 * math.sqrt(expected) + 30))  # Past the last of RISKS
        left = range(state.outcomes.count, self.samples)
        rows = left[: _FIRST_STAGE_SIZE if chooses else _STAGE_SIZE]
        wanted = len(rows) if chooses else kept
        batches = [
            _Batch(
                self,
                rows[part],
                run.target,
                state.outcomes.levels,
                wanted,
                run.stream.child(state.stage, index),
            )
            for index, part in enumerate(batch_slices(len(rows)))
        ]
        parts = [state, *run.map(_sample, batches)]
        outcomes = TailCounts.join([part.outcomes for part in parts], wanted)
        return _Tally(
            outcomes.with_levels(run.problem.signed_threshold, kept) if chooses else outcomes,
            sum(part.hits for part in parts),
            sum(part.evaluations for part in parts),
            sum((part.payoffs for part in parts), Moments()),
            EventSummary.join([part.event_summary for part in parts], self.event_samples, stream),
            state.stage + 1,
            done=len(rows) == len(left),
        )

    def finalize(self, run: Run[Event], state: _Tally) -> Result:
        event, target = run.problem, run.target
        result = (
            self._quantile(event, state, target)
            if isinstance(target, Quantile)
            else self._mean(run, state)
        )
        if not isinstance(event, VectorEvent):
            return result
        tables = {
            "tail": state.outcomes.table(event.score_sign),
            **state.event_summary.tables(event),
        }
        return replace(result, tables=tables)

    def _mean(self, run: Run[Event], state: _Tally) -> Result:
        event, target = run.problem, run.target
        if not event.is_probability:
            bar, warnings = state.payoffs.error_bar(is_probability=False)
            return Result(bar, state.evaluations, event.standing_warnings + warnings)
        if target is None and event.is_certain(state.hits, state.evaluations):
            return Result(CERTAIN, 0)
        warnings = event.standing_warnings
        if state.hits < FEW_HITS:
            warnings += (Caution.FEW_HITS if state.hits else Caution.NO_HITS,)
        log_factor = target.log_factor if isinstance(target, Band) else 0.0
        return Result(Binomial(state.hits, self.samples, log_factor), state.evaluations, warnings)

    def _quantile(self, event: Event, state: _Tally, target: Quantile) -> Result:
        # The k-th greatest outcome lies beyond the quantile if a binomial count reaches k.
        furthest, probability = state.outcomes.furthest, target.probability
        ranked = np.concatenate([[np.inf], furthest, [-np.inf]])
        at_most = special.bdtr(np.arange(len(furthest) + 1), self.samples, probability)
        highs = ranked[np.searchsorted(at_most, RISKS)]
        lows = ranked[np.minimum(np.searchsorted(at_most, 1 - RISKS) + 1, len(ranked) - 1)]
        estimate = float(ranked[math.ceil(self.samples * probability)])
        few = (Caution.FEW_HITS,) if self.samples * probability < FEW_HITS else ()
        bar, warnings = tail.bracket(estimate, lows, highs, np.inf, few)
        return Result(
            bar.signed(event.score_sign), state.evaluations, event.standing_warnings + warnings
        )


def _sample(problem: PathEvent | VectorEvent | Expectation, batch: _Batch) -> _Tally:
    if isinstance(problem, PathEvent):
        return _sample_paths(problem, batch)
    if isinstance(problem, VectorEvent):
        return _sample_vectors(problem, batch)
    size = len(batch.rows)
    logs = problem.heights(
        problem.distribution.draw_latent(size, batch.stream.generator()), "score"
    )
    return _Tally(TailCounts.of(logs, batch.levels, 0), 0, size, Moments.of(logs, 1, size))


def _sample_paths(event: PathEvent, batch: _Batch) -> _Tally:
    target, rng = batch.target, batch.stream.generator()
    threshold = math.inf if batch.kept else event.signed_threshold
    if isinstance(target, Band):
        threshold = target.end(threshold)
    launched = event.launch(len(batch.rows), rng)
    moved = event.propagate(launched, StageSpec(math.inf, "score", threshold=threshold), rng)
    inside = moved.particles.scores >= event.signed_threshold
    if isinstance(target, Band):
        inside &= ~moved.particles.hit
    outcomes = TailCounts.of(moved.particles.scores, batch.levels, batch.kept)
    return _Tally(outcomes, int(inside.sum()), moved.evaluations)


def _sample_vectors(event: VectorEvent, batch: _Batch) -> _Tally:
    size, target, keep = len(batch.rows), batch.target, batch.method.event_samples
    latent = event.distribution.draw_latent(size, batch.stream.generator())
    heights = event.heights(latent, "score")
    inside = heights >= event.signed_threshold
    if isinstance(target, Band):
        inside &= heights < target.end(event.signed_threshold)
    hits, origins = latent[inside], batch.rows.start + np.flatnonzero(inside)
    found, calls = summarise_hits(
        event, hits, -math.log(batch.method.samples), origins, keep, not target
    )
    payoffs = (
        event.payoff_function(event.distribution.from_latent(hits))
        if event.payoff_function
        else np.empty(0)
    )
    return _Tally(
        TailCounts.of(heights, batch.levels, batch.kept),
        len(hits),
        size * event.calls_per_point("score") + calls,
        Moments.of(np.zeros(len(payoffs)), payoffs, size),
        EventSummary.join([found], keep, batch.stream.child("keep")),
    )
