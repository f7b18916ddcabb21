"""From one start to one design point: minimise |u|^2 / 2 on the limit-state surface.

It is sequential quadratic programming, whose first step is that of Hasofer, Lind, Rackwitz and
Fiessler, and whose later ones learn the curvature by BFGS updates. A gradient costs a call for each
input and a root only two or three, so every step returns to the surface before the next gradient.
Only unit normals enter, so the steps do not depend on the score's units.

Where the event is convex, the tangent planes of earlier iterations bound it, and constrain the
step as cutting planes. That finds a design point at a corner, where no gradient points to it.
"""

import enum
import math
from dataclasses import dataclass, replace

import numpy as np

from rarecore.util.arrays import Floats
from rarecore.vectors.design_points.limit_state import DIFFERENCE_STEP, LimitState, unit
from rarecore.vectors.design_points.roots import Roots, find_roots

# Derived: beyond this distance from the origin, a normal tail probability underflows.
MAX_RADIUS = 38.0
# Tuned: the search has converged when a step promises to lower beta^2 / 2, which is about the
# logarithm of the probability, by less than this. benchmarks/form.py checks values and calls.
_TOLERANCE = 2e-3
# Tuned: noise in the gradient promises a gain that no step can realise. Up to this much is accepted
# when the steps fail. Without it, a solver that prints few digits would never converge.
_NOISY_TOLERANCE = 0.02
# Tuned: the damped oscillator of benchmarks/form.py takes a quarter of these iterations.
_MAX_ITERATIONS = 60
# Tuned: the longest step along the surface. A longer one may leave for another design point.
_MAX_STEP = 3.0
# Tuned: the steps have failed when they are this short, and a step is halved at most so often.
_MIN_STEP = 0.01
_MAX_HALVINGS = 2
# Tuned: the limits on a root's tolerance, which follows the gain that its step promises.
_ROOT_TOLERANCES = (1e-3, 0.03)
# Tuned: enough calls to walk out to `MAX_RADIUS` and then bisect.
_MAX_ROOT_CALLS = 24
# Tuned: a step that needs more calls to return to the surface was too long.
_MAX_RETURN_CALLS = 10
# Tuned: the differences are widened by this factor, up to one standard deviation, when they show
# no slope or a false one, as on a score that is rounded coarsely.
_WIDENING = 10.0
_MAX_DIFFERENCE_STEP = 1.0
# Tuned: they are also widened until the score changes by this many times its rounding.
_MIN_SIGNAL = 30.0
# Cited: Powell's damping, which keeps the BFGS matrix positive definite.
_DAMPING = 0.2
# Tuned: a point may lie this far behind a tangent plane that still counts as a cutting plane.
_CUT_TOLERANCE = 0.01


class Status(enum.Enum):
    """Where a local search stands."""

    RUNNING = enum.auto()
    CONVERGED = enum.auto()
    FAILED = enum.auto()


@dataclass(frozen=True)
class Tangent:
    """A point of the surface, its unit normal into the event, and the length of the gradient."""

    point: Floats
    normal: Floats
    slope: float

    @property
    def cost(self) -> float:
        """What the search minimises: half the squared distance from the origin."""
        return float(self.point @ self.point) / 2


@dataclass(frozen=True)
class LocalSearch:
    """A search between two iterations.

    Attributes:
        point: Where the next gradient is taken. Once converged, the design point.
        margin: The margin there.
        difference_step: The step of the finite differences.
        is_on_surface: Whether the point is a root, to the tolerance.
        tangents: Those of the earlier iterations.
        hessian: The BFGS estimate of the Lagrangian's Hessian, or None for the identity.
        max_step: The longest step that the next iteration may take.
        iterations: The number of gradients so far.
        status: Whether it goes on.
    """

    point: Floats
    margin: float
    difference_step: float = DIFFERENCE_STEP
    is_on_surface: bool = False
    tangents: tuple[Tangent, ...] = ()
    hessian: Floats | None = None
    max_step: float = _MAX_STEP
    iterations: int = 0
    status: Status = Status.RUNNING

    @property
    def best(self) -> Tangent:
        """The tangent that is nearest to the origin."""
        return min(self.tangents, key=lambda tangent: tangent.cost)


def start_on_ray(
    limit: LimitState, probe: Floats, margin: float, origin_margin: float, difference_step: float
) -> LocalSearch:
    """Return a search that starts where the ray to a point of the event crosses the surface."""
    radius = math.hypot(*probe)
    slope = (margin - origin_margin) / radius
    ray = probe / radius
    root = _root(limit, probe, ray, slope, (-radius, 0.0), _ROOT_TOLERANCES[1], margin)
    point = probe + root.positions[0] * ray
    return LocalSearch(point, float(root.margins[0]), difference_step, bool(root.found[0]))


