"""Conflicts between aircraft, from a warning eight minutes ahead down to a collision."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rarecore.jit.compiling import compiled, inlined
from rarecore.models.aircraft import importance, motion, zones
from rarecore.models.aircraft import tables as columns
from rarecore.models.aircraft.encounters import find_encounters
from rarecore.models.aircraft.motion import Covariance
from rarecore.models.aircraft.slots import hand_over
from rarecore.models.aircraft.tables import Tables, lay_out
from rarecore.models.aircraft.traffic import Traffic
from rarecore.models.aircraft.zones import NOWHERE, TOP, Vector
from rarecore.models.paths.linear_importance import first_coordinate
from rarecore.paths.events import HittingEvent
from rarecore.paths.processes.markov import MarkovChain
from rarecore.util import validate
from rarecore.util.arrays import Floats

# The levels at which `find_encounters` keeps the tail right: from zone 5 to one of 1,000 nmi.
_NESTED_ZONES = np.concatenate([np.linspace(TOP, 1, 33), 1 - np.geomspace(0.05, 50, 24)])
# Sub-steps are sized for a circle whose radius is the pair's distance, in nautical miles.
_MAX_RADIUS = 4.5  # A distant pair can be in a zone that looks ahead, and none of those is smaller.


@compiled
def _step(x: Floats, t: int, rng: np.random.Generator, tables: Tables) -> Floats:
    """Advance the position errors by a step, and put the step's highest conflict level in x[0]."""
    hand_over(x, t, tables.handovers, tables.sources)
    motion.advance_errors(x, t, rng, tables)
    x[0] = NOWHERE
    for row in range(tables.watch_starts[t], tables.watch_starts[t + 1]):
        x[0] = max(x[0], _highest_level(x, row, rng, tables))
    return x


@inlined
def _highest_level(x: Floats, row: int, rng: np.random.Generator, tables: Tables) -> float:
    """Return the highest conflict level that the pair of a row of `watches` reaches in a step."""
    watch = tables.watches
    at = columns.VELOCITY
    velocity = (watch[row, at], watch[row, at + 1], watch[row, at + 2])
    here, end, step_covariance = motion.relative_motion(x, row, tables)
    last_gap = watch[row, columns.AFTER + 2]
    rise = last_gap - watch[row, columns.BEFORE + 2]
    highest = zones.conflict_level((here[0], here[1], last_gap - rise), velocity)
    remaining = 1.0 if watch[row, columns.LENGTH] > 0 else 0.0
    while remaining > 0:
        scale = min(max(motion.norm(here), motion.MIN_RADIUS), _MAX_RADIUS)
        fraction, there = motion.draw_sub_step(here, end, remaining, step_covariance, scale, rng)
        start = (here[0], here[1], last_gap - rise * remaining)
        stop = (there[0], there[1], last_gap - rise * (remaining - fraction))
        level = zones.conflict_level(stop, velocity)
        draw = rng.standard_exponential()
        # Toward the event's own zone, which decides it, and toward the pair's present one.
        for toward in (tables.threshold, level):
            highest = max(
                highest,
                _level_at_closest_approach(
                    toward, start, stop, velocity, step_covariance, fraction, draw
                ),
            )
        highest = max(highest, level)
        here = there
        remaining -= fraction
    return highest


@inlined
def _level_at_closest_approach(
    zone: float,
    start: Vector,
    stop: Vector,
    velocity: Vector,
    step_covariance: Covariance,
    fraction: float,
    exponential: float,
) -> float:
    """Return the conflict level at the instant of a sub-step when the pair is nearest to a zone.

    Args:
        zone: The level of that zone.
        start, stop: The pair's relative position at the ends of the sub-step.
        velocity: Its planned relative velocity.
        step_covariance: The covariance of the relative error's increment over the whole step.
        fraction: The sub-step's length, as a fraction of the step.
        exponential: A standard exponential draw, which decides the bridge's minimum.
    """
    _, height, look_ahead = zones.size_at(zone)
    first, last = zones.window(start[2], velocity[2], height, look_ahead)
    later_first, later_last = zones.window(stop[2], velocity[2], height, look_ahead)
    if first > last or later_first > later_last:
        return NOWHERE
    early = zones.nearest_time(start, velocity, first, last)
    late = zones.nearest_time(stop, velocity, later_first, later_last)
    # The zone measures the distance to these predicted points, so they form the bridge.
    first_point = (start[0] + early * velocity[0], start[1] + early * velocity[1])
    second_point = (stop[0] + late * velocity[0], stop[1] + late * velocity[1])
    least, where = motion.draw_least_distance(
        first_point, second_point, step_covariance, fraction, exponential
    )
    point = (
        first_point[0] + where * (second_point[0] - first_point[0]),
        first_point[1] + where * (second_point[1] - first_point[1]),
    )
    shrink = least / (motion.norm(point) + 1e-300)
    time = early + where * (late - early)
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
    """Return the event that some pair reaches the conflict level."""
    level = max(level, _NESTED_ZONES[-1])
    zone = zones.zone_size(level)
    nested_zones = [zones.zone_size(nested_level) for nested_level in _NESTED_ZONES]
    tables, display = lay_out(traffic, find_encounters(traffic, zone, nested_zones), zone, level)
    event = HittingEvent(
        MarkovChain(motion.start_state(tables, score=NOWHERE), _step, params=tables),
        score=first_coordinate,
        threshold=level,
        horizon=len(display.times) - 1,
        importance=importance.look_ahead,
    )
    event.with_labels(flight=[flight.name for flight in traffic.pairs.flights])
    return event.with_notes(traffic.notes).with_hooks(
        for_threshold=functools.partial(_event, traffic), view=display
    )
