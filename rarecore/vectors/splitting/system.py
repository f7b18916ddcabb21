"""The particle system under splitting on random vectors: cut at a level, and refill by chains.

All particles weigh the same, and together as much as the last level's probability. Error bars, tail
curves and quantiles come from their first ancestors, as on paths.
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rarecore.core.run import Run, batch_slices
from rarecore.core.targets import Quantile
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import Signed, log
from rarecore.stats.tail_curve import Outcomes, TailCurve
from rarecore.util.arrays import Flags, Floats, Integers, Table
from rarecore.util.streams import Stream
from rarecore.vectors.mcmc import conditional as chains
from rarecore.vectors.mcmc.line_move import LineMove
from rarecore.vectors.problems.base import ScoreKind
from rarecore.vectors.problems.events import VectorEvent

# In log probability: between points of the tail curve, and the span over which a stall shows.
_TAIL_SPACING = math.log(10) / 4
_STALL_SPAN = math.log(1e4)


@dataclass(frozen=True)
class StageRecord:
    """A finished stage.

    Attributes:
        log_mass: The level's probability.
        step: Of the moves that refilled the population. The last stage has none.
        better_step: What their acceptance says that it should have been.
    """

    level: float
    log_mass: float
    survivors: int
    families: int
    evaluations: int = 0
    acceptance: float = math.nan
    step: float = math.nan
    better_step: float = math.nan
    slide: LineMove | None = None


@dataclass(frozen=True)
class SplittingState:
    """The state of a run.

    Attributes:
        log_mass: The weight of all the particles.
        unbooked: Calls that the next rung is charged for, such as the launch's.
        churn: See `Lineages`.
        arrived: Whether it ended at its goal, and not by dying out, a stall or the cap.
    """

    score_kind: ScoreKind
    latent: Floats
    heights: Floats
    ancestors: Integers
    pending_evaluations: int
    log_mass: float = 0.0
    step: float = chains.FIRST_STEP
    slide: LineMove | None = None
    resampling_variance: float = 0.0
    stages: tuple[StageRecord, ...] = ()
    tail: TailCurve | None = None
    warnings: tuple[Caution, ...] = ()
    done: bool = False
    arrived: bool = False

    @property
    def log_weight(self) -> float:
        return self.log_mass - math.log(len(self.heights))

    @property
    def outcomes(self) -> Outcomes:
        return Outcomes(self.heights, np.full(len(self.heights), self.log_weight), self.ancestors)

    @property
    def evaluations(self) -> int:
        return self.pending_evaluations + sum(rung.evaluations for rung in self.stages)

    def weighed(self, rows: Flags, values: Floats) -> Signed:
        """The expectation of a function that has these values at those particles, and else 0."""
        size, unit = len(self.heights), float(abs(values).max(initial=0)) or 1.0
        sums = np.bincount(self.ancestors[rows], values / unit, size)
        mean, squares = float(sums.mean()), float(sums @ sums)
        resampling_variance = self.resampling_variance * mean**2
        variance = max(
            sums.var(ddof=1) / size - resampling_variance,
            resampling_variance,
            (abs(sums).mean() / size) ** 2,
        )
        effective = float(abs(sums).sum()) ** 2 / squares if squares else 0.0
        return Signed(mean, math.sqrt(variance), self.log_mass + math.log(unit), effective - 1)


@dataclass(frozen=True)
class ResampledAndMoved:
    """A new population, the row of each particle's parent, and what the moves did."""

    walked: chains.ChainResult
    parents: Integers
    resampling_variance: float = 0.0


# From a population, its survivors' rows and their level
ResampleAndMove = Callable[
    [Run[VectorEvent], SplittingState, Integers, float, Stream], ResampledAndMoved
]


def launch(run: Run[VectorEvent], size: int, score_kind: ScoreKind) -> SplittingState:
    batches = [
        (part.stop - part.start, score_kind, run.stream.child("start", index))
        for index, part in enumerate(batch_slices(size))
    ]
    latent, heights = map(np.concatenate, zip(*run.map(_draw, batches), strict=True))
    return SplittingState(
        score_kind, latent, heights, np.arange(size), size * run.problem.calls_per_point(score_kind)
    )


def _draw(event: VectorEvent, batch: tuple[int, ScoreKind, Stream]) -> tuple[Floats, Floats]:
    size, score_kind, stream = batch
    latent = event.distribution.draw_latent(size, stream.generator())
    return latent, event.heights(latent, score_kind)


