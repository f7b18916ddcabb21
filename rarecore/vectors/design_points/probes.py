"""Look for further design points with single calls, so that few searches are started in vain.

A *probe* is a point on a sphere about the origin, so far out that a design point beyond it would
hardly count. A probe in the event starts a search, unless it belongs to a known design point.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rarecore.util.arrays import Floats
from rarecore.util.errors import ModelError
from rarecore.vectors.design_points.curvature import DesignPoint
from rarecore.vectors.design_points.directions import beside, generic_direction, tangent_basis, unit
from rarecore.vectors.design_points.limit_state import LimitState

# Tuned: the probes reach design points that are this much less likely than the best. Further out,
# a model may be undefined, and more searches are spent on points that do not count.
_MIN_RELATIVE_PROBABILITY = 0.005
# Tuned: directions with a greater cosine belong to one design point. Two half-spaces that are so
# alike have a union that is little more than either.
SAME_COSINE = 0.98
# Tuned: a gradient with a smaller cosine than this to every design point is worth a search, even if
# its probe misses. Otherwise the second of two equal strengths is lost.
_REMOTE_COSINE = 0.7
# Tuned: the test for a ridge looks at these fractions of the way to a known design point.
_RIDGE_FRACTIONS = (0.25, 0.5)
# Tuned: a lower ridge than this, in standard deviations, may be the error of a root.
_RIDGE_HEIGHT = 0.03
# Tuned: the pairs of far probes in a round. With fewer, line sampling misses a part of more of the
# series systems in benchmarks/line_sampling.py.
_FAR_PAIRS_PER_INPUT = 3
_MAX_FAR_PAIRS = 16
# Tuned: a far probe's coordinate is the radius times this power of a uniform number, so it is
# mostly near the radius and never beyond it.
_FAR_EXPONENT = 0.25
# Tuned: if the model fails at some of them, they are all tried once more, nearer in.
_FAR_SCALES = (1.0, 0.6)
# Tuned: each is first moved to this far before each known plane in turn, in so many rounds.
_FAR_CLEARANCE = 0.3
_PROJECTION_ROUNDS = 3
# Tuned: the angle, in radians, by which a probe is turned to see whether a point is a saddle.
_SADDLE_ANGLE = 0.5
# Tuned: the tangent plane's axes are probed up to this dimension. Beyond it they would double
# the cost, and seldom hit.
_MAX_TANGENT_DIMENSION = 4


@dataclass(frozen=True)
class Probe:
    """A point at which a search may start.

    Attributes:
        index: Which of a union's scores it is for.
        point: The latent point.
        margin: That score's margin there.
        is_far: Whether it is one of `far_probes`, and so too unlikely to count in itself.
    """

    index: int
    point: Floats
    margin: float
    is_far: bool = False


def probe_radius(distance: float) -> float:
    """Return the radius within which a design point counts, beside one at this distance."""
    return math.sqrt(distance**2 - 2 * math.log(_MIN_RELATIVE_PROBABILITY))


def _keep_hits(limit: LimitState, points: Floats) -> tuple[Probe, ...]:
    """Call the score at the points. Return those beyond the surface, the deepest first."""
    margins = limit(points)
    order = np.argsort(-margins, kind="stable")
    return tuple(
        Probe(limit.index, points[row], float(margins[row]))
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
    The probe is returned even if it is short of the surface.
    """
    total = np.sum([design.direction for design in known], axis=0)
    if math.hypot(*total) < 1 - SAME_COSINE:  # They cancel.
        directions = np.array([design.direction for design in known])
        total = generic_direction(len(total))
        total = total - np.linalg.pinv(directions, rtol=1 - SAME_COSINE) @ (directions @ total)
        if math.hypot(*total) < 1 - SAME_COSINE:
            return ()
    point = beside(-radius * unit(total))
    margin = limit.at(point)
    if margin > 0:
        return (Probe(limit.index, point, margin),)
    gradient = limit.gradient(point, margin, known[0].difference_step)
    if not 0 < math.hypot(*gradient) < math.inf or is_known(gradient, known):
        return ()
    point = radius * unit(gradient)
    return (Probe(limit.index, point, limit.at(point)),)


