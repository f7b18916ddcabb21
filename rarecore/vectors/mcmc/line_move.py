"""The *line move*: a Metropolis-Hastings move along one direction, in which the score rises.

As in line sampling, it treats the height as linear along that direction, and so predicts where the
line through a point crosses the level. It redraws the point's coordinate from the standard normal
beyond that crossing. The acceptance test corrects for the prediction, so the move is exact for any
score. Where the prediction is good, one line move gives a nearly independent height, which takes
several pCN moves.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from rarecore.core.run import Run
from rarecore.util.arrays import Flags, Floats
from rarecore.util.streams import Stream
from rarecore.vectors.problems.base import ScoreKind
from rarecore.vectors.problems.events import VectorEvent

# Tuned: with fewer points for each input, a direction fitted to them is mostly noise, and line
# moves along it would waste half of all the moves.
MIN_POINTS_PER_INPUT = 2
# Derived: the square of a much greater height would overflow.
MAX_FITTED_HEIGHT = 1e150
# Derived: keeps the difference of two slopes finite, where a height is infinite.
_MAX_RISE = 1e300
# Tuned: keeps the least-squares fit solvable when copies of a few points do not span the space.
_RIDGE = 1e-9

# The following decide whether a stage gets a line move. They affect the variance, and no bias.
# Tuned: the number of survivors on which a move is tested. Each costs up to four heights.
_MAX_TEST_POINTS = 20
# Tuned: with fewer, the quartiles of the slopes say little.
_MIN_TEST_POINTS = 10
# Tuned: the latent distances over which the slope is measured, and then checked for curvature.
_SLOPE_DISTANCE = 0.2
_CURVATURE_DISTANCE = 1.0
# Tuned: the limit on the second of those slopes over the first. On a score that curves upward more,
# line moves would leave the highest particles stuck.
_MAX_SLOPE_GROWTH = 1.2
# Tuned: a line move that is accepted less often is not worth the pCN move that it replaces.
_MIN_ACCEPTANCE = 0.7


@dataclass(frozen=True)
class LineMove:
    """A line move, for normal latent points.

    Attributes:
        direction: A unit vector in the latent space.
        slope: The height that is expected to be gained for each unit of distance along it.
    """

    direction: Floats
    slope: float

    def attempt(
        self,
        event: VectorEvent,
        latent: Floats,
        heights: Floats,
        score_kind: ScoreKind,
        level: float,
        rng: np.random.Generator,
    ) -> tuple[Floats, Floats, Flags]:
        """Return a proposal from each point, the proposals' heights, and which are accepted.

        A point with the coordinate t along the direction predicts the crossing

            c = t - (height - level) / slope

        and proposes t' from a standard normal Z given Z > c. The proposal predicts c' likewise. If
        it reaches the level and t >= c', it is accepted with probability P(Z > c) / P(Z > c').
        """
        size = len(latent)
        position = latent @ self.direction
        log_tail = special.log_ndtr((heights - level) / self.slope - position)
        new_position = -special.ndtri_exp(log_tail - rng.standard_exponential(size))
        proposed = latent + np.outer(new_position - position, self.direction)
        new_heights = event.heights(proposed, score_kind)

        new_crossing = new_position - (new_heights - level) / self.slope
        is_reversible = position >= new_crossing
        log_acceptance = log_tail - special.log_ndtr(-new_crossing)
        passes = log_acceptance > -rng.standard_exponential(size)
        return proposed, new_heights, is_reversible & passes & (new_heights >= level)


def find_line_move(
    run: Run[VectorEvent], latent: Floats, heights: Floats, score_kind: ScoreKind, level: float
) -> tuple[LineMove | None, int]:
    """Return a line move that suits the points that reach the level, or None, and the cost.

    The candidate directions are the mean of those points, and the gradient of a linear fit to all
    the heights.
    """
    event = run.problem
    survivors = np.flatnonzero(heights >= level)
    can_test = len(survivors) >= _MIN_TEST_POINTS
    has_enough_points = len(latent) >= MIN_POINTS_PER_INPUT * latent.shape[1]
    can_fit = has_enough_points and abs(heights).max() < MAX_FITTED_HEIGHT
    if not (event.distribution.is_normal and can_test and can_fit):
        return None, 0
    candidates = (latent[survivors].mean(axis=0), fit_gradient(latent, heights))
    directions = [vector / math.hypot(*vector) for vector in candidates if vector.any()]
    rows = run.stream.generator().permutation(survivors)[:_MAX_TEST_POINTS]
    batch = (directions, latent[rows], heights[rows], score_kind, level, run.stream.child("trial"))
    [(line_move, heights_per_point)] = run.map(_test_directions, [batch])
    return line_move, heights_per_point * len(rows) * event.calls_per_point(score_kind)


def fit_gradient(latent: Floats, heights: Floats) -> Floats:
    """Return the gradient of the least-squares linear fit of the heights to the points."""
    centred = latent - latent.mean(axis=0)
    ridge = _RIDGE * np.eye(latent.shape[1])
    return np.linalg.solve(centred.T @ centred + ridge, centred.T @ (heights - heights.mean()))


def _test_directions(
    event: VectorEvent, batch: tuple[list[Floats], Floats, Floats, ScoreKind, float, Stream]
) -> tuple[LineMove | None, int]:
    """Return the steepest direction's move if it works, and how often each point was scored."""
    directions, latent, heights, score_kind, level, stream = batch

    def measure_slopes(direction: Floats, distance: float) -> Floats:
        rises = event.heights(latent + distance * direction, score_kind) - heights
        return rises.clip(-_MAX_RISE, _MAX_RISE) / distance

    quartiles = [np.quantile(measure_slopes(d, _SLOPE_DISTANCE), [0.25, 0.5]) for d in directions]
    best = int(np.argmax([lower_quartile for lower_quartile, _ in quartiles]))
    lower_quartile, median_slope = quartiles[best]
    # Three quarters of the slopes must exceed half the median one, and be steep enough to put a
    # typical point within one latent unit of the level.
    is_steadily_steep = lower_quartile > max(median_slope / 2, np.median(heights) - level)
    if not is_steadily_steep:
        return None, len(directions)

    far_slope = np.median(measure_slopes(directions[best], _CURVATURE_DISTANCE))
    if far_slope > _MAX_SLOPE_GROWTH * median_slope:
        return None, len(directions) + 1

    move = LineMove(directions[best], float(median_slope))
    _, _, accepted = move.attempt(event, latent, heights, score_kind, level, stream.generator())
    return move if accepted.mean() >= _MIN_ACCEPTANCE else None, len(directions) + 2
