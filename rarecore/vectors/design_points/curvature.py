"""A design point, and the principal curvatures of the limit-state surface there."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rarecore.util.arrays import Flags, Floats
from rarecore.vectors.design_points.directions import generic_direction, tangent_basis
from rarecore.vectors.design_points.limit_state import LimitState

# Tuned: the step of the second differences, in standard deviations. Their noise grows as its
# inverse square, so a much shorter one fails on a solver that prints 6 digits. test_form.py checks.
_STEP = 0.25
# Tuned: if a curvature times the step is more than this, the surface is measured again at shorter
# steps. Without that, Breitung's value on the damped oscillator is a third too high.
_SHARP_BEND = 0.5
_SHORT_STEPS = (0.1, 0.05)
# Derived: at a corner, the second of those gives twice the curvature of the first.
_CORNER_RATIO = 1.5
# Tuned: the value at the design point enters every difference, so its rounding would add up over
# the inputs. It is therefore the mean of several, within this fraction of a step along the
# normal.
_CENTRE_SPREAD = 0.012
# Tuned: under a limit on the calls, a surface is taken as flat if four typical lines have
# probabilities within this fraction of the tangent plane's.
_FLATNESS = 0.02
# Tuned: one of them is at least this far out, since heavy tails bend a surface only there.
_FLAT_REACH = 3.0
# Tuned: a point is a saddle if some 1 + beta * curvature is below this. On a sphere about the
# origin they are all 0 but for noise, and searches from either side would never end.
_SADDLE_PRECISION = -0.05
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
        is_corner: Whether cutting planes found it, and steps along the surface did not go on.
        curvatures: The principal curvatures that were measured, positive where the surface bends
            away from the origin. At a corner there is one, which is NaN.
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
    is_corner: bool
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

    @property
    def is_saddle(self) -> bool:
        """Whether nearer points lie beside it. At a corner, differences can only feign that."""
        is_sharp = (self.curvatures * _STEP > _SHARP_BEND).any()
        return bool((self.precisions < _SADDLE_PRECISION).any() and not is_sharp)


def measure_curvatures(limit: LimitState, design: DesignPoint, max_calls: float) -> DesignPoint:
    """Return the point with its curvatures, or as it is if they take more than `max_calls`.

    For m inputs that the score uses, central differences take m^2 + 1 calls in one batch, and a
    user's gradient 2 m - 1. If there is no limit, a sharp bend is measured twice more.
    """
    is_used = _used_coordinates(limit, design)
    size = int(is_used.sum())
    if size < 2 or (2 * size - 1 if limit.has_gradient else size**2 + 1) > max_calls:
        return design
    basis = np.zeros((size - 1, len(is_used)))
    basis[:, is_used] = tangent_basis(design.direction[is_used])
    if max_calls < math.inf and _is_flat(limit, design, basis):
        return design

    def shape_at(step: float) -> Floats:
        differences = _from_gradients if limit.has_gradient else _from_margins
        with np.errstate(all="ignore"):
            hessian, slope = differences(limit, design, basis, step)
            return -hessian / (slope if slope > 0 else math.nan)

    least_step = _STEP_RATIO * design.difference_step
    shape = shape_at(max(_STEP, least_step))
    undefined = replace(design, curvatures=np.full(1, math.nan), axes=basis[:1])
    if not np.isfinite(shape).all():
        return undefined
    is_sharp = np.linalg.norm(shape, 2) * _STEP > _SHARP_BEND
    if is_sharp and max_calls == math.inf and least_step <= _SHORT_STEPS[-1]:
        coarse, fine = map(shape_at, _SHORT_STEPS)
        if not np.linalg.norm(fine) < _CORNER_RATIO * np.linalg.norm(coarse):
            return undefined
        shape = (4 * fine - coarse) / 3  # Richardson's extrapolation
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


def _is_flat(limit: LimitState, design: DesignPoint, basis: Floats) -> bool:
    """Return whether four typical points of the tangent plane lie on the surface."""
    moves = np.random.default_rng(0).standard_normal((2, len(basis))) @ basis
    moves[0] *= max(_FLAT_REACH / math.hypot(*moves[0]), 1)
    margins = limit(design.point + np.vstack([moves, -moves]))
    return bool((abs(margins) * max(design.distance, 1) < _FLATNESS * design.slope).all())


def _from_margins(
    limit: LimitState, design: DesignPoint, basis: Floats, step: float
) -> tuple[Floats, float]:
    """Return the margin's Hessian in the tangent plane, and its slope across, by differences."""
    first, second = np.triu_indices(len(basis), 1)
    moves = step * np.vstack([design.direction, basis, basis[first] + basis[second]])
    size = len(basis)
    centres = np.outer(np.linspace(-1, 1, size + 2)[1:-1], _CENTRE_SPREAD * moves[0])
    margins = limit(design.point + np.vstack([centres, moves, -moves]))
    ahead, behind = np.split(margins[size:], 2)
    bends = (ahead + behind - 2 * margins[:size].mean())[1:] / step**2
    diagonal, pairs = np.split(bends, [size])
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
