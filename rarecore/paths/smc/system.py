"""The Feynman-Kac particle system under all particle methods on paths (Jacquemart 2014, 6.2).

`init` starts N particles with weights w_i = 1 / N. Each `step` is one stage, in two parts:

1. Propagation (mutation). Each particle follows the process until it reaches the stage's level, has
   taken the stage's number of steps or reached its time, hits the event or dies.
2. Selection. N new particles are drawn from these in proportion to w_i * G_i, for a potential G.
   A copy of particle i gets the weight sum_j(w_j * G_j) / (N * G_i).

The copies of particle i then have the total weight w_i on average, wherever G_i > 0. So the weights
undo the selection, and the final weight of the particles that have hit is an unbiased estimate of
the event's probability. A method only chooses where each stage stops, and the potential.

The run is done when a propagation leaves no particle alive. That last stage has no selection.
Height, survivor, lineage and the other terms are defined in `rarecore/paths/__init__.py`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rarecore.core.run import Run
from rarecore.paths.events import PathEvent
from rarecore.paths.simulation.particles import Particles, StageSpec
from rarecore.paths.smc import kept, kernels, tail
from rarecore.paths.smc.genealogy import Genealogy
from rarecore.paths.smc.plateau import has_plateau
from rarecore.paths.smc.propagation import Report, propagate_in_place
from rarecore.paths.smc.propagation import propagate as propagate
from rarecore.stats.cautions import Caution
from rarecore.stats.tail_curve import Outcomes, TailCurve
from rarecore.util.arrays import Floats, Integers
from rarecore.util.streams import Stream

_LOG_OF_FLAG = np.array([-np.inf, 0.0])  # Looking these up is twice as fast as `np.where`.


@dataclass(frozen=True)
class Population:
    """The N weighted particles of a run.

    Attributes:
        particles: Their states, step counts, heights and scores. These may be on workers, as
            `kept.KeptParticles`.
        log_weights: The logarithm of each one's weight. The weights are not normalised: their sum
            estimates the probability that a path survives all the stages so far.
        ancestors: The index of the initial particle from which each descends (its Eve index).
            Selection keeps these sorted.
    """

    particles: Particles
    log_weights: Floats
    ancestors: Integers

    def __len__(self) -> int:
        return len(self.particles)

    @property
    def outcomes(self) -> Outcomes:
        """The particles' scores so far, with their weights and ancestors, for a tail curve."""
        return Outcomes(self.particles.scores, self.log_weights, self.ancestors)


# Returns log G for each particle of a population that has just been propagated: -inf for the dead.
Potential = Callable[[Population], Floats]


def survival_potential(population: Population) -> Floats:
    """Return log G for plain splitting, where G is 1 for a survivor and 0 for a dead particle."""
    return _LOG_OF_FLAG.take(kept.survived(population.particles))


@dataclass(frozen=True)
class SMCState:
    """The particle system between two stages.

    Attributes:
        population: The particles after the last selection or, once `done`, the last propagation.
        specs: For each finished stage, where its propagation stopped.
        survivors: For each finished stage, how many particles had not died at its end.
        lineages: For each finished stage, how many different ancestors its survivors had.
        costs: For each finished stage, its evaluations, with those of its pilot.
        warnings: Those that the stages have raised so far.
        done: Whether every particle has hit the event or died.
        tail: The tail curve so far, if the run estimates one.
        genealogy: The particles' lines of descent, if sample paths are to be rebuilt.
    """

    population: Population
    specs: tuple[StageSpec, ...] = ()
    survivors: tuple[int, ...] = ()
    lineages: tuple[int, ...] = ()
    costs: tuple[int, ...] = ()
    warnings: tuple[Caution, ...] = ()
    done: bool = False
    tail: TailCurve | None = None
    genealogy: Genealogy | None = None

    @property
    def stage(self) -> int:
        """The number of finished stages, which is also the index of the next."""
        return len(self.specs)

    @property
    def evaluations(self) -> int:
        """The particle steps taken so far, with those of the stages' pilots."""
        return sum(self.costs)


def init(run: Run[PathEvent], size: int) -> SMCState:
    """Return `size` particles at the start of the process, each of weight 1 / size."""
    particles = run.problem.launch(size, run.stream.child("start").generator())
    log_weights = np.full(size, -math.log(size))
    return SMCState(Population(particles, log_weights, ancestors=np.arange(size)))


def select(state: SMCState, log_potentials: Floats, stream: Stream) -> SMCState:
    """Resample the population in proportion to weight times potential, and reweight the copies.

    The resampling is systematic, so a particle's number of copies is its expected number, rounded
    up or down. In plain splitting with S survivors, each gets N / S copies to within one, and
    every weight is multiplied by S / N.
    """
    old = state.population
    uniform = stream.generator().random()
    parents, log_total = kernels.systematic_resample(old.log_weights, log_potentials, uniform)
    log_mean = log_total - math.log(len(old))
    log_weights, ancestors = kernels.weigh_offspring(
        parents, old.ancestors, log_potentials, log_mean
    )
    return replace(
        state,
        population=Population(old.particles.take(parents), log_weights, ancestors),
        genealogy=None if state.genealogy is None else state.genealogy.extended(parents),
    )


def step(
    run: Run[PathEvent],
    state: SMCState,
    spec: StageSpec,
    potential: Potential,
    pilot_cost: int = 0,
    propagate_with: Callable[
        [Run[PathEvent], Particles, StageSpec, Stream, Floats | None], tuple[Particles, Report]
    ] = propagate_in_place,
) -> SMCState:
    """Run one stage: propagate the particles, record how they did, and select unless none is alive.

    Args:
        run: The stage draws from the child of its stream that has the stage's index.
        state: The system before the stage.
        spec: Where the propagation stops: at a level, at a time or after a number of steps.
        potential: Gives the log potentials for the selection.
        pilot_cost: The evaluations spent on choosing `spec`, which count in this stage's cost.
        propagate_with: Stands in for `propagate_in_place`, so that a replay can record the paths.
    """
    stream = run.stream.child(state.stage)  # The names of its children are seeds, and must stay.
    old = state.population
    curve = state.tail
    pending = None if curve is None else curve.pending
    particles, report = propagate_with(run, old.particles, spec, stream.child("move"), pending)
    population = Population(particles, old.log_weights, old.ancestors)
    n_alive, n_survivors, n_lineages = kernels.count_survivors(
        kept.coarse_heights(particles), old.ancestors
    )
    warnings = state.warnings
    if Caution.FLAT_GUIDE not in warnings and has_plateau(report.sample):
        warnings += (Caution.FLAT_GUIDE,)
    if curve is not None and report.reach is not None:
        curve = tail.add_stage(curve, report.reach, particles, old.log_weights, old.ancestors)
    state = replace(
        state,
        population=population,
        specs=(*state.specs, spec),
        survivors=(*state.survivors, n_survivors),
        lineages=(*state.lineages, n_lineages),
        costs=(*state.costs, report.evaluations + pilot_cost),
        warnings=warnings,
        done=n_alive == 0,
        tail=curve,
    )
    if state.done:
        return state
    return select(state, potential(population), stream.child("select"))
