"""From one start to one design point: minimise |u|^2 / 2 on the limit-state surface.

It is sequential quadratic programming, whose first step is that of Hasofer, Lind, Rackwitz and
Fiessler, and whose later ones learn the curvature by BFGS updates. A gradient costs a call for each
input and a root only two or three, so every step returns to the surface before the next gradient.
Only unit normals enter, so the steps do not depend on the score's units.
"""

import math
from dataclasses import replace

import numpy as np

from rarecore.util.arrays import Floats
from rarecore.vectors.design_points.corners import add_cutting_plane, start_cutting
from rarecore.vectors.design_points.directions import beside
from rarecore.vectors.design_points.limit_state import LimitState
from rarecore.vectors.design_points.local_state import (
    FINE_ROOT_TOLERANCE,
    MAX_STEP,
    NOISY_TOLERANCE,
    ROUGH_ROOT_TOLERANCE,
    Corner,
    LocalSearch,
    Status,
    restart,
    root_on_line,
)
from rarecore.vectors.design_points.tangents import (
    Tangent,
    nearest_step,
    planes_above,
    quadratic_step,
    update_hessian,
)

# Derived: beyond this distance from the origin, a normal tail probability underflows.
_MAX_RADIUS = 38.0
# Tuned: the search has converged when a step promises to lower beta^2 / 2, which is about the
# logarithm of the probability, by less than this. benchmarks/form.py checks values and calls.
_TOLERANCE = 2e-3
# Tuned: a last step that promises less is not worth its call.
_MIN_POLISHED_GAIN = _TOLERANCE / 100
# Tuned: the damped oscillator of benchmarks/form.py takes a quarter of these iterations.
_MAX_ITERATIONS = 80
# Tuned: how far one gradient is followed toward the surface. On the damped oscillator, the first
# one would reach it only at 25 standard deviations, where a solver may well fail.
_MAX_APPROACH = 5.0
# Tuned: the most gradients on that way. A corner takes one for each of its faces.
_MAX_APPROACH_ITERATIONS = 15
# Tuned: a step is halved at most so often. After that a new gradient tells more for its calls.
_MAX_HALVINGS = 2
# Tuned: beyond this entry of the Hessian, forward differences are too far off to show convergence,
# and central ones finish the search. Otherwise the damped oscillator's value can be 1.3% low.
_SHARP_HESSIAN = 5.0
# Tuned: a corner is suspected when so many steps have had to be shortened.
_MAX_SETBACKS = 3
# Tuned: a step that needs more calls to return to the surface was too long.
_MAX_RETURN_CALLS = 10
# Tuned: the differences are widened by this factor, up to one standard deviation, when they show
# no slope or a false one, as on a score that is rounded coarsely.
_WIDENING = 10.0
_MAX_DIFFERENCE_STEP = 1.0
# Tuned: they are also widened until the score changes by this many times its rounding.
_MIN_SIGNAL = 30.0


def return_along_ray(limit: LimitState, search: LocalSearch, origin_margin: float) -> LocalSearch:
    """Move a search that starts within the event toward the origin, as far as the surface."""
    radius = math.hypot(*search.point)
    slope = (search.margin - origin_margin) / radius
    ray = search.point / radius
    root = root_on_line(
        limit, search.point, ray, slope, (-radius, 0), ROUGH_ROOT_TOLERANCE, search.margin
    )
    point = search.point + root.positions[0] * ray
    return replace(
        search,
        point=point,
        margin=float(root.margins[0]),
        is_on_surface=bool(root.found[0]),
        max_step=max(MAX_STEP, math.hypot(*point)),
    )


def iterate(limit: LimitState, search: LocalSearch) -> LocalSearch:
    """Take the gradient at the search's point, and move to the next point."""
    if search.iterations >= _MAX_ITERATIONS:
        return replace(search, status=Status.FAILED)
    point = search.point
    margin = search.margin
    if not point.any():
        point = beside(point)
        margin = margin if limit.has_gradient else limit.at(point)
    gradient = limit.gradient(point, margin, search.difference_step, search.is_central)
    search = replace(search, iterations=search.iterations + 1)
    slope = math.hypot(*gradient)
    if not math.isfinite(slope):
        return replace(search, status=Status.FAILED)
    if not slope and search.is_on_surface and not search.is_central:  # A plateau may begin here.
        return replace(search, is_central=True)
    is_faint = slope * search.difference_step < _MIN_SIGNAL * limit.rounding
    if not slope or (is_faint and search.is_on_surface and _can_widen(limit, search)):
        return _widen(limit, search)
    normal = gradient / slope
    if not search.is_on_surface:
        return _approach(limit, search, normal, slope)
    if search.corner is Corner.CUTTING:
        return add_cutting_plane(
            limit, search, Tangent(point - margin / slope * normal, normal, slope)
        )
    tangent = _tangent_at(limit, search, normal, slope)
    hessian = search.hessian
    if search.tangents and math.dist(tangent.point, search.best.point) > search.resolution:
        hessian = update_hessian(hessian, search.best, tangent)
    return _descend(limit, replace(search, tangents=(*search.tangents, tangent), hessian=hessian))


def _tangent_at(limit: LimitState, search: LocalSearch, normal: Floats, slope: float) -> Tangent:
    """Return the tangent at the search's point, moved the last small way to the surface."""
    point = search.point
    margin = search.margin
    offset = -margin / slope
    if abs(offset) > ROUGH_ROOT_TOLERANCE:  # As at a corner, or at a jump of the score
        limits = (-MAX_STEP, MAX_STEP)
        root = root_on_line(limit, point, normal, slope, limits, FINE_ROOT_TOLERANCE, margin)
        offset = float(root.roots[0]) if root.found[0] else 0.0
    if search.corner is Corner.FOUND:
        # A steep face's slope would accept false roots on the others.
        slope = min(slope, *(each.slope for each in search.planes))
    return Tangent(point + offset * normal, normal, slope)


