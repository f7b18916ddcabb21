"""The error bar of a probability whose failed calls may count as safe, or as in the event."""

import math
from dataclasses import dataclass

import numpy as np

from rarecore.stats.intervals import ErrorBar, log

# Of the intervals by which the two estimates are compared, whatever the user later asks for
_CONFIDENCE = 0.95


@dataclass(frozen=True)
class EitherWay:
    """The estimate with failed calls in the event, and an interval that spans both ways to count.

    That estimate is the sum of `safe` and `failing`, unless `in_event` shows it to be too low.
    Always taking the greater of the two would let the noisier one bias it.

    Attributes:
        safe: The probability with failed calls counted as safe.
        in_event: That with them counted in the event, by the same method.
        failing: An independent estimate of the probability that a call fails.
    """

    safe: ErrorBar
    in_event: ErrorBar
    failing: ErrorBar

    @property
    def _log_sum(self) -> float:
        """The logarithm of the sum of `safe` and `failing`."""
        return min(float(np.logaddexp(self.safe.log_estimate, self.failing.log_estimate)), 0.0)

    @property
    def _is_sum(self) -> bool:
        """Whether the sum is the estimate."""
        has_failed = self.failing.log_estimate > -math.inf
        return has_failed and self._log_sum >= log(self.in_event.interval(_CONFIDENCE)[0])

    @property
    def counts_in_event(self) -> bool:
        """Whether `in_event` is the estimate, or lies beyond the sum's interval.

        Otherwise it is left aside, or a method that does poorly on infinite heights would widen a
        sound interval.
        """
        sum_high = self.safe.interval(_CONFIDENCE)[1] + self.failing.interval(_CONFIDENCE)[1]
        return not self._is_sum or self.in_event.estimate > sum_high

    @property
    def estimate(self) -> float:
        return math.exp(self._log_sum) if self._is_sum else self.in_event.estimate

    @property
    def log_estimate(self) -> float:
        return self._log_sum if self._is_sum else self.in_event.log_estimate

    @property
    def std_error(self) -> float:
        if self._is_sum:
            return math.hypot(self.safe.std_error, self.failing.std_error)
        return self.in_event.std_error

    @property
    def relative_error(self) -> float:
        if self._is_sum and self.estimate:
            return self.std_error / self.estimate
        return self.in_event.relative_error

    def interval(self, confidence: float) -> tuple[float, float]:
        """Return the lower end of `safe`, and the upper end of the sum or of `in_event`."""
        low, high = self.safe.interval(confidence)
        high += self.failing.interval(confidence)[1]
        if self.counts_in_event:
            high = max(high, self.in_event.interval(confidence)[1])
        return min(low, self.estimate), min(high, 1.0)
