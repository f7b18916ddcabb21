"""Selection at fixed times by the event's chance, as a pilot has learned it.

The best potential is the chance of the event from a particle's present state. A pilot that is
spread evenly over the rarities of the guide shows how the guide moves from one time to the next,
and a recursion back from the horizon turns that into a chance for each height and time. Its errors
cost variance and cause no bias, since fresh paths follow it.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.paths.events import PathEvent
from rarecore.paths.redistribution.weighted import steps_between, tilt
from rarecore.paths.simulation.particles import Particles, StageSpec
from rarecore.paths.smc import system
from rarecore.paths.smc.base import ParticleMethod
from rarecore.paths.smc.system import Population, SMCState
from rarecore.stats.resampling import resample
from rarecore.util.arrays import Floats, Integers, log_sum

_MOST_PILOT = 32_000
# With more, the pilot's particles would seldom change bands from one to the next.
_SELECTIONS = 50
# The pilot misses rare leaps, so its chances fall too steeply. This share of the particles is
# selected by the chance's square root.
_DEFENCE = 0.15
_BANDS = 32
# In log probability: how far the pilot spreads beyond the event, and the most that the chance falls
# from one band to the next
_BEYOND, _STEEPEST = 4.0, 12.0
# A path that ends short of the event counts as this power of how much likelier its height is.
_NEAR_MISS = -3.0

# For one time: rising heights, and the logarithm of the chance at each
Curve = tuple[Floats, Floats]


@dataclass(frozen=True)
class _Move:
    """The pilot from one selection to the next. `bands` rise with the heights `before`."""

    bands: Integers
    before: Floats
    log_weights: Floats
    after: Floats


@dataclass(frozen=True)
class _Pilot:
    particles: Particles
    log_weights: Floats
    bands: Integers
    moves: tuple[_Move, ...] = ()
    log_hit: float = -math.inf


@dataclass(frozen=True)
class _State:
    """Either the pilot or the climb is under way."""

    pilot: _Pilot | None
    climb: SMCState | None = None
    curves: tuple[Curve, ...] = ()
    tuning_cost: int = 0

    @property
    def done(self) -> bool:
        return self.climb is not None and self.climb.done

    @property
    def evaluations(self) -> int:
        return self.tuning_cost + (self.climb.evaluations if self.climb else 0)


@dataclass(frozen=True, kw_only=True)
class LearnedRedistribution(ParticleMethod[_State]):
    """For events with a horizon. `curves` has one for each selection; without it, a pilot runs."""

    name: ClassVar[str] = "learned_redistribution"
    curves: tuple[Curve, ...] | None = None

    def init(self, run: Run[PathEvent]) -> _State:
        if self.curves is not None:
            return _State(None, self._launch(run), self.curves)
        size = min(self.particles, _MOST_PILOT)
        first = system.launch(replace(run, stream=run.stream.child("pilot")), size).population
        return _State(_Pilot(first.particles, first.log_weights, np.zeros(size, np.int64)))

    def step(self, run: Run[PathEvent], state: _State) -> _State:
        leg = StageSpec(math.inf, self.importance, steps=steps_between(_SELECTIONS, run.problem))
        if state.pilot is not None:
            return self._learn(run, state.pilot, leg, state.tuning_cost)
        assert state.climb is not None
        potential = _following(state.curves, leg.steps)
        return replace(state, climb=system.climb(run, state.climb, leg, potential))

    def finalize(self, run: Run[PathEvent], state: _State) -> Result:
        assert state.climb is not None
        potential = _following(state.curves, steps_between(_SELECTIONS, run.problem))
        result = self._conclude(run, state.climb, potential)
        return replace(result, evaluations=result.evaluations + state.tuning_cost)

    def with_tuning(self, state: _State) -> tuple["LearnedRedistribution", int]:
        return replace(self, curves=state.curves), state.tuning_cost

    def _learn(self, run: Run[PathEvent], pilot: _Pilot, leg: StageSpec, spent: int) -> _State:
        stream = run.stream.child("pilot", len(pilot.moves))
        moved = system.move(run, pilot.particles, leg, stream)
        particles, spent = moved.particles, spent + moved.evaluations
        log_hit = float(np.logaddexp(pilot.log_hit, log_sum(pilot.log_weights[particles.hit])))
        before = pilot.particles.heights.clip(-1e300, 1e300)
        moves = (*pilot.moves, _Move(pilot.bands, before, pilot.log_weights, particles.heights))
        if not particles.alive.any():
            return _State(None, self._launch(run), _curves(moves, particles, log_hit), spent)
        rows = np.flatnonzero(particles.alive)
        rows = rows[np.argsort(particles.heights[rows], kind="stable")]
        log_weights = pilot.log_weights[rows]
        bands = _bands(_log_tails(particles.heights[rows], log_weights), log_hit - _BEYOND)
        log_masses = np.logaddexp.reduceat(log_weights, _firsts(bands))
        chosen, log_total = resample(log_weights - log_masses[bands], len(particles), stream)
        log_weights = log_masses[bands[chosen]] + log_total - math.log(len(particles))
        pilot = _Pilot(particles[rows[chosen]], log_weights, bands[chosen], moves, log_hit)
        return _State(pilot, tuning_cost=spent)


def _following(curves: tuple[Curve, ...], every: int) -> system.Potential:
    def potential(population: Population) -> Floats:
        particles = population.particles
        alive = particles.alive
        heights, index = particles.heights[alive], int(particles.steps[alive.argmax()]) // every - 1
        log_weights = population.log_weights[alive]
        if index >= len(curves):  # Paths that outlive the whole pilot are left as they are.
            return tilt(population, -log_weights, 1.0)
        return tilt(population, _defended(_at(curves[index], heights), log_weights), 1.0)

    return potential


def _log_tails(heights: Floats, log_weights: Floats) -> Floats:
    """Of the weight at or above each of the rising heights."""
    return np.logaddexp.accumulate(log_weights[::-1])[::-1][np.searchsorted(heights, heights)]


def _bands(log_tails: Floats, log_rarest: float) -> Integers:
    """Numbered from 0 without gaps. They are evenly spaced in about the normal's quantiles."""
    depths = np.sqrt(log_tails[0] - np.maximum(log_tails, min(log_rarest, log_tails[0] - _BEYOND)))
    marks = np.floor(depths * min(_BANDS / max(depths[-1], 1e-9), 4.0))
    return np.cumsum(np.diff(marks, prepend=marks[0]) > 0)


