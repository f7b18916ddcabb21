"""Quantiles far into a tail, where many of SciPy's own are rounded off or infinite."""

import functools
import math
import sys
from collections.abc import Iterator

import numpy as np

from rarecore.inputs.univariate.distribution import Curve, Univariate, quietly
from rarecore.util.arrays import Flags, Floats, Integers
from rarecore.util.errors import ModelError

# Many an `isf` is `ppf(1 - q)`. Beyond this probability a quantile is checked.
_LOG_SUSPECT = math.log(1e-5)
# Relative errors in a quantile's probability: one that is left alone, and one that is refused.
_ACCURATE, _USABLE = 1e-8, 1e-3
_NEWTON_STEPS = 3
_LARGEST = sys.float_info.max


class Side:
    """The upper or the lower tail of a law."""

    def __init__(self, law: Univariate, upper: bool) -> None:
        self._law, self._upper, self._sign = law, upper, 1.0 if upper else -1.0
        self._guess, self._log_tail = (law.isf, law.logsf) if upper else (law.ppf, law.logcdf)
        self._end = law.high if upper else law.low

    def quantiles(self, log_tails: Floats, strict: bool = True) -> Floats:
        """The points of a continuous law beyond which these probabilities lie.

        It tries the law's own quantile, then inverts its tail, then the integral of its density.
        Where all fail, that is an error, or NaN unless `strict`.
        """
        points = np.full(len(log_tails), np.nan)
        if not self._law.slow_quantiles:
            points = quietly(self._guess, np.exp(log_tails))
        rows = np.flatnonzero((log_tails < _LOG_SUSPECT) | ~np.isfinite(points))
        rows = rows[~self._fits(self._log_tail, points[rows], log_tails[rows], _ACCURATE)]
        for log_tail in (self._log_tail, self._log_integral):  # A guess is often nearly right.
            near = rows[np.isfinite(points[rows])]
            if len(near):
                polished = self._polished(log_tail, points[near], log_tails[near])
                good = self._fits(log_tail, polished, log_tails[near], _ACCURATE)
                points[near[good]], rows = polished[good], np.setdiff1d(rows, near[good])
        for log_tail, tolerance in ((self._log_tail, _ACCURATE), (self._log_integral, _USABLE)):
            if len(rows):
                points[rows] = self._search(log_tail, log_tails[rows])
                rows = rows[~self._fits(log_tail, points[rows], log_tails[rows], tolerance)]
        span = self._law.high - self._law.low
        if math.isfinite(span):
            rows = rows[~(abs(points[rows] - self._end) < 1e-12 * span)]
        if strict and len(rows):
            raise self._unresolved(log_tails[rows])
        points[rows] = np.nan
        return points

    def log_tails(self, points: Floats) -> Floats:
        """A continuous law's own, unless they look like one less the other tail, rounded off."""
        logs = quietly(self._log_tail, points)
        tails = np.exp(logs)
        rounded = (logs == -np.inf) | ((tails > 1e-17) & (tails < 1e-7))
        rows = np.flatnonzero(rounded & (points > self._law.low) & (points < self._law.high))
        rows = rows[abs((tails[rows] * 2**53 + 0.5) % 1 - 0.5) < 1e-4]
        if len(rows):
            integrals = quietly(self._log_integral, points[rows])
            agree = abs(np.exp(integrals) - tails[rows]) < 1e-15
            logs[rows[agree]] = integrals[agree]
        return logs

    def atoms(self, log_tails: Floats) -> Floats:
        """The same for a law on the integers, or on a shift of them."""
        median = self._law.median

        def log_beyond(points: Floats) -> Floats:
            nearest = median + np.round(points - median)
            return self._log_tail(nearest if self._upper else nearest - 1)

        points = median + np.round(self._search(log_beyond, log_tails) - median)
        lost = ~(quietly(log_beyond, points) > -np.inf) & (points != self._end)
        if lost.any():
            raise self._unresolved(log_tails[lost])
        return points

    def _fits(self, log_tail: Curve, points: Floats, wanted: Floats, tolerance: float) -> Flags:
        """Whether the tails are as wanted, up to the mass between one float and the next."""
        if not len(points):
            return np.empty(0, np.bool_)
        nearer = np.nextafter(points, -self._sign * np.inf)
        with np.errstate(all="ignore"):
            log_gaps = quietly(self._law.log_density, nearer) + np.log(abs(points - nearer))
            log_nearer = quietly(log_tail, nearer)
            close = abs(np.expm1(log_nearer - wanted)) < tolerance
            steep = (log_nearer >= wanted) & (log_nearer - log_gaps < math.log(100))
            rounded = abs(np.expm1(log_nearer - wanted)) < 8 * np.exp(log_gaps - wanted)
            # A heavy tail that goes on past the largest float
            last = (abs(points) >= _LARGEST) & (log_nearer >= wanted) & (log_nearer < log_gaps + 50)
        return np.isfinite(points) & (close | steep | rounded | last)

    def _polished(self, log_tail: Curve, points: Floats, wanted: Floats) -> Floats:
        """By Newton's method. A point that it would send out of the support stays."""
        for _ in range(_NEWTON_STEPS):
            logs = quietly(log_tail, points)
            with np.errstate(all="ignore"):
                scales = np.exp(logs - quietly(self._law.log_density, points))
                moved = points + self._sign * (logs - wanted) * scales
            points = np.where((moved > self._law.low) & (moved < self._law.high), moved, points)
        return points

    def _search(self, log_tail: Curve, wanted: Floats) -> Floats:
        """The first floats, going outward, whose tail is at most as wanted.

        It bisects the floats' own order, so 64 steps do, whatever the scale.
        """
        outer = np.full(len(wanted), np.nan)
        for point in self._ladder():  # Far outside its bulk a law may give nonsense.
            outer[np.isnan(outer) & ~(quietly(log_tail, np.array([point])) > wanted)] = point
            if not np.isnan(outer).any():
                break
        inside = _rank(np.full(len(wanted), self._law.median))
        outside = _rank(np.where(np.isnan(outer), point, outer))
        for _ in range(64):
            middle = (inside >> 1) + (outside >> 1) + (inside & outside & 1)
            short = quietly(log_tail, _rank(middle).view(np.float64)) > wanted
            inside, outside = np.where(short, middle, inside), np.where(short, outside, middle)
        return _rank(outside).view(np.float64)

    def _ladder(self) -> Iterator[float]:
        """Points ever further from the median, and at last the end."""
        reach = self._spread
        while reach < min(abs(self._end - self._law.median), _LARGEST / 2):
            yield self._law.median + self._sign * reach
            reach *= max(2.0, (reach / self._spread) ** 0.125)
        yield min(max(self._end, -_LARGEST), _LARGEST)

    @functools.cached_property
    def _spread(self) -> float:
        return abs(float(quietly(self._guess, 0.01)) - self._law.median) or 1.0

    def _log_integral(self, points: Floats) -> Floats:
        from scipy import integrate  # Slow to load, and seldom needed.

        def log_density(along: Floats, start: Floats, unit: Floats) -> Floats:
            logs = quietly(self._law.log_density, start + self._sign * unit * along)
            return np.maximum(np.nan_to_num(logs, nan=-np.inf), -1e300) + np.log(unit)

        closed = math.isfinite(self._end)
        units = abs(points - (self._end if closed else self._law.median))
        ends = (0.0, 1.0 if closed else np.inf)
        found = integrate.tanhsinh(log_density, *ends, args=(points, units), log=True, maxlevel=6)
        return np.where(units > 0, found.integral.real, -np.inf if closed else 0.0)

    def _unresolved(self, log_tails: Floats) -> ModelError:
        side, function = ("upper", "logsf") if self._upper else ("lower", "logcdf")
        return ModelError(
            f"{self._law.name} cannot resolve its {side} tail at a probability of "
            f"1e{log_tails.max() / math.log(10):.0f}. Give a distribution whose {function} is "
            "accurate that far."
        )


def _rank(values: Floats | Integers) -> Integers:
    """Turns floats into integers of the same order, and those back into the floats' bits."""
    bits = values.view(np.int64)
    return np.where(bits < 0, bits ^ np.iinfo(np.int64).max, bits)