def iterate(limit: LimitState, search: LocalSearch) -> LocalSearch:
    """Take the gradient at the search's point, and move to the next point."""
    if search.iterations >= _MAX_ITERATIONS:
        return replace(search, status=Status.FAILED)
    gradient = limit.gradient(search.point, search.margin, search.difference_step)
    search = replace(search, iterations=search.iterations + 1)
    slope = math.hypot(*gradient)
    if not math.isfinite(slope):
        return replace(search, status=Status.FAILED)
    is_faint = slope * search.difference_step < _MIN_SIGNAL * limit.rounding
    if not slope or (is_faint and _can_widen(limit, search)):
        return _widen(limit, search)
    normal = gradient / slope
    if not search.is_on_surface:
        return _approach(limit, search, normal, slope)
    # At a jump of the score the margin is far from 0, though the point is on the surface.
    offset = np.clip(search.margin / slope, -_ROOT_TOLERANCES[1], _ROOT_TOLERANCES[1])
    tangent = Tangent(search.point - offset * normal, normal, slope)
    hessian = _update_hessian(search, tangent) if search.tangents else None
    return _descend(limit, replace(search, tangents=(*search.tangents, tangent), hessian=hessian))


def _can_widen(limit: LimitState, search: LocalSearch) -> bool:
    """Return whether longer finite differences are left to try."""
    return not limit.has_gradient and search.difference_step < _MAX_DIFFERENCE_STEP


def _widen(limit: LimitState, search: LocalSearch) -> LocalSearch:
    """Return the search with longer differences and no memory of the shorter, or as failed."""
    if not _can_widen(limit, search):
        return replace(search, status=Status.FAILED)
    if search.tangents:
        search = replace(search, point=search.best.point, margin=limit.at(search.best.point))
    step = search.difference_step * _WIDENING
    return replace(search, difference_step=step, tangents=(), hessian=None, max_step=_MAX_STEP)


def _approach(limit: LimitState, search: LocalSearch, normal: Floats, slope: float) -> LocalSearch:
    """Follow the gradient to the surface, or else to where the margin is nearest to 0."""
    along = float(search.point @ normal)
    half_chord = math.sqrt(max(MAX_RADIUS**2 - search.point @ search.point + along**2, 0))
    limits = (-along - half_chord, -along + half_chord)
    root = _root(limit, search.point, normal, slope, limits, _ROOT_TOLERANCES[1], search.margin)
    if not root.found[0] and not abs(root.margins[0]) < abs(search.margin):
        return replace(search, status=Status.FAILED)
    point = search.point + root.positions[0] * normal
    margin = float(root.margins[0])
    return replace(search, point=point, margin=margin, is_on_surface=bool(root.found[0]))


def _descend(limit: LimitState, search: LocalSearch) -> LocalSearch:
    """Step along the surface from the best point so far, or find that it is the design point."""
    best = search.best
    step, normal, gain = _quadratic_step(best, [best], search.hessian)
    plain_gain = _quadratic_step(best, [best], None)[2]
    if max(gain, plain_gain) < _TOLERANCE:
        return _converged(search, _polish(limit, best, step, gain))
    if search.max_step < _MIN_STEP:
        if min(gain, plain_gain) < _NOISY_TOLERANCE:
            return _converged(search, best.point)
        return _widen(limit, search)

    cuts = [best, *(each for each in search.tangents if each is not best and _cuts(each, best))]
    is_corner = _quadratic_step(best, cuts, None)[2] < _TOLERANCE
    if not is_corner and len(cuts) > 1:
        step, normal, gain = _quadratic_step(best, cuts, search.hessian)
        if gain < _TOLERANCE:  # A corner has inflated the Hessian.
            search = replace(search, hessian=None)
            step, normal, gain = _quadratic_step(best, cuts, None)
    moved, cost = _line_search(limit, search, step, normal, gain)
    if not is_corner:
        return moved
    # The cutting planes leave nothing to gain. They were right unless a step across them gained.
    if cost > best.cost - _TOLERANCE:
        return _converged(search, best.point)
    return replace(moved, tangents=(best,))


def _converged(search: LocalSearch, point: Floats) -> LocalSearch:
    """Return the search as ended at this design point."""
    return replace(search, point=point, hessian=None, status=Status.CONVERGED)


def _polish(limit: LimitState, best: Tangent, step: Floats, gain: float) -> Floats:
    """Return the point after a last step, which costs one call and needs no further gradient."""
    if gain < _TOLERANCE / 100:
        return best.point
    point = best.point + step
    point = point - limit.at(point) / best.slope * best.normal
    return point if abs(point @ point / 2 - best.cost + gain) < _TOLERANCE else best.point


