"""Loss of separation between aircraft."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rarecore.jit.compiling import compiled, inlined
from rarecore.models.aircraft import motion
from rarecore.models.aircraft.encounters import Zone, find_encounters
from rarecore.models.aircraft.tables import Tables, lay_out
from rarecore.models.aircraft.traffic import Traffic
from rarecore.models.paths.linear_importance import first_coordinate
from rarecore.paths.events import HittingEvent
from rarecore.paths.processes.markov import MarkovChain
from rarecore.util import validate
from rarecore.util.arrays import Floats

_LADDER = np.geomspace(0.01, 1000.0, 52)
_FAR = 1e9  # The distance in a step that watches no pair


@compiled
def _step(x: Floats, t: int, rng: np.random.Generator, tables: Tables) -> Floats:
    motion.stray(x, t, rng, tables)
    x[0] = _least_distance(x, t, rng, tables)
    return x


@inlined
def _least_distance(x: Floats, step: int, rng: np.random.Generator, tables: Tables) -> float:
    least, finest = _FAR, min(tables.radius / 2, 1e-3)
    for row in range(tables.watch_starts[step], tables.watch_starts[step + 1]):
        here, end, gain = motion.watched(x, row, tables)
        left = 1.0
        while left > 0:
            scale = max(motion.norm(here), finest)
            share, there = motion.sub_step(here, end, left, gain, scale, rng)
            least = min(
                least, motion.closest(here, there, gain, share, rng.standard_exponential())[0]
            )
            here, left = there, left - share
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
    importance looks ahead to the encounters still to come.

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


def _aimed(traffic: Traffic, vertical: float, separation: float) -> HittingEvent:
    return _event(traffic, vertical, float(np.clip(separation, _LADDER[0], _LADDER[-1])))


def _event(traffic: Traffic, vertical: float, separation: float) -> HittingEvent:
    zone = Zone(separation, vertical, look_ahead=0.0)
    ladder = [zone._replace(distance=distance) for distance in _LADDER]
    tables, chart = lay_out(traffic, find_encounters(traffic, zone, ladder), zone, separation)
    return HittingEvent(
        MarkovChain(motion.start_state(tables, score=_FAR), _step, params=tables),
        score=first_coordinate,
        threshold=separation,
        below=True,
        horizon=len(chart.times) - 1,
        importance=motion.look_ahead,
    ).with_hooks(aim=functools.partial(_aimed, traffic, vertical), view=chart)
