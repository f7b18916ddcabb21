"""The particle system under every method on paths: move, weigh, select.

It is a Feynman-Kac system (Jacquemart 2014, section 6.2). A method chooses how far the particles
move and the potential by which they are selected. The weights undo the selection, so at any stage
the weighted sum of a function of the paths is an unbiased estimate of its expectation.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rarecore.ancestry import error_bar
from rarecore.cautions import Caution
from rarecore.intervals import CERTAIN
from rarecore.method import Run, batch_slices
from rarecore.paths.events import HittingEvent
from rarecore.paths.particles import Floats, Integers, Leg, Moved, Particles
from rarecore.result import Result, Table
from rarecore.streams import Stream


@dataclass(frozen=True)
class Population:
    """Weighted particles, each with the index of the launched particle that it descends from."""

    particles: Particles
    log_weights: Floats
    ancestors: Integers

    def __len__(self) -> int:
        return len(self.particles)


def launch(run: Run[HittingEvent], size: int) -> Population:
    particles = run.problem._launch(size, run.stream.child("start").generator())
    return Population(particles, np.full(size, -math.log(size)), np.arange(size))


def move(run: Run[HittingEvent], particles: Particles, leg: Leg, stream: Stream) -> Moved:
    """Move the particles batch by batch, wherever the run's map sends them."""
    batches = [
        (particles[part], leg, stream.child(index))
        for index, part in enumerate(batch_slices(len(particles)))
    ]
    parts = run.map(_move_batch, batches)
    return Moved(
        Particles.join([part.particles for part in parts]),
        np.concatenate([part.peaks for part in parts]),
        sum(part.evaluations for part in parts),
    )


def _move_batch(event: HittingEvent, batch: tuple[Particles, Leg, Stream]) -> Moved:
    particles, leg, stream = batch
    return event._move(particles, leg, stream.generator())


def select(population: Population, log_potentials: Floats, stream: Stream) -> Population:
    """Give each particle offspring in proportion to its weight times its potential.

    Systematic resampling shares the offspring as evenly as whole numbers allow, which has less
    variance than drawing them, and keeps each family together.
    """
    size = len(population)
    logs = population.log_weights + log_potentials
    top = logs.max()
    cumulative = np.cumsum(np.exp(logs - top))
    total = cumulative[-1]
    ends = np.floor(cumulative / total * size + stream.generator().random()).astype(np.int64)
    parents = np.repeat(np.arange(size), np.diff(np.minimum(ends, size), prepend=0))
    return Population(
        population.particles[parents],
        top + math.log(total / size) - log_potentials[parents],
        population.ancestors[parents],
    )


@dataclass(frozen=True)
class Climb:
    """The state of a splitting method: the population, and a row for each finished stage."""

    population: Population
    levels: tuple[float, ...] = ()
    survivors: tuple[int, ...] = ()
    families: tuple[int, ...] = ()
    costs: tuple[int, ...] = ()
    warnings: tuple[Caution, ...] = ()

    @property
    def stage(self) -> int:
        return len(self.levels)

    @property
    def done(self) -> bool:
        return self.stage > 0 and (self.levels[-1] == math.inf or self.survivors[-1] == 0)


def climb(run: Run[HittingEvent], state: Climb, leg: Leg, tuning_cost: int = 0) -> Climb:
    """One stage of splitting: keep the particles that reach the level, and refill from them."""
    stream = run.stream.child(state.stage)
    moved = move(run, state.population.particles, leg, stream.child("move"))
    population = replace(state.population, particles=moved.particles)
    survived = moved.particles.heights >= leg.level
    lineage = population.ancestors[survived]  # Sorted, since selection keeps the order.
    state = Climb(
        population,
        (*state.levels, leg.level),
        (*state.survivors, len(lineage)),
        (*state.families, int(np.count_nonzero(np.diff(lineage, prepend=-1)))),
        (*state.costs, moved.evaluations + tuning_cost),
        state.warnings,
    )
    if state.done:
        return state
    potentials = np.where(survived, 0.0, -np.inf)
    return replace(state, population=select(population, potentials, stream.child("select")))


def conclude(event: HittingEvent, state: Climb, guide: str) -> Result:
    population, evaluations = state.population, sum(state.costs)
    hit = population.particles.hit
    tables = {"stages": _stage_table(event, state, guide)}
    if event._is_certain(int(hit.sum()), evaluations):
        return Result(CERTAIN, 0, tables=tables)
    bar, warnings = error_bar(population.log_weights, population.ancestors, hit)
    return Result(bar, evaluations, event._warnings + state.warnings + warnings, tables)


def _stage_table(event: HittingEvent, state: Climb, guide: str) -> Table:
    levels = np.array(state.levels)
    if event._guided_by_score(guide):
        levels = np.where(levels == np.inf, event.threshold, event._sign * levels)
    return {
        "level": levels,
        "success_rate": np.array(state.survivors) / len(state.population),
        "survivors": np.array(state.survivors),
        "ancestors": np.array(state.families),
        "evaluations": np.array(state.costs),
    }
