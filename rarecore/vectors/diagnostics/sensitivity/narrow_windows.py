"""The terms of the windows at an end that are too narrow for the hits to serve.

Hits meet a window in proportion to its probability m, but its flux does not shrink. So narrow
windows give rare and huge terms, and a way to fail that needs an input within 1e-9 of its end is
never sampled, though it can rule that input's derivatives.

Such windows are left to N *fresh* lines, which are drawn whatever their windows are. Half of those
have the inputs' own distribution, and half are shifted to the hits' mean. If their density is r
times that distribution's, n hits meet a line n m / p times for the N r times that they do. So they
take over the windows with m < p r N / n, and `ends.py` leaves those out.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rarecore.util.arrays import Floats, Integers
from rarecore.vectors.diagnostics.sensitivity.ends import LOG_HALF, Lines

# Tuned: the limits on N / n. More fresh lines would add to the calls of every bounded input, and
# with fewer, the largest terms grow. benchmarks/sensitivity.py checks this constant and the next.
_FRESH_SHARES = (1 / 4, 2)
# Tuned: the hits keep their widest window, and so many halvings of it. Wide windows often have
# holes, which the few lines that are measured here would sample poorly.
_MIN_HALVINGS = 4
_POINTS_PER_FRESH_LINE = 2  # Derived: one at the end, and perhaps one at the limit
# Tuned: the narrowest window that is looked for, as a fraction of the event's probability.
_LOG_RANGE = math.log(1e-10)
# Tuned: narrowing a window down takes dozens of calls, so it is done on at most this many lines.
_MAX_MEASURED = 12


@dataclass(frozen=True)
class NarrowWindows:
    """The narrow windows of one axis. Windows are counted in halvings of the whole line.

    Attributes:
        lines: Those through the hits.
        log_probability: The logarithm of the event's estimated probability p.
        spare_points: The points that the hits' lines leave of the budget.
    """

    lines: Lines
    log_probability: float
    spare_points: float

    def log_limits(self, latent: Floats) -> Floats:
        """Return the log probability below which each line's window is narrow.

        It lies halfway between two of the windows that are tried, so that rounding decides nothing.
        """
        if not self._sides:
            return np.full(len(latent), -np.inf)
        return LOG_HALF * (self._halvings(latent) + 0.5)

    def estimate(self, rng: np.random.Generator) -> Floats:
        """Return their terms and the errors, as (2, shift and stretch, the axis's columns)."""
        size = math.ceil(self._fresh_share * len(self.lines.latent))
        latent = rng.standard_normal((size, len(self._shift)))
        latent += np.outer(rng.random(size) < 0.5, self._shift)
        fresh = replace(self.lines, latent=latent, weights=np.exp(-self._log_ratios(latent)) / size)
        found = np.zeros((2, 2, len(fresh.axis.columns)))
        for side in self._sides:
            deepest = self._deepest(fresh, side)
            rows = np.flatnonzero(self._halvings(latent) < deepest)
            rows = rows[fresh.holds_at(_edges(side, LOG_HALF * deepest), rows)]
            limits = _edges(side, LOG_HALF * self._halvings(latent[rows]))
            rows = rows[~fresh.holds_at(limits, rows)]
            if not len(rows):
                continue
            weights = fresh.weights[rows]
            total = weights.sum()
            chosen = rng.choice(rows, _MAX_MEASURED, p=weights / total)
            distinct, places = np.unique(chosen, return_inverse=True)
            terms = self._measure(fresh, side, distinct, deepest, rng)[places]
            mean = terms.mean(axis=0)
            # The number of such lines is taken as uncertain even if it is all of them.
            variance = mean**2 * (weights @ weights) + total**2 * terms.var(axis=0) / len(distinct)
            found += np.array([total * mean, np.sqrt(variance)])
        return found

    @property
    def _sides(self) -> Sequence[int]:
        """The ends of the axis, unless it has them only for the sake of another axis's input."""
        return self.lines.axis.ends if len(self.lines.axis.bounded_columns) else ()

    @property
    def _fresh_share(self) -> float:
        """N / n, by what the budget has left."""
        n_lines = self.spare_points / (_POINTS_PER_FRESH_LINE * max(len(self._sides), 1))
        return float(np.clip(n_lines / len(self.lines.latent), *_FRESH_SHARES))

    @functools.cached_property
    def _shift(self) -> Floats:
        """The hits' mean, without its part along the axis."""
        mean = self.lines.weights @ self.lines.latent
        return mean - (mean @ self.lines.axis.direction) * self.lines.axis.direction

    def _log_ratios(self, latent: Floats) -> Floats:
        """Return log r for the lines through these points."""
        return np.logaddexp(0, latent @ self._shift - self._shift @ self._shift / 2) + LOG_HALF

    def _halvings(self, latent: Floats) -> Floats:
        """Return the narrowest window that the hits serve on each line."""
        log_limits = self.log_probability + math.log(self._fresh_share) + self._log_ratios(latent)
        widest = min(self.lines.widest_window(side) for side in self._sides)
        return np.maximum(np.ceil(log_limits / LOG_HALF), round(widest / LOG_HALF) + _MIN_HALVINGS)

    def _deepest(self, fresh: Lines, side: int) -> int:
        """Return the narrowest window to try. The input must not round to its end there."""
        halvings = np.arange(1, round((self.log_probability + _LOG_RANGE) / LOG_HALF) + 1)
        one_line = np.zeros(len(halvings), np.int64)
        speeds = fresh.axis.speeds(fresh.latent)(_edges(side, LOG_HALF * halvings), one_line)
        shifts = speeds[:, 0, np.isin(fresh.axis.columns, fresh.axis.bounded_columns)]
        return int(np.logical_and.accumulate(np.isfinite(shifts).all(axis=1)).sum())

    def _measure(
        self, fresh: Lines, side: int, rows: Integers, deepest: int, rng: np.random.Generator
    ) -> Floats:
        """Return each of these lines' derivative of the probability in its window, over p."""
        # A hole at the limit may lie within a wider window, which the hits serve.
        chosen = replace(fresh, latent=fresh.latent[rows])
        at_limits = _edges(side, self.log_limits(chosen.latent))
        is_narrow = chosen.find_windows(at_limits, self.lines)[0] == 0

        halvings = self._halvings(chosen.latent) + 1
        left = np.arange(len(rows))
        while len(left := left[halvings[left] < deepest]):
            left = left[~fresh.holds_at(_edges(side, LOG_HALF * halvings[left]), rows[left])]
            halvings[left] += 1
        log_masses = LOG_HALF * halvings
        speeds = fresh.axis.speeds(fresh.latent)
        terms = fresh.window_terms(speeds, rows, np.full(len(rows), side), log_masses, rng)
        # Those terms are for a point of the event, so one that falls into a hole counts as 0.
        trials = _edges(side, log_masses - rng.standard_exponential(len(rows)))
        counts = is_narrow & fresh.holds_at(trials, rows)
        factors = np.where(counts, np.exp(log_masses - self.log_probability), 0.0)
        return terms * factors[:, np.newaxis, np.newaxis]


def _edges(side: int, log_masses: NDArray[np.floating] | float) -> Floats:
    """Return the positions beyond which a line has these log probabilities, toward that side."""
    return np.asarray(-side * special.ndtri_exp(log_masses))
