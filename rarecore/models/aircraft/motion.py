"""What the aircraft models do for one particle: its step, and its importance.

A step adds exact Gaussian increments to the position errors. Between its ends, a pair's relative
position is a Brownian bridge, which is divided into sub-steps to draw its least distance.
`tables.py` describes the state, and defines a watch, a prospect and an outlook.
"""

import math

import numpy as np

from rarecore.jit.compiling import compiled, inlined
from rarecore.jit.intrinsics import greater, rarely
from rarecore.models.aircraft import tables as columns
from rarecore.models.aircraft.tables import Tables
from rarecore.util.arrays import Floats

Point = tuple[float, float]
Covariance = tuple[float, float, float]
_Single = np.float32


def start_state(tables: Tables, score: float) -> Floats:
    """Return the state at time 0, with the given score and no position errors."""
    return np.append(score, np.zeros(4 * tables.factors.shape[1]))


@inlined
def advance_errors(x: Floats, step: int, rng: np.random.Generator, tables: Tables) -> None:
    """Add a step's exact Gaussian increment to each error."""
    factors = tables.factors
    earlier = 2 * factors.shape[1]
    for slot in range(factors.shape[1]):
        place = 1 + 2 * slot
        east, north = x[place], x[place + 1]
        x[place + earlier], x[place + earlier + 1] = east, north
        if factors[step, slot, 0] > 0 or factors[step, slot, 2] > 0:
            one, two = rng.standard_normal(), rng.standard_normal()
            x[place] = east + factors[step, slot, 0] * one
            x[place + 1] = north + (factors[step, slot, 1] * one + factors[step, slot, 2] * two)


@inlined
def relative_motion(x: Floats, row: int, tables: Tables) -> tuple[Point, Point, Covariance]:
    """Return a pair's relative position before and after a step, and its increment's covariance."""
    watch = tables.watches
    earlier = 2 * tables.factors.shape[1]
    a, b = int(watch[row, columns.FIRST]), int(watch[row, columns.SECOND])
    after = (
        watch[row, columns.AFTER] + x[a] - x[b],
        watch[row, columns.AFTER + 1] + x[a + 1] - x[b + 1],
    )
    if watch[row, columns.LENGTH] == 0:
        return after, after, (0.0, 0.0, 0.0)
    before = (
        watch[row, columns.BEFORE] + x[a + earlier] - x[b + earlier],
        watch[row, columns.BEFORE + 1] + x[a + earlier + 1] - x[b + earlier + 1],
    )
    gain = columns.GAIN
    return before, after, (watch[row, gain], watch[row, gain + 1], watch[row, gain + 2])


@inlined
def _variance(covariance: Covariance, x: float, y: float) -> float:
    """Return the variance of the inner product of (x, y) with a vector of that covariance."""
    return max(covariance[0] * x * x + 2 * covariance[1] * x * y + covariance[2] * y * y, 0.0)


@inlined
def norm(point: Point) -> float:
    """Return the point's distance from the origin."""
    return math.sqrt(point[0] * point[0] + point[1] * point[1])


@inlined
def draw_sub_step(
    here: Point,
    end: Point,
    remaining: float,
    gain: Covariance,
    scale: float,
    rng: np.random.Generator,
) -> tuple[float, Point]:
    """Draw the next point of the Brownian bridge from `here` to `end`.

    The sub-step is halved until a circle of radius `scale` about the other aircraft is nearly
    straight along it. So no zone is jumped, however small.

    Args:
        remaining: The fraction of the step that lies between `here` and `end`.
        gain: The covariance of the relative error's increment over the whole step.

    Returns:
        The sub-step's length as a fraction of the step, and the point at its end.
    """
    dx, dy = end[0] - here[0], end[1] - here[1]
    noise = gain[0] + gain[2]
    area = scale * scale
    # The radial variance is `radial / square`. Divisions are slow, so the tests multiply.
    radial = _variance(gain, here[0], here[1])
    square = here[0] * here[0] + here[1] * here[1] + 1e-100
    fraction = remaining
    travel = dx * dx + dy * dy  # The squared length of the sub-step's chord
    while noise > 0:
        # The chord sags by travel / (8 scale) below the circle: keep that well under the noise.
        flat = (
            travel * travel * square <= 0.64 * area * radial * fraction or 200**2 * travel <= area
        )
        # The chord, and the noise in each direction, must also be under a sixth of the radius.
        if flat and 36 * travel <= area and 18 * noise * fraction <= area:
            break
        fraction /= 2
        travel /= 4
    if not rarely(fraction != remaining):
        return fraction, end
    spread = math.sqrt(fraction * (remaining - fraction) / remaining)
    first = math.sqrt(max(gain[0], 0.0))
    mixed = gain[1] / first if first > 1e-12 else 0.0
    second = math.sqrt(max(gain[2] - mixed * mixed, 0.0))
    one, two = spread * rng.standard_normal(), spread * rng.standard_normal()
    return fraction, (
        here[0] + dx * fraction / remaining + first * one,
        here[1] + dy * fraction / remaining + mixed * one + second * two,
    )