def screening_probes(limit: LimitState, design: DesignPoint, radius: float) -> tuple[Probe, ...]:
    """Probe twice for what a search from the origin misses if the score is symmetric.

    One is on the axis of the most important input, or of the next if the design point lies on that,
    since heavy tails put a design point on every axis. The other is beside the design point and no
    further out, which is in the event if that is a saddle.
    """
    direction = design.direction
    axes = np.diag(np.copysign(radius, direction))[np.argsort(-abs(direction), kind="stable")[:2]]
    points = [axis for axis in axes if not is_known(axis, [design])][:1]
    aside = generic_direction(len(direction)) * (design.is_used if design.is_used.sum() > 1 else 1)
    aside = unit(aside - (aside @ direction) * direction)
    if aside.any() and design.distance:
        turned = math.cos(_SADDLE_ANGLE) * direction + math.sin(_SADDLE_ANGLE) * aside
        points.append(design.distance * turned)
    return _keep_hits(limit, np.reshape(points, (-1, len(direction))))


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
    return _keep_hits(limit, np.reshape(points, (-1, dimension)))


def far_probes(limit: LimitState, known: Sequence[DesignPoint], radius: float) -> tuple[Probe, ...]:
    """Probe where all the inputs are extreme at once, but short of the known tangent planes.

    A way to fail that depends on many inputs is far from every axis, and a gradient does not show
    it if its score is steeper than the others'. Each of these points is beyond it with a
    probability of about one in ten, in any number of dimensions.
    """
    dimension = limit.event.normal_dimension
    pairs = min(_FAR_PAIRS_PER_INPUT * dimension, _MAX_FAR_PAIRS)
    half = np.random.default_rng(len(known)).uniform(-1, 1, (pairs, dimension))
    half = np.sign(half) * abs(half) ** _FAR_EXPONENT * radius
    points = np.vstack([half, -half])
    for design in [*known] * _PROJECTION_ROUNDS:
        excesses = np.maximum(points @ design.direction - design.distance + _FAR_CLEARANCE, 0)
        points -= np.outer(excesses, design.direction)
    # No estimate rests on these points, so a model need not hold there.
    for scale in _FAR_SCALES:
        with (
            contextlib.suppress(ModelError, ValueError, ArithmeticError),
            np.errstate(all="ignore"),
        ):
            is_new = [not is_explained(point, known) for point in scale * points]
            hits = _keep_hits(limit, scale * points[is_new])
            return tuple(replace(hit, is_far=True) for hit in hits)
    return ()


def is_remote(point: Floats, known: Sequence[DesignPoint]) -> bool:
    """Return whether a point's direction is unlike that of every known design point."""
    return all(unit(point) @ design.direction < _REMOTE_COSINE for design in known)


def is_explained(point: Floats, known: Sequence[DesignPoint]) -> bool:
    """Return whether a point is beyond the tangent plane of a known design point."""
    return any(point @ design.direction > design.distance for design in known)


def is_behind_ridge(limit: LimitState, point: Floats, known: Sequence[DesignPoint]) -> bool:
    """Return whether a search from a point of the surface promises a new design point.

    It does if the surface recedes from the origin on the way to the known point of the most similar
    direction, or if that point is further out. This hill-valley test takes two calls, and uses only
    their signs, so it holds if the ways to fail have unlike units.
    """
    direction = unit(point)
    radius = math.hypot(*point)
    nearest = max(known, key=lambda design: design.direction @ direction)
    if nearest.direction @ direction < -SAME_COSINE or radius < nearest.distance - _RIDGE_HEIGHT:
        return True
    way = [unit((1 - part) * direction + part * nearest.direction) for part in _RIDGE_FRACTIONS]
    return bool((limit((radius + _RIDGE_HEIGHT) * np.array(way)) < 0).any())
