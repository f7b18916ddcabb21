"""The step of one particle, which the models of separation and of conflict share.

A step adds exact Gaussian increments to the position errors. Between its ends, a pair's relative
position is a Brownian bridge, which is divided into sub-steps to draw its least distance.
`tables.py` describes the state, and defines a watch.
"""

import math

import numpy as np

from rarecore.jit.compiling import inlined
from rarecore.jit.intrinsics import rarely
from rarecore.models.aircraft import tables as columns
from rarecore.models.aircraft.tables import Tables
from rarecore.util.arrays import Floats

Point = tuple[float, float]
Covariance = tuple[float, float, float]
unsigned = np.uint64  # For an unsigned index, numba leaves out its handling of negative ones.
# Sub-steps are sized for a circle of at least this radius, in nautical miles. Without it, a pair at
# a distance of 0 would be subdivided for ever.
MIN_RADIUS = 1e-3


def start_state(tables: Tables, score: float) -> Floats:
    """Return the state at time 0, with the given score and no position errors."""
    return np.append(score, np.zeros(4 * tables.factors.shape[1]))


@inlined
def advance_errors(x: Floats, step: int, rng: np.random.Generator, tables: Tables) -> None:
    """Add a step's exact Gaussian increment to each error."""
    factors = tables.factors
    at = unsigned(step)
    earlier = 2 * factors.shape[1]
    for slot in range(factors.shape[1]):
        place = 1 + 2 * slot
        east, north = error_at(x, place)
        x[unsigned(place + earlier)], x[unsigned(place + earlier + 1)] = east, north
        first, mixed, second = factors[at, slot, 0], factors[at, slot, 1], factors[at, slot, 2]
        if first > 0 or second > 0:
            one, two = rng.standard_normal(), rng.standard_normal()
            x[place] = east + first * one
            x[place + 1] = north + (mixed * one + second * two)


@inlined
def error_at(x: Floats, place: int) -> Point:
    """Return the position error that begins at this place in the state."""
    return x[unsigned(place)], x[unsigned(place + 1)]


@inlined
def _relative(planned: Point, x: Floats, a: int, b: int) -> Point:
    """Return a planned relative position, with the errors at places `a` and `b` of the state."""
    one, other = error_at(x, a), error_at(x, b)
    return planned[0] + one[0] - other[0], planned[1] + one[1] - other[1]


@inlined
def relative_motion(x: Floats, row: int, tables: Tables) -> tuple[Point, Point, Covariance]:
    """Return a pair's relative position before and after a step, and its increment's covariance."""
    watch = tables.watches
    at = unsigned(row)
    earlier = 2 * tables.factors.shape[1]
    a, b = int(watch[at, columns.FIRST]), int(watch[at, columns.SECOND])
    after = _relative((watch[at, columns.AFTER], watch[at, columns.AFTER + 1]), x, a, b)
    if rarely(watch[at, columns.LENGTH] == 0):
        return after, after, (0.0, 0.0, 0.0)
    planned = watch[at, columns.BEFORE], watch[at, columns.BEFORE + 1]
    before = _relative(planned, x, a + earlier, b + earlier)
    gain = columns.GAIN
    return before, after, (watch[at, gain], watch[at, gain + 1], watch[at, gain + 2])


@inlined
def _variance(covariance: Covariance, x: float, y: float) -> float:
    """Return the variance of the inner product of (x, y) with a vector of that covariance."""
    return max(covariance[0] * x * x + 2 * covariance[1] * x * y + covariance[2] * y * y, 0.0)


@inlined
def norm(point: Point) -> float:
    """Return the point's distance from the origin."""
    return math.sqrt(point[0] * point[0] + point[1] * point[1])


@inlined
def _is_short(here: Point, travel: float, fraction: float, gain: Covariance, area: float) -> bool:
    """Tell whether a circle about the other aircraft is nearly straight along a sub-step.

    Args:
        here: Where the sub-step begins.
        travel: The squared length of its chord.
        fraction: Its length, as a fraction of the step.
        gain: The covariance of the relative error's increment over the whole step.
        area: The circle's squared radius.
    """
    noise = gain[0] + gain[2]
    # The radial variance is `radial / square`. Divisions are slow, so the tests multiply.
    radial = _variance(gain, here[0], here[1])
    square = here[0] * here[0] + here[1] * here[1] + 1e-100
    # The chord sags by travel / (8 radius) below the circle: keep that well under the noise.
    flat = travel * travel * square <= 0.64 * area * radial * fraction or 200**2 * travel <= area
    # The chord, and the noise in each direction, must also be under a sixth of the radius.
    return (flat and max(36 * travel, 18 * noise * fraction) <= area) or not noise > 0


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
    fraction = remaining
    travel = dx * dx + dy * dy
    while not _is_short(here, travel, fraction, gain, scale * scale):
        fraction /= 2
        travel /= 4
    if not rarely(fraction != remaining):
        return fraction, end
    # The Cholesky factor of the bridge's covariance. If it were that of `gain`, the compiler would
    # move it out of the caller's loop, and every step would pay for it.
    share = fraction * (remaining - fraction) / remaining
    first = math.sqrt(max(share * gain[0], 0.0))
    mixed = share * gain[1] / first if gain[0] > 1e-24 else 0.0
    second = math.sqrt(max(share * gain[2] - mixed * mixed, 0.0))
    one, two = rng.standard_normal(), rng.standard_normal()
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
    closing = -(here[0] * dx + here[1] * dy)
    chord = min(start, end)
    if rarely(min(closing, travel - closing) > 0):  # The chord is nearest between its ends.
        chord = norm((here[0] + closing / travel * dx, here[1] + closing / travel * dy))
    mx, my = here[0] + there[0], here[1] + there[1]
    radial = fraction * _variance(gain, mx, my) / (mx * mx + my * my + 1e-300)
    if rarely(radial <= 0):
        return chord, min(max(closing / (travel + 1e-300), 0.0), 1.0)
    rise = end - start
    spread = 2 * radial * exponential
    squared_width = rise * rise + spread
    width = math.sqrt(squared_width)
    sideways = travel - (fraction * (gain[0] + gain[2]) - radial) - rise * rise
    # With w for the minimum's time, w (1 - w) = spread / (4 width^2), which waits for no root.
    sag = spread * sideways / (4 * (start + end) * squared_width + 1e-300)
    least = max(min((start + end - width) / 2 - sag, chord), 0.0)
    return least, (1 - rise / (width + 1e-300)) / 2


@inlined
def draw_step_minimum(
    here: Point, end: Point, gain: Covariance, min_radius: float, rng: np.random.Generator
) -> float:
    """Draw a pair's least distance in a whole step, from `here` to `end`.

    The sub-steps are sized for a circle of the pair's distance, or of `min_radius` if that is more.
    """
    dx, dy = end[0] - here[0], end[1] - here[1]
    area = max(here[0] * here[0] + here[1] * here[1], min_radius * min_radius)
    if not rarely(not _is_short(here, dx * dx + dy * dy, 1.0, gain, area)):
        # The loop below would do the same, but more slowly.
        return draw_least_distance(here, end, gain, 1.0, rng.standard_exponential())[0]
    least = math.inf
    remaining = 1.0
    while remaining > 0:
        scale = max(norm(here), min_radius)
        fraction, there = draw_sub_step(here, end, remaining, gain, scale, rng)
        exponential = rng.standard_exponential()
        least = min(least, draw_least_distance(here, there, gain, fraction, exponential)[0])
        here = there
        remaining -= fraction
    return least
