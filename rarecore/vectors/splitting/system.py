"""The particle system under splitting on random vectors: select at a level, resample, and move.

After a stage at level b, the N particles are dependent samples of the inputs given `height >= b`.
The product of the fractions that survived each stage so far estimates P(height >= b), and each
particle carries 1 / N of that as its weight.

Each particle remembers its *ancestor*: the particle of the first population that it descends from.
The particles with one ancestor form a *lineage*. Error bars treat the lineages as independent, as
`rarecore.stats.ancestry` explains.
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rarecore.core.run import Batch, Run
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import Signed, log
from rarecore.stats.tail_curve import Outcomes, TailCurve
from rarecore.util.arrays import Flags, Floats, Integers, Table
from rarecore.util.streams import Stream
from rarecore.vectors.mcmc.conditional import INITIAL_STEP_SIZE, ChainResult, adapt_step_size
from rarecore.vectors.mcmc.line_move import LineMove
from rarecore.vectors.problems.base import ScoreKind
from rarecore.vectors.problems.events import VectorEvent

# Tuned: the tail curve has four points for each factor of 10 in probability. No estimate uses it.
_TAIL_LOG_SPACING = math.log(10) / 4
# Tuned: `_has_stalled` compares the rise of the levels over two spans of this log probability.
# Without that test, a run on an impossible event would go on to the limit on its stages.
_STALL_LOG_SPAN = math.log(1e4)
# Tuned: a run has stalled only if its goal is more than this many of its latest rises away.
_STALL_RISES_TO_GOAL = 1e6


@dataclass(frozen=True)
class StageRecord:
    """A finished stage. The last stage of a run moves nothing, so it has no step sizes.

    Attributes:
        level: The height that a particle had to reach.
        log_probability: The logarithm of the estimate of P(height >= level).
        n_survivors: The number of particles that reached the level.
        n_lineages: The number of different ancestors among those.
        evaluations: The stage's cost, with any that was pending before it.
        acceptance: The fraction of its moves that were accepted, line moves aside.
        step_size: That of those moves.
        adapted_step_size: What their acceptance rate says that the step size should have been.
        line_move: The line move that alternated with them, if any.
    """

    level: float
    log_probability: float
    n_survivors: int
    n_lineages: int
    evaluations: int = 0
    acceptance: float = math.nan
    step_size: float = math.nan
    adapted_step_size: float = math.nan
    line_move: LineMove | None = None


@dataclass(frozen=True)
class SplittingState:
    """A population of particles between two stages, and the record of its stages so far.

    Attributes:
        score_kind: Which score the heights measure.
        latent: A row for each particle.
        heights: The height of each particle.
        ancestors: For each particle, the index of its ancestor.
        pending_evaluations: Cost that the next stage's record will include, such as that of the
            first population.
        log_probability: The logarithm of the particles' total weight, which estimates the
            probability of the last level at which they were resampled.
        step_size: That of the next stage's moves.
        line_move: The line move that will alternate with them, if any.
        resampling_variance: The part of the lineages' relative variance that comes from giving
            survivors unequal numbers of copies, which `stats.ancestry.Lineages` subtracts. Only the
            last particle method, which resamples thousands of times, counts it. In the others it is
            0, which can only widen their error bars.
        stages: The finished stages.
        tail: The tail curve so far, or None if none is kept.
        warnings: The reasons found so far to distrust the estimate.
        done: Whether the last stage has been taken.
        reached_goal: Whether the run ended at the event or the quantile, and not by extinction, a
            stall or the limit on its stages.
    """

    score_kind: ScoreKind
    latent: Floats
    heights: Floats
    ancestors: Integers
    pending_evaluations: int
    log_probability: float = 0.0
    step_size: float = INITIAL_STEP_SIZE
    line_move: LineMove | None = None
    resampling_variance: float = 0.0
    stages: tuple[StageRecord, ...] = ()
    tail: TailCurve | None = None
    warnings: tuple[Caution, ...] = ()
    done: bool = False
    reached_goal: bool = False

    @property
    def log_weight(self) -> float:
        """The logarithm of each particle's weight."""
        return self.log_probability - math.log(len(self.heights))

    @property
    def outcomes(self) -> Outcomes:
        """The particles' heights, with their weights and ancestors."""
        return Outcomes(self.heights, np.full(len(self.heights), self.log_weight), self.ancestors)

    @property
    def evaluations(self) -> int:
        """The cost so far."""
        return self.pending_evaluations + sum(stage.evaluations for stage in self.stages)

    def with_added_cost(self, evaluations: int) -> "SplittingState":
        """Return the state with that many more evaluations pending."""
        return replace(self, pending_evaluations=self.pending_evaluations + evaluations)

    def estimate_mean(self, rows: Flags, values: Floats) -> Signed:
        """Estimate the mean of a function that has `values` at the particles `rows`, and else 0.

        The standard error comes from the spread of the lineages' sums. Its degrees of freedom are
        one fewer than the effective number of lineages.
        """
        size = len(self.heights)
        scale = float(abs(values).max(initial=0)) or 1.0  # Keeps the squares from overflowing.
        lineage_sums = np.bincount(self.ancestors[rows], values / scale, size)
        mean = float(lineage_sums.mean())

        resampling_variance = self.resampling_variance * mean**2
        # Lineages that all agree do not prove a variance of 0: one particle might have differed.
        one_particle_variance = (abs(lineage_sums).mean() / size) ** 2
        variance = max(
            lineage_sums.var(ddof=1) / size - resampling_variance,
            resampling_variance,
            one_particle_variance,
        )
        squares = float(lineage_sums @ lineage_sums)
        ess = float(abs(lineage_sums).sum()) ** 2 / squares if squares else 0.0
        return Signed(mean, math.sqrt(variance), self.log_probability + math.log(scale), ess - 1)


