"""Quantiles far into a tail, where many of SciPy's own are rounded off or infinite."""

import functools
import math
import sys
from collections.abc import Iterator

import numpy as np

from rarecore.inputs.univariate.distribution import Curve, Univariate, quietly
from rarecore.util.arrays import Flags, Floats, Integers
from rarecore.util.errors import ModelError

# The thresholds here are tuned, except where they follow from the format of a float.

# SciPy often computes `isf(q)` as `ppf(1 - q)`, which loses the digits of a small q. So a quantile
# is checked if its tail probability is below this.
_LOG_SUSPECT = math.log(1e-5)
# The relative error in a quantile's tail probability at which it is left alone
_ACCURATE = 1e-8
# The error that is still accepted from the last resort. Beyond it, the quantile is refused.
_USABLE = 1e-3
_NEWTON_STEPS = 3
# A quantile within this fraction of a bounded support from its end is accepted unchecked.
_NEAR_THE_END = 1e-12

# A tail probability that was computed as 1 - cdf is a whole multiple of 2^-53. Between these
# limits, one that is nearly such a multiple has probably lost digits in that way.
_MIN_ROUNDED_TAIL = 1e-17
_MAX_ROUNDED_TAIL = 1e-7
_MULTIPLE_TOLERANCE = 1e-4
# The integral replaces it only if they differ by no more than that rounding could explain.
_MAX_ROUNDING_ERROR = 1e-15

_LARGEST = sys.float_info.max


