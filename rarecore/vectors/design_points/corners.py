"""Find a design point at a corner, by Kelley's cutting planes.

At a corner, as of a parallel system, no gradient points to the design point. But the event is
convex there, so every linearisation bounds it, and those of its faces give the corner exactly.
"""

from dataclasses import replace

import numpy as np

from rarecore.vectors.design_points.directions import beside, unit
from rarecore.vectors.design_points.limit_state import LimitState
from rarecore.vectors.design_points.local_state import (
    FINE_ROOT_TOLERANCE,
    NOISY_TOLERANCE,
    Corner,
    LocalSearch,
    restart,
    root_on_line,
)
from rarecore.vectors.design_points.tangents import Tangent, nearest_step, planes_above

# Tuned: the first cutting plane is taken at this fraction of the best point, clear of the corner.
_CORNER_START = 0.9
# Tuned: the most cutting planes. A corner needs about one for each face. test_form.py has some.
_MAX_CUTS = 24
# Tuned: they end this near to the surface. Any nearer, and the differences straddle the faces.
_CORNER_TOLERANCE = 0.01
# Tuned: or they end when their point has settled, if the surface is at most this far beyond it.
_CORNER_GAP = 0.06
# Tuned: the longest first step from there, which at a true corner is bound to fail.
_CORNER_STEP = 0.2


def start_cutting(limit: LimitState, search: LocalSearch) -> LocalSearch:
    """Return the search at the point of its first cutting plane."""
    point = beside(_CORNER_START * search.best.point)
    return replace(search, point=point, margin=limit.at(point), planes=(), corner=Corner.CUTTING)


def add_cutting_plane(limit: LimitState, search: LocalSearch, plane: Tangent) -> LocalSearch:
    """Add a cutting plane, and move to the point that is nearest to the origin beyond them all.

    When that point is on the surface, or the planes fail, the steps along the surface resume, with
    central differences: where the surface bends sharply, forward ones stop those steps early.
    """
    planes = (*planes_above(search.planes, search.point, search.margin), plane)
    point = nearest_step(np.zeros(len(plane.point)), planes)
    cost = float(point @ point) / 2
    search = replace(search, planes=planes, cuts=search.cuts + 1)
    if not 0 < cost < search.best.cost + NOISY_TOLERANCE or search.cuts > _MAX_CUTS:
        return restart(limit, replace(search, is_central=True))
    has_settled = abs(cost - search.point @ search.point / 2) < NOISY_TOLERANCE
    search = replace(search, point=point, margin=limit.at(point))
    slope = min(each.slope for each in planes)
    if not has_settled and abs(search.margin) > _CORNER_TOLERANCE * slope:
        return search
    ray = unit(point)
    limits = (-_CORNER_GAP, _CORNER_GAP)
    root = root_on_line(limit, point, ray, slope / 2, limits, FINE_ROOT_TOLERANCE, search.margin)
    if not root.found[0]:
        return search
    search = replace(search, point=point + root.positions[0] * ray, margin=float(root.margins[0]))
    return replace(search, is_central=True, corner=Corner.FOUND, tangents=(), max_step=_CORNER_STEP)
