"""Estimates with their confidence intervals.

Each class here is an `ErrorBar`. Probabilities are kept as logarithms, so that 1e-400 is an
ordinary answer.

- `Binomial`: a count of hits in independent trials.
- `LogStudent`: a positive estimate, as from splitting or importance sampling.
- `Signed`: a mean that may be negative.
- `Bracketed`: a quantile.
- `Bounded`: a pair of bounds on a probability.
- `Approximate`: a probability from a formula whose error is unknown.
- `AtLeast`: a mean time that is, or may be, infinite.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rarecore.stats.cautions import Caution

_MAX_EXPONENT = 709.0  # Derived: math.exp overflows just above it.


def log(value: float) -> float:
    """Return the natural logarithm, or -inf for a value that is not positive."""
    return math.log(value) if value > 0 else -math.inf


def student_quantile(confidence: float, dof: float) -> float:
    """Return the half-width of a two-sided Student interval, in standard errors."""
    return float(special.stdtrit(dof, 0.5 + confidence / 2))


class ErrorBar(Protocol):
    """An estimate together with its uncertainty."""

    @property
    def estimate(self) -> float:
        """The point estimate."""

    @property
    def log_estimate(self) -> float:
        """Its natural logarithm, which holds where it underflows. NaN if it is negative."""

    @property
    def std_error(self) -> float:
        """Its standard error."""

    @property
    def relative_error(self) -> float:
        """The standard error over the absolute estimate, which holds where those underflow."""

    def interval(self, confidence: float) -> tuple[float, float]:
        """Return the ends of the two-sided interval at a confidence such as 0.95."""


# An estimate with its uncertainty, and the reasons to distrust that
BarAndWarnings = tuple[ErrorBar, tuple[Caution, ...]]


@dataclass(frozen=True)
class Binomial:
    """The estimate exp(log_factor) * hits / trials, with the Clopper-Pearson interval.

    Attributes:
        hits: The number of trials that reached the event.
        trials: The number of independent trials.
        log_factor: The logarithm of a known factor, such as one over the width of a band.
    """

    hits: int
    trials: int
    log_factor: float = 0.0

    @property
    def estimate(self) -> float:
        return math.exp(self.log_factor) * self.hits / self.trials

    @property
    def log_estimate(self) -> float:
        return self.log_factor + log(self.hits / self.trials)

    @property
    def std_error(self) -> float:
        return math.exp(self.log_factor) * self._hits_error / self.trials

    @property
    def relative_error(self) -> float:
        return self._hits_error / self.hits if self.hits else math.inf

    @property
    def _hits_error(self) -> float:
        """The standard deviation of the number of hits, sqrt(n p (1 - p)), or 1 where that is 0."""
        # Trials that all agree do not prove a variance of zero: one more might have differed.
        return math.sqrt(self.hits * (1 - self.hits / self.trials)) or 1.0

    def interval(self, confidence: float) -> tuple[float, float]:
        tail = (1 - confidence) / 2
        misses = self.trials - self.hits
        low = special.betaincinv(self.hits, misses + 1, tail) if self.hits else 0.0
        high = special.betaincinv(self.hits + 1, misses, 1 - tail) if misses else 1.0
        factor = math.exp(self.log_factor)
        return factor * float(low), factor * float(high)

    def scaled(self, log_factor: float) -> "Binomial":
        """Return the error bar of the estimate times exp(log_factor)."""
        return replace(self, log_factor=self.log_factor + log_factor)


@dataclass(frozen=True)
class LogStudent:
    """A positive estimate, with the interval estimate * exp(+-t * relative_error).

    Here t is Student's quantile. Estimates of small probabilities are skewed to the right, so this
    covers better than a symmetric interval, and it is never negative.

    Attributes:
        log_estimate: The natural logarithm of the estimate.
        relative_error: Its standard error over the estimate.
        dof: The degrees of freedom of t.
        ceiling: The most that the true value can be. The interval is cut there.
    """

    log_estimate: float
    relative_error: float
    dof: float = math.inf
    ceiling: float = 1.0

    @property
    def estimate(self) -> float:
        return math.exp(self.log_estimate)

    @property
    def std_error(self) -> float:
        return self.estimate * self.relative_error

    def interval(self, confidence: float) -> tuple[float, float]:
        half_width = student_quantile(confidence, self.dof) * self.relative_error
        log_ceiling = min(log(self.ceiling), _MAX_EXPONENT)
        return (
            math.exp(min(self.log_estimate - half_width, log_ceiling)),
            math.exp(min(self.log_estimate + half_width, log_ceiling)),
        )

    def log_high(self, confidence: float) -> float:
        """Return the logarithm of the interval's upper end, not cut at the ceiling."""
        return self.log_estimate + student_quantile(confidence, self.dof) * self.relative_error

    def scaled(self, log_factor: float) -> "LogStudent":
        """Return the error bar of the estimate times exp(log_factor)."""
        ceiling = self.ceiling * math.exp(log_factor)
        return replace(self, log_estimate=self.log_estimate + log_factor, ceiling=ceiling)


