"""A design point, and the principal curvatures of the limit-state surface there."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rarecore.util.arrays import Flags, Floats
from rarecore.vectors.design_points.limit_state import LimitState, generic_direction, tangent_basis

# Tuned: the step of the second differences, in standard deviations. Their noise grows as its
# inverse square, so a much shorter one fails on a solver that prints 6 digits. A longer one misses
# Breitung's value on the damped oscillator. test_form.py checks both.
_STEP = 0.1
# Tuned: the step is at least this many times that of the first differences, if those were widened.
_STEP_RATIO = 3.0


@dataclass(frozen=True)
class DesignPoint:
    """A design point of one score.

    Attributes:
        index: Which of a union's scores it belongs to.
        side: -1 if the origin is in that score's event, and the point the nearest safe one.
        direction: The unit vector from the origin to the point.
        distance: Its distance from the origin.
        slope: The length of the margin's gradient there.
        difference_step: The step of the finite differences that found it.
        is_used: For each coordinate, whether the score has been seen to depend on it.
        has_converged: If not, it is only the nearest point of the surface that a search found.
        curvatures: The principal curvatures that were measured, positive where the surface bends
            away from the origin.
        axes: The principal direction of each, in a row.
    """

    index: int
    side: float
    direction: Floats
    distance: float
    slope: float
    difference_step: float
    is_used: Flags
    has_converged: bool
    curvatures: Floats
    axes: Floats

    @property
    def point(self) -> Floats:
        """The latent point."""
        return self.distance * self.direction

    @property
    def beta(self) -> float:
        """The reliability index, which is negative if the origin is in the event."""
        return self.side * self.distance

    @property
    def normal(self) -> Floats:
        """The unit normal into the event."""
        return self.side * self.direction

    @property
    def precisions(self) -> Floats:
        """The factors 1 + beta * curvature of Breitung's formula. At a saddle, one is negative."""
        return 1 + self.distance * self.curvatures


def measure_curvatures(limit: LimitState, design: DesignPoint, max_calls: float) -> DesignPoint:
    """Return the point with its curvatures, or as it is if they take more than `max_calls`.

    For m inputs that the score uses, central differences take m (m - 1) + 3 calls in one batch. A
    user's gradient takes 2 m - 1.
    """
    is_used = _used_coordinates(limit, design)
    size = int(is_used.sum())
    calls = 2 * size - 1 if limit.has_gradient else size * (size - 1) + 3
    if size < 2 or calls > max_calls:
        return design
    basis = np.zeros((size - 1, len(is_used)))
    basis[:, is_used] = tangent_basis(design.direction[is_used])
    step = max(_STEP, _STEP_RATIO * design.difference_step)
    differences = _from_gradients if limit.has_gradient else _from_margins
    with np.errstate(all="ignore"):
        hessian, slope = differences(limit, design, basis, step)
        shape = -hessian / slope
    if not (slope > 0 and np.isfinite(shape).all()):
        return replace(design, curvatures=np.full(1, math.nan), axes=basis[:1])
    curvatures, vectors = np.linalg.eigh(shape)
    return replace(design, curvatures=curvatures, axes=vectors.T @ basis)


def _used_coordinates(limit: LimitState, design: DesignPoint) -> Flags:
    """Return the coordinates that the score depends on. Those of no slope are tried together."""
    is_used = design.is_used | (design.direction != 0)
    if is_used.all():
        return is_used
    move = np.zeros(len(is_used))
    count = int((~is_used).sum())
    move[~is_used] = math.sqrt(count) * generic_direction(count)  # About 1 in each coordinate
    margins = limit(design.point + np.outer([0, 1, -1], move))
    return is_used if (margins == margins[0]).all() else np.ones_like(is_used)


def _from_margins(
    limit: LimitState, design: DesignPoint, basis: Floats, step: float
) -> tuple[Floats, float]:
    """Return the margin's Hessian in the tangent plane, and its slope across, by differences."""
    first, second = np.triu_indices(len(basis), 1)
    moves = step * np.vstack([design.direction, basis, basis[first] + basis[second]])
    margins = limit(design.point + np.vstack([np.zeros_like(design.point), moves, -moves]))
    ahead, behind = np.split(margins[1:], 2)
    bends = (ahead + behind - 2 * margins[0])[1:] / step**2
    diagonal, pairs = np.split(bends, [len(basis)])
    hessian = np.diag(diagonal)
    hessian[first, second] = (pairs - diagonal[first] - diagonal[second]) / 2
    hessian[second, first] = hessian[first, second]
    return hessian, float(ahead[0] - behind[0]) / (2 * step)


def _from_gradients(
    limit: LimitState, design: DesignPoint, basis: Floats, step: float
) -> tuple[Floats, float]:
    """Return the same from differences of the user's gradient."""
    moves = step * np.vstack([np.zeros_like(design.point), basis, -basis])
    gradients = limit.given_gradients(design.point + moves)
    ahead, behind = np.split(gradients[1:], 2)
    hessian = (ahead - behind) @ basis.T / (2 * step)
    return (hessian + hessian.T) / 2, float(gradients[0] @ design.direction)
