"""The particle system under splitting on random vectors: cut at a level, and refill by chains.

All particles weigh the same, and together as much as the last level's probability. Error bars, tail
curves and quantiles come from their first ancestors, as on paths.
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rarecore.core.method import Run, batch_slices
from rarecore.core.targets import Quantile
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import Signed, log
from rarecore.stats.tail_curve import Outcomes, Tail
from rarecore.util.arrays import Flags, Floats, Integers, Table
from rarecore.util.streams import Stream
from rarecore.vectors.mcmc import conditional as chains
from rarecore.vectors.mcmc.line_move import Slide
from rarecore.vectors.problems.base import Gauge
from rarecore.vectors.problems.events import VectorEvent

# In log probability: between points of the tail curve, and the span over which a stall shows.
_TAIL_SPACING = math.log(10) / 4
_STALL_SPAN = math.log(1e4)


@dataclass(frozen=True)
class Rung:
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
    slide: Slide | None = None


@dataclass(frozen=True)
class Ascent:
    """The state of a run.

    Attributes:
        log_mass: The weight of all the particles.
        unbooked: Calls that the next rung is charged for, such as the launch's.
        churn: See `Families`.
        arrived: Whether it ended at its goal, and not by dying out, a stall or the cap.
    """

    gauge: Gauge
    latent: Floats
    heights: Floats
    ancestors: Integers
    unbooked: int
    log_mass: float = 0.0
    step: float = chains.FIRST_STEP
    slide: Slide | None = None
    churn: float = 0.0
    rungs: tuple[Rung, ...] = ()
    tail: Tail | None = None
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
        return self.unbooked + sum(rung.evaluations for rung in self.rungs)

    def weighed(self, rows: Flags, values: Floats) -> Signed:
        """The expectation of a function that has these values at those particles, and else 0."""
        size, unit = len(self.heights), float(abs(values).max(initial=0)) or 1.0
        sums = np.bincount(self.ancestors[rows], values / unit, size)
        mean, squares = float(sums.mean()), float(sums @ sums)
        churn = self.churn * mean**2
        variance = max(sums.var(ddof=1) / size - churn, churn, (abs(sums).mean() / size) ** 2)
        effective = float(abs(sums).sum()) ** 2 / squares if squares else 0.0
        return Signed(mean, math.sqrt(variance), self.log_mass + math.log(unit), effective - 1)


@dataclass(frozen=True)
class Refilled:
    """A new population, the row of each particle's parent, and what the moves did."""

    walked: chains.Walked
    parents: Integers
    churn: float = 0.0


# From a population, its survivors' rows and their level
Refill = Callable[[Run[VectorEvent], Ascent, Integers, float, Stream], Refilled]


def launch(run: Run[VectorEvent], size: int, gauge: Gauge) -> Ascent:
    batches = [
        (part.stop - part.start, gauge, run.stream.child("start", index))
        for index, part in enumerate(batch_slices(size))
    ]
    latent, heights = map(np.concatenate, zip(*run.map(_draw, batches), strict=True))
    return Ascent(gauge, latent, heights, np.arange(size), size * run.problem._calls(gauge))


def _draw(event: VectorEvent, batch: tuple[int, Gauge, Stream]) -> tuple[Floats, Floats]:
    size, gauge, stream = batch
    latent = event._inputs._draw(size, stream.generator())
    return latent, event._heights(latent, gauge)


def rise(
    run: Run[VectorEvent], state: Ascent, level: float, refill: Refill, max_stages: int
) -> Ascent:
    """One stage: keep the particles at or above the level and refill, or end the ascent."""
    quantile = run.target if isinstance(run.target, Quantile) else None
    goal = math.inf if quantile else run.problem._height
    survived = state.heights >= level
    log_mass = state.log_mass + log(float(survived.mean()))
    if level >= goal or (quantile and -math.inf < log_mass < math.log(quantile.probability)):
        return _end(replace(state, arrived=True), goal, log_mass if quantile else -math.inf)
    if len(state.rungs) + 1 >= max_stages:
        return _end(replace(state, warnings=(*state.warnings, Caution.STAGE_LIMIT)), goal, log_mass)
    if not survived.any() or (not quantile and _has_stalled(state.rungs, goal)):
        return _end(state, goal, log_mass)
    survivors = np.flatnonzero(survived)
    new = refill(run, state, survivors, level, run.stream.child(len(state.rungs)))
    walked = new.walked
    step = chains.tuned(
        state.step, walked.accepted, walked.steps, run.problem._inputs._longest_step
    )
    rung = replace(
        _rung(state, survived, level),
        evaluations=state.unbooked + walked.evaluations,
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
        unbooked=0,
        log_mass=log_mass,
        step=step,
        churn=state.churn + new.churn,
        rungs=(*state.rungs, rung),
        tail=_tail_after(state, survived, level, _marks(state, log_mass, level)),
    )


def _end(state: Ascent, goal: float, log_mass: float) -> Ascent:
    """The last stage counts the particles in the event, and moves none."""
    rung = _rung(state, state.heights >= goal, goal)
    marks = np.append(_marks(state, max(log_mass, rung.log_mass), goal), goal)
    tail = _tail_after(state, np.zeros(len(state.heights), np.bool_), math.inf, marks)
    return replace(state, rungs=(*state.rungs, rung), unbooked=0, tail=tail, done=True)


def _rung(state: Ascent, survived: Flags, level: float) -> Rung:
    families = int(np.count_nonzero(np.bincount(state.ancestors[survived])))
    log_mass = state.log_mass + log(float(survived.mean()))
    return Rung(level, log_mass, int(survived.sum()), families, state.unbooked)


def _marks(state: Ascent, log_mass: float, level: float) -> Floats:
    """The tail curve's levels between the population's probability and this lower one."""
    lowest = max(log_mass, state.log_weight)
    first, last = (math.floor(-value / _TAIL_SPACING) for value in (state.log_mass, lowest))
    if state.tail is None or first == last:
        return np.empty(0)
    shares = np.exp(-_TAIL_SPACING * np.arange(first + 1, last + 1) - state.log_mass)
    marks = np.quantile(state.heights, (1 - shares).clip(0), method="higher")
    return marks[marks <= level]


def _tail_after(state: Ascent, survived: Flags, settled: float, marks: Floats) -> Tail | None:
    if state.tail is None:
        return None
    tail, outcomes = state.tail.asking(marks) if len(marks) else state.tail, state.outcomes
    return tail.after(outcomes[~survived], outcomes[survived], settled, state.churn)


def _has_stalled(rungs: tuple[Rung, ...], goal: float) -> bool:
    """Whether the levels converge far short of the goal, as under a score's upper bound."""
    if not rungs:
        return False
    middle, first = (
        bisect.bisect(rungs, -rungs[-1].log_mass - spans * _STALL_SPAN, key=lambda r: -r.log_mass)
        for spans in (1, 2)
    )
    if not 0 < first < middle:
        return False
    low, between, high = (rungs[index - 1].level for index in (first, middle, 0))
    return high - between < min((between - low) / 2, (goal - high) / 1e6)


def stage_table(event: VectorEvent, state: Ascent) -> Table:
    def column(name: str) -> np.ndarray:
        return np.array([getattr(rung, name) for rung in state.rungs])

    return {
        "level": event._sign * column("level"),
        "success_rate": column("survivors") / len(state.heights),
        "survivors": column("survivors"),
        "ancestors": column("families"),
        "evaluations": column("evaluations"),
        "move_acceptance": column("acceptance"),
        "move_step": column("step"),
    }
