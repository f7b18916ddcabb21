"""The importance function of the models of separation and of conflict.

`tables.py` describes the state, and defines a prospect and an outlook.
"""

import math

import numpy as np

from rarecore.jit import lanes
from rarecore.jit.compiling import compiled, inlined
from rarecore.jit.lanes import Lanes
from rarecore.models.aircraft import tables as columns
from rarecore.models.aircraft.motion import error_at, unsigned
from rarecore.models.aircraft.tables import Tables
from rarecore.util.arrays import Floats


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
    outlooks, starts = tables.outlooks, tables.outlook_starts
    nearness = lanes.filled(-np.inf)  # Squared, with its sign: one root is enough.
    row, end_row = starts[unsigned(step)], starts[unsigned(step + 1)]
    while row < end_row:
        one = error_at(x, outlooks[unsigned(row), columns.FIRST])
        other = error_at(x, outlooks[unsigned(row), columns.SECOND])
        error = lanes.filled(one[0] - other[0]), lanes.filled(one[1] - other[1])
        swept = outlooks[unsigned(row), columns.SWEPT] > 0
        at, end = outlooks[unsigned(row), columns.BEGIN], outlooks[unsigned(row), columns.END]
        while at < end:
            nearness = lanes.maximum(nearness, _nearness(error, at, swept, tables))
            at += lanes.WIDTH
        row += 1
    nearest = np.float64(lanes.greatest(nearness))
    return -math.copysign(math.sqrt(abs(nearest)), nearest)


@inlined
def _nearness(error: tuple[Lanes, Lanes], at: int, swept: bool, tables: Tables) -> Lanes:
    """Return the squared standard deviations from the zone, negative outside it.

    Each lane holds those of one prospect, from the column `at` on.
    """
    values = tables.prospects
    px = lanes.load(values, columns.POINT, at) + error[0]
    py = lanes.load(values, columns.POINT + 1, at) + error[1]
    if swept:
        zero = lanes.filled(0.0)
        sx, sy = lanes.load(values, columns.SPAN, at), lanes.load(values, columns.SPAN + 1, at)
        along = (zero - (px * sx + py * sy)) * lanes.load(values, columns.INVERSE, at)
        along = lanes.minimum(lanes.maximum(along, zero), lanes.filled(1.0))
        px, py = px + along * sx, py + along * sy
    square = px * px + py * py
    xx = lanes.load(values, columns.TO_COME, at)
    xy = lanes.load(values, columns.TO_COME + 1, at)
    yy = lanes.load(values, columns.TO_COME + 2, at)
    variance = lanes.maximum(xx * px * px + (xy + xy) * px * py + yy * py * py, lanes.filled(1e-30))
    depth = lanes.filled(tables.radius) - lanes.sqrt(square)
    return depth * lanes.absolute(depth) * square / variance