@dataclass(frozen=True)
class Signed:
    """A mean of either sign, with Student's symmetric interval.

    Attributes:
        mean: The estimate, in units of `exp(log_scale)`.
        error: Its standard error, in the same units.
        log_scale: The logarithm of the unit, which keeps both from underflowing.
        dof: The degrees of freedom of the interval.
    """

    mean: float
    error: float
    log_scale: float = 0.0
    dof: float = math.inf

    @property
    def estimate(self) -> float:
        return self.mean * math.exp(self.log_scale)

    @property
    def log_estimate(self) -> float:
        return self.log_scale + log(self.mean) if self.mean >= 0 else math.nan

    @property
    def std_error(self) -> float:
        return self.error * math.exp(self.log_scale)

    @property
    def relative_error(self) -> float:
        return self.error / abs(self.mean) if self.mean else math.inf

    def interval(self, confidence: float) -> tuple[float, float]:
        half_width = student_quantile(confidence, self.dof) * self.std_error
        return self.estimate - half_width, self.estimate + half_width

    @staticmethod
    def total(terms: Sequence["Signed"]) -> "Signed":
        """Return the sum of independent terms, with Satterthwaite's degrees of freedom.

        For terms with the variances v_i, those are (sum v_i)^2 / sum(v_i^2 / dof_i).
        """
        rows = [(t.mean, t.error, t.log_scale, max(t.dof, 1)) for t in terms]
        means, errors, log_scales, dofs = np.array(rows).T
        log_scale = float(log_scales.max())
        scales = np.exp(log_scales - log_scale)
        variances = (errors * scales) ** 2
        variance = float(variances.sum())
        denominator = float((variances**2 / dofs).sum())
        dof = variance**2 / denominator if denominator else math.inf
        return Signed(float(means @ scales), math.sqrt(variance), log_scale, dof)

    def on_log_scale(self, ceiling: float) -> LogStudent:
        """Return the estimate with a log-scale interval, for values that are never negative."""
        return LogStudent(self.log_estimate, self.relative_error, self.dof, ceiling)


# The one-sided significance levels at which a quantile's bounds are kept, since the user chooses
# a confidence only after the run. They are Phi(-z) for z = 0, 0.01, ..., 6.
SIGNIFICANCE_LEVELS = special.ndtr(-np.arange(601) / 100)


