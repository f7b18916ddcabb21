"""How many replicates a case needs for a relative error.

Stopping once the error looks small biases a skewed estimator: runs that lack its rare large values
look precise, and stop, while they are too low. So *pilots*, runs that never enter the mean, fix the
number, as in Stein's two-stage procedure:

    replicates = margin * (relative_std / relative_error)^2

where relative_std is that of one run. If the replicates still fall short, their number is raised.
That brings some of the bias back, and the margin is there to make it rare.

Each decision goes by the first so many runs, and never by which have ended. So it is the same on
any cluster and after a resume.

The constants are tuned. After a change, rerun benchmarks/stopping_rule.py, which measures the bias
and the coverage.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from pipelines.stats.efficiency import Runs, estimate_variance
from pipelines.stats.summary import MIN_RUNS_FOR_SPREAD
from rarecore.stats.cautions import Caution
from storage.schema import ENDED, FINISHED

MAX_REPLICATES = 1000  # The default of a study's `max_replicates`
_MIN_REPLICATES = 2  # One alone could not contradict its own standard error.
_PILOT_COUNTS = (4, 16, 64, 256)  # The pilots grow through these, until they suffice.
# With more replicates than this for each pilot, further pilots save more margin than they cost.
_MAX_REPLICATES_PER_PILOT = 8
# Pilots that ask for this many times `max_replicates` suffice: more would only confirm the limit.
_FAR_BEYOND_LIMIT = 4
# A few pilots' own standard errors are believed unless their spread is this many times as wide.
_MAX_SPREAD_OVER_OWN_ERROR = 1.5
# The margin with a few pilots, whose own standard errors give the variance
_OWN_ERROR_MARGIN = 1.5
# With more pilots, the margin is this many standard errors of the logarithm of their variance.
_MARGIN_STD_ERRORS = 2.0
# A number that falls short is raised to what its runs ask for, times this margin, so that it seldom
# has to be raised again.
_TOP_UP_MARGIN = 1.25
# It grows by at most this factor at a time, since one large value can inflate what they ask for.
_MAX_TOP_UP_FACTOR = 4

Summary = Mapping[str, float]
Summarise = Callable[[Runs], Summary]


@dataclass(frozen=True)
class Precision:
    """What a study asks of each case's mean, and the rule that gets there.

    Attributes:
        relative_error: The most that the mean's standard error may be, over the mean.
        max_replicates: The most replicates that a case may take, and also the most pilots.
    """

    relative_error: float
    max_replicates: int = MAX_REPLICATES

    def is_met(self, summary: Summary) -> bool:
        """Return whether a case's summary is precise enough."""
        if math.isnan(summary["std_error"]):  # Bounds have none, so half their gap stands for it.
            gap = summary["ci_high"] - summary["ci_low"]
            return gap / 2 <= self.relative_error * summary["mean"]
        return summary["relative_error"] <= self.relative_error or _is_exactly_zero(summary)

    def plan(self, pilots: Runs, summarise: Summarise) -> tuple[int, int | None]:
        """Return the number of pilots that a case needs, and the number of its replicates.

        The latter is None until those pilots have all finished. Ask again then, since they may call
        for more pilots.
        """
        for count in self._pilot_counts():
            if not (first := _first_finished(pilots, count)):
                return count, None
            summary = summarise(first)
            variance = estimate_variance(first)
            if _is_futile(summary):
                return count, min(_MIN_REPLICATES, self.max_replicates)
            relative_std = summary["relative_std"]
            dof = count - 1.0
            # A time step's bias says nothing against the error, and more pilots would not end it.
            is_doubted = bool(int(summary["warnings"]) & ~Caution.COARSE_STEP.bit)
            has_hit = summary["log_mean"] != -math.inf
            if variance:
                spread = math.sqrt(variance.relative_variance)
                own_error = math.hypot(*first["relative_error"]) / math.sqrt(count)
                relative_std = max(relative_std, spread)
                is_doubted |= spread > _MAX_SPREAD_OVER_OWN_ERROR * own_error
                dof = math.sqrt(variance.dof * variance.upward_dof)
            elif not has_hit:  # As if the next run were the first to hit, which is the best case
                relative_std = math.sqrt(count)
            planned, pilots_suffice = self._replicates_for(count, relative_std, dof, is_doubted)
            if pilots_suffice and (has_hit or planned == self.max_replicates):
                break
        return count, planned

    def replicates(self, runs: Runs, planned: int, summarise: Summarise) -> int:
        """Return the planned number, raised for as long as that many have finished and fall short.

        It is never less than the number that the store holds already, within `max_replicates`.
        """
        count = planned
        stored = self.count_stored(runs)
        while count < self.max_replicates and (first := _first_finished(runs, count)):
            summary = summarise(first)
            if not self.is_met(summary) and not _is_futile(summary):
                factor = _TOP_UP_MARGIN * self._variance_ratio(summary["relative_error"])
                count = min(math.ceil(count * min(factor, _MAX_TOP_UP_FACTOR)), self.max_replicates)
            elif count < stored:  # From a study that asked for more. They too are in the mean.
                count = stored
            else:
                break
        return max(count, stored)

    def count_stored(self, runs: Runs) -> int:
        """Return the number of replicates up to the last that has ended, within the limit."""
        ended = np.isin(runs["status"][: self.max_replicates], ENDED)
        return int(np.flatnonzero(ended).max(initial=-1)) + 1

    def expected_runs(self, relative_std: float) -> int:
        """Return the number of pilots plus replicates, for normal runs with this deviation."""
        for count in self._pilot_counts():
            planned, pilots_suffice = self._replicates_for(count, relative_std, count - 1, False)
            if pilots_suffice:
                break
        return count + planned

    def _pilot_counts(self) -> list[int]:
        """Return the numbers of pilots to try in turn, none of them above `max_replicates`."""
        return sorted({min(count, self.max_replicates) for count in _PILOT_COUNTS})

    def _replicates_for(
        self, pilots: int, relative_std: float, dof: float, is_doubted: bool
    ) -> tuple[int, bool]:
        """Return the number of replicates, with its margin, and whether the pilots suffice.

        Args:
            pilots: Their number.
            relative_std: The relative standard deviation of one run, by those pilots.
            dof: The degrees of freedom of its square.
            is_doubted: Whether a pilot warns, or their spread contradicts their own errors.
        """
        without_margin = self._variance_ratio(relative_std)
        if pilots < MIN_RUNS_FOR_SPREAD:
            # So few runs are summarised by their own standard errors. They can fix the number only
            # if the replicates will be few enough to be summarised in the same way.
            needed = max(_OWN_ERROR_MARGIN * without_margin, _MIN_REPLICATES)
            pilots_suffice = needed <= MIN_RUNS_FOR_SPREAD - 1 and not is_doubted
        else:
            # The standard error of log(the replicates' variance / the pilots'). The pilots' part
            # has the variance 2 / dof, and the replicates' is as noisy, for their number.
            log_error = math.sqrt(2 / dof * (1 + pilots / max(without_margin, MIN_RUNS_FOR_SPREAD)))
            margin = math.exp(_MARGIN_STD_ERRORS * log_error)
            needed = max(without_margin * margin, MIN_RUNS_FOR_SPREAD)
            is_beyond_limit = without_margin >= _FAR_BEYOND_LIMIT * self.max_replicates
            pilots_suffice = needed <= _MAX_REPLICATES_PER_PILOT * pilots or is_beyond_limit
        return math.ceil(min(needed, self.max_replicates)), pilots_suffice

    def _variance_ratio(self, relative_std: float) -> float:
        """Return (relative_std / relative_error)^2: how many such estimates a mean needs."""
        ratio = relative_std / self.relative_error
        return ratio * ratio


def _first_finished(runs: Runs, count: int) -> Runs | None:
    """Return the first `count` runs, or None unless they have all finished."""
    if np.isin(runs["status"][:count], FINISHED).sum() < count:
        return None
    return {name: values[:count] for name, values in runs.items()}


def _is_futile(summary: Summary) -> bool:
    """Return whether further runs cannot lower the error.

    That is so for bounds, for a quantile that one run found out of reach, for an infinite mean
    time, for a long run that did not settle, and for an exact 0.
    """
    error = summary["std_error"]
    is_unbounded = error == math.inf and summary["log_mean"] != -math.inf
    is_infinite = summary["mean"] == math.inf
    is_unsettled = error == math.inf and bool(int(summary["warnings"]) & Caution.UNSETTLED.bit)
    is_unknown = math.isnan(error) or is_unbounded or is_unsettled
    return is_unknown or is_infinite or _is_exactly_zero(summary)


def _is_exactly_zero(summary: Summary) -> bool:
    """Return whether the mean is 0 with no error, and not by underflow or for lack of hits."""
    has_size = math.isfinite(summary["log_mean"])
    return summary["mean"] == summary["std_error"] == 0 and not (has_size or summary["warnings"])
