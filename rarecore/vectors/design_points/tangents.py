"""Tangent planes of the limit-state surface, and the steps that they suggest. It calls no score."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rarecore.util.arrays import Floats

# Cited: Powell's damping, which keeps the BFGS matrix positive definite.
_DAMPING = 0.2
# Derived: a Hessian of a greater condition number leaves a step only a few digits.
_MAX_CONDITION = 1e12
# Tuned: a plane may fall short of a margin by this much, in standard deviations, and still count
# as a bound. The error of the differences would otherwise discard sound planes.
_CUT_TOLERANCE = 0.003
# Tuned: for each plane. SciPy's default of 3 is too few for planes that are nearly the same.
_NNLS_ITERATIONS = 100
# Derived: a residual of 0, but for rounding, means that the constraints contradict each other.
_INFEASIBLE = 1e-12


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

    def margin_at(self, point: Floats) -> float:
        """Return the margin at a point, by this linearisation."""
        return self.slope * float(self.normal @ (point - self.point))


def planes_above(planes: Sequence[Tangent], point: Floats, margin: float) -> list[Tangent]:
    """Return the planes that a margin at a point leaves valid as upper bounds on the margin."""
    return [each for each in planes if each.margin_at(point) > margin - _CUT_TOLERANCE * each.slope]


def quadratic_step(tangent: Tangent, hessian: Floats | None) -> tuple[Floats, float]:
    """Minimise u @ d + d @ H @ d / 2 over the steps d in a tangent plane. Return d and its gain."""
    columns = np.column_stack([tangent.point, tangent.normal])
    point, normal = (columns if hessian is None else np.linalg.solve(hessian, columns)).T
    step = (tangent.normal @ point) / (tangent.normal @ normal) * normal - point
    return step, -float(tangent.point @ step) / 2


def nearest_step(point: Floats, planes: Sequence[Tangent]) -> Floats:
    """Return the shortest step to the event's side of all the planes, or zeros if there is none.

    It is Lawson and Hanson's reduction of that problem to non-negative least squares.
    """
    from scipy import optimize  # Slow to load.

    normals = np.array([plane.normal for plane in planes])
    distances = np.array([plane.normal @ (plane.point - point) for plane in planes])
    scale = abs(distances).max()
    if not 0 < scale < math.inf:
        return np.zeros(len(point))
    system = np.vstack([normals.T, distances / scale])
    target = np.append(np.zeros(len(point)), 1.0)
    weights = optimize.nnls(system, target, maxiter=_NNLS_ITERATIONS * len(planes))[0]
    residual = 1 - system[-1] @ weights
    return scale * weights @ normals / residual if residual > _INFEASIBLE else np.zeros(len(point))


def update_hessian(hessian: Floats | None, old: Tangent, new: Tangent) -> Floats | None:
    """Return the damped BFGS update, for the Lagrangian whose gradient is u - beta * normal."""
    step = new.point - old.point
    change = step - max(float(new.normal @ new.point), 0.0) * (new.normal - old.normal)
    hessian = np.eye(len(step)) if hessian is None else hessian
    expected = hessian @ step
    curvature = step @ expected
    if step @ change < _DAMPING * curvature:
        share = (1 - _DAMPING) * curvature / (curvature - step @ change)
        change = share * change + (1 - share) * expected
    hessian = hessian + np.outer(change, change) / (step @ change)
    hessian -= np.outer(expected, expected) / curvature
    if not np.isfinite(hessian).all():
        return None
    # Many updates at a corner or a jump can leave it singular to within rounding.
    eigenvalues = np.linalg.eigvalsh(hessian)
    return hessian if eigenvalues[0] > eigenvalues[-1] / _MAX_CONDITION else None