@dataclass(frozen=True)
class Bracketed:
    """A number of either sign, such as a quantile, with a table of confidence bounds.

    Attributes:
        estimate: The point estimate.
        lows: Its lower bound at each of `SIGNIFICANCE_LEVELS`.
        highs: Its upper bound at each of them.
    """

    estimate: float
    lows: NDArray[np.float64]
    highs: NDArray[np.float64]

    @property
    def log_estimate(self) -> float:
        return math.log(self.estimate) if self.estimate > 0 else math.nan

    @property
    def std_error(self) -> float:
        """The standard error at which a normal 95% interval would be as wide as this one."""
        low, high = self.interval(0.95)
        return (high - low) / 2 / student_quantile(0.95, math.inf) if high > low else 0.0

    @property
    def relative_error(self) -> float:
        magnitude = abs(self.estimate)
        return self.std_error / magnitude if 0 < magnitude < math.inf else math.inf

    def interval(self, confidence: float) -> tuple[float, float]:
        """Return the narrowest bounds in the table that have at least this confidence."""
        index = np.count_nonzero((1 - confidence) / 2 < SIGNIFICANCE_LEVELS)
        if index == len(SIGNIFICANCE_LEVELS):
            return -math.inf, math.inf
        return float(self.lows[index]), float(self.highs[index])

    def signed(self, sign: float) -> "Bracketed":
        """Return the error bar of the estimate times `sign`, which is 1 or -1."""
        return self if sign > 0 else Bracketed(-self.estimate, -self.highs, -self.lows)


@dataclass(frozen=True)
class Bounded:
    """The midpoint of two bounds on a probability, which has no standard error.

    Attributes:
        log_lower: The logarithm of the lower bound.
        log_upper: The logarithm of the upper bound.
        lower_error: The relative standard error of the lower bound, if it is itself an estimate.
        upper_error: That of the upper bound.
        std_error: Always NaN.
        relative_error: Always NaN.
    """

    log_lower: float
    log_upper: float
    lower_error: float = 0.0
    upper_error: float = 0.0
    std_error: float = math.nan
    relative_error: float = math.nan

    @property
    def estimate(self) -> float:
        return math.exp(self.log_estimate)

    @property
    def log_estimate(self) -> float:
        return float(np.logaddexp(self.log_lower, self.log_upper)) - math.log(2)

    def interval(self, confidence: float) -> tuple[float, float]:
        """Return the bounds, each widened by a normal quantile times its own standard error."""
        z = student_quantile(confidence, math.inf)
        return (
            max(math.exp(self.log_lower) * (1 - z * self.lower_error), 0.0),
            min(math.exp(self.log_upper) * (1 + z * self.upper_error), 1.0),
        )


@dataclass(frozen=True)
class Approximate:
    """A probability from an approximation such as FORM, which has no standard error.

    Attributes:
        log_estimate: The natural logarithm of the approximation.
        check: An unbiased estimate of the same probability, if one was made.
        std_error: Always NaN.
        relative_error: Always NaN.
    """

    log_estimate: float
    check: ErrorBar | None = None
    std_error: float = math.nan
    relative_error: float = math.nan

    @property
    def estimate(self) -> float:
        return math.exp(self.log_estimate)

    def interval(self, confidence: float) -> tuple[float, float]:
        """Return 0 and 1, or else the check's interval, stretched to hold the estimate."""
        low, high = self.check.interval(confidence) if self.check else (0.0, 1.0)
        return max(min(low, self.estimate), 0.0), min(max(high, self.estimate), 1.0)


@dataclass(frozen=True)
class AtLeast:
    """An infinite estimate, as of the mean time to an event that no path has reached.

    Attributes:
        low: A value that the truth very likely exceeds. It is inf if the truth is known to be.
        estimate: Always inf, as are its logarithm and its errors.
    """

    low: float
    estimate: float = math.inf
    log_estimate: float = math.inf
    std_error: float = math.inf
    relative_error: float = math.inf

    def interval(self, confidence: float) -> tuple[float, float]:
        return self.low, math.inf


# The exact probabilities 1 and 0
CERTAIN = LogStudent(log_estimate=0.0, relative_error=0.0)
IMPOSSIBLE = LogStudent(log_estimate=-math.inf, relative_error=0.0)
# An expectation whose samples were all 0. Nothing bounds the values that were not seen.
UNKNOWN = Signed(0.0, math.inf)
