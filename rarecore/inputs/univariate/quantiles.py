"""Quantiles far into a tail, where many of SciPy's own are rounded off or infinite."""

import functools
import math

import numpy as np

from rarecore.inputs.univariate.bisection import LARGEST, bisect, snap_to_atoms
from rarecore.inputs.univariate.distribution import LOG_BODY, Curve, Univariate, quietly
from rarecore.inputs.univariate.panels import LOG_NEGLIGIBLE
from rarecore.util.arrays import Flags, Floats

# The thresholds here are tuned, except where they follow from the format of a float. After a
# change, rerun benchmarks/distributions.py.

# The relative error in a quantile's tail probability at which it is left alone
_ACCURATE = 1e-8
# The same in the body, where a larger error matters to no estimate, and is common
BODY_ACCURATE = 1e-6
# The error that is still accepted from the last resort. Beyond it, the quantile is unresolved.
USABLE = 1e-2
_NEWTON_STEPS = 3
# A quantile within this fraction of a bounded support from its end counts as resolved.
_NEAR_THE_END = 1e-12
# No quantile need be nearer to a point than this many floats, or than the distance `UNDERFLOW`.
NEAR_FLOATS = 16
UNDERFLOW = 1e-290

# A tail probability that was computed as 1 - cdf is a whole multiple of 2^-53. Between these
# limits, one that is nearly such a multiple has probably lost digits in that way.
_MIN_ROUNDED_TAIL = 1e-17
_MAX_ROUNDED_TAIL = 1e-7
_MULTIPLE_TOLERANCE = 1e-4
# The integral replaces it only if they differ by no more than that rounding could explain.
_MAX_ROUNDING_ERROR = 1e-15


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

    def quantiles(self, log_tails: Floats) -> Floats:
        """Return the points of a continuous distribution that have these log tail probabilities.

        Beyond what the distribution's functions resolve, they are the nearest that can be found. A
        run may stray there harmlessly, so `resolves` is asked only when its estimate is known.
        """
        return self._solve(log_tails)[0]

    def resolves(self, log_tail: float) -> bool:
        """Return whether the quantile with this log tail probability is accurate."""
        formulas = self._distribution.formulas
        has_only_density = "density" in formulas and "tail" not in formulas
        solve = self._from_density if has_only_density else self._solve
        points, resolved = solve(np.array([log_tail]))
        span = self._distribution.high - self._distribution.low
        near_the_end = math.isfinite(span) and abs(points[0] - self._end) < _NEAR_THE_END * span
        return bool(resolved[0] or near_the_end or self._is_at_the_end(points)[0])

    def is_as_near_as_floats_allow(self, points: Floats, log_tails: Floats) -> Flags:
        """Return whether each quantile is accurate, or no float could be much more so."""
        return self._is_accurate(points, log_tails, BODY_ACCURATE) | self._is_at_the_end(points)

    def guesses(self, log_tails: Floats) -> Floats:
        """Return the quantiles as the distribution's own functions have them, unchecked."""
        if "quantile" in self._distribution.formulas:
            return quietly(self._guess, np.exp(log_tails))
        return self._bisect(self._log_tail, log_tails)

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
        if len(rows) and (integral := self._distribution.integral):
            integrals = integral.log_tails(points[rows], self._upper) + integral.log_total
            agree = abs(np.exp(integrals) - tails[rows]) < _MAX_ROUNDING_ERROR
            logs[rows[agree]] = integrals[agree]
        return logs

    def _solve(self, log_tails: Floats) -> tuple[Floats, Flags]:
        """Return the quantiles from the distribution's `source`, and which are resolved."""
        source = self._distribution.source
        if source == "density":
            return self._from_density(log_tails)
        if source == "tail":
            return self._from_tail_and_density(log_tails)
        if source == "quantile":
            # SciPy computes `isf(q)` as `ppf(1 - q)`, which is the end of the support for a tiny q.
            least = math.log(_MAX_ROUNDING_ERROR) if self._upper else LOG_NEGLIGIBLE
            points = self.guesses(np.maximum(log_tails, least))
            return points, log_tails > least - math.log(USABLE)
        return self._from_own(log_tails)

    def _from_own(self, log_tails: Floats) -> tuple[Floats, Flags]:
        """Take each quantile from the first of these that is accurate.

        They are the distribution's own quantile, Newton's method from there on its own tail
        probability, the integral of its density, and bisection on its own tail probability.
        """
        distribution = self._distribution
        points = self.guesses(log_tails)
        resolved = np.ones(len(points), np.bool_)
        # `rows` holds the points that have not passed yet.
        rows = np.flatnonzero((log_tails < distribution.log_accurate) | ~np.isfinite(points))
        tolerances = np.where(log_tails[rows] < LOG_BODY, _ACCURATE, BODY_ACCURATE)
        rows = rows[~self._is_accurate(points[rows], log_tails[rows], tolerances)]
        near = rows[np.isfinite(points[rows])]
        if len(near) and "density" in distribution.formulas:
            refined = self._refine_by_newton(points[near], log_tails[near])
            good = self._is_accurate(refined, log_tails[near], _ACCURATE)
            points[near[good]] = refined[good]
            rows = np.setdiff1d(rows, near[good])
        resolved[rows] = False
        integrated = rows[log_tails[rows] > LOG_NEGLIGIBLE]
        if len(integrated) and distribution.complete_integral:
            points[integrated], resolved[integrated] = self._from_density(log_tails[integrated])
        if not resolved.all():
            rows = np.flatnonzero(~resolved)
            points[rows], resolved[rows] = self._from_tail(log_tails[rows])
            lost = np.flatnonzero(~resolved)
            if len(lost) and distribution.complete_integral:
                points[lost] = self._from_density(log_tails[lost])[0]
        return points, resolved

    def _from_density(self, log_tails: Floats) -> tuple[Floats, Flags]:
        """Invert the integral of the density."""
        integral = self._distribution.integral
        assert integral
        resolved = log_tails + math.log(USABLE) > integral.log_error(self._upper)
        return integral.quantiles(log_tails, self._upper), resolved

    def _from_tail_and_density(self, log_tails: Floats) -> tuple[Floats, Flags]:
        """Invert the tail probability, or the density where it holds all that remains of a tail.

        A mixed distribution's density lacks its atoms, but has the digits that 1 - cdf has lost.
        """
        points = np.full(len(log_tails), np.nan)
        resolved = np.zeros(len(log_tails), np.bool_)
        far = np.flatnonzero(log_tails < math.log(_MAX_ROUNDED_TAIL))
        if len(far) and (integral := self._distribution.integral):
            normalised = np.minimum(log_tails[far] - integral.log_total, 0)
            points[far], resolved[far] = self._from_density(normalised)
            own = np.nan_to_num(np.exp(quietly(self._log_tail, points[far])))
            tails = np.exp(log_tails[far])
            resolved[far] &= abs(own - tails) < _MAX_ROUNDING_ERROR + BODY_ACCURATE * tails
        rows = np.flatnonzero(~resolved)
        if len(rows):
            points[rows], resolved[rows] = self._from_tail(log_tails[rows])
        return points, resolved

    def _from_tail(self, log_tails: Floats) -> tuple[Floats, Flags]:
        """Invert the tail probability, which may have jumps."""
        distribution = self._distribution
        log_tail = self._log_tail
        found = self._bisect(log_tail, log_tails)
        points, is_atom = snap_to_atoms(log_tail, found, distribution.low, distribution.high)
        with np.errstate(all="ignore"):
            close = abs(quietly(log_tail, found) - log_tails) < USABLE
        return points, is_atom | close | self._is_accurate(found, log_tails, USABLE)

    def _is_at_the_end(self, points: Floats) -> Flags:
        """Return whether floats can hardly tell each point from the end, as for gamma(0.01)."""
        if math.isinf(self._end):
            return np.zeros(len(points), np.bool_)
        return abs(points - self._end) < max(UNDERFLOW, NEAR_FLOATS * math.ulp(self._end))

    def _is_interior(self, points: Floats) -> Flags:
        """Return whether each point lies strictly inside the support."""
        return (points > self._distribution.low) & (points < self._distribution.high)

    def _is_accurate(self, points: Floats, wanted: Floats, tolerance: Floats | float) -> Flags:
        """Return whether each point has the wanted log tail probability, as nearly as floats allow.

        It passes if the relative error is below `tolerance`, or if no float could do much better.
        """
        if not len(points):
            return np.empty(0, np.bool_)
        # The test is made one float inward, since the tail at the end of a support is 0.
        nearer = np.nextafter(points, -self._sign * np.inf)
        with np.errstate(all="ignore"):
            log_nearer = quietly(self._log_tail, nearer)
            errors = abs(np.expm1(log_nearer - wanted))
            close = errors < tolerance
            if close.all() or "density" not in self._distribution.formulas:
                return np.isfinite(points) & close
            # The probability between that float and the point
            log_gaps = quietly(self._distribution.log_density, nearer)
            log_gaps += np.log(abs(points - nearer))
            # All that is left of the tail is the probability of a hundred such gaps or fewer.
            steep = (log_nearer >= wanted) & (log_nearer - log_gaps < math.log(100))
            # The error is that of moving the point by a few floats.
            rounded = errors < 8 * np.exp(log_gaps - wanted)
            # The point is the largest float, and a heavy tail goes on past it.
            last = (abs(points) >= LARGEST) & (log_nearer >= wanted) & (log_nearer < log_gaps + 50)
        return np.isfinite(points) & (close | steep | rounded | last)

    def _refine_by_newton(self, points: Floats, wanted: Floats) -> Floats:
        """Return the points after a few Newton steps, skipping any that leaves the support."""
        for _ in range(_NEWTON_STEPS):
            logs = quietly(self._log_tail, points)
            with np.errstate(all="ignore"):
                scales = np.exp(logs - quietly(self._distribution.log_density, points))
                moved = points + self._sign * (logs - wanted) * scales
            points = np.where(self._is_interior(moved), moved, points)
        return points

    def _bisect(self, log_tail: Curve, wanted: Floats) -> Floats:
        """Return the first floats, going outward, whose log tail is at most as wanted."""
        return bisect(log_tail, wanted, self._distribution.median, self._end, self._spread)

    @functools.cached_property
    def _spread(self) -> float:
        """A scale for the tail: the distance from the median to its 1% quantile, or else 1."""
        if "quantile" not in self._distribution.formulas:
            return self._distribution.parameters[-1] if self._distribution.family else 1.0
        spread = abs(float(quietly(self._guess, np.array([0.01]))[0]) - self._distribution.median)
        return spread if 0 < spread < math.inf else 1.0
