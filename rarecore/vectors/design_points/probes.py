"""Look for further design points with single calls, so that few searches are started in vain.

A *probe* is a point on a sphere about the origin, so far out that a design point beyond it would
hardly count. A probe in the event starts a search, unless it belongs to a known design point.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rarecore.util.arrays import Floats
from rarecore.vectors.design_points.curvature import DesignPoint
from rarecore.vectors.design_points.limit_state import (
    LimitState,
    generic_direction,
    tangent_basis,
    unit,
)

# Tuned: the probes reach design points that are this much less likely than the best. Further out,
# a model may be undefined, and more searches are spent on points that do not count.
_LEAST_SHARE = 0.005
# Tuned: directions with a greater cosine belong to one design point. Two half-spaces that are so
# alike have a union that is little more than either.
SAME_COSINE = 0.98
# Tuned: the hill-valley test looks at these fractions of the way to a known design point. The
# first sees a narrow valley beside the probe, and the second holds if the probe is off its hill.
_VALLEY_FRACTIONS = (0.15, 0.5)
# Tuned: a dip of less than this, in standard deviations, is noise and no valley.
_MIN_DEPTH = 0.003
# Tuned: the angle, in radians, by which a probe is turned to see whether a point is a saddle.
_SADDLE_ANGLE = 0.5
# Tuned: the tangent plane's axes are probed up to this dimension. Beyond it they differ little from
# the inputs' own axes, and would double the cost.
_MAX_TANGENT_DIMENSION = 10


@dataclass(frozen=True)
class Probe:
    """A point that is beyond the surface of one score, with its margin."""

    index: int
    point: Floats
    margin: float


def probe_radius(distance: float) -> float:
    """Return the radius within which a design point counts, beside one at this distance."""
    return math.sqrt(distance**2 - 2 * math.log(_LEAST_SHARE))


def hits(limit: LimitState, points: Floats) -> tuple[Probe, ...]:
    """Call the score at the points. Return those beyond the surface, the deepest first."""
    margins = limit(points)
    order = np.argsort(-margins, kind="stable")
    return tuple(
        Probe(limit.index or 0, points[row], float(margins[row]))
        for row in order
        if margins[row] > 0 or (margins[row] == 0 and limit.side > 0)
    )


def is_known(point: Floats, known: Sequence[DesignPoint]) -> bool:
    """Return whether a point lies in the direction of a known design point."""
    return any(unit(point) @ design.direction > SAME_COSINE for design in known)


def opposite_probes(
    limit: LimitState, known: Sequence[DesignPoint], radius: float
) -> tuple[Probe, ...]:
    """Probe opposite to the known design points, and where the gradient at that place leads.

    That is where Der Kiureghian and Dakessian (1998) restart. The known ways to fail are far from
    there, so a score that is the greatest of several shows another, in any number of dimensions.
    """
    total = np.sum([design.direction for design in known], axis=0)
    if math.hypot(*total) < 1 - SAME_COSINE:  # They cancel.
        directions = np.array([design.direction for design in known])
        total = generic_direction(len(total))
        total = total - np.linalg.pinv(directions, rtol=1 - SAME_COSINE) @ (directions @ total)
        if math.hypot(*total) < 1 - SAME_COSINE:
            return ()
    point = -radius * unit(total)
    margin = limit.at(point)
    if margin > 0:
        return (Probe(limit.index or 0, point, margin),)
    gradient = limit.gradient(point, margin, known[0].difference_step)
    if not 0 < math.hypot(*gradient) < math.inf or is_known(gradient, known):
        return ()
    return hits(limit, radius * unit(gradient)[np.newaxis])


def screening_probes(limit: LimitState, design: DesignPoint, radius: float) -> tuple[Probe, ...]:
    """Probe twice for what a search from the origin misses if the score is symmetric.

    One is on the axis of the most important input, where heavy tails put a design point. The other
    is beside the design point and no further out, which is in the event if that is a saddle.
    """
    direction = design.direction
    axis = np.zeros(len(direction))
    leading = abs(direction).argmax()
    axis[leading] = math.copysign(radius, direction[leading])
    points = [] if is_known(axis, [design]) else [axis]
    aside = generic_direction(len(direction)) * (design.is_used if design.is_used.sum() > 1 else 1)
    aside = unit(aside - (aside @ direction) * direction)
    if aside.any() and design.distance:
        turned = math.cos(_SADDLE_ANGLE) * direction + math.sin(_SADDLE_ANGLE) * aside
        points.append(design.distance * turned)
    return hits(limit, np.reshape(points, (-1, len(direction))))


def axis_probes(
    limit: LimitState, known: Sequence[DesignPoint], radius: float
) -> tuple[Probe, ...]:
    """Probe both ends of each input's axis, and of each axis of the first tangent plane."""
    dimension = limit.event.normal_dimension
    axes = np.eye(dimension)
    if dimension <= _MAX_TANGENT_DIMENSION:
        normal = known[0].direction if known else unit(np.ones(dimension))
        turned = np.vstack([normal, tangent_basis(normal)])
        axes = np.vstack([axes, turned[abs(turned).max(axis=1) < SAME_COSINE]])
    elif not known:
        axes = np.vstack([axes, unit(np.ones(dimension))])
    points = [point for point in radius * np.vstack([axes, -axes]) if not is_known(point, known)]
    return hits(limit, np.reshape(points, (-1, dimension)))


def leads_elsewhere(limit: LimitState, probe: Probe, known: Sequence[DesignPoint]) -> bool:
    """Return whether a search from the probe promises another design point, for three calls.

    It is the hill-valley test, on the sphere through the known design point of the most similar
    direction. The probe leads elsewhere if the margin dips on the way to that point, or if the
    event reaches within the sphere.
    """
    if not known:
        return True
    if is_known(probe.point, known):
        return False
    direction = unit(probe.point)
    nearest = max(known, key=lambda design: design.direction @ direction)
    if nearest.direction @ direction < -SAME_COSINE:
        return True
    fractions = np.array([0, *_VALLEY_FRACTIONS])[:, np.newaxis]
    way = [unit(each) for each in (1 - fractions) * direction + fractions * nearest.direction]
    margins = limit(max(nearest.distance, 1.0) * np.array(way))
    depth = _MIN_DEPTH * nearest.slope
    is_nearer = nearest.distance >= 1 and margins[0] > depth
    return bool(is_nearer or margins[1:].min() < margins[0] - depth)
