"""Selection at fixed times by the committor, as a pilot has estimated it.

The committor is the probability of the event from a particle's present state. This method estimates
it as a function of height and time alone, and selects by it, in three parts:

1. A pilot runs to the horizon. At each selection time its particles are sorted by height into
   *strata*, from the typical to the very rare, and each stratum gets equally many copies.
2. A recursion goes back from the horizon. A stratum's committor is the mean of the committor at the
   heights where its particles stood one selection later. That gives a *curve* for each time.
3. Fresh particles are selected by those curves, and give the estimate. Before a stage in which
   paths leap far, the curve is made flatter: see `late_leaps.py`.

The constants are tuned. After a change, rerun benchmarks/auto.py and benchmarks/late_leaps.py.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.paths.events import PathEvent
from rarecore.paths.redistribution.late_leaps import defensive_mixture, tempering_power
from rarecore.paths.redistribution.schedule import Schedule
from rarecore.paths.redistribution.unseen_leaps import add_unseen_variance
from rarecore.paths.redistribution.weighted import exponential_potential
from rarecore.paths.simulation.particles import Particles, StageSpec
from rarecore.paths.smc import kernels, system
from rarecore.paths.smc.base import ParticleMethod
from rarecore.paths.smc.system import Population, Potential, SMCState
from rarecore.stats.resampling import resample
from rarecore.util.arrays import Floats, Integers, log_sum

# Bounds the pilot's cost, and its memory, which holds every particle's height at every selection.
_MAX_PILOT_SIZE = 32_000
# With more selections, the pilot's particles would seldom change strata from one to the next.
_SELECTIONS = 50
# A particle's stratum goes by the square root of minus its log tail probability. That range is cut
# into this many equal parts, or fewer where it is short. More would hold too few particles each.
_MAX_STRATA = 32
_MAX_STRATA_PER_UNIT = 4.0
# The strata go on until they are rarer than the event by this much, in log probability. Without a
# limit, most of the pilot would be spent on heights that do not matter.
_LOG_MARGIN = 4.0
# The most that the log committor falls from one stratum to the next. Without it, a stratum whose
# pilot particles all happened to fail would be given up.
_MAX_LOG_DROP = 12.0
# A path that ends short of the event gets some credit, or a pilot with few hits learns nothing.
# If its outcome is r times as likely as the event, it counts as (e * r) to this power.
_NEAR_MISS_POWER = -3.0

# The committor at one time, or a power of it: increasing heights, and its logarithm at each.
Curve = tuple[Floats, Floats]


@dataclass(frozen=True)
class _Transition:
    """The pilot's particles from one selection to the next, in the order of their first heights.

    Attributes:
        strata: The stratum of each at the start.
        before: Their heights at the start.
        log_weights: Their log weights, which are equal within a stratum.
        after: Their heights at the end.
    """

    strata: Integers
    before: Floats
    log_weights: Floats
    after: Floats


@dataclass(frozen=True)
class _Pilot:
    """The pilot just after a selection.

    Attributes:
        particles: Sorted by height.
        log_weights: The logarithm of each one's weight.
        strata: The stratum of each.
        transitions: One for each finished stage.
        log_hit_weight: The logarithm of the total weight that has hit the event so far.
    """

    particles: Particles
    log_weights: Floats
    strata: Integers
    transitions: tuple[_Transition, ...] = ()
    log_hit_weight: float = -math.inf


@dataclass(frozen=True)
class _State:
    """The method between two stages.

    Attributes:
        pilot: The pilot, until it has finished.
        smc: The particle system that gives the estimate, from then on.
        curves: What the pilot has learned, for each selection.
        tuning_cost: The pilot's evaluations.
    """

    pilot: _Pilot | None
    smc: SMCState | None = None
    curves: tuple[Curve, ...] = ()
    tuning_cost: int = 0

    @property
    def done(self) -> bool:
        """Whether the particle system has finished."""
        return self.smc is not None and self.smc.done

    @property
    def evaluations(self) -> int:
        """The particle steps so far, with those of the pilot."""
        return self.tuning_cost + (self.smc.evaluations if self.smc else 0)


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
            return _State(None, self.initial_state(run), self.curves)
        size = min(self.particles, _MAX_PILOT_SIZE)
        first = system.init(replace(run, stream=run.stream.child("pilot")), size).population
        return _State(_Pilot(first.particles, first.log_weights, np.zeros(size, np.int64)))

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
        self, run: Run[PathEvent], pilot: _Pilot, spec: StageSpec, tuning_cost: int
    ) -> _State:
        """Run one stage of the pilot. After its last, fit the curves and start the estimate."""
        stream = run.stream.child("pilot", len(pilot.transitions))
        propagated = system.propagate(run, pilot.particles, spec, stream)
        particles = propagated.particles
        tuning_cost += propagated.evaluations
        log_new_hits = log_sum(pilot.log_weights[particles.hit])
        log_hit_weight = float(np.logaddexp(pilot.log_hit_weight, log_new_hits))
        before = pilot.particles.heights.clip(-kernels.MAX_MAGNITUDE, kernels.MAX_MAGNITUDE)
        transition = _Transition(pilot.strata, before, pilot.log_weights, particles.heights)
        transitions = (*pilot.transitions, transition)
        if not particles.alive.any():
            curves = _fit_curves(transitions, particles, log_hit_weight, run.problem.is_terminal)
            return _State(None, self.initial_state(run), curves, tuning_cost)

        rows = np.flatnonzero(particles.alive)
        rows = rows[np.argsort(particles.heights[rows], kind="stable")]
        log_weights = pilot.log_weights[rows]
        log_tails = _log_tails(particles.heights[rows], log_weights)
        strata = _stratify(log_tails, log_hit_weight - _LOG_MARGIN)
        # The potential is one over the stratum's total weight, so all get equally many copies.
        log_masses = np.logaddexp.reduceat(log_weights, _first_rows(strata))
        chosen, log_total = resample(log_weights - log_masses[strata], len(particles), stream)
        log_weights = log_masses[strata[chosen]] + log_total - math.log(len(particles))
        pilot = _Pilot(
            particles[rows[chosen]], log_weights, strata[chosen], transitions, log_hit_weight
        )
        return _State(pilot, tuning_cost=tuning_cost)


def _committor_potential(curves: tuple[Curve, ...], schedule: Schedule) -> Potential:
    """Return the potential that follows the curves, one for each of the selections."""

    def log_potentials(population: Population) -> Floats:
        """Return log G, from the curve for the time at which the living particles stand."""
        particles = population.particles
        alive = particles.alive
        selection = schedule.finished_stages(particles) - 1
        values = -population.log_weights  # Paths that outlive the whole pilot get equal copies.
        if selection < len(curves):
            log_committors = _interpolate(curves[selection], particles.heights[alive])
            values[alive] = defensive_mixture(log_committors, population.log_weights[alive])
        return exponential_potential(population, values, 1.0)

    return log_potentials


def _log_tails(heights: Floats, log_weights: Floats) -> Floats:
    """Return the logarithm of the total weight at or above each of the sorted heights."""
    from_each_row = np.logaddexp.accumulate(log_weights[::-1])[::-1]
    return from_each_row[np.searchsorted(heights, heights)]  # Ties take their first row's value.


def _stratify(log_tails: Floats, log_rarest: float) -> Integers:
    """Return each particle's stratum, numbered from 0 without gaps.

    The strata are evenly spaced in sqrt(-log tail), which is roughly proportional to the normal
    quantile. Particles whose tail is below `log_rarest` share the last one.
    """
    log_floor = min(log_rarest, log_tails[0] - _LOG_MARGIN)
    positions = np.sqrt(log_tails[0] - np.maximum(log_tails, log_floor))
    extent = max(positions[-1], 1e-9)  # It is 0 if all the heights are equal.
    cells = np.floor(positions * min(_MAX_STRATA / extent, _MAX_STRATA_PER_UNIT))
    return np.cumsum(np.diff(cells, prepend=cells[0]) > 0)


def _first_rows(strata: Integers) -> Integers:
    """Return the row at which each stratum begins."""
    return np.flatnonzero(np.diff(strata, prepend=-1))


def _fit_curves(
    transitions: tuple[_Transition, ...], ended: Particles, log_hit_weight: float, is_terminal: bool
) -> tuple[Curve, ...]:
    """Return the curve of q^b for each selection, by a recursion back from the pilot's end.

    Args:
        transitions: All the pilot's. The first begins at no selection, so it gets no curve.
        ended: The particles after the last of them.
        log_hit_weight: The pilot's estimate of the event's log probability.
        is_terminal: Whether the event can be hit at the horizon only.
    """
    log_values = _near_miss_values(ended.scores, transitions[-1].log_weights, log_hit_weight)
    curves = list[Curve]()  # From the last selection backward
    powers = list[float]()
    for transition in reversed(transitions[1:]):
        after = transition.after
        if curves:
            log_values = np.where(after > -np.inf, _interpolate(curves[-1], after), -np.inf)
        log_values = np.where(after == np.inf, 0.0, log_values)
        # The weights within a stratum are equal, so its means need none.
        firsts = _first_rows(transition.strata)
        sizes = np.diff(firsts, append=len(log_values))
        log_means = np.logaddexp.reduceat(log_values, firsts) - np.log(sizes)
        mean_heights = np.add.reduceat(transition.before, firsts) / sizes
        log_committors = _make_monotone(log_means)
        curves.append((mean_heights, log_committors))
        log_squares = np.logaddexp.reduceat(2 * log_values, firsts) - np.log(sizes)
        log_masses = transition.log_weights[firsts] + np.log(sizes)
        powers.append(
            tempering_power(
                log_committors, log_means, log_squares, log_masses, log_hit_weight, is_terminal
            )
        )
    tempered = [(nodes, power * logs) for (nodes, logs), power in zip(curves, powers, strict=True)]
    return tuple(reversed(tempered))


def _near_miss_values(scores: Floats, log_weights: Floats, log_hit_weight: float) -> Floats:
    """Return the logarithm of the credit that each final outcome gets, if it is not a hit.

    If the pilot had no hit, its rarest outcome stands in for the event.
    """
    order = np.argsort(scores, kind="stable")
    log_tails = np.empty(len(order))
    log_tails[order] = _log_tails(scores[order], log_weights[order])
    log_goal = log_hit_weight if log_hit_weight > -math.inf else log_tails.min()
    return _NEAR_MISS_POWER * (np.maximum(log_tails - log_goal, 0) + 1)


def _make_monotone(log_committors: Floats) -> Floats:
    """Raise the values until they are finite, never fall, and rise by `_MAX_LOG_DROP` at most."""
    if log_committors.max() == -np.inf:
        return np.full(len(log_committors), -_MAX_LOG_DROP * _MAX_STRATA)
    ramp = _MAX_LOG_DROP * np.arange(len(log_committors))
    slope_limited = np.maximum.accumulate((log_committors - ramp)[::-1])[::-1] + ramp
    return np.maximum.accumulate(slope_limited)


def _interpolate(curve: Curve, heights: Floats) -> Floats:
    """Return the log committor at the heights, by linear interpolation, and at most 0."""
    nodes, log_committors = curve
    if len(nodes) > 1:
        nodes = _extend(nodes)
        log_committors = _extend(log_committors)
    return np.interp(heights, nodes, np.minimum(log_committors, 0.0))


def _extend(values: Floats) -> Floats:
    """Add a value at each end, which continues the last difference for two more strata."""
    first = 3 * values[0] - 2 * values[1]
    last = 3 * values[-1] - 2 * values[-2]
    return np.concatenate([[first], values, [last]])
