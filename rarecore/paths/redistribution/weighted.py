"""Weighted redistribution: selection at fixed times, for the particles that have gained most."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.core.targets import Target
from rarecore.paths.events import PathEvent
from rarecore.paths.redistribution.alpha_search import Pilot, next_alpha
from rarecore.paths.redistribution.schedule import Schedule
from rarecore.paths.simulation.particles import Particles
from rarecore.paths.smc import kept, kernels, system
from rarecore.paths.smc.base import ParticleMethod, PilotedState
from rarecore.paths.smc.system import Population, Potential, SMCState
from rarecore.stats.ancestry import Lineages
from rarecore.stats.cautions import Caution
from rarecore.util import validate
from rarecore.util.arrays import Floats, log_sum

# Unless they say otherwise, these constants are tuned, and affect only the variance and the cost.
# After a change, rerun benchmarks/thesis.py and benchmarks/path_references.py.
#
# The default number of selections. With few, the weights grow very uneven between two of them.
_SELECTIONS = 100
_MAX_PILOTS = 20  # Ends a search for alpha that does not settle.
# A pilot's default size is a fraction of the particles, but no less than this if there are as many.
# Smaller pilots cannot tell two values of alpha apart.
_MIN_PILOT_SIZE = 1000
_PARTICLES_PER_PILOT_PATH = 5
# The fractions of a pilot's particles in the event at which its alpha is accepted.
_HIT_RANGE = (0.2, 0.6)
# A running maximum still favours paths that have fallen back, so forcing as many into the event
# would leave one lineage.
_HIT_RANGE_FOR_MAXIMUM = (0.02, 0.07)
# The spread of V is measured from its median to this quantile. For a normal distribution that is
# about two standard deviations, so the first alpha tried is about one over a standard deviation.
_SPREAD_QUANTILE = 0.98
_DEVIATIONS_PER_SPREAD = 2
# No particle's log potential falls further behind the best than this. So every potential stays
# positive, even beside an infinite score, and the log weights keep their digits.
_MAX_LOG_POTENTIAL_GAP = 1000.0


@dataclass(frozen=True)
class _State(PilotedState):
    """The method between two stages.

    Attributes:
        alpha: The next pilot's or, once `smc` has started, the final one.
        pilots: The finished pilots.
    """

    alpha: float
    pilots: tuple[Pilot, ...] = ()


@dataclass(frozen=True, kw_only=True)
class WeightedRedistribution(ParticleMethod[_State]):
    """Weighted redistribution: an interacting particle system that selects paths at fixed times.

    These are algorithms 3.2 and 7.1 of Jacquemart (2014), after Del Moral and Garnier (2005). Let
    V_k be a path's importance function at the k-th selection, with V_0 = 0. There, N paths are
    drawn from the present ones in proportion to

        g_k = exp(alpha * (V_k - V_{k-1}))

    Weights undo this preference. For a terminal event, after m selections,

        estimate = prod_k mean(g_k) * mean(in_event * exp(-alpha * V_m))

    It is unbiased, since fresh paths follow the pilots that choose alpha. It needs a horizon, and
    the cost of a run does not grow with the event's rarity. It suits terminal events on a process
    that accumulates. On one that soon forgets its past, its interval can miss without a warning.
    For a hitting event, a path that has hit is kept but not copied, and where the importance
    function is the score, V is the score's running maximum.

    Attributes:
        particles: N, the number of paths in each stage.
        importance: The importance function, which ranks the particles: "model" (the problem's own,
            or its score if it has none), "score", or the logarithm of the event's probability from
            each state and time, tabulated by "pde" or "grid".
        event_samples: How many weighted samples of the event to keep, at most.
        path_points: With `event_samples`, keep each sample's path at up to this many times, which
            runs the stages twice. 0 keeps only where and when it enters the event.
        alpha: The strength of the selection. By default, pilots bisect for one that brings 20% to
            60% of the particles to the event, or 2% to 7% by a running maximum, and then move it
            for as long as the variance clearly falls.
        every: The steps between selections or, for a jump process, the time. By default, a
            hundredth of the horizon.
        pilot: The number of paths in each pilot. By default a fifth of `particles`, and all of
            them up to 1,000.

    Example:
        >>> event = rc.models.gaussian_walk(threshold=15.0, steps=15)
        >>> result = rc.estimate(event, rc.WeightedRedistribution(), rng=1)
        >>> print(f"{result.estimate:.1e}")  # the exact value is 5.4e-05
        5.5e-05
    """

    name: ClassVar[str] = "weighted_redistribution"
    tuned_options = ("alpha",)
    alpha: float | None = None
    every: int | float | None = None
    pilot: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            alpha=None if self.alpha is None else validate.number("alpha", self.alpha, at_least=0),
            every=None if self.every is None else _checked_interval(self.every),
            pilot=None if self.pilot is None else validate.count("pilot", self.pilot, at_least=2),
        )

    def unsupported_reason(self, problem: PathEvent, target: Target | None) -> str | None:
        """Refuse an event that has no horizon, and a fraction of a step between selections."""
        if problem.horizon is None:
            return "it selects at fixed times, so it needs a horizon"
        if isinstance(self.every, float) and not problem.has_jumps:
            return f"every counts this process's steps, so it must be whole, not {self.every:g}"
        return super().unsupported_reason(problem, target)

    def init(self, run: Run[PathEvent]) -> _State:
        """Start the particles if alpha is given, and otherwise the search for it, from 0."""
        if self.alpha is None:
            return _State(alpha=0.0)
        return _State(self.alpha, smc=self.initial_state(run))

    def step(self, run: Run[PathEvent], state: _State) -> _State:
        """Run one whole pilot or, after the pilots, one stage."""
        if state.smc is None:
            return self._tune(run, state)
        return replace(state, smc=self._run_stage(run, state.smc, state.alpha))

    def finalize(self, run: Run[PathEvent], state: _State) -> Result:
        """Return the particle system's result, with the pilots' cost and the table "tuning"."""
        assert state.smc is not None
        result = self.make_result(run, state.smc, self._potential(run.problem, state.alpha))
        tuning = {"chosen_alpha": np.array(state.alpha)}
        if state.pilots:
            tuning |= {
                "tried_alpha": np.array([pilot.alpha for pilot in state.pilots]),
                "share_in_event": np.array([pilot.hit_fraction for pilot in state.pilots]),
                "evaluations": np.array([pilot.evaluations for pilot in state.pilots]),
            }
        return replace(
            result,
            evaluations=result.evaluations + state.tuning_cost,
            tables={**result.tables, "tuning": tuning},
        )

    def with_tuning(self, state: _State) -> tuple["WeightedRedistribution", int]:
        """Return the method with the chosen alpha, and the cost of the pilots that this saves."""
        return replace(self, alpha=state.alpha), state.tuning_cost

    def _run_stage(self, run: Run[PathEvent], smc: SMCState, alpha: float) -> SMCState:
        """Propagate the particles to the time of the next selection, and select."""
        event = run.problem
        schedule = Schedule(event, self.every) if self.every else Schedule.of(event, _SELECTIONS)
        spec = schedule.stage(smc.stage, self.importance_for(run))
        return system.step(run, smc, spec, self._potential(event, alpha))

    def _uses_running_maximum(self, event: PathEvent) -> bool:
        """Return whether V is the greatest score so far, in place of the present height."""
        return not event.is_terminal and event.importance_is_score(self.importance)

    def _values(self, event: PathEvent, particles: Particles) -> Floats:
        """Return V, which means something only for the particles that are alive."""
        return particles.scores if self._uses_running_maximum(event) else particles.heights

    def _potential(self, event: PathEvent, alpha: float) -> Potential:
        """Return the potential G = exp(alpha * V)."""
        return lambda population: exponential_potential(
            population, self._values(event, population.particles), alpha
        )

    def _tune(self, run: Run[PathEvent], state: _State) -> _State:
        """Run one pilot, and start the estimate's particles if the search for alpha is over."""
        pilots = (*state.pilots, self._run_pilot(run, state))
        uses_maximum = self._uses_running_maximum(run.problem)
        hit_range = _HIT_RANGE_FOR_MAXIMUM if uses_maximum else _HIT_RANGE
        alpha, is_final = next_alpha(pilots, hit_range)
        state = _State(alpha, pilots, tuning_cost=sum(pilot.evaluations for pilot in pilots))
        if is_final:
            return replace(state, smc=self.initial_state(run))
        if len(pilots) < _MAX_PILOTS:
            return state
        best = max(pilots, key=lambda pilot: pilot.effective_ancestors)
        any_acceptable = any(pilot.is_acceptable(hit_range) for pilot in pilots)
        warnings = () if any_acceptable else (Caution.TUNING_LIMIT,)
        smc = replace(self.initial_state(run), warnings=warnings)
        return replace(state, alpha=best.alpha, smc=smc)

    def _run_pilot(self, run: Run[PathEvent], state: _State) -> Pilot:
        """Run a small particle system to its end, with the state's alpha."""
        run = replace(run, stream=run.stream.child("pilot", len(state.pilots)))
        size = self.pilot or max(
            min(self.particles, _MIN_PILOT_SIZE), self.particles // _PARTICLES_PER_PILOT_PATH
        )
        smc = system.init(run, size)
        spreads = []
        while not (smc := self._run_stage(run, smc, state.alpha)).done:
            particles = smc.population.particles
            if state.alpha == 0 and particles.alive.any():
                values = self._values(run.problem, particles).compress(particles.alive)
                values = values.clip(-kernels.MAX_MAGNITUDE, kernels.MAX_MAGNITUDE)
                spreads.append(np.quantile(values, _SPREAD_QUANTILE) - np.median(values))
        positive = [spread for spread in spreads if spread > 0]
        alpha_scale = _DEVIATIONS_PER_SPREAD / float(np.median(positive)) if positive else 1.0

        population = smc.population
        hit = population.particles.hit
        lineages = Lineages(size).add(population.log_weights[hit], population.ancestors[hit])
        hit_fraction = float(hit.mean())
        return Pilot(state.alpha, hit_fraction, lineages.ess, smc.evaluations, alpha_scale)


def _checked_interval(every: object) -> int | float:
    """Return the option `every` as a positive number, and as an int if it is whole."""
    value = validate.number("every", every, above=0)
    return int(value) if value.is_integer() else value


def exponential_potential(population: Population, values: Floats, alpha: float) -> Floats:
    """Return log G for every particle, where G is proportional to exp(alpha * V) for the living.

    A particle's weight holds the factor exp(-alpha * V) from the last selection. So weight times
    potential, by which it is selected, goes by its gain in V since then.

    Args:
        population: The particles after a propagation.
        values: V for each. Only those of the living count.
        alpha: The strength of the selection.
    """
    particles = population.particles
    log_weights = population.log_weights
    log_potentials, has_hits = kernels.compute_log_potentials(
        values, kept.coarse_heights(particles), float(alpha), _MAX_LOG_POTENTIAL_GAP
    )
    if has_hits:
        # Further copies of a finished path would add nothing. So a hit's weight times potential is
        # set to the mean over all the other particles, which gives it exactly one copy.
        hit = particles.hit
        log_total = log_sum((log_weights + log_potentials).compress(particles.alive))
        log_potentials[hit] = log_total - math.log((~hit).sum()) - log_weights[hit]
    return log_potentials