@dataclass(frozen=True)
class ResampledAndMoved:
    """The population that a method has regrown from a stage's survivors.

    Attributes:
        moved: The new particles, and the counts of their moves.
        parents: For each new particle, the row of the old one that it came from.
        resampling_variance: What the stage adds to `SplittingState.resampling_variance`.
    """

    moved: ChainResult
    parents: Integers
    resampling_variance: float = 0.0


# A method's way to regrow a population: f(run, state, the survivors' rows, level, stream).
ResampleAndMove = Callable[
    [Run[VectorEvent], SplittingState, Integers, float, Stream], ResampledAndMoved
]


def init(run: Run[VectorEvent], size: int, score_kind: ScoreKind) -> SplittingState:
    """Return a first population of `size` independent samples of the inputs."""
    drawn = run.map_batches(_draw, size, run.stream, score_kind, prefix=("start",))
    latent, heights = map(np.concatenate, zip(*drawn, strict=True))
    evaluations = size * run.problem.calls_per_point(score_kind)
    return SplittingState(
        score_kind, latent, heights, ancestors=np.arange(size), pending_evaluations=evaluations
    )


def _draw(event: VectorEvent, batch: Batch, score_kind: ScoreKind) -> tuple[Floats, Floats]:
    """Return a batch of independent latent points, and their heights."""
    latent = event.distribution.draw_latent(batch.size, batch.stream.generator())
    return latent, event.heights(latent, score_kind)


def step(
    run: Run[VectorEvent],
    state: SplittingState,
    level: float,
    resample_and_move: ResampleAndMove,
    max_stages: int,
) -> SplittingState:
    """Take one stage: keep the particles whose height reaches the level, and regrow from them.

    The run ends instead if the level is at or beyond its goal, if it has used up its stages, if no
    particle survives, or if the levels have stalled. The goal is the event's threshold, or for a
    quantile a level that is rarer than the quantile.
    """
    quantile = run.quantile
    goal = math.inf if quantile else run.problem.signed_threshold
    survived = state.heights >= level
    log_probability = state.log_probability + log(float(survived.mean()))

    passes_quantile = quantile and -math.inf < log_probability < math.log(quantile.probability)
    if level >= goal or passes_quantile:
        tail_end = log_probability if quantile else -math.inf
        return _finish(replace(state, reached_goal=True), goal, tail_end)
    if len(state.stages) + 1 >= max_stages:
        warnings = (*state.warnings, Caution.STAGE_LIMIT)
        return _finish(replace(state, warnings=warnings), goal, log_probability)
    is_extinct = not survived.any()
    if is_extinct or (not quantile and _has_stalled(state.stages, goal)):
        return _finish(state, goal, log_probability)

    stream = run.stream.child(len(state.stages))
    regrown = resample_and_move(run, state, np.flatnonzero(survived), level, stream)
    moved = regrown.moved
    adapted_step_size = adapt_step_size(
        state.step_size, moved.n_accepted, moved.n_proposed, run.problem.distribution.max_step
    )
    record = replace(
        _record_selection(state, survived, level),
        evaluations=state.pending_evaluations + moved.evaluations,
        acceptance=moved.n_accepted / max(moved.n_proposed, 1),
        step_size=state.step_size,
        adapted_step_size=adapted_step_size,
        line_move=state.line_move,
    )
    tail_levels = _choose_tail_levels(state, log_probability, level)
    return replace(
        state,
        latent=moved.latent,
        heights=moved.heights,
        ancestors=state.ancestors[regrown.parents],
        pending_evaluations=0,
        log_probability=log_probability,
        step_size=adapted_step_size,
        resampling_variance=state.resampling_variance + regrown.resampling_variance,
        stages=(*state.stages, record),
        tail=_update_tail(state, survived, level, tail_levels),
    )


