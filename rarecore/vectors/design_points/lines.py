"""Draw lines toward the design points, and integrate the event's probability along each.

The space is divided among the design points: u belongs to the one whose tangent plane it is
furthest beyond. A line is z + t * normal, with z orthogonal to that point's normal, and its part
within the point's cell is a half-line t >= a. With c the root that was found, the line's value is

    phi(z) / q(z) * [Phi(-c) * I(t1) + I(t2) * (a <= t2 < c) * phi(t2) / r(t2)] / share

where I is the event's indicator, q the density of z, and share the probability that a line goes to
that design point. The position t1 is a normal draw beyond c, and t2 has a density r that covers
both tails. So the mean is the event's probability whatever c is: a rough root, a second one or none
costs only variance.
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
from rarecore.vectors.design_points.search_state import count_scores
from rarecore.vectors.diagnostics.event_samples import WeightedSamples

# Tuned: the tolerance of a root, in standard deviations, and the most calls that it may take. The
# secant's last step is not called, so its error is far less. benchmarks/line_sampling.py checks it.
_ROOT_TOLERANCE = 0.05
_MAX_ROOT_CALLS = 8
# Tuned: a line ends where its tail is this fraction of the design points' probability. Further
# out, a model may be undefined. It bounds what the estimate can leave out.
_NEGLIGIBLE = 1e-4
# Tuned: the width, in log probability, of the stretch just before the root that is sampled more
# often. A rounded score has its roots too late, which the error bar would otherwise seldom show.
_NEAR_WIDTH = 0.5
# Tuned: this share of the lines is divided equally among the design points that count, in case
# the first-order probabilities are wrong.
_EQUAL_SHARE = 0.1
# Tuned: z comes from a mixture with these shares, whose parts are narrowed by these powers of what
# the curvatures suggest. Without the wider parts, a surface that bends less further out, as beside
# a corner, gives weights of infinite variance.
_MIXTURE_SHARES = np.array([0.55, 0.25, 0.1, 0.1])
_MIXTURE_POWERS = np.array([1.0, 0.5, 0.0, 0.0])
# Tuned: the last part has 1 + this / sqrt(m) times the variance, on each of m measured axes.
# Without it, a surface that bends toward the origin only further out is seldom sampled there.
_WIDENING = 4.0
# Tuned: the limits on 1 + beta * curvature, whose inverse is the variance of z along a principal
# axis. The lower one holds on a sphere about the origin, and the upper one at a corner.
_MIN_PRECISION = 0.15
_MAX_PRECISION = 25.0


@dataclass(frozen=True)
class LineDesign:
    """The distribution of the lines.

    Attributes:
        points: The design points that get lines.
        shares: The probability that a line goes to each.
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
        matters = logs - total > math.log(_NEGLIGIBLE)
        shares = (1 - _EQUAL_SHARE) * special.softmax(logs[matters]) + _EQUAL_SHARE / matters.sum()
        kept = tuple(design for design, flag in zip(points, matters, strict=True) if flag)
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
            precisions = _mixture_precisions(design)
            parts = (np.log(precisions).sum(axis=1) + squares @ (1 - precisions.T)) / 2
            logs[cells == cell] -= np.logaddexp.reduce(parts + np.log(_MIXTURE_SHARES), axis=1)
        return logs

    def log_second_moments(self, hits: Floats) -> Floats:
        """Return log(q(z) * value^2), up to a constant, for lines that enter at these points.

        It is the density of the values' second moment. If it grows away from the design points,
        the variance comes from lines that are hardly ever drawn.
        """
        cells = (hits @ self.normals.T - self.betas).argmax(axis=1)
        positions = (hits * self.normals[cells]).sum(axis=1)
        feet = hits - positions[:, np.newaxis] * self.normals[cells]
        log_densities = -(feet**2).sum(axis=1) / 2
        return log_densities + self.log_weights(cells, feet) + 2 * special.log_ndtr(-positions)


def max_calls_per_line(event: ScoredEvent) -> int:
    """Return the most that a line can cost: its root by one score, and two points by all."""
    return _MAX_ROOT_CALLS + 2 * count_scores(event)


