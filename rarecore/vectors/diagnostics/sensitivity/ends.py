"""The terms of a derivative along one axis, with what an end of the support adds.

On a line with the position w and the speed a(w), the derivative of the probability is the sum of
the *flux* phi(w) a(w) over the points where the line enters the event, less that where it leaves.
Integration by parts turns this into the mean over the event of the likelihood ratio

    s(w) = w a(w) - a'(w)

if the flux vanishes at both ends of the line. At the end of a uniform distribution it does not, and
at that of a Weibull distribution of shape near 1 it vanishes so slowly that s has no variance. So
if the event holds at an end, further calls find a *window*, from that end to some position c, that
lies in the event. A hit in the window gets the term

    flux(c) / P(window)

in place of s, with the opposite sign at the lower end. That is the window's exact share, and needs
no value at the end itself. A hit's own position has no part in the choice of its window, and random
points of the window correct for any holes in it, so the terms are unbiased for any event.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from rarecore.util.arrays import Flags, Floats, Integers
from rarecore.vectors.diagnostics.sensitivity.axes import STEP, Axis, Speeds

# An end is tried at this position, beyond which lies 1e-9 of the line, or this far past every hit.
_END_POSITION = 6.0
_END_MARGIN = 2.0
# Tuned for speed: the widest window holds about this share of the hits. A wider one would take more
# calls to narrow down, and a narrower one would add variance.
_HITS_IN_WIDEST_WINDOW = 0.95
# The random points that a window may take until one lies in the event. If lines with more than
# this share of the weight run out of them, the correction for holes has failed, and gives NaN.
_MAX_TRIALS = 100
_MAX_UNFINISHED_WEIGHT = 1e-3

# Tuned: how far past the middle of its line a window may reach. Without these, a strong dependence
# between bounded inputs would give large terms of either sign, which only cancel on average.
_EDGES_PAST_MIDDLE = (3.5, 2.0, 1.0, 0.0)

LOG_HALF = float(special.log_ndtr(0.0))


def likelihood_ratios(speeds: Speeds, positions: Floats, rows: Integers) -> Floats:
    """Return s at these positions, on the lines through those rows."""
    before = speeds(positions - STEP, rows)
    after = speeds(positions + STEP, rows)
    return _per_row(positions) * (before + after) / 2 - (after - before) / (2 * STEP)


@dataclass(frozen=True)
class Lines:
    """The lines along one axis through some hits.

    Attributes:
        axis: The axis.
        latent: A row for each hit.
        weights: The hits' weights, which sum to 1.
        holds: Calls the model, and returns whether each latent point lies in the event.
    """

    axis: Axis
    latent: Floats
    weights: Floats
    holds: Callable[[Floats], Flags]

    @property
    def positions(self) -> Floats:
        """Each hit's position on its line."""
        return self.latent @ self.axis.direction

    def terms(self, rng: np.random.Generator, log_limits: Floats) -> Floats:
        """Return each hit's term, with the shape of the axis's speeds.

        It is 0 in a window that is narrower than the line's limit: see `narrow_windows.py`.
        """
        speeds = self.axis.speeds(self.latent)
        positions = self.positions
        terms = likelihood_ratios(speeds, positions, np.arange(len(positions)))
        if not self.axis.ends:
            return terms
        sides, log_masses = self.find_windows(positions, self)
        is_narrow = log_masses < log_limits
        terms[is_narrow] = 0.0
        rows = np.flatnonzero((sides != 0) & ~is_narrow)
        if len(rows):
            terms[rows] = self.window_terms(speeds, rows, sides[rows], log_masses[rows], rng)
        return terms

    def holds_at(self, positions: Floats | float, rows: Integers) -> Flags:
        """Return whether the event holds at these positions, on the lines through those rows."""
        if not len(rows):
            return np.zeros(0, np.bool_)
        latent = self.latent[rows]
        moves = positions - latent @ self.axis.direction
        return self.holds(latent + moves[:, np.newaxis] * self.axis.direction)

    def find_windows(self, positions: Floats, hits: "Lines") -> tuple[Integers, Floats]:
        """Return the side of the window at each position, or 0 for none, and its log probability.

        The window is the whole line if the event holds at both ends and in the middle. Otherwise it
        shrinks until the event holds at its inner edge, or the position is no longer in it. Which
        windows are tried depends on the lines through the `hits`, which may be these.
        """
        every = np.arange(len(positions))
        log_tails = {side: special.log_ndtr(-side * positions) for side in (-1, 1)}
        widest = {side: hits.widest_window(side) for side in (-1, 1)}
        is_near = any((side * hits.positions > 0).any() for side in self.axis.ends)
        tries_middle = is_near and min(widest.values()) == LOG_HALF
        at_end = {side: np.zeros(len(every), np.bool_) for side in (-1, 1)}
        for side in (-1, 1) if tries_middle else self.axis.ends:
            rows = every if tries_middle else every[log_tails[side] < widest[side]]
            end = max(_END_POSITION, float((side * hits.positions).max()) + _END_MARGIN)
            at_end[side][rows] = self.holds_at(side * end, rows)

        sides = np.zeros(len(every), np.int64)
        log_masses = np.zeros(len(every))
        in_middle = np.zeros(len(every), np.bool_)
        if tries_middle:
            rows = every[at_end[-1] | at_end[1]]
            in_middle[rows] = self.holds_at(0.0, rows)
        is_whole = at_end[-1] & at_end[1] & in_middle
        sides[is_whole] = 1

        def shrink(side: int, rows: Integers, candidates: Iterable[float]) -> None:
            for log_mass in candidates:
                if not len(rows := rows[log_tails[side][rows] < log_mass]):
                    return
                is_found = in_middle[rows]
                if not (tries_middle and log_mass == LOG_HALF):
                    is_found = self.holds_at(-side * special.ndtri_exp(log_mass), rows)
                sides[rows[is_found]] = side
                log_masses[rows[is_found]] = log_mass
                rows = rows[~is_found]

        for side in self.axis.ends:
            is_open = at_end[side] & ~is_whole
            shrink(side, every[is_open & in_middle], special.log_ndtr(_EDGES_PAST_MIDDLE))
            shrink(side, every[is_open & ~in_middle], itertools.count(widest[side], LOG_HALF))
        return sides, log_masses

    def widest_window(self, side: int) -> float:
        """Return the log probability of the first window to try: a power of 2, at most 1 / 2."""
        log_tails = special.log_ndtr(-side * self.positions)
        order = np.argsort(log_tails)
        rank = np.searchsorted(np.cumsum(self.weights[order]), _HITS_IN_WIDEST_WINDOW)
        return LOG_HALF * max(math.floor(log_tails[order[rank]] / LOG_HALF), 1)

    def window_terms(
        self,
        speeds: Speeds,
        rows: Integers,
        sides: Integers,
        log_masses: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Return the terms of the hits that lie in a window.

        If the event fills the share q of a window, a hit must carry 1 / q of the window's term,
        less that of the holes. Random points are tried until one lies in the event, which takes
        1 / q of them on average, and those before it sample the holes.
        """
        is_whole = log_masses == 0
        edges = np.where(is_whole, 0.0, -sides * special.ndtri_exp(log_masses))
        hazards = np.exp(-(edges**2) / 2 - log_masses) / math.sqrt(2 * math.pi)
        fluxes = _per_row(np.where(is_whole, 0.0, sides * hazards)) * speeds(edges, rows)

        terms = fluxes.copy()
        left = np.arange(len(rows))
        for _ in range(_MAX_TRIALS):
            log_tails = log_masses[left] - rng.standard_exponential(len(left))
            trials = -sides[left] * special.ndtri_exp(log_tails)
            in_hole = ~self.holds_at(trials, rows[left])
            left = left[in_hole]
            if not len(left):
                break
            terms[left] += fluxes[left] - likelihood_ratios(speeds, trials[in_hole], rows[left])
        if self.weights[rows[left]].sum() > _MAX_UNFINISHED_WEIGHT:
            terms[left] = np.nan
        return terms


def _per_row(values: Floats) -> Floats:
    """Shape a vector so that it multiplies each row of speeds."""
    return values[:, np.newaxis, np.newaxis]
