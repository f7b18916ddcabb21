"""What the aircraft models do for one particle: move the errors, look between steps, look ahead."""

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
    return np.append(score, np.zeros(4 * tables.factors.shape[1]))


@inlined
def stray(x: Floats, step: int, rng: np.random.Generator, tables: Tables) -> None:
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
def watched(x: Floats, row: int, tables: Tables) -> tuple[Point, Point, Covariance]:
    """A pair's true relative position before and after the step, and the step's covariance."""
    watch, earlier = tables.watches, 2 * tables.factors.shape[1]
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
    return max(covariance[0] * x * x + 2 * covariance[1] * x * y + covariance[2] * y * y, 0.0)


@inlined
def norm(point: Point) -> float:
    return math.sqrt(point[0] * point[0] + point[1] * point[1])


@inlined
def sub_step(
    here: Point, end: Point, left: float, gain: Covariance, scale: float, rng: np.random.Generator
) -> tuple[float, Point]:
    """Draw the next point of the Brownian bridge to `end`, with the share `left` of a step to go.

    The sub-step is short enough that a circle of radius `scale` about the other aircraft is nearly
    straight along it. So no zone is jumped, however small. Returns its share of the step too.
    """
    dx, dy = end[0] - here[0], end[1] - here[1]
    noise, area = gain[0] + gain[2], scale * scale
    # The radial variance is `radial / square`. Divisions are slow, so the tests multiply.
    radial, square = (
        _variance(gain, here[0], here[1]),
        here[0] * here[0] + here[1] * here[1] + 1e-100,
    )
    share, travel = left, dx * dx + dy * dy
    while noise > 0:
        # The chord sags by travel / (8 scale) below the circle: keep that well under the noise.
        flat = travel * travel * square <= 0.64 * area * radial * share or 200**2 * travel <= area
        if flat and 36 * travel <= area and 18 * noise * share <= area:
            break
        share, travel = share / 2, travel / 4
    if not rarely(share != left):
        return share, end
    spread = math.sqrt(share * (left - share) / left)
    first = math.sqrt(max(gain[0], 0.0))
    mixed = gain[1] / first if first > 1e-12 else 0.0
    second = math.sqrt(max(gain[2] - mixed * mixed, 0.0))
    one, two = spread * rng.standard_normal(), spread * rng.standard_normal()
    return share, (
        here[0] + dx * share / left + first * one,
        here[1] + dy * share / left + mixed * one + second * two,
    )


@inlined
def closest(
    here: Point, there: Point, gain: Covariance, share: float, exponential: float
) -> tuple[float, float]:
    """The least distance in a sub-step and its time as a share, given a standard exponential draw.

    The distance is a Brownian bridge between its two ends, whose minimum has a closed form, less
    the sag of the chord below the circle.
    """
    start, end = norm(here), norm(there)
    dx, dy = there[0] - here[0], there[1] - here[1]
    travel = dx * dx + dy * dy
    along = min(max(-(here[0] * dx + here[1] * dy) / (travel + 1e-300), 0.0), 1.0)
    chord = norm((here[0] + along * dx, here[1] + along * dy))
    mx, my = here[0] + there[0], here[1] + there[1]
    radial = share * _variance(gain, mx, my) / (mx * mx + my * my + 1e-300)
    if radial <= 0:
        return chord, along
    rise = end - start
    width = math.sqrt(rise * rise + 2 * radial * exponential) + 1e-300
    where = (1 - rise / width) / 2
    sideways = travel - rise * rise - (share * (gain[0] + gain[2]) - radial)
    sag = where * (1 - where) * sideways / (start + end + 1e-300)
    return max(min((start + end - width) / 2 - sag, chord), 0.0), where


@compiled
def look_ahead(x: Floats, t: int, tables: Tables) -> float:
    """Minus the standard deviations of the error to come that keep the nearest prospect out."""
    return -_fewest_deviations(x, t, tables)


@inlined
def _fewest_deviations(x: Floats, step: int, tables: Tables) -> float:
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
    values, to_come = tables.prospects, columns.TO_COME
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
