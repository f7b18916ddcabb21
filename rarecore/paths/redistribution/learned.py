"""Selection at fixed times by the committor, as a pilot has estimated it.

The committor is the probability of the event from a particle's present state. This method estimates
it as a function of height and time alone, and selects by it, in three parts:

1. A pilot runs to the horizon, with particles at all heights from the typical to the very rare
   (`stratified_pilot.py`).
2. A recursion back from the horizon gives a *curve* of the committor for each time (`curves.py`).
3. Fresh particles are selected by those curves, and give the estimate.

The constants are tuned. After a change, rerun benchmarks/auto.py and benchmarks/late_leaps.py.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.paths.events import PathEvent
from rarecore.paths.redistribution.curves import Curve, fit_curves, interpolate
from rarecore.paths.redistribution.late_leaps import defensive_mixture
from rarecore.paths.redistribution.schedule import Schedule
from rarecore.paths.redistribution.stratified_pilot import StratifiedPilot
from rarecore.paths.redistribution.unseen_leaps import add_unseen_variance
from rarecore.paths.redistribution.weighted import exponential_potential
from rarecore.paths.simulation.particles import StageSpec
from rarecore.paths.smc import system
from rarecore.paths.smc.base import ParticleMethod, PilotedState
from rarecore.paths.smc.system import Population, Potential
from rarecore.util.arrays import Floats

# Bounds the pilot's cost, and its memory, which holds every particle's height at every selection.
_MAX_PILOT_SIZE = 32_000
# With more selections, the pilot's particles would seldom change strata from one to the next.
_SELECTIONS = 50


@dataclass(frozen=True)
class _State(PilotedState):
    """The method between two stages.

    Attributes:
        pilot: The pilot, until it has finished.
        curves: What the pilot has learned, for each selection.
    """

    pilot: StratifiedPilot | None = None
    curves: tuple[Curve, ...] = ()


@dataclass(frozen=True, kw_only=True)
class LearnedRedistribution(ParticleMethod[_State]):
    """An interacting particle system whose potential is a committor that a pilot has estimated.

    It is `weighted_redistribution` with another potential. With q for the estimated probability of
    the event from a particle's height and time,

        G = q^b + c * q^(b / 2)

    where c gives the second term 15% of the copies. The power b is 1, or as low as 1/4 before a
    stage on which much of the event depends. Errors in q add variance but no bias, since fresh
    paths follow the pilot. It needs a horizon. Only `auto` runs it, as one of its candidates.

    Attributes:
        particles: N, the number of paths in each stage. The pilot has as many, up to 32,000.
        importance: What measures the heights: "model" or "score".
        event_samples: How many weighted samples of the event to keep, at most.
        path_points: With `event_samples`, keep each sample's path at up to this many times, which
            runs the stages twice. 0 keeps only where and when it enters the event.
        curves: q^b at each selection, from an earlier run. Without it, a pilot runs.

    Example:
        >>> event = rc.models.gaussian_walk(threshold=15.0, steps=15)
        >>> result = rc.estimate(event, LearnedRedistribution(), rng=1)
        >>> print(f"{result.estimate:.1e}")  # the exact value is 5.4e-05
        6.0e-05
    """

    name: ClassVar[str] = "learned_redistribution"
    tuned_options = ("curves",)
    curves: tuple[Curve, ...] | None = None

    def init(self, run: Run[PathEvent]) -> _State:
        """Start the particles if the curves are given, and otherwise the pilot, in one stratum."""
        if self.curves is not None:
            return _State(curves=self.curves, smc=self.initial_state(run))
        size = min(self.particles, _MAX_PILOT_SIZE)
        first = system.init(replace(run, stream=run.stream.child("pilot")), size).population
        return _State(StratifiedPilot(first.particles, first.log_weights, np.zeros(size, np.int64)))

    def step(self, run: Run[PathEvent], state: _State) -> _State:
        """Run one stage: of the pilot or, after it, of the estimate."""
        schedule = Schedule.of(run.problem, _SELECTIONS)
        if state.pilot is not None:
            spec = schedule.stage(len(state.pilot.transitions), self.importance)
            return self._advance_pilot(run, state.pilot, spec, state.tuning_cost)
        assert state.smc is not None
        spec = schedule.stage(state.smc.stage, self.importance)
        potential = _committor_potential(state.curves, schedule)
        return replace(state, smc=system.step(run, state.smc, spec, potential))

    def finalize(self, run: Run[PathEvent], state: _State) -> Result:
        """Return the particle system's result, with the pilot's cost and the unseen variance."""
        assert state.smc is not None
        schedule = Schedule.of(run.problem, _SELECTIONS)
        result = self.make_result(run, state.smc, _committor_potential(state.curves, schedule))
        if not run.band:  # Only some of the hits count in a band, and the fit cannot tell which.
            last = state.smc.population
            moved = schedule.moved_in(state.smc.stage - 1, last.particles)
            result = add_unseen_variance(result, last.log_weights[moved], last.particles.hit[moved])
        return replace(result, evaluations=result.evaluations + state.tuning_cost)

    def with_tuning(self, state: _State) -> tuple["LearnedRedistribution", int]:
        """Return the method with the learned curves, and the cost of the pilot that this saves."""
        return replace(self, curves=state.curves), state.tuning_cost

    def _advance_pilot(
        self, run: Run[PathEvent], pilot: StratifiedPilot, spec: StageSpec, tuning_cost: int
    ) -> _State:
        """Run one stage of the pilot. After its last, fit the curves and start the estimate."""
        stream = run.stream.child("pilot", len(pilot.transitions))
        propagated = system.propagate(run, pilot.particles, spec, stream)
        tuning_cost += propagated.evaluations
        pilot = pilot.move_to(propagated.particles)
        if pilot.particles.alive.any():
            return _State(pilot.select(stream), tuning_cost=tuning_cost)
        curves = fit_curves(pilot, run.problem.is_terminal)
        return _State(curves=curves, smc=self.initial_state(run), tuning_cost=tuning_cost)


def _committor_potential(curves: tuple[Curve, ...], schedule: Schedule) -> Potential:
    """Return the potential that follows the curves, one for each of the selections."""

    def log_potentials(population: Population) -> Floats:
        """Return log G, from the curve for the time at which the living particles stand."""
        particles = population.particles
        alive = particles.alive
        selection = schedule.finished_stages(particles) - 1
        values = -population.log_weights  # Paths that outlive the whole pilot get equal copies.
        if selection < len(curves):
            log_committors = interpolate(curves[selection], particles.heights[alive])
            values[alive] = defensive_mixture(log_committors, population.log_weights[alive])
        return exponential_potential(population, values, 1.0)

    return log_potentials
