"""Conflicts between aircraft, from a warning eight minutes ahead down to a collision."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rarecore.jit.compiling import compiled, inlined
from rarecore.models.aircraft import motion, zones
from rarecore.models.aircraft import tables as columns
from rarecore.models.aircraft.encounters import find_encounters
from rarecore.models.aircraft.motion import Covariance
from rarecore.models.aircraft.tables import Tables, lay_out
from rarecore.models.aircraft.traffic import Traffic
from rarecore.models.aircraft.zones import NOWHERE, TOP, Vector
from rarecore.models.paths.linear_importance import first_coordinate
from rarecore.paths.events import HittingEvent
from rarecore.paths.processes.markov import MarkovChain
from rarecore.util import validate
from rarecore.util.arrays import Floats

# From zone 5 to one of 1,000 nmi.
_LADDER = np.concatenate([np.linspace(TOP, 1, 33), 1 - np.geomspace(0.05, 50, 24)])
# Sub-steps suit a circle of the pair's distance, kept within these: zones that look ahead are
# no smaller than the second.
_FINEST, _COARSEST = 1e-3, 4.5


@compiled
def _step(x: Floats, t: int, rng: np.random.Generator, tables: Tables) -> Floats:
    motion.stray(x, t, rng, tables)
    x[0] = NOWHERE
    for row in range(tables.watch_starts[t], tables.watch_starts[t + 1]):
        x[0] = max(x[0], _highest_level(x, row, rng, tables))
    return x


@inlined
def _highest_level(x: Floats, row: int, rng: np.random.Generator, tables: Tables) -> float:
    """Of one pair during the step."""
    watch, at = tables.watches, columns.VELOCITY
    velocity = (watch[row, at], watch[row, at + 1], watch[row, at + 2])
    here, end, gain = motion.watched(x, row, tables)
    last_gap = watch[row, columns.AFTER + 2]
    rise = last_gap - watch[row, columns.BEFORE + 2]
    highest = zones.conflict_level((here[0], here[1], last_gap - rise), velocity)
    left = 1.0 if watch[row, columns.LENGTH] > 0 else 0.0
    while left > 0:
        scale = min(max(motion.norm(here), _FINEST), _COARSEST)
        share, there = motion.sub_step(here, end, left, gain, scale, rng)
        start = (here[0], here[1], last_gap - rise * left)
        stop = (there[0], there[1], last_gap - rise * (left - share))
        level, draw = zones.conflict_level(stop, velocity), rng.standard_exponential()
        # Toward the event's own zone, which decides it, and toward the pair's present one.
        for toward in (tables.threshold, level):
            highest = max(highest, _deepest(toward, start, stop, velocity, gain, share, draw))
        highest, here, left = max(highest, level), there, left - share
    return highest


@inlined
def _deepest(
    zone: float,
    start: Vector,
    stop: Vector,
    velocity: Vector,
    gain: Covariance,
    share: float,
    exponential: float,
) -> float:
    """The level at the instant of a sub-step at which the pair comes nearest to the given zone."""
    _, height, look_ahead = zones.size_at(zone)
    first, last = zones.window(start[2], velocity[2], height, look_ahead)
    later_first, later_last = zones.window(stop[2], velocity[2], height, look_ahead)
    if first > last or later_first > later_last:
        return NOWHERE
    early = zones.nearest_time(start, velocity, first, last)
    late = zones.nearest_time(stop, velocity, later_first, later_last)
    # The zone measures the distance to these predicted points, so they form the bridge.
    one = (start[0] + early * velocity[0], start[1] + early * velocity[1])
    other = (stop[0] + late * velocity[0], stop[1] + late * velocity[1])
    least, where = motion.closest(one, other, gain, share, exponential)
    point = (one[0] + where * (other[0] - one[0]), one[1] + where * (other[1] - one[1]))
    shrink, time = least / (motion.norm(point) + 1e-300), early + where * (late - early)
    position = (
        point[0] * shrink - time * velocity[0],
        point[1] * shrink - time * velocity[1],
        start[2] + where * (stop[2] - start[2]),
    )
    return zones.conflict_level(position, velocity)


def aircraft_conflict(
    plan: Path | None = None,
    zone: float = 3.0,
    aircraft: str | Sequence[str] | None = None,
    along: float = 0.25,
    cross: float = 0.2,
    dt: float = 0.05,
    continuous: bool = True,
) -> HittingEvent:
    """Two aircraft enter a conflict zone: they will be within its distance and height at once.

    The flights are those of `aircraft_separation`. The zones look ahead along the planned
    velocities (Jacquemart 2014, section 8.4). The score is the highest level during the last step.

    Args:
        plan: A CSV flight plan. By default, two aircraft that cross at right angles.
        zone: A real number from 0 to 5. 1 and 2 warn 8 and 2.5 minutes ahead, 3 is a loss of
            separation, 4 a near collision and 5 a collision.
        aircraft: One name, to watch it against all others, or two, for that pair. By default all.
        along: Growth of the error's deviation along the track, in nautical miles a minute.
        cross: The same across the track.
        dt: The step, in minutes.
        continuous: Watch between the steps too.
    """
    zone = validate.number("zone", zone, at_least=0, at_most=TOP)
    return _event(Traffic(plan, aircraft, along, cross, dt, continuous), zone)


def _event(traffic: Traffic, level: float) -> HittingEvent:
    level = max(level, _LADDER[-1])
    zone, ladder = zones.zone_size(level), [zones.zone_size(rung) for rung in _LADDER]
    tables, chart = lay_out(traffic, find_encounters(traffic, zone, ladder), zone, level)
    return HittingEvent(
        MarkovChain(motion.start_state(tables, score=NOWHERE), _step, params=tables),
        score=first_coordinate,
        threshold=level,
        horizon=len(chart.times) - 1,
        importance=motion.look_ahead,
    ).with_hooks(aim=functools.partial(_event, traffic), view=chart)