def _firsts(bands: Integers) -> Integers:
    return np.flatnonzero(np.diff(bands, prepend=-1))


def _curves(moves: tuple[_Move, ...], ended: Particles, log_hit: float) -> tuple[Curve, ...]:
    last = moves[-1]
    order = np.argsort(ended.scores, kind="stable")
    near = np.empty(len(order))
    near[order] = _log_tails(ended.scores[order], last.log_weights[order])
    goal = log_hit if log_hit > -math.inf else near.min()
    values = _NEAR_MISS * (np.maximum(near - goal, 0) + 1)
    curves, later = list[Curve](), None
    for move in moves[:0:-1]:
        if later:
            values = np.where(move.after > -np.inf, _at(later, move.after), -np.inf)
        values = np.where(move.after == np.inf, 0.0, values)
        firsts = _firsts(move.bands)
        sizes = np.diff(firsts, append=len(values))  # The weights within a band are equal.
        chances = np.logaddexp.reduceat(values, firsts) - np.log(sizes)
        later = np.add.reduceat(move.before, firsts) / sizes, _rising(chances)
        curves.append(later)
    return tuple(reversed(curves))


def _rising(chances: Floats) -> Floats:
    """Finite, and never falling or too steep, so that no band is given up for bad luck."""
    if chances.max() == -np.inf:
        return np.full(len(chances), -_STEEPEST * _BANDS)
    ramp = _STEEPEST * np.arange(len(chances))
    return np.maximum.accumulate(np.maximum.accumulate((chances - ramp)[::-1])[::-1] + ramp)


def _defended(log_chances: Floats, log_weights: Floats) -> Floats:
    roots = np.exp(np.maximum(log_chances - log_chances.max(), -300) / 2)
    masses = np.exp(log_weights - log_weights.max()) * roots
    return np.log(roots * (roots + _DEFENCE / (1 - _DEFENCE) * (masses @ roots) / masses.sum()))


def _at(curve: Curve, heights: Floats) -> Floats:
    """Beyond its ends the curve goes straight on, for two bands."""
    nodes, chances = curve
    if len(nodes) > 1:
        nodes, chances = (
            np.concatenate([[3 * row[0] - 2 * row[1]], row, [3 * row[-1] - 2 * row[-2]]])
            for row in curve
        )
    return np.interp(heights, nodes, np.minimum(chances, 0.0))
