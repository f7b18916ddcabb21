"""Draw lines toward the design points, and integrate the event's probability along each.

The space is divided among the design points: u belongs to the one whose tangent plane it is
furthest beyond. A line is z + t * normal, with z orthogonal to that point's normal, and its part
within the point's cell is a half-line t >= a. With c the root that was found, the line's value is

    phi(z) / q(z) * [Phi(-c) * I(t1) + I(t2) * (a <= t2 < c) * phi(t2) / r(t2)] / share

where I is the event's indicator, q the density of z, and share the chance of that design point. The
position t1 is a normal draw beyond c, and t2 has a density r that covers both tails. So the mean is
the event's probability whatever c is: a rough root, a second one or none costs only variance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from rarecore.util.arrays import Flags, Floats, Integers, log_sum
from rarecore.vectors.design_points.curvature import DesignPoint
from rarecore.vectors.design_points.limit_state import Calls, LimitState, ScoredEvent
from rarecore.vectors.design_points.roots import find_roots
from rarecore.vectors.design_points.search import count_scores

# Tuned: the tolerance of a root, in standard deviations, and the most calls that it may take. The
# secant's last step is not called, so its error is far less. benchmarks/line_sampling.py checks it.
_ROOT_TOLERANCE = 0.05
_MAX_ROOT_CALLS = 8
# Tuned: a line ends where its tail is this fraction of the design points' probability. Further
# out, a model may be undefined. It bounds what the estimate can leave out.
_NEGLIGIBLE = 1e-4
# Tuned: this share of the lines is divided equally among the design points that count, in case
# the first-order probabilities are wrong.
_EQUAL_SHARE = 0.1
# Tuned: this share of the lines is no narrower than the inputs' own distribution. Without it, a
# surface that bends less further out would give the weights an infinite variance.
_DEFENSIVE_SHARE = 0.2
# Tuned: the limits on 1 + beta * curvature, whose inverse is the variance of z along a principal
# axis. The lower one holds on a sphere about the origin, and the upper one at a corner.
_MIN_PRECISION = 0.15
_MAX_PRECISION = 25.0


@dataclass(frozen=True)
class LineDesign:
    """The distribution of the lines.

    Attributes:
        points: The design points that get lines.
        shares: The chance that a line goes to each.
        log_probability: The logarithm of the sum of their approximate probabilities.
    """

    points: tuple[DesignPoint, ...]
    shares: Floats
    log_probability: float

    @staticmethod
    def of(points: Sequence[DesignPoint]) -> "LineDesign":
        """Share the lines by the points' approximate probabilities, and drop negligible points."""
        logs = np.array(
            [special.log_ndtr(-each.beta) - np.log(_precisions(each)).sum() / 2 for each in points]
        )
        total = log_sum(logs)
        counts = logs - total > math.log(_NEGLIGIBLE)
        shares = (1 - _EQUAL_SHARE) * special.softmax(logs[counts]) + _EQUAL_SHARE / counts.sum()
        kept = tuple(design for design, flag in zip(points, counts, strict=True) if flag)
        return LineDesign(kept, shares, min(total, 0.0))

    @property
    def normals(self) -> Floats:
        """The direction of each design point's lines, in a row."""
        return np.array([design.normal for design in self.points])

    @property
    def betas(self) -> Floats:
        """The position of each tangent plane along its normal."""
        return np.array([design.beta for design in self.points])

    def log_weights(self, cells: Integers, feet: Floats) -> Floats:
        """Return log(phi(z) / q(z) / share) for lines of these cells, through these points z."""
        logs = -np.log(self.shares[cells])
        for cell, design in enumerate(self.points):
            squares = (feet[cells == cell] @ design.axes.T) ** 2
            fitted, wide = (
                (np.log(precisions).sum() + squares @ (1 - precisions)) / 2
                for precisions in (_precisions(design), np.minimum(_precisions(design), 1))
            )
            logs[cells == cell] -= np.logaddexp(
                fitted + math.log(1 - _DEFENSIVE_SHARE), wide + math.log(_DEFENSIVE_SHARE)
            )
        return logs

    def least_log_values(self, hits: Floats) -> Floats:
        """Return the log value of the line through each point of the event, if it starts there."""
        cells = (hits @ self.normals.T - self.betas).argmax(axis=1)
        positions = (hits * self.normals[cells]).sum(axis=1)
        feet = hits - positions[:, np.newaxis] * self.normals[cells]
        return self.log_weights(cells, feet) + special.log_ndtr(-positions)


def max_calls_per_line(event: ScoredEvent) -> int:
    """Return the most that a line can cost: its root by one score, and two points by all."""
    return _MAX_ROOT_CALLS + 2 * count_scores(event)


