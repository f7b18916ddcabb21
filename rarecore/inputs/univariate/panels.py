"""Approximate the logarithm of an integrand by Chebyshev polynomials, on adaptive panels."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from rarecore.util.arrays import Floats, Integers

# The constants here are tuned. After a change, rerun benchmarks/distributions.py.

_DEGREE = 16
# The nodes include a panel's ends, so that no jump can lie between two panels unseen.
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
# A panel is halved until its last coefficients, which estimate its error, are below this.
_TOLERANCE = 1e-8
# A smaller error that halving does not reduce is the integrand's own noise, and is left.
_NOISE = 1e-4
# With a larger error a polynomial may overshoot wildly, so the panel's median replaces it.
_WILD = 0.1
# A panel around a jump is halved until it is this narrow, which is a few floats.
_NARROWEST = 4e-15
# Below this logarithm the integrand is about to underflow, and its panel counts as 0.
LOG_NEGLIGIBLE = -720.0


@dataclass(frozen=True)
class Panels:
    """A piecewise polynomial, in order. Between the panels the integrand is 0.

    Attributes:
        starts: The left end of each panel.
        widths: The width of each.
        coefficients: The Chebyshev coefficients of the log integrand, a column for each panel.
        log_errors: For each, the logarithm of an estimate of the error in its integral.
    """

    starts: Floats
    widths: Floats
    coefficients: Floats
    log_errors: Floats

    def at(self, panels: Integers, points: Floats) -> Floats:
        """Return the log integrand at points, whose last axis runs along `panels`."""
        local = 2 * (points - self.starts[panels]) / self.widths[panels] - 1
        logs = chebyshev.chebval(local, self.coefficients[:, panels], tensor=False)
        return np.asarray(logs, dtype=np.float64)

    def steepness(self) -> Floats:
        """Return how much each polynomial would change over its panel, at its greatest slope."""
        slopes = chebyshev.chebval(_NODES, chebyshev.chebder(self.coefficients))
        return 2 * abs(slopes).max(axis=1)


def fit_panels(log_integrand: Callable[[Floats], Floats], edges: Floats, patience: int) -> Panels:
    """Return the panels for a log integrand, starting from those between `edges`.

    Around a jump or a kink, only one half of a panel needs halving again. In noise both do, without
    end. So the halving stops when that has happened `patience` times in a row.
    """
    starts = edges[:-1]
    widths = np.diff(edges)
    streaks = np.zeros(len(starts))
    parent_errors = None
    finished = []
    while len(starts):
        values = log_integrand(starts + widths * (_NODES[:, np.newaxis] + 1) / 2)
        peaks = values.max(axis=0)
        is_positive = (values > -np.inf).all(axis=0)
        values = np.where(is_positive, values, 2 * LOG_NEGLIGIBLE)
        coefficients = _TO_COEFFICIENTS @ values
        errors = np.where(is_positive, abs(coefficients[-3:]).max(axis=0), np.inf)
        halve = (errors > _TOLERANCE) & (peaks > LOG_NEGLIGIBLE)
        if parent_errors is not None:
            both_halves = halve & np.roll(halve, len(halve) // 2)
            streaks = np.where(both_halves, streaks + 1, 0)
            is_noise = (streaks > 1) & (errors < _NOISE) & (errors > parent_errors / 3)
            halve &= ~is_noise & (streaks < patience)
        halve &= widths > _NARROWEST * np.maximum(starts, 1)

        wild = errors > _WILD
        coefficients[:, wild] = 0
        coefficients[0, wild] = np.median(values[:, wild], axis=0)
        log_errors = peaks + np.log(widths * np.clip(errors, 1e-16, 1))
        keep = ~halve & (peaks > LOG_NEGLIGIBLE)
        finished.append(np.vstack([starts, widths, log_errors, coefficients])[:, keep])

        starts = np.concatenate([starts[halve], starts[halve] + widths[halve] / 2])
        widths = np.tile(widths[halve] / 2, 2)
        streaks = np.tile(streaks[halve], 2)
        parent_errors = np.tile(errors[halve], 2)
    table = np.hstack(finished)
    table = table[:, np.argsort(table[0])]
    return Panels(table[0], table[1], table[3:], table[2])
