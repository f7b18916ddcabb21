"""Plain Monte Carlo, on paths and on random vectors.

The samples are drawn in stages, and each stage in batches. A batch returns only counts and sums, so
the memory does not grow with the number of samples. It may import the base layers, the problems,
`vectors.diagnostics` and the direct simulation of `long_runs`, and no other method.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from rarecore.core.method import Method, Stepper
from rarecore.core.problem import Event, Problem
from rarecore.core.result import Result
from rarecore.core.run import BATCH_SIZE, Batch, Run
from rarecore.core.targets import Band, Quantile, Target
from rarecore.long_runs.direct_share import DirectShare
from rarecore.long_runs.direct_time import DirectTime
from rarecore.long_runs.problems import LongRun, LongRunShare, MeanHittingTime
from rarecore.paths.events import PathEvent
from rarecore.paths.events.parts import share_tables, weigh_parts
from rarecore.paths.simulation.particles import StageSpec
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import CERTAIN, Binomial
from rarecore.stats.moments import Moments
from rarecore.stats.tail_counts import FEW_HITS, TailCounts, n_kept_for_quantile
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.vectors.diagnostics.event_samples import EventSummary, RiskShares, summarise_hits
from rarecore.vectors.problems.events import VectorEvent
from rarecore.vectors.problems.expectation import Expectation
from rarecore.vectors.problems.sampled_union import SampledUnion
from rarecore.vectors.union_sampling import UnionSampling

# The three sizes are tuned. The samples of a stage, which is the work between two checkpoints:
_STAGE_SIZE = 512 * BATCH_SIZE
# With a tail curve the first stage is smaller, since it keeps every outcome to choose the levels.
_FIRST_STAGE_SIZE = 32 * BATCH_SIZE
# After that only this many of the greatest outcomes are kept. They give the far end of the curve.
_KEPT_FOR_CURVE = 1000


@dataclass(frozen=True)
class _Accumulator:
    """The counts and sums of one batch, or of all so far. The latter is the method's state.

    Attributes:
        outcomes: The number of samples, and what a tail curve or a quantile needs of them.
        hits: The number of samples in the event, or in the target's band.
        evaluations: The model calls or particle steps that they took.
        payoffs: The moments of the payoff or the integrand, if there is one.
        event_summary: The kept samples of the event, and the hits of each part of a union.
        stage: The number of finished stages.
        done: Whether all the samples are drawn.
    """

    outcomes: TailCounts
    hits: int = 0
    evaluations: int = 0
    payoffs: Moments = Moments()  # noqa: RUF009 (it is frozen)
    event_summary: EventSummary = EventSummary()  # noqa: RUF009
    stage: int = 0
    done: bool = False


@dataclass(frozen=True)
class _StageSettings:
    """What all the batches of a stage are told.

    Attributes:
        options: The number of samples, and of those to keep.
        target: What is asked of the problem, or None for its probability or expectation.
        levels: The levels of the tail curve, at which the outcomes are counted.
        n_kept: How many of its greatest outcomes a batch returns.
    """

    options: "_Counting"
    target: Target | None
    levels: Floats
    n_kept: int


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(Method[Any, Any]):
    """Plain (crude) Monte Carlo: count the independent samples that reach the event.

        p = hits / samples,    relative error = sqrt((1 - p) / (p * samples))

    The estimate is unbiased, and its Clopper-Pearson interval assumes nothing about the problem.
    But a relative error of 10% takes 100 / p samples. Use it when the event is common, or as a
    baseline for another method.

    An `Expectation`, or an event with a payoff, gets the sample mean. A quantile is an order
    statistic, whose bias vanishes as the samples grow, with other order statistics as its bounds.
    The samples beyond a quantile are kept; otherwise the memory is constant. For an event on a
    random vector, the result has the tail curve too.

    A `MeanHittingTime` is the mean over whole paths. For a `LongRunShare`, a pilot finds how long
    the process takes to forget its start. Each path runs that long, and is then watched as long.

    Attributes:
        samples: How many paths or vectors to draw.
        event_samples: How many of the vectors in the event to keep, at most.

    Example:
        >>> event = rc.StaticEvent(rc.StandardNormal(2), lambda x: x[:, 0], threshold=3.0)
        >>> result = rc.estimate(event, rc.MonteCarlo(samples=1_000_000), rng=1)
        >>> print(f"{result.estimate:.2e}")  # the exact value is 1.35e-03
        1.35e-03
    """

    name: ClassVar[str] = "monte_carlo"
    supported_problems = (
        PathEvent,
        VectorEvent,
        Expectation,
        MeanHittingTime,
        LongRunShare,
        SampledUnion,
    )
    supported_targets = (Quantile, Band)
    supports_payoff = True
    _gives_hits = True
    size_option = "samples"
    samples: int = 100_000
    event_samples: int = 0

    def __post_init__(self) -> None:
        self._set(
            samples=validate.count("samples", self.samples),
            event_samples=validate.count("event_samples", self.event_samples, at_least=0),
        )

    def memory_estimate(self, problem: Problem) -> int:
        """Return how many numbers the kept samples of the event hold."""
        return min(self.event_samples, self.samples) * problem.ndim

    def unsupported_reason(self, problem: Problem, target: Target | None) -> str | None:
        """Refuse `event_samples` for anything but an event on a random vector."""
        if self.event_samples and isinstance(problem, PathEvent):
            return "on paths only the particle methods keep event_samples"
        if self.event_samples and isinstance(problem, LongRun):
            return "a mean time or a share keeps no samples, so remove event_samples"
        if self.event_samples and isinstance(problem, Expectation):
            return "an Expectation has no event to sample, so remove event_samples"
        return None

    def init(self, run: Run[Any]) -> Any:
        """Return the state with no sample drawn."""
        return self._sampler(run.problem).init(run)

    def step(self, run: Run[Any], state: Any) -> Any:
        """Draw one stage of samples."""
        return self._sampler(run.problem).step(run, state)

    def finalize(self, run: Run[Any], state: Any) -> Result:
        """Return the estimate from all the samples."""
        return self._sampler(run.problem).finalize(run, state)

    def _sampler(self, problem: Problem) -> Stepper[Any, Any]:
        """Return the stages that sample this kind of problem."""
        if isinstance(problem, SampledUnion):
            return UnionSampling(self.samples, self.event_samples, conditional=False)
        if isinstance(problem, MeanHittingTime):
            return DirectTime(samples=self.samples)
        if isinstance(problem, LongRunShare):
            return DirectShare(samples=self.samples)
        return _Counting(self.samples, self.event_samples)


@dataclass(frozen=True)
class _Counting(Stepper[Event, _Accumulator]):
    """The stages of `MonteCarlo`, with its options, for an event or an `Expectation`."""

    samples: int
    event_samples: int

    def init(self, run: Run[Event]) -> _Accumulator:
        """Return the state with no sample drawn."""
        return _Accumulator(TailCounts())

    def step(self, run: Run[Event], state: _Accumulator) -> _Accumulator:
        """Draw one stage of samples, and add them to the counts."""
        has_curve = isinstance(run.problem, VectorEvent)
        chooses_levels = has_curve and state.stage == 0
        n_kept = _KEPT_FOR_CURVE if has_curve else 0
        if run.quantile:
            n_kept = max(n_kept, n_kept_for_quantile(self.samples, run.quantile.probability))

        remaining = range(state.outcomes.count, self.samples)
        rows = remaining[: _FIRST_STAGE_SIZE if chooses_levels else _STAGE_SIZE]
        n_kept_in_stage = len(rows) if chooses_levels else n_kept
        settings = _StageSettings(self, run.target, state.outcomes.levels, n_kept_in_stage)
        batches = run.map_batches(_sample, rows, run.stream, settings, prefix=(state.stage,))

        parts = [state, *batches]
        outcomes = TailCounts.join([part.outcomes for part in parts], n_kept_in_stage)
        if chooses_levels:
            outcomes = outcomes.with_levels(run.problem.signed_threshold, n_kept)
        summaries = [part.event_summary for part in parts]
        summary = EventSummary.join(summaries, self.event_samples, run.stream.child(state.stage))
        return _Accumulator(
            outcomes,
            hits=sum(part.hits for part in parts),
            evaluations=sum(part.evaluations for part in parts),
            payoffs=sum((part.payoffs for part in parts), Moments()),
            event_summary=summary,
            stage=state.stage + 1,
            done=len(rows) == len(remaining),
        )

    def finalize(self, run: Run[Event], state: _Accumulator) -> Result:
        """Return the mean or the quantile, and for an event on a random vector its tables."""
        event = run.problem
        if run.quantile:
            quantile, warnings = state.outcomes.quantile(run.quantile.probability)
            warnings = event.standing_warnings + warnings
            result = Result(quantile.signed(event.score_sign), state.evaluations, warnings)
        else:
            result = self._estimate_mean(run, state)
        shares = state.event_summary.shares
        if isinstance(event, PathEvent) and event.parts and shares:
            return replace(result, tables=share_tables(event.parts, shares.divided))
        if not isinstance(event, VectorEvent):
            return result
        tables = {
            "tail": state.outcomes.table(event.score_sign),
            **state.event_summary.tables(event),
        }
        return replace(result, tables=tables)

    def _estimate_mean(self, run: Run[Event], state: _Accumulator) -> Result:
        """Return the mean of the payoff or the integrand, or else the fraction of hits."""
        event = run.problem
        if not event.is_probability:
            mean, warnings = state.payoffs.error_bar(is_probability=False)
            return Result(mean, state.evaluations, event.standing_warnings + warnings)
        if run.target is None and event.is_certain(state.hits, state.evaluations):
            return Result(CERTAIN, 0)
        warnings = event.standing_warnings
        if state.hits < FEW_HITS:
            warnings += (Caution.FEW_HITS if state.hits else Caution.NO_HITS,)
        log_factor = run.band.log_factor if run.band else 0.0
        return Result(Binomial(state.hits, self.samples, log_factor), state.evaluations, warnings)


def _sample(
    problem: PathEvent | VectorEvent | Expectation, batch: Batch, settings: _StageSettings
) -> _Accumulator:
    """Draw one batch, in the way that the kind of problem needs."""
    if isinstance(problem, PathEvent):
        return _sample_paths(problem, batch, settings)
    if isinstance(problem, VectorEvent):
        return _sample_vectors(problem, batch, settings)
    return _sample_integrand(problem, batch)


def _sample_integrand(problem: Expectation, batch: Batch) -> _Accumulator:
    """Draw one batch of inputs, and return the moments of the integrand."""
    latent = problem.distribution.draw_latent(batch.size, batch.stream.generator())
    log_values = problem.heights(latent, "score")
    return _Accumulator(
        TailCounts(batch.size),
        evaluations=batch.size,
        payoffs=Moments.of(log_values, 1, batch.size),
    )


def _sample_paths(event: PathEvent, batch: Batch, settings: _StageSettings) -> _Accumulator:
    """Simulate one batch of paths, each until it is known whether it counts."""
    target = settings.target
    # A quantile needs each path's whole outcome, and a band needs to know if it passes the end.
    stop_at = math.inf if settings.n_kept else event.signed_threshold
    if isinstance(target, Band):
        stop_at = target.end(stop_at)
    rng = batch.stream.generator()
    launched = event.launch(batch.size, rng)
    moved = event.propagate(launched, StageSpec(math.inf, "score", threshold=stop_at), rng)
    inside = moved.particles.scores >= event.signed_threshold
    if isinstance(target, Band):
        inside &= ~moved.particles.hit  # Here a hit has passed the end of the band.
    outcomes = TailCounts.of(moved.particles.scores, settings.levels, settings.n_kept)
    summary = EventSummary()
    if event.parts and not target:  # For a target the paths have gone on past the threshold.
        counts = weigh_parts(event.parts, moved.particles[inside], np.ones(inside.sum()))
        summary = EventSummary(shares=RiskShares(0.0, counts, counts))
    return _Accumulator(outcomes, int(inside.sum()), moved.evaluations, event_summary=summary)


def _sample_vectors(event: VectorEvent, batch: Batch, settings: _StageSettings) -> _Accumulator:
    """Draw one batch of inputs, count those in the event, and summarise them."""
    target = settings.target
    latent = event.distribution.draw_latent(batch.size, batch.stream.generator())
    heights = event.heights(latent, "score")
    inside = heights >= event.signed_threshold
    if isinstance(target, Band):
        inside &= heights < target.end(event.signed_threshold)
    hits = latent[inside]

    log_weight = -math.log(settings.options.samples)
    indices = batch.rows.start + np.flatnonzero(inside)
    n_samples = settings.options.event_samples
    summary, calls = summarise_hits(event, hits, log_weight, indices, n_samples, not target)
    payoffs = np.empty(0)
    if event.payoff_function:
        payoffs = event.payoff_function(event.distribution.from_latent(hits))
    return _Accumulator(
        TailCounts.of(heights, settings.levels, settings.n_kept),
        hits=len(hits),
        evaluations=batch.size * event.calls_per_point("score") + calls,
        payoffs=Moments.of(np.zeros(len(payoffs)), payoffs, batch.size),
        event_summary=EventSummary.join([summary], n_samples, batch.stream.child("keep")),
    )
