"""Estimates with their error bars, kept as logarithms so that 1e-400 is an ordinary answer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rarecore.stats.cautions import Caution


def log(value: float) -> float:
    return math.log(value) if value > 0 else -math.inf


def student_quantile(confidence: float, freedom: float) -> float:
    """The half-width of a two-sided Student interval, in standard errors."""
    return float(special.stdtrit(freedom, 0.5 + confidence / 2))


class ErrorBar(Protocol):
    @property
    def estimate(self) -> float: ...
    @property
    def log_estimate(self) -> float: ...
    @property
    def std_error(self) -> float: ...
    @property
    def relative_error(self) -> float: ...
    def interval(self, confidence: float) -> tuple[float, float]: ...


# An error bar, and the reasons to distrust it
BarAndWarnings = tuple[ErrorBar, tuple[Caution, ...]]


@dataclass(frozen=True)
class Binomial:
    """`hits` in independent `trials`, times a factor, with the Clopper-Pearson interval."""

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
        # Trials that all agree do not prove a variance of zero: one more might have differed.
        return math.sqrt(self.hits * (1 - self.hits / self.trials)) or 1.0

    def interval(self, confidence: float) -> tuple[float, float]:
        tail, misses = (1 - confidence) / 2, self.trials - self.hits
        low = special.betaincinv(self.hits, misses + 1, tail) if self.hits else 0.0
        high = special.betaincinv(self.hits + 1, misses, 1 - tail) if misses else 1.0
        factor = math.exp(self.log_factor)
        return factor * float(low), factor * float(high)

    def scaled(self, log_factor: float) -> "Binomial":
        return replace(self, log_factor=self.log_factor + log_factor)


@dataclass(frozen=True)
class LogStudent:
    """A positive estimate, with a Student interval on the log scale that ends at `ceiling`."""

    log_estimate: float
    relative_error: float
    freedom: float = math.inf
    ceiling: float = 1.0

    @property
    def estimate(self) -> float:
        return math.exp(self.log_estimate)

    @property
    def std_error(self) -> float:
        return self.estimate * self.relative_error

    def interval(self, confidence: float) -> tuple[float, float]:
        reach = student_quantile(confidence, self.freedom) * self.relative_error
        top = min(log(self.ceiling), 709.0)
        return (
            math.exp(min(self.log_estimate - reach, top)),
            math.exp(min(self.log_estimate + reach, top)),
        )

    def log_high(self, confidence: float) -> float:
        """The logarithm of the interval's upper end, which holds where that underflows."""
        return self.log_estimate + student_quantile(confidence, self.freedom) * self.relative_error

    def scaled(self, log_factor: float) -> "LogStudent":
        ceiling = self.ceiling * math.exp(log_factor)
        return replace(self, log_estimate=self.log_estimate + log_factor, ceiling=ceiling)


@dataclass(frozen=True)
class Signed:
    """A mean of either sign and its error, in units of `exp(log_unit)`, with Student's interval."""

    mean: float
    error: float
    log_unit: float = 0.0
    freedom: float = math.inf

    @property
    def estimate(self) -> float:
        return self.mean * math.exp(self.log_unit)

    @property
    def log_estimate(self) -> float:
        return self.log_unit + log(self.mean) if self.mean >= 0 else math.nan

    @property
    def std_error(self) -> float:
        return self.error * math.exp(self.log_unit)

    @property
    def relative_error(self) -> float:
        return self.error / abs(self.mean) if self.mean else math.inf

    def interval(self, confidence: float) -> tuple[float, float]:
        reach = student_quantile(confidence, self.freedom) * self.std_error
        return self.estimate - reach, self.estimate + reach

    @staticmethod
    def total(terms: Sequence["Signed"]) -> "Signed":
        """Of independent terms, with Satterthwaite's degrees of freedom."""
        rows = [(t.mean, t.error, t.log_unit, max(t.freedom, 1)) for t in terms]
        means, errors, log_units, freedoms = np.array(rows).T
        scales = np.exp(log_units - (log_unit := float(log_units.max())))
        variances = (errors * scales) ** 2
        variance, doubt = float(variances.sum()), float((variances**2 / freedoms).sum())
        freedom = variance**2 / doubt if doubt else math.inf
        return Signed(float(means @ scales), math.sqrt(variance), log_unit, freedom)

    def on_log_scale(self, ceiling: float) -> LogStudent:
        """The better interval, for a mean of values that are never negative."""
        return LogStudent(self.log_estimate, self.relative_error, self.freedom, ceiling)


# The one-sided risks at which a quantile's bounds are kept: every hundredth of a normal deviation.
RISKS = special.ndtr(-np.arange(601) / 100)


@dataclass(frozen=True)
class Bracketed:
    """A number of either sign, such as a quantile, with its bounds at each of `RISKS`."""

    estimate: float
    lows: NDArray[np.float64]
    highs: NDArray[np.float64]

    @property
    def log_estimate(self) -> float:
        return math.log(self.estimate) if self.estimate > 0 else math.nan

    @property
    def std_error(self) -> float:
        low, high = self.interval(0.95)
        return (high - low) / 2 / student_quantile(0.95, math.inf) if high > low else 0.0

    @property
    def relative_error(self) -> float:
        return (
            self.std_error / abs(self.estimate) if 0 < abs(self.estimate) < math.inf else math.inf
        )

    def interval(self, confidence: float) -> tuple[float, float]:
        index = np.count_nonzero((1 - confidence) / 2 < RISKS)
        if index == len(RISKS):
            return -math.inf, math.inf
        return float(self.lows[index]), float(self.highs[index])

    def signed(self, sign: float) -> "Bracketed":
        return self if sign > 0 else Bracketed(-self.estimate, -self.highs, -self.lows)


@dataclass(frozen=True)
class Bounded:
    """The midpoint of two bounds on a probability, which has no standard error.

    Bounds that are themselves estimates have relative errors, which widen the interval.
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
        reach = student_quantile(confidence, math.inf)
        return (
            max(math.exp(self.log_lower) * (1 - reach * self.lower_error), 0.0),
            min(math.exp(self.log_upper) * (1 + reach * self.upper_error), 1.0),
        )


CERTAIN = LogStudent(log_estimate=0.0, relative_error=0.0)
IMPOSSIBLE = LogStudent(log_estimate=-math.inf, relative_error=0.0)
# An expectation of which no sample has shown anything has no bound.
UNKNOWN = Signed(0.0, math.inf)