@inlined
def draw_least_distance(
    here: Point, there: Point, gain: Covariance, fraction: float, exponential: float
) -> tuple[float, float]:
    """Return the least distance in a sub-step, and its time as a fraction of the sub-step.

    The distance is taken for a Brownian bridge from a to b with variance v, whose minimum is

        (a + b - sqrt((b - a)^2 + 2 v E)) / 2

    for a standard exponential draw E. From that it subtracts the sagitta, by which a straight
    chord passes nearer to the other aircraft than its ends do.
    """
    start, end = norm(here), norm(there)
    dx, dy = there[0] - here[0], there[1] - here[1]
    travel = dx * dx + dy * dy
    along = min(max(-(here[0] * dx + here[1] * dy) / (travel + 1e-300), 0.0), 1.0)
    chord = norm((here[0] + along * dx, here[1] + along * dy))
    mx, my = here[0] + there[0], here[1] + there[1]
    radial = fraction * _variance(gain, mx, my) / (mx * mx + my * my + 1e-300)
    if radial <= 0:
        return chord, along
    rise = end - start
    width = math.sqrt(rise * rise + 2 * radial * exponential) + 1e-300
    where = (1 - rise / width) / 2
    sideways = travel - rise * rise - (fraction * (gain[0] + gain[2]) - radial)
    sag = where * (1 - where) * sideways / (start + end + 1e-300)
    return max(min((start + end - width) / 2 - sag, chord), 0.0), where


@compiled
def look_ahead(x: Floats, t: int, tables: Tables) -> float:
    """Return the importance: minus the standard deviations that separate the pairs from the zone.

    For each prospect, it divides the distance to the zone by the standard deviation of the error
    that is still to come in that direction. The least of these counts.
    """
    return -_fewest_deviations(x, t, tables)


@inlined
def _fewest_deviations(x: Floats, step: int, tables: Tables) -> float:
    """Return the least number of standard deviations from the zone, over a step's prospects."""
    outlooks = tables.outlooks
    nearness = _Single(-np.inf)  # Squared, with its sign: one root is enough.
    for row in range(tables.outlook_starts[step], tables.outlook_starts[step + 1]):
        a, b = outlooks[row, columns.FIRST], outlooks[row, columns.SECOND]
        error = _Single(x[a] - x[b]), _Single(x[a + 1] - x[b + 1])
        swept = outlooks[row, columns.SWEPT] > 0
        begin, end = np.uint64(outlooks[row, columns.BEGIN]), np.uint64(outlooks[row, columns.END])
        for prospect in range(begin, end):
            nearness = greater(nearness, _nearness(error, prospect, swept, tables))
    return -math.copysign(math.sqrt(abs(np.float64(nearness))), nearness)


@inlined
def _nearness(error: tuple[_Single, _Single], at: int, swept: bool, tables: Tables) -> _Single:
    """Return the square of a prospect's standard deviations from the zone, negative outside it."""
    values = tables.prospects
    to_come = columns.TO_COME
    px, py = values[columns.POINT, at] + error[0], values[columns.POINT + 1, at] + error[1]
    if swept:
        sx, sy = values[columns.SPAN, at], values[columns.SPAN + 1, at]
        along = min(max(-(px * sx + py * sy) * values[columns.INVERSE, at], _Single(0)), _Single(1))
        px, py = px + along * sx, py + along * sy
    square = px * px + py * py
    xx, xy, yy = values[to_come, at], values[to_come + 1, at], values[to_come + 2, at]
    variance = max(xx * px * px + (xy + xy) * px * py + yy * py * py, _Single(1e-30))
    depth = _Single(tables.radius) - np.sqrt(square)
    return depth * abs(depth) * square / variance
