"""A move along the line on which the score rises, for events that lie in one direction.

It takes the score for linear on that line, finds where the level would be, and draws afresh from
the normal beyond it. A Metropolis-Hastings test corrects for the guess, so the move is exact for
any score. Where the guess is good, one slide forgets a height that takes several other moves.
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

_TRIED = 20
_NEAR, _FAR = 0.2, 1.0
# With fewer, a direction is mostly noise, and slides along it would waste half of the moves.
_POINTS_AN_INPUT = 2
_MOST_CURVED = 1.2
_LEAST_ACCEPTANCE = 0.7


@dataclass(frozen=True)
class LineMove:
    """A unit vector in the latent space, and the height that is gained for each unit along it."""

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
        """The proposed points, their heights, and which are accepted."""
        here = latent @ self.direction
        log_beyond = special.log_ndtr((heights - level) / self.slope - here)
        there = -special.ndtri_exp(log_beyond - rng.standard_exponential(len(here)))
        proposed = latent + np.outer(there - here, self.direction)
        new_heights = event.heights(proposed, score_kind)
        start = there - (new_heights - level) / self.slope
        log_ratios = log_beyond - special.log_ndtr(-start)
        fair = (here >= start) & (log_ratios > -rng.standard_exponential(len(here)))
        return proposed, new_heights, fair & (new_heights >= level)


def find(
    run: Run[VectorEvent], latent: Floats, heights: Floats, score_kind: ScoreKind, level: float
) -> tuple[LineMove | None, int]:
    """A slide that works on those of a pilot's points that reach the level, and what it cost.

    It tries the direction of their mean, and that of a linear fit to all the heights.
    """
    rows, event = np.flatnonzero(heights >= level), run.problem
    enough = len(rows) >= _TRIED // 2 and len(latent) >= _POINTS_AN_INPUT * latent.shape[1]
    if not (enough and event.distribution.is_normal and abs(heights).max() < 1e150):
        return None, 0
    fitted = slope_of(latent, heights)
    lines = [line / math.hypot(*line) for line in (latent[rows].mean(axis=0), fitted) if line.any()]
    rows = run.stream.generator().permutation(rows)[:_TRIED]
    batch = (lines, latent[rows], heights[rows], score_kind, level, run.stream.child("trial"))
    [(slide, passes)] = run.map(_try, [batch])
    return slide, passes * len(rows) * event.calls_per_point(score_kind)


def slope_of(latent: Floats, heights: Floats) -> Floats:
    """The gradient of a linear fit."""
    centred = latent - latent.mean(axis=0)
    ridge = 1e-9 * np.eye(latent.shape[1])  # Copies of a few points may not span the space.
    return np.linalg.solve(centred.T @ centred + ridge, centred.T @ (heights - heights.mean()))


def _try(
    event: VectorEvent, batch: tuple[list[Floats], Floats, Floats, ScoreKind, float, Stream]
) -> tuple[LineMove | None, int]:
    """The steepest line's slide if it works, and how many times the points were scored."""
    lines, latent, heights, score_kind, level, stream = batch

    def slopes(line: Floats, nudge: float) -> Floats:
        return (event.heights(latent + nudge * line, score_kind) - heights).clip(
            -1e300, 1e300
        ) / nudge

    quartiles = [np.quantile(slopes(line, _NEAR), [0.25, 0.5]) for line in lines]
    best = int(np.argmax([lower for lower, _ in quartiles]))
    lower, slope = quartiles[best]
    if not max(slope / 2, np.median(heights) - level) < lower:
        return None, len(lines)
    # On a score that curves upward, slides would leave the highest particles stuck.
    if np.median(slopes(lines[best], _FAR)) > _MOST_CURVED * slope:
        return None, len(lines) + 1
    slide = LineMove(lines[best], float(slope))
    taken = slide.attempt(event, latent, heights, score_kind, level, stream.generator())[2]
    return slide if taken.mean() >= _LEAST_ACCEPTANCE else None, len(lines) + 2
