"""Find where each of many lines enters the event, with one batch of calls for each iteration.

It is the secant method, kept safe by bisection once a root is bracketed. SciPy's `find_root` needs
a bracket first and cannot start from a known slope, where this often needs only one or two calls.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rarecore.util.arrays import Flags, Floats, Integers

# Tuned: the longest step, in standard deviations. Where the score is nearly flat, the secant would
# otherwise call the model at absurd inputs.
_MAX_STEP = 4.0
# Tuned: a secant over a longer distance does not prove convergence. On a score that grows
# exponentially, its step is tiny far from the root. test_form.py has such a score.
_MAX_TRUSTED_SECANT = 0.5


@dataclass(frozen=True)
class Roots:
    """What was found on each line. A position is a distance along the line.

    Attributes:
        found: Whether the line has a root, to the tolerance.
        roots: The best guess of it. It is the lower limit if the event holds there, and infinite
            if no point of the event was seen up to the upper limit.
        positions: The called position whose margin was nearest to 0.
        margins: That margin.
    """

    found: Flags
    roots: Floats
    positions: Floats
    margins: Floats


def find_roots(
    margins_at: Callable[[Integers, Floats], Floats],
    starts: Floats,
    slopes: Floats | float,
    limits: tuple[Floats | float, Floats | float],
    tolerance: float,
    max_calls: int,
    known_margins: Floats | None = None,
) -> Roots:
    """Find on each line a position at which the margin rises through 0.

    Args:
        margins_at: Returns the margins on the lines of these indices, at these positions.
        starts: The first position on each line.
        slopes: A guess of each margin's derivative, which is positive.
        limits: The least and the greatest position.
        tolerance: A line is finished when its next step would be shorter than this.
        max_calls: The most positions on one line.
        known_margins: The margins at `starts`, if they need no call.
    """
    size = len(starts)
    low, high = (np.broadcast_to(limit, size) for limit in limits)
    slope = np.broadcast_to(slopes, size).astype(float)
    roots = np.clip(starts, low, high)
    found = np.zeros(size, np.bool_)
    safe = np.full(size, -np.inf)  # The bracket's ends: the latest positions outside the event
    inside = np.full(size, np.inf)  # and within it
    last, last_margins, best, best_margins = np.full((4, size), np.nan)
    last_moves = np.full(size, np.inf)
    rows = np.arange(size)
    for call in range(max_calls):
        here = roots[rows]
        margins = margins_at(rows, here) if call or known_margins is None else known_margins
        is_better = ~(abs(margins) > abs(best_margins[rows]))
        best[rows[is_better]] = here[is_better]
        best_margins[rows[is_better]] = margins[is_better]
        is_inside = margins >= 0
        inside[rows[is_inside]] = here[is_inside]
        safe[rows[~is_inside]] = here[~is_inside]

        moves = abs(here - last[rows]) if call else np.zeros(len(rows))
        with np.errstate(all="ignore"):
            if call:
                slope[rows] = (margins - last_margins[rows]) / (here - last[rows])
            steps = -margins / slope[rows]
            middles = (safe[rows] + inside[rows]) / 2
        is_rising = (slope[rows] > 0) & np.isfinite(slope[rows])
        onward = np.where(is_inside, -1.0, 1.0)
        lengths = np.where(is_rising, np.minimum(abs(steps), _MAX_STEP), _MAX_STEP)
        # A margin of exactly 0 may be a plateau, as of a rounded score, which begins earlier.
        is_close = (lengths < tolerance) & (moves < _MAX_TRUSTED_SECANT) & (margins != 0)
        ahead = here + onward * np.where(is_close, lengths, np.maximum(lengths, tolerance))

        # As in Brent's method, bisect if the secant leaves the bracket or its steps do not shrink.
        is_astray = (ahead <= safe[rows]) | (ahead >= inside[rows])
        is_slow = lengths > last_moves[rows] / 2
        ahead = np.where(np.isfinite(middles) & ~is_close & (is_astray | is_slow), middles, ahead)
        found[rows] = is_close | (inside[rows] - safe[rows] < tolerance)
        is_at_end = ~found[rows] & np.where(is_inside, here <= low[rows], here >= high[rows])
        roots[rows] = np.clip(ahead, low[rows], high[rows])
        roots[rows[is_at_end & ~is_inside]] = np.inf
        last[rows] = here
        last_margins[rows] = margins
        last_moves[rows] = moves if call else np.inf
        rows = rows[~found[rows] & ~is_at_end]
        if not len(rows):
            break
    return Roots(found, roots, best, best_margins)