def _line_search(
    limit: LimitState, search: LocalSearch, step: Floats, normal: Floats, gain: float
) -> tuple[LocalSearch, float]:
    """Shorten a step until it ends nearer to the origin, once it has returned to the surface.

    Return the search at the new point, and the cost there. If no step gains, that is the end of the
    shortest, since its tangent plane shows what was in the way.
    """
    best = search.best
    length = math.hypot(*step)
    fraction = min(search.max_step / length, 1.0) if length else 1.0
    for halvings in range(_MAX_HALVINGS + 1):
        trial = best.point + fraction * step
        tolerance = float(np.clip(fraction * gain / (1 + 2 * best.cost) ** 0.5, *_ROOT_TOLERANCES))
        limits = (-_MAX_STEP, _MAX_STEP)
        root = _root(limit, trial, normal, best.slope, limits, tolerance, None, _MAX_RETURN_CALLS)
        cost = math.inf
        if root.found[0]:
            cost = math.hypot(*(trial + root.roots[0] * normal)) ** 2 / 2
            point = trial + root.positions[0] * normal
            search = replace(search, point=point, margin=float(root.margins[0]))
        if cost < best.cost:
            max_step = 2 * fraction * length if halvings else 2 * search.max_step
            return replace(search, max_step=min(max_step, _MAX_STEP)), cost
        fraction /= 2
    return replace(search, max_step=2 * fraction * length), cost


def _root(
    limit: LimitState,
    point: Floats,
    direction: Floats,
    slope: float,
    limits: tuple[float, float],
    tolerance: float,
    margin: float | None,
    max_calls: int = _MAX_ROOT_CALLS,
) -> Roots:
    """Find the root on one line, starting from a point whose margin may be known."""
    return find_roots(
        lambda _, positions: limit(point + positions[:, np.newaxis] * direction),
        np.zeros(1),
        slope,
        limits,
        tolerance,
        max_calls,
        None if margin is None else np.array([margin]),
    )


def _cuts(tangent: Tangent, best: Tangent) -> bool:
    """Return whether each point lies on the event's side of the other's plane, as if convex."""
    chord = best.point - tangent.point
    return bool(min(tangent.normal @ chord, -best.normal @ chord) > -_CUT_TOLERANCE)


def _quadratic_step(
    best: Tangent, planes: list[Tangent], hessian: Floats | None
) -> tuple[Floats, Floats, float]:
    """Minimise u @ d + d @ H @ d / 2 over the steps d that end on the event's side of the planes.

    Return the step, the mean normal of the planes that hold it back, and what it gains. With
    H = L @ L.T it is a least-distance problem, which Lawson and Hanson reduce to NNLS.
    """
    from scipy import linalg, optimize  # Slow to load.

    normals = np.array([plane.normal for plane in planes])
    bounds = np.minimum([plane.normal @ (plane.point - best.point) for plane in planes], 0)
    columns = np.column_stack([best.point, normals.T])
    if hessian is not None:
        factor = np.linalg.cholesky(hessian)
        columns = linalg.solve_triangular(factor, columns, lower=True)
    point, rows = columns[:, 0], columns[:, 1:].T
    system = np.vstack([rows.T, bounds + rows @ point])
    weights = optimize.nnls(system, np.append(np.zeros(len(point)), 1.0))[0]
    nearest = weights @ rows / (1 - system[-1] @ weights)
    step = nearest - point
    if hessian is not None:
        step = linalg.solve_triangular(factor.T, step)
    normal = unit(weights @ normals) if weights.any() else best.normal
    return step, normal, float(point @ point - nearest @ nearest) / 2


def _update_hessian(search: LocalSearch, new: Tangent) -> Floats | None:
    """Return the damped BFGS update, for the Lagrangian whose gradient is u - beta * normal."""
    old = search.best
    step = new.point - old.point
    if math.hypot(*step) < search.difference_step:  # The normals differ by their errors alone.
        return search.hessian
    change = step - max(new.normal @ new.point, 0) * (new.normal - old.normal)
    hessian = np.eye(len(step)) if search.hessian is None else search.hessian
    expected = hessian @ step
    curvature = step @ expected
    if step @ change < _DAMPING * curvature:
        share = (1 - _DAMPING) * curvature / (curvature - step @ change)
        change = share * change + (1 - share) * expected
    hessian = hessian + np.outer(change, change) / (step @ change)
    hessian -= np.outer(expected, expected) / curvature
    try:
        np.linalg.cholesky(hessian)
    except np.linalg.LinAlgError:  # Many updates at a corner can end in rounding errors.
        return None
    return hessian