def sample_lines(
    event: ScoredEvent, design: LineDesign, size: int, rng: np.random.Generator, calls: Calls
) -> tuple[Floats, WeightedSamples]:
    """Draw so many independent lines, which advance together.

    Returns:
        The logarithm of each line's value, and the latent points at t1 and t2 that lie in the
        event. Their weights are the terms of those values, and their origins the lines' indices.
    """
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

    beyond = -special.ndtri_exp(log_tails - rng.standard_exponential(size))
    before, log_ratios = _draw_before(log_tails, log_range, rng)
    has_tail = np.isfinite(beyond)
    is_before = (entries <= before) & (before < roots)
    lines = np.concatenate([np.flatnonzero(has_tail), np.flatnonzero(is_before)])
    points = points_at(lines, np.concatenate([beyond[has_tail], before[is_before]]))
    log_terms = np.concatenate([log_tails[has_tail], log_ratios[is_before]])
    holds = _holds(event, points, indices[lines], calls)
    lines = lines[holds]
    log_terms = log_terms[holds]
    log_sums = np.full(size, -np.inf)
    np.logaddexp.at(log_sums, lines, log_terms)
    log_weights = design.log_weights(cells, feet)
    hits = WeightedSamples(points[holds], log_weights[lines] + log_terms, lines)
    return log_weights + log_sums, hits


def _precisions(design: DesignPoint) -> Floats:
    """Return the inverse variance of z along each principal axis, as a paraboloid would have it."""
    if design.side < 0:  # The event holds at the origin, so plain draws of z serve.
        return np.ones(len(design.curvatures))
    return np.clip(np.nan_to_num(design.precisions, nan=1.0), _MIN_PRECISION, _MAX_PRECISION)


def _mixture_precisions(design: DesignPoint) -> Floats:
    """Return those of each part of the mixture, in a row."""
    precisions = _precisions(design)
    parts = np.minimum(precisions, precisions ** _MIXTURE_POWERS[:, np.newaxis])
    parts[-1] = np.minimum(parts[-1], 1 / (1 + _WIDENING / math.sqrt(len(precisions) or 1)))
    return parts


def _draw_lines(
    design: LineDesign, size: int, rng: np.random.Generator
) -> tuple[Integers, Floats, Floats]:
    """Return each line's cell, its point z, and where the paraboloid would have its root."""
    cells = rng.choice(len(design.points), size, p=design.shares)
    feet = rng.standard_normal((size, design.normals.shape[1]))
    parts = rng.choice(len(_MIXTURE_SHARES), size, p=_MIXTURE_SHARES)
    guesses = design.betas[cells]
    for cell, point in enumerate(design.points):
        rows = cells == cell
        precisions = _precisions(point)
        scales = _mixture_precisions(point)[parts[rows]] ** -0.5
        along = feet[rows] @ point.axes.T
        feet[rows] += (along * (scales - 1)) @ point.axes
        feet[rows] -= np.outer(feet[rows] @ point.normal, point.normal)
        guesses[rows] += (along * scales) ** 2 @ (precisions - 1) / (2 * max(point.distance, 1))
    return cells, feet, guesses


def _draw_before(
    log_tails: Floats, log_range: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw the position t2 on each line, and return it with log(phi(t2) / r(t2)).

    In half of the draws the logarithm of its upper tail is uniform just before the root. In the
    others, that of its two-sided tail is uniform over the whole range.
    """
    size = len(log_tails)
    uniforms = 1 - rng.random(size)
    signs = rng.choice([-1.0, 1.0], size)
    anywhere = signs * special.ndtri_exp(-log_range * uniforms - math.log(2))
    has_near = np.isfinite(log_tails) & (log_tails < -_NEAR_WIDTH)
    near_shares = np.where(has_near, 0.5, 0.0)
    is_near = rng.random(size) < near_shares
    near = -special.ndtri_exp(np.where(has_near, log_tails + _NEAR_WIDTH * uniforms, -1.0))
    positions = np.where(is_near, near, anywhere)

    log_upper = special.log_ndtr(-positions)
    log_both = special.log_ndtr(-abs(positions)) + math.log(2)
    in_near = is_near | (has_near & (log_upper > log_tails) & (log_upper < log_tails + _NEAR_WIDTH))
    in_range = ~is_near | (log_both > -log_range)
    log_densities = np.logaddexp(
        np.where(in_near, -log_upper - math.log(2 * _NEAR_WIDTH), -np.inf),
        np.where(in_range, -log_both + np.log((1 - near_shares) / log_range), -np.inf),
    )
    return positions, -log_densities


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