def _finish(state: SplittingState, goal: float, tail_end: float) -> SplittingState:
    """Take the last stage, which counts the particles that reach the goal and moves none.

    The tail curve gets its regular points down to the log probability `tail_end`, or to the goal's
    if that is greater, and then a point at the goal.
    """
    record = _record_selection(state, state.heights >= goal, goal)
    tail_levels = _choose_tail_levels(state, max(tail_end, record.log_probability), goal)
    no_survivors = np.zeros(len(state.heights), np.bool_)
    tail = _update_tail(state, no_survivors, math.inf, np.append(tail_levels, goal))
    stages = (*state.stages, record)
    return replace(state, stages=stages, pending_evaluations=0, tail=tail, done=True)


def _record_selection(state: SplittingState, survived: Flags, level: float) -> StageRecord:
    """Return a stage's record as it stands before any move."""
    return StageRecord(
        level,
        log_probability=state.log_probability + log(float(survived.mean())),
        n_survivors=int(survived.sum()),
        n_lineages=int(np.count_nonzero(np.bincount(state.ancestors[survived]))),
        evaluations=state.pending_evaluations,
    )


def _choose_tail_levels(state: SplittingState, log_probability: float, level: float) -> Floats:
    """Return the heights, up to `level`, at which this stage adds points to the tail curve.

    Their log probabilities are the multiples of `_TAIL_LOG_SPACING` between the population's own
    and the lower `log_probability`.
    """
    lowest = max(log_probability, state.log_weight)  # Nothing rarer than one particle shows.
    first = math.floor(-state.log_probability / _TAIL_LOG_SPACING)
    last = math.floor(-lowest / _TAIL_LOG_SPACING)
    if state.tail is None or first == last:
        return np.empty(0)
    fractions = np.exp(-_TAIL_LOG_SPACING * np.arange(first + 1, last + 1) - state.log_probability)
    levels = np.quantile(state.heights, (1 - fractions).clip(0), method="higher")
    return levels[levels <= level]


def _update_tail(
    state: SplittingState, survived: Flags, level: float, tail_levels: Floats
) -> TailCurve | None:
    """Return the tail curve with new points at `tail_levels`, after a selection at `level`."""
    if state.tail is None:
        return None
    tail = state.tail.with_levels(tail_levels) if len(tail_levels) else state.tail
    outcomes = state.outcomes
    return tail.add_stage(outcomes[~survived], outcomes[survived], level, state.resampling_variance)


def _has_stalled(stages: tuple[StageRecord, ...], goal: float) -> bool:
    """Return whether the levels converge far below the goal, as under a bound on the score."""
    if not stages:
        return False

    def count_stages_until(spans_ago: int) -> int:
        minus_log_probability = -stages[-1].log_probability - spans_ago * _STALL_LOG_SPAN
        return bisect.bisect(stages, minus_log_probability, key=lambda s: -s.log_probability)

    first = count_stages_until(spans_ago=2)
    middle = count_stages_until(spans_ago=1)
    if not 0 < first < middle:
        return False
    earlier_rise = stages[middle - 1].level - stages[first - 1].level
    latest_rise = stages[-1].level - stages[middle - 1].level
    remaining = goal - stages[-1].level
    # The rises shrink by half or more, as when the levels converge, and the goal is still far off.
    return latest_rise < min(earlier_rise / 2, remaining / _STALL_RISES_TO_GOAL)


def stage_table(event: VectorEvent, state: SplittingState) -> Table:
    """Return the result's table "stages", whose levels have the sign of the user's score."""

    def column(name: str) -> np.ndarray:
        return np.array([getattr(stage, name) for stage in state.stages])

    return {
        "level": event.score_sign * column("level"),
        "success_rate": column("n_survivors") / len(state.heights),
        "survivors": column("n_survivors"),
        "ancestors": column("n_lineages"),
        "evaluations": column("evaluations"),
        "move_acceptance": column("acceptance"),
        "move_step": column("step_size"),
    }