def sample_lines(
    event: ScoredEvent, design: LineDesign, size: int, rng: np.random.Generator, calls: Calls
) -> Floats:
    """Return the logarithms of the values of so many independent lines, which advance together."""
    cells, feet, guesses = _draw_lines(design, size, rng)
    normals = design.normals[cells]
    indices = np.array([each.index for each in design.points])[cells]

    def points_at(rows: Integers | Flags, positions: Floats) -> Floats:
        return feet[rows] + positions[:, np.newaxis] * normals[rows]

    def margins_at(rows: Integers, positions: Floats) -> Floats:
        points = points_at(rows, positions)
        margins = np.empty(len(rows))
        for index in np.unique(indices[rows]):
            is_own = indices[rows] == index
            margins[is_own] = LimitState(event, int(index), calls)(points[is_own])
        return margins

    log_range = -(design.log_probability + math.log(_NEGLIGIBLE))
    reach = -float(special.ndtri_exp(-log_range - math.log(2)))
    entries = _cell_entries(design, cells, feet)
    slopes = np.array([each.slope for each in design.points])[cells]
    limits = (np.clip(entries, -reach, reach), reach)
    roots = find_roots(margins_at, guesses, slopes, limits, _ROOT_TOLERANCE, _MAX_ROOT_CALLS).roots
    log_tails = special.log_ndtr(-np.maximum(roots, entries))

    # The two random positions. The logarithm of the second one's two-sided tail is uniform.
    beyond = -special.ndtri_exp(log_tails - rng.standard_exponential(size))
    log_levels = -log_range * rng.random(size)
    before = rng.choice([-1.0, 1.0], size) * special.ndtri_exp(log_levels - math.log(2))
    has_tail = np.isfinite(beyond)
    is_before = (entries <= before) & (before < roots)
    points = [points_at(has_tail, beyond[has_tail]), points_at(is_before, before[is_before])]
    own = np.concatenate([indices[has_tail], indices[is_before]])
    holds = _holds(event, np.vstack(points), own, calls)
    terms = np.full((2, size), -np.inf)
    terms[0, has_tail] = np.where(holds[: has_tail.sum()], log_tails[has_tail], -np.inf)
    log_ratios = log_levels[is_before] + math.log(log_range)
    terms[1, is_before] = np.where(holds[has_tail.sum() :], log_ratios, -np.inf)
    return design.log_weights(cells, feet) + np.logaddexp(*terms)


def _precisions(design: DesignPoint) -> Floats:
    """Return the inverse variance of z along each principal axis, as a paraboloid would have it."""
    precisions = np.nan_to_num(design.precisions, nan=1.0)
    is_rare = design.side > 0
    return np.clip(precisions, _MIN_PRECISION, _MAX_PRECISION) if is_rare else precisions**0


def _draw_lines(
    design: LineDesign, size: int, rng: np.random.Generator
) -> tuple[Integers, Floats, Floats]:
    """Return each line's cell, its point z, and where the paraboloid would have its root."""
    cells = rng.choice(len(design.points), size, p=design.shares)
    feet = rng.standard_normal((size, design.normals.shape[1]))
    is_defensive = rng.random((size, 1)) < _DEFENSIVE_SHARE
    guesses = design.betas[cells]
    for cell, point in enumerate(design.points):
        rows = cells == cell
        precisions = _precisions(point)
        scales = np.where(is_defensive[rows], np.minimum(precisions, 1), precisions) ** -0.5
        along = feet[rows] @ point.axes.T
        feet[rows] += (along * (scales - 1)) @ point.axes
        feet[rows] -= np.outer(feet[rows] @ point.normal, point.normal)
        guesses[rows] += (along * scales) ** 2 @ (precisions - 1) / (2 * max(point.distance, 1))
    return cells, feet, guesses


def _cell_entries(design: LineDesign, cells: Integers, feet: Floats) -> Floats:
    """Return the position from which each line is further beyond its own plane than any other."""
    leads = feet @ design.normals.T - design.betas + design.betas[cells, np.newaxis]
    rates = 1 - design.normals[cells] @ design.normals.T
    # Of parallel planes the nearest takes all, and of equal ones the first.
    ranks = np.argsort(np.argsort(design.betas, kind="stable"))
    is_parallel = rates < np.sqrt(np.finfo(float).eps)
    all_or_none = np.where(ranks < ranks[cells, np.newaxis], np.inf, -np.inf)
    return np.where(is_parallel, all_or_none, leads / np.where(is_parallel, 1, rates)).max(axis=1)


def _holds(event: ScoredEvent, points: Floats, own: Integers, calls: Calls) -> Flags:
    """Return whether the event holds at each point. A union tries the line's own score first."""
    holds = np.zeros(len(points), np.bool_)
    for is_first_pass in (True, False):
        for index in range(count_scores(event)):
            rows = ~holds & ((own == index) == is_first_pass)
            holds[rows] = LimitState(event, index, calls)(points[rows]) >= 0
    return holds
