"""Loss of separation between aircraft."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rarecore.jit.compiling import compiled, inlined
from rarecore.models.aircraft import importance, motion
from rarecore.models.aircraft.encounters import find_encounters
from rarecore.models.aircraft.first_pair import FirstPair
from rarecore.models.aircraft.slots import hand_over
from rarecore.models.aircraft.tables import Tables, lay_out
from rarecore.models.aircraft.traffic import Traffic
from rarecore.models.aircraft.zones import Zone
from rarecore.models.paths.linear_importance import first_coordinate
from rarecore.paths.events import HittingEvent
from rarecore.paths.processes.markov import MarkovChain
from rarecore.util import validate
from rarecore.util.arrays import Floats

# The separations, in nautical miles, at which `find_encounters` keeps the tail right.
_NESTED_DISTANCES = np.geomspace(0.01, 1000.0, 52)
_FAR = 1e9  # The distance in a step that watches no pair


@compiled
def _step(x: Floats, t: int, rng: np.random.Generator, tables: Tables) -> Floats:
    """Advance the position errors by a step, and put the step's least distance in x[0]."""
    hand_over(x, t, tables.handovers, tables.sources)
    motion.advance_errors(x, t, rng, tables)
    x[0] = _least_distance(x, t, rng, tables)
    return x


@inlined
def _least_distance(x: Floats, step: int, rng: np.random.Generator, tables: Tables) -> float:
    """Draw the least horizontal distance during a step, over the pairs that are watched in it."""
    least = _FAR
    min_radius = min(tables.radius / 2, motion.MIN_RADIUS)
    for row in range(tables.watch_starts[step], tables.watch_starts[step + 1]):
        here, end, step_covariance = motion.relative_motion(x, row, tables)
        least = min(least, motion.draw_step_minimum(here, end, step_covariance, min_radius, rng))
    return least


def aircraft_separation(
    plan: Path | None = None,
    separation: float = 5.0,
    vertical: float = 900.0,
    aircraft: str | Sequence[str] | None = None,
    along: float = 0.25,
    cross: float = 0.2,
    dt: float = 0.05,
    continuous: bool = True,
) -> HittingEvent:
    """Two aircraft come within the horizontal and the vertical minimum at the same time.

    Each follows its plan with a horizontal error whose deviation grows with its time in flight
    (Jacquemart 2014, section 8.2). The score is the least distance during the last step, and the
    importance looks ahead to the encounters still to come. The result has each pair's share.

    Args:
        plan: A CSV flight plan. By default, two aircraft that cross at right angles.
        separation: The horizontal minimum, in nautical miles.
        vertical: The vertical minimum, in feet.
        aircraft: One name, to watch it against all others, or two, for that pair. By default all.
        along: Growth of the error's deviation along the track, in nautical miles a minute.
        cross: The same across the track.
        dt: The step, in minutes.
        continuous: Watch between the steps too.
    """
    separation = validate.number("separation", separation, above=0)
    vertical = validate.number("vertical", vertical, at_least=0)
    return _event(Traffic(plan, aircraft, along, cross, dt, continuous), vertical, separation)


def _event_for_threshold(traffic: Traffic, vertical: float, separation: float) -> HittingEvent:
    """Return the event for another separation, as the search for a quantile asks."""
    separation = float(np.clip(separation, _NESTED_DISTANCES[0], _NESTED_DISTANCES[-1]))
    return _event(traffic, vertical, separation)


def _event(traffic: Traffic, vertical: float, separation: float) -> HittingEvent:
    """Return the event that some pair is within both minima at once."""
    zone = Zone(separation, vertical, look_ahead=0.0)
    nested_zones = [zone._replace(distance=distance) for distance in _NESTED_DISTANCES]
    encounters = find_encounters(traffic, zone, nested_zones)
    tables, display = lay_out(traffic, encounters, zone, separation)
    event = HittingEvent(
        MarkovChain(motion.start_state(tables, score=_FAR), _step, params=tables),
        score=first_coordinate,
        threshold=separation,
        below=True,
        horizon=len(display.times) - 1,
        importance=importance.look_ahead,
    )
    # The process has its own copy of the tables, which are too large to be held twice.
    event.with_parts(FirstPair.of(traffic, encounters, event.process.params))
    event.with_labels(flight=[flight.name for flight in traffic.pairs.flights])
    return event.with_notes(traffic.notes).with_hooks(
        for_threshold=functools.partial(_event_for_threshold, traffic, vertical), view=display
    )