def rise(
    run: Run[VectorEvent],
    state: SplittingState,
    level: float,
    resample_and_move: ResampleAndMove,
    max_stages: int,
) -> SplittingState:
    """One stage: keep the particles at or above the level and refill, or end the ascent."""
    quantile = run.target if isinstance(run.target, Quantile) else None
    goal = math.inf if quantile else run.problem.signed_threshold
    survived = state.heights >= level
    log_mass = state.log_mass + log(float(survived.mean()))
    if level >= goal or (quantile and -math.inf < log_mass < math.log(quantile.probability)):
        return _end(replace(state, arrived=True), goal, log_mass if quantile else -math.inf)
    if len(state.stages) + 1 >= max_stages:
        return _end(replace(state, warnings=(*state.warnings, Caution.STAGE_LIMIT)), goal, log_mass)
    if not survived.any() or (not quantile and _has_stalled(state.stages, goal)):
        return _end(state, goal, log_mass)
    survivors = np.flatnonzero(survived)
    new = resample_and_move(run, state, survivors, level, run.stream.child(len(state.stages)))
    walked = new.walked
    step = chains.adapt_step_size(
        state.step, walked.accepted, walked.steps, run.problem.distribution.max_step
    )
    rung = replace(
        _rung(state, survived, level),
        evaluations=state.pending_evaluations + walked.evaluations,
        acceptance=walked.accepted / max(walked.steps, 1),
        step=state.step,
        better_step=step,
        slide=state.slide,
    )
    return replace(
        state,
        latent=walked.latent,
        heights=walked.heights,
        ancestors=state.ancestors[new.parents],
        pending_evaluations=0,
        log_mass=log_mass,
        step=step,
        resampling_variance=state.resampling_variance + new.resampling_variance,
        stages=(*state.stages, rung),
        tail=_tail_after(state, survived, level, _marks(state, log_mass, level)),
    )


def _end(state: SplittingState, goal: float, log_mass: float) -> SplittingState:
    """The last stage counts the particles in the event, and moves none."""
    rung = _rung(state, state.heights >= goal, goal)
    marks = np.append(_marks(state, max(log_mass, rung.log_mass), goal), goal)
    tail = _tail_after(state, np.zeros(len(state.heights), np.bool_), math.inf, marks)
    return replace(state, stages=(*state.stages, rung), pending_evaluations=0, tail=tail, done=True)


def _rung(state: SplittingState, survived: Flags, level: float) -> StageRecord:
    families = int(np.count_nonzero(np.bincount(state.ancestors[survived])))
    log_mass = state.log_mass + log(float(survived.mean()))
    return StageRecord(level, log_mass, int(survived.sum()), families, state.pending_evaluations)


def _marks(state: SplittingState, log_mass: float, level: float) -> Floats:
    """The tail curve's levels between the population's probability and this lower one."""
    lowest = max(log_mass, state.log_weight)
    first, last = (math.floor(-value / _TAIL_SPACING) for value in (state.log_mass, lowest))
    if state.tail is None or first == last:
        return np.empty(0)
    shares = np.exp(-_TAIL_SPACING * np.arange(first + 1, last + 1) - state.log_mass)
    marks = np.quantile(state.heights, (1 - shares).clip(0), method="higher")
    return marks[marks <= level]


def _tail_after(
    state: SplittingState, survived: Flags, settled: float, marks: Floats
) -> TailCurve | None:
    if state.tail is None:
        return None
    tail, outcomes = state.tail.asking(marks) if len(marks) else state.tail, state.outcomes
    return tail.after(outcomes[~survived], outcomes[survived], settled, state.resampling_variance)


def _has_stalled(stages: tuple[StageRecord, ...], goal: float) -> bool:
    """Whether the levels converge far short of the goal, as under a score's upper bound."""
    if not stages:
        return False
    middle, first = (
        bisect.bisect(stages, -stages[-1].log_mass - spans * _STALL_SPAN, key=lambda r: -r.log_mass)
        for spans in (1, 2)
    )
    if not 0 < first < middle:
        return False
    low, between, high = (stages[index - 1].level for index in (first, middle, 0))
    return high - between < min((between - low) / 2, (goal - high) / 1e6)


def stage_table(event: VectorEvent, state: SplittingState) -> Table:
    def column(name: str) -> np.ndarray:
        return np.array([getattr(rung, name) for rung in state.stages])

    return {
        "level": event.score_sign * column("level"),
        "success_rate": column("survivors") / len(state.heights),
        "survivors": column("survivors"),
        "ancestors": column("families"),
        "evaluations": column("evaluations"),
        "move_acceptance": column("acceptance"),
        "move_step": column("step"),
    }
