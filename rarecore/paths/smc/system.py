"""The particle system under every method on paths: move, weigh, select.

It is a Feynman-Kac system (Jacquemart 2014, section 6.2). A method chooses how far the particles
move and the potential by which they are selected. The weights undo the selection, so at any stage
the weighted sum of a function of the paths is an unbiased estimate of its expectation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rarecore.core.run import BATCH_SIZE, Run, batch_slices, equal_slices
from rarecore.paths.events import PathEvent
from rarecore.paths.simulation.particles import Particles, Propagated, StageSpec
from rarecore.paths.smc import kernels as passes
from rarecore.paths.smc.genealogy import Genealogy
from rarecore.paths.smc.plateau import on_a_plateau
from rarecore.stats.cautions import Caution
from rarecore.stats.tail_curve import Outcomes, TailCurve
from rarecore.util.arrays import Floats, Integers
from rarecore.util.streams import Stream

# A batch of this many compiled steps takes a millisecond or more. Changing it changes the bits.
_COMPILED_STEPS = 2**17


@dataclass(frozen=True)
class Population:
    """Weighted particles, each with the index of the launched particle that it descends from."""

    particles: Particles
    log_weights: Floats
    ancestors: Integers

    def __len__(self) -> int:
        return len(self.particles)

    @property
    def outcomes(self) -> Outcomes:
        return Outcomes(self.particles.scores, self.log_weights, self.ancestors)


# The logarithms of the potentials of a population that has just moved: -inf for the dead.
Potential = Callable[[Population], Floats]


def survival(population: Population) -> Floats:
    """The potential of plain splitting."""
    return np.where(population.particles.heights > -np.inf, 0.0, -np.inf)


@dataclass(frozen=True)
class SMCState:
    """The state of a run: the population, a row for each finished stage, and what it observes."""

    population: Population
    legs: tuple[StageSpec, ...] = ()
    survivors: tuple[int, ...] = ()
    families: tuple[int, ...] = ()
    costs: tuple[int, ...] = ()
    warnings: tuple[Caution, ...] = ()
    done: bool = False
    tail: TailCurve | None = None
    genealogy: Genealogy | None = None

    @property
    def stage(self) -> int:
        return len(self.legs)

    @property
    def evaluations(self) -> int:
        return sum(self.costs)


def launch(run: Run[PathEvent], size: int) -> SMCState:
    particles = run.problem.launch(size, run.stream.child("start").generator())
    return SMCState(Population(particles, np.full(size, -math.log(size)), np.arange(size)))


def batch_rows(event: PathEvent, size: int, leg: StageSpec) -> list[slice]:
    """A short leg of a compiled model has larger batches, or their upkeep would outweigh them."""
    most = _COMPILED_STEPS // max(leg.steps, 1)
    if most > BATCH_SIZE and event.propagator(leg.guide).in_turn:
        return equal_slices(size, -(-size // most))
    return batch_slices(size)


def batches(
    event: PathEvent, particles: Particles, leg: StageSpec, stream: Stream
) -> list[tuple[Particles, StageSpec, Stream]]:
    parts = batch_rows(event, len(particles), leg)
    return [(particles[part], leg, stream.child(index)) for index, part in enumerate(parts)]


def move(run: Run[PathEvent], particles: Particles, leg: StageSpec, stream: Stream) -> Propagated:
    """Move the particles batch by batch, wherever the run's map sends them."""
    return Propagated.join(run.map(_move_batch, batches(run.problem, particles, leg, stream)))


def _move_batch(event: PathEvent, batch: tuple[Particles, StageSpec, Stream]) -> Propagated:
    particles, leg, stream = batch
    return event.propagate(particles, leg, stream.generator())


def select(state: SMCState, log_potentials: Floats, stream: Stream) -> SMCState:
    """Give each particle offspring in proportion to its weight times its potential."""
    old = state.population
    shift = stream.generator().random()
    parents, log_total = passes.systematic_resample(old.log_weights, log_potentials, shift)
    columns, log_weights, ancestors = passes.offspring(
        parents,
        old.particles.columns,
        old.ancestors,
        log_potentials,
        log_total - math.log(len(old)),
    )
    return replace(
        state,
        population=Population(Particles(*columns), log_weights, ancestors),
        genealogy=state.genealogy and state.genealogy.extended(parents),
    )


def climb(
    run: Run[PathEvent],
    state: SMCState,
    leg: StageSpec,
    potential: Potential,
    tuning_cost: int = 0,
    mover: Callable[[Run[PathEvent], Particles, StageSpec, Stream], Propagated] = move,
) -> SMCState:
    """One stage: move along the leg, and refill from the survivors unless all paths have ended."""
    stream = run.stream.child(state.stage)
    moved = mover(run, state.population.particles, leg, stream.child("move"))
    population = replace(state.population, particles=moved.particles)
    living, survivors, families = passes.count_survivors(
        moved.particles.heights, population.ancestors
    )
    tail, warnings = state.tail, state.warnings
    if Caution.FLAT_GUIDE not in warnings and on_a_plateau(moved, leg):
        warnings += (Caution.FLAT_GUIDE,)
    if tail is not None:
        survived, alive = moved.particles.heights > -np.inf, moved.particles.alive
        settled = float(moved.particles.scores.compress(alive).min(initial=np.inf))
        tail = tail.after(population.outcomes[~survived], population.outcomes[survived], settled)
    state = replace(
        state,
        population=population,
        legs=(*state.legs, leg),
        survivors=(*state.survivors, survivors),
        families=(*state.families, families),
        costs=(*state.costs, moved.evaluations + tuning_cost),
        warnings=warnings,
        done=not living,
        tail=tail,
    )
    return state if state.done else select(state, potential(population), stream.child("select"))