class DistributionTail:
    """The upper or the lower tail of a distribution.

    The *tail probability* of a point x is P(X > x) in the upper tail, and P(X <= x) in the lower.
    *Outward* means away from the median, into this tail.
    """

    def __init__(self, distribution: Univariate, upper: bool) -> None:
        self._distribution = distribution
        self._upper = upper
        self._sign = 1.0 if upper else -1.0
        self._guess = distribution.isf if upper else distribution.ppf
        self._log_tail = distribution.logsf if upper else distribution.logcdf
        self._end = distribution.high if upper else distribution.low

    def quantiles(self, log_tails: Floats, strict: bool = True) -> Floats:
        """Return the points of a continuous distribution that have these log tail probabilities.

        Each point comes from the first of these that passes a check: the distribution's own
        quantile function, Newton's method from there, or bisection. The last two invert first the
        distribution's own tail probability, and then the integral of its density.

        Args:
            log_tails: The logarithms of the tail probabilities.
            strict: Whether a point for which all fail is a `ModelError`. Otherwise it is NaN.
        """
        points = np.full(len(log_tails), np.nan)
        if not self._distribution.slow_quantiles:
            points = quietly(self._guess, np.exp(log_tails))
        # `rows` holds the points that have not passed yet.
        rows = np.flatnonzero((log_tails < _LOG_SUSPECT) | ~np.isfinite(points))
        rows = rows[~self._is_accurate(self._log_tail, points[rows], log_tails[rows], _ACCURATE)]
        for log_tail in (self._log_tail, self._log_integral):  # A guess is often nearly right.
            near = rows[np.isfinite(points[rows])]
            if len(near):
                refined = self._refine_by_newton(log_tail, points[near], log_tails[near])
                good = self._is_accurate(log_tail, refined, log_tails[near], _ACCURATE)
                points[near[good]] = refined[good]
                rows = np.setdiff1d(rows, near[good])
        for log_tail, tolerance in ((self._log_tail, _ACCURATE), (self._log_integral, _USABLE)):
            if len(rows):
                points[rows] = self._bisect(log_tail, log_tails[rows])
                rows = rows[~self._is_accurate(log_tail, points[rows], log_tails[rows], tolerance)]
        span = self._distribution.high - self._distribution.low
        if math.isfinite(span):
            rows = rows[~(abs(points[rows] - self._end) < _NEAR_THE_END * span)]
        if strict and len(rows):
            raise self._unresolved_error(log_tails[rows])
        points[rows] = np.nan
        return points

    def log_tails(self, points: Floats) -> Floats:
        """Return the log tail probabilities of points, for a continuous distribution.

        They are the distribution's own, unless a small one seems to have been computed as 1 minus
        the other tail, and so has lost its digits. The integral of the density replaces that.
        """
        logs = quietly(self._log_tail, points)
        tails = np.exp(logs)
        rounded = (logs == -np.inf) | ((tails > _MIN_ROUNDED_TAIL) & (tails < _MAX_ROUNDED_TAIL))
        rows = np.flatnonzero(rounded & self._is_interior(points))
        distances_from_multiple = abs((tails[rows] * 2**53 + 0.5) % 1 - 0.5)
        rows = rows[distances_from_multiple < _MULTIPLE_TOLERANCE]
        if len(rows):
            integrals = quietly(self._log_integral, points[rows])
            agree = abs(np.exp(integrals) - tails[rows]) < _MAX_ROUNDING_ERROR
            logs[rows[agree]] = integrals[agree]
        return logs

    def atoms(self, log_tails: Floats) -> Floats:
        """Return what `quantiles` does, for a distribution on the integers or a shift of them."""
        median = self._distribution.median

        def log_beyond(points: Floats) -> Floats:
            """Return the log probability of the atoms further out than the nearest one."""
            nearest = median + np.round(points - median)
            return self._log_tail(nearest if self._upper else nearest - 1)

        points = median + np.round(self._bisect(log_beyond, log_tails) - median)
        lost = ~(quietly(log_beyond, points) > -np.inf) & (points != self._end)
        if lost.any():
            raise self._unresolved_error(log_tails[lost])
        return points

    def _is_interior(self, points: Floats) -> Flags:
        """Return whether each point lies strictly inside the support."""
        return (points > self._distribution.low) & (points < self._distribution.high)

    def _is_accurate(
        self, log_tail: Curve, points: Floats, wanted: Floats, tolerance: float
    ) -> Flags:
        """Return whether each point has the wanted log tail probability, as nearly as floats allow.

        It passes if the relative error is below `tolerance`, or if no float could do much better.
        """
        if not len(points):
            return np.empty(0, np.bool_)
        # The test is made one float inward, since the tail at the end of a support is 0.
        nearer = np.nextafter(points, -self._sign * np.inf)
        with np.errstate(all="ignore"):
            # The probability between that float and the point
            log_gaps = quietly(self._distribution.log_density, nearer) + np.log(
                abs(points - nearer)
            )
            log_nearer = quietly(log_tail, nearer)
            errors = abs(np.expm1(log_nearer - wanted))
            close = errors < tolerance
            # All that is left of the tail is the probability of a hundred such gaps or fewer.
            steep = (log_nearer >= wanted) & (log_nearer - log_gaps < math.log(100))
            # The error is that of moving the point by a few floats.
            rounded = errors < 8 * np.exp(log_gaps - wanted)
            # A heavy tail that goes on past the largest float
            last = (abs(points) >= _LARGEST) & (log_nearer >= wanted) & (log_nearer < log_gaps + 50)
        return np.isfinite(points) & (close | steep | rounded | last)

    def _refine_by_newton(self, log_tail: Curve, points: Floats, wanted: Floats) -> Floats:
        """Return the points after a few Newton steps, skipping any that leaves the support."""
        for _ in range(_NEWTON_STEPS):
            logs = quietly(log_tail, points)
            with np.errstate(all="ignore"):
                scales = np.exp(logs - quietly(self._distribution.log_density, points))
                moved = points + self._sign * (logs - wanted) * scales
            points = np.where(self._is_interior(moved), moved, points)
        return points

    def _bisect(self, log_tail: Curve, wanted: Floats) -> Floats:
        """Return the first floats, going outward, whose log tail probability is at most as wanted.

        It bisects on the floats' ranks rather than their values, so 64 steps do at any scale.
        """
        outer = np.full(len(wanted), np.nan)
        for (
            point
        ) in self._outward_points():  # Stop early: far outside its bulk, SciPy may give nonsense.
            outer[np.isnan(outer) & ~(quietly(log_tail, np.array([point])) > wanted)] = point
            if not np.isnan(outer).any():
                break
        inside = _rank(np.full(len(wanted), self._distribution.median))
        outside = _rank(np.where(np.isnan(outer), point, outer))
        for _ in range(64):
            # Their mean, without overflow
            middle = (inside >> 1) + (outside >> 1) + (inside & outside & 1)
            short = quietly(log_tail, _rank(middle).view(np.float64)) > wanted
            inside = np.where(short, middle, inside)
            outside = np.where(short, outside, middle)
        return _rank(outside).view(np.float64)

    def _outward_points(self) -> Iterator[float]:
        """Yield points ever further out from the median, and last the end of the support."""
        reach = self._spread
        while reach < min(abs(self._end - self._distribution.median), _LARGEST / 2):
            yield self._distribution.median + self._sign * reach
            # It doubles at first, and then grows faster, to cross all the floats in few steps.
            reach *= max(2.0, (reach / self._spread) ** 0.125)
        yield min(max(self._end, -_LARGEST), _LARGEST)

    @functools.cached_property
    def _spread(self) -> float:
        """A scale for the tail: the distance from the median to its 1% quantile, or else 1."""
        return abs(float(quietly(self._guess, 0.01)) - self._distribution.median) or 1.0

    def _log_integral(self, points: Floats) -> Floats:
        """Return the log tail probabilities, by tanh-sinh quadrature of the density."""
        from scipy import integrate  # Slow to load, and seldom needed.

        def log_density(along: Floats, start: Floats, unit: Floats) -> Floats:
            logs = quietly(self._distribution.log_density, start + self._sign * unit * along)
            return np.maximum(np.nan_to_num(logs, nan=-np.inf), -1e300) + np.log(unit)

        # The variable of integration is the distance outward from the point, over the distance from
        # the point to the end of the support, or to the median if the tail has no end.
        closed = math.isfinite(self._end)
        units = abs(points - (self._end if closed else self._distribution.median))
        ends = (0.0, 1.0 if closed else np.inf)
        found = integrate.tanhsinh(log_density, *ends, args=(points, units), log=True, maxlevel=6)
        return np.where(units > 0, found.integral.real, -np.inf if closed else 0.0)

    def _unresolved_error(self, log_tails: Floats) -> ModelError:
        """Return the error for tail probabilities whose quantiles cannot be found."""
        side = "upper" if self._upper else "lower"
        function = "logsf" if self._upper else "logcdf"
        return ModelError(
            f"{self._distribution.name} cannot resolve its {side} tail at a probability of "
            f"1e{log_tails.max() / math.log(10):.0f}. Give a distribution whose {function} is "
            "accurate that far."
        )


def _rank(values: Floats | Integers) -> Integers:
    """Map floats to integers of the same order, and those integers back to the floats' bits."""
    bits = values.view(np.int64)
    return np.where(bits < 0, bits ^ np.iinfo(np.int64).max, bits)
