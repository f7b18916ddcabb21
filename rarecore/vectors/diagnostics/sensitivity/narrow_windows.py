"""The terms of the windows at an end that are too narrow for the hits to meet.

A way to fail that needs an input within 1e-9 of its end may add nothing to the probability, so that
no run samples it. Yet its flux is the density at that end, and can rule the input's derivatives.

A line whose window has the probability m is met by n hits n m / p times as often as by one fresh
line, drawn from the inputs' own law. So N fresh lines serve better wherever m < p N / n. They
estimate the terms of those windows, and `ends.py` leaves them out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rarecore.util.arrays import Floats, Integers
from rarecore.vectors.diagnostics.sensitivity.ends import LOG_HALF, Lines

# Tuned: N / n. More fresh lines would add to the calls of every bounded input, and with far fewer,
# windows just above the limit would get too few hits. benchmarks/sensitivity.py checks both.
_FRESH_SHARE = 1 / 8
# Tuned: the narrowest window that is looked for, as a fraction of the limit.
_LOG_RANGE = math.log(1e-9)
# Tuned: narrowing a window down takes up to 30 calls, so it is done on at most this many lines.
_MAX_MEASURED = 12


@dataclass(frozen=True)
class NarrowWindows:
    """The narrow windows of one axis.

    Attributes:
        lines: Those through the hits.
        log_probability: The logarithm of the event's estimated probability p.
    """

    lines: Lines
    log_probability: float

    @property
    def log_limit(self) -> float:
        """The log probability below which a window is narrow. It lies between two powers of 2."""
        return LOG_HALF * (self._halvings + 0.5) if self._sides else -math.inf

    @property
    def _sides(self) -> Sequence[int]:
        """The ends of the axis, unless it has them only for the sake of another axis's input."""
        return self.lines.axis.ends if len(self.lines.axis.bounded_columns) else ()

    @property
    def _halvings(self) -> int:
        """The narrowest window that the hits serve has the probability 2 to minus this."""
        return math.ceil((self.log_probability + math.log(_FRESH_SHARE)) / LOG_HALF)

    def estimate(self, rng: np.random.Generator) -> Floats:
        """Return their terms and the errors, as (2, shift and stretch, the axis's columns)."""
        size = math.ceil(_FRESH_SHARE * len(self.lines.latent))
        latent = rng.standard_normal((size, self.lines.latent.shape[1]))
        fresh = replace(self.lines, latent=latent, weights=np.full(size, 1 / size))
        found = np.zeros((2, 2, len(fresh.axis.columns)))
        for side in self._sides:
            rows, log_masses = self._find_lines(fresh, side)
            if not len(rows):
                continue
            terms = self._measure(fresh, side, rows[:_MAX_MEASURED], log_masses, rng)
            share = len(rows) / size
            mean = terms.mean(axis=0)
            # The count of such lines is taken as uncertain even if it is all of them.
            variance = mean**2 / len(rows) + terms.var(axis=0) / len(terms)
            found += share * np.array([mean, np.sqrt(variance)])
        return found

    def _find_lines(self, fresh: Lines, side: int) -> tuple[Integers, Floats]:
        """Return the lines on which the event holds at that end, but not at the limit.

        Also return the log probabilities of the narrow windows to try, from the widest on. They
        stop where the input would round to its end, at which a model may be undefined.
        """
        every = np.arange(len(fresh.latent))
        log_masses = LOG_HALF * (self._halvings + 1 + np.arange(round(_LOG_RANGE / LOG_HALF)))
        one_line = np.zeros(len(log_masses), np.int64)
        speeds = fresh.axis.speeds(fresh.latent)(_edges(side, log_masses), one_line)
        shifts = speeds[:, 0, np.isin(fresh.axis.columns, fresh.axis.bounded_columns)]
        log_masses = log_masses[np.logical_and.accumulate(np.isfinite(shifts).all(axis=1))]
        if not len(log_masses):
            return every[:0], log_masses
        rows = every[fresh.holds_at(_edges(side, log_masses[-1]), every)]
        return rows[~fresh.holds_at(_edges(side, LOG_HALF * self._halvings), rows)], log_masses

    def _measure(
        self, fresh: Lines, side: int, rows: Integers, log_masses: Floats, rng: np.random.Generator
    ) -> Floats:
        """Return each of these lines' derivative of the probability in its window, over p."""
        # A hole at the limit may lie within a wider window, which the hits serve.
        chosen = replace(fresh, latent=fresh.latent[rows])
        at_limit = np.full(len(rows), _edges(side, self.log_limit))
        is_narrow = chosen.find_windows(at_limit, self.lines)[0] == 0

        own = np.full(len(rows), log_masses[-1])
        left = np.arange(len(rows))
        for log_mass in log_masses[:-1]:
            is_found = fresh.holds_at(_edges(side, log_mass), rows[left])
            own[left[is_found]] = log_mass
            left = left[~is_found]
        speeds = fresh.axis.speeds(fresh.latent)
        terms = fresh.window_terms(speeds, rows, np.full(len(rows), side), own, rng)
        # Those terms are for a point of the event, so one that falls into a hole counts as 0.
        is_hit = fresh.holds_at(_edges(side, own - rng.standard_exponential(len(rows))), rows)
        return (
            terms
            * ((is_narrow & is_hit) * np.exp(own - self.log_probability))[:, np.newaxis, np.newaxis]
        )


def _edges(side: int, log_masses: Floats | float) -> Floats:
    """Return the positions beyond which a line has these log probabilities, toward that side."""
    return np.asarray(-side * special.ndtri_exp(log_masses))