def _can_widen(limit: LimitState, search: LocalSearch) -> bool:
    """Return whether longer finite differences are left to try."""
    return not limit.has_gradient and search.difference_step < _MAX_DIFFERENCE_STEP


def _widen(limit: LimitState, search: LocalSearch) -> LocalSearch:
    """Return the search with longer differences, or as failed if there are none."""
    if not _can_widen(limit, search):
        return replace(search, status=Status.FAILED)
    step = search.difference_step * _WIDENING
    return replace(restart(limit, search), difference_step=step, hessian=None)


def _approach(limit: LimitState, search: LocalSearch, normal: Floats, slope: float) -> LocalSearch:
    """Follow the gradient toward the surface, and move to the root if that line has one.

    Earlier linearisations that still lie above the margin are heeded too. Without them, the search
    would go back and forth across a ridge of the score.
    """
    point = search.point
    margin = search.margin
    planes = planes_above(search.planes, point, margin) if margin < 0 else []
    planes.append(Tangent(point - margin / slope * normal, normal, slope))
    distance = abs(margin) / slope
    if len(planes) > 1:
        step = nearest_step(point, planes)
        distance = math.hypot(*step)
        if not 0 < distance < math.inf:
            return replace(search, status=Status.FAILED)
        normal = step / distance
        slope = -margin / distance
    along = float(point @ normal)
    half_chord = math.sqrt(max(_MAX_RADIUS**2 - float(point @ point) + along**2, 0.0))
    reach = max(_MAX_APPROACH, math.hypot(*point) / 2)
    limits = (max(-along - half_chord, -reach), min(-along + half_chord, reach))
    root = root_on_line(limit, point, normal, slope, limits, ROUGH_ROOT_TOLERANCE, margin)
    position = float(root.positions[0])
    margin = float(root.margins[0])
    if not root.found[0] and search.iterations >= _MAX_APPROACH_ITERATIONS:
        return replace(search, status=Status.FAILED)
    if not (position or root.found[0]):  # No point was better, so the gradient there is needed.
        position = float(np.clip(-math.copysign(distance, search.margin), *limits))
        margin = limit.at(point + position * normal)
    return replace(
        search,
        point=point + position * normal,
        margin=margin,
        is_on_surface=bool(root.found[0]),
        planes=tuple(planes),
        difference_step=limit.difference_step,  # It may have left a plateau.
    )


def _descend(limit: LimitState, search: LocalSearch) -> LocalSearch:
    """Step along the surface from the best point so far, or find that it is the design point."""
    best = search.best
    step, gain = quadratic_step(best, search.hessian)
    plain_gain = quadratic_step(best, None)[1]
    if max(gain, plain_gain) < _TOLERANCE:
        is_sharp = search.hessian is not None and search.hessian.diagonal().max() > _SHARP_HESSIAN
        if is_sharp and not (search.is_central or limit.has_gradient):
            return restart(limit, replace(search, is_central=True))
        return _end_at(search, _polish(limit, best, step, gain))
    if search.corner is Corner.UNTRIED and (search.has_stalled or search.setbacks >= _MAX_SETBACKS):
        return start_cutting(limit, search)
    if not search.has_stalled:
        return _line_search(limit, search, step, gain)
    if search.corner is Corner.FOUND or min(gain, plain_gain) < NOISY_TOLERANCE:
        return _end_at(search, best.point)
    return _widen(limit, search)


def _end_at(search: LocalSearch, point: Floats) -> LocalSearch:
    """Return the search as ended at this design point."""
    return replace(search, point=point, hessian=None, status=Status.CONVERGED)


def _polish(limit: LimitState, best: Tangent, step: Floats, gain: float) -> Floats:
    """Return the point after a last step, which costs one call and needs no further gradient."""
    if gain < _MIN_POLISHED_GAIN:
        return best.point
    point = best.point + step
    point = point - limit.at(point) / best.slope * best.normal
    return point if abs(point @ point / 2 - best.cost + gain) < _TOLERANCE else best.point


def _line_search(limit: LimitState, search: LocalSearch, step: Floats, gain: float) -> LocalSearch:
    """Shorten a step until it ends nearer to the origin, once it has returned to the surface.

    If none does, the search moves to the end of the shortest, whose gradient shows the curvature.
    """
    best = search.best
    length = math.hypot(*step)
    fraction = min(search.max_step / length, 1.0)
    setbacks = search.setbacks + 1
    for halvings in range(_MAX_HALVINGS + 1):
        trial = best.point + fraction * step
        promised = fraction * gain / (1 + 2 * best.cost) ** 0.5  # The gain, as a distance
        tolerance = float(np.clip(promised, FINE_ROOT_TOLERANCE, ROUGH_ROOT_TOLERANCE))
        limits = (-MAX_STEP, MAX_STEP)
        root = root_on_line(
            limit, trial, best.normal, best.slope, limits, tolerance, None, _MAX_RETURN_CALLS
        )
        if root.found[0]:
            point = trial + root.positions[0] * best.normal
            search = replace(search, point=point, margin=float(root.margins[0]))
            if math.hypot(*(trial + root.roots[0] * best.normal)) ** 2 / 2 < best.cost:
                if halvings:
                    return replace(search, max_step=fraction * length, setbacks=setbacks)
                return replace(search, max_step=min(2 * search.max_step, MAX_STEP))
        fraction /= 2
    return replace(search, max_step=fraction * length, setbacks=setbacks)
