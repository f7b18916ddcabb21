"""Zones about an aircraft: those of Jacquemart (2014), section 8.4, and a level between them."""

import math
from typing import Any, NamedTuple, cast

from rarecore.jit.compiling import inlined
from rarecore.util import validate

Vector = tuple[float, float, float]

# Zones 0 to 5. Between them each size changes linearly, and below 0 the distance goes on growing.
_DISTANCES = (25.0, 4.5, 4.5, 4.5, 1.25, 0.054)
_HEIGHTS = (900.0, 900.0, 900.0, 900.0, 500.0, 131.0)
_LOOK_AHEADS = (8.0, 8.0, 2.5, 0.0, 0.0, 0.0)
TOP = 5.0
# The level of a pair that no zone's height takes in.
NOWHERE = -1e9
# Times are rounded, so a pair that is at a zone's height can be this far outside it.
_FEET_OF_ROUNDING = 0.01


class Zone(NamedTuple):
    """A pair is in the zone if it will be within both limits at once, within the look-ahead.

    Attributes:
        distance: Horizontal, in nautical miles.
        height: Vertical, in feet.
        look_ahead: In minutes, along the planned velocities.
    """

    distance: float
    height: float
    look_ahead: float


def zone_size(level: float) -> Zone:
    """Return the `distance` (nmi), `height` (feet) and `look_ahead` (minutes) of a zone."""
    return Zone(*cast(Any, size_at).py_func(validate.number("level", level, at_most=TOP)))


@inlined
def size_at(level: float) -> Vector:
    """Return a level's distance, height and look-ahead, interpolated between the zones."""
    low = int(min(max(level, 0.0), TOP - 1))
    fraction = level - low
    return (
        _DISTANCES[low] + fraction * (_DISTANCES[low + 1] - _DISTANCES[low]),
        _HEIGHTS[low] + fraction * (_HEIGHTS[low + 1] - _HEIGHTS[low]),
        _LOOK_AHEADS[low] + fraction * (_LOOK_AHEADS[low + 1] - _LOOK_AHEADS[low]),
    )


@inlined
def _level_of(sizes: tuple[float, ...], low: int, size: float) -> float:
    """Return the level with this size, between zones `low` and `low + 2`, or beyond their ends."""
    low += size < sizes[low + 1]
    return low + (sizes[low] - size) / (sizes[low] - sizes[low + 1])


@inlined
def window(gap: float, climb: float, height: float, look_ahead: float) -> tuple[float, float]:
    """Return the first and last look-ahead time within the height. With none, first > last."""
    height += _FEET_OF_ROUNDING
    if abs(climb) < 1e-9:
        return 0.0, look_ahead if abs(gap) <= height else -1.0
    one, other = (-height - gap) / climb, (height - gap) / climb
    return max(min(one, other), 0.0), min(max(one, other), look_ahead)


@inlined
def nearest_time(position: Vector, velocity: Vector, first: float, last: float) -> float:
    """Return the look-ahead time, from `first` to `last`, with the least horizontal distance."""
    squared_speed = velocity[0] * velocity[0] + velocity[1] * velocity[1] + 1e-300
    closing = -(position[0] * velocity[0] + position[1] * velocity[1])
    return min(max(closing / squared_speed, first), last)


@inlined
def conflict_level(position: Vector, velocity: Vector) -> float:
    """Return the highest zone whose distance and height a pair breaks at one and the same time."""
    x, y, gap = position
    first, last = window(gap, velocity[2], _HEIGHTS[0], _LOOK_AHEADS[0])
    if first > last:
        return NOWHERE
    radius, distance = _DISTANCES[1], math.sqrt(x * x + y * y)
    if first == 0 and distance <= radius:  # Zones 3 to 5 look at the present alone.
        by_height = _level_of(_HEIGHTS, 3, abs(gap) - _FEET_OF_ROUNDING)
        return min(_level_of(_DISTANCES, 3, distance), max(by_height, 3.0), TOP)
    time = nearest_time(position, velocity, first, last)
    x, y = x + time * velocity[0], y + time * velocity[1]
    miss = math.sqrt(x * x + y * y)
    if miss > radius:
        return (_DISTANCES[0] - miss) / (_DISTANCES[0] - radius)
    # Zones 1 to 3 differ in their look-ahead alone: go back to where the pair enters the circle.
    squared_speed = velocity[0] * velocity[0] + velocity[1] * velocity[1] + 1e-300
    leaving = x * velocity[0] + y * velocity[1]
    chord = math.sqrt(leaving * leaving + squared_speed * (radius - miss) * (radius + miss))
    back = (leaving + chord) / squared_speed if squared_speed > 1e-18 else time
    return _level_of(_LOOK_AHEADS, 1, max(time - back, first))
