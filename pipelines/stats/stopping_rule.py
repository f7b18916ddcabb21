"""How many replicates a case needs for a relative error.

Stopping once the error looks small biases a skewed estimator: runs that lack its rare large values
look precise, and stop, while they are too low. So pilots that never enter the mean fix the number,
as in Stein's two-stage procedure, with a margin so that it seldom has to be raised.

Each decision goes by the first so many runs, and never by which have ended. So it is the same on
any cluster and after a resume.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from pipelines.stats.efficiency import Runs, spread_of
from pipelines.stats.summary import MANY
from storage.schema import ENDED, FINISHED

MAX_REPLICATES = 1000
FEWEST_REPLICATES = 2
_PILOTS = (4, 16, 64, 256)
# With more replicates than this for each pilot, further pilots save more margin than they cost.
_REPLICATES_A_PILOT = 8
# Pilots that ask for this many times the limit leave nothing to decide.
_HOPELESS = 4
# A few pilots' own error bars are believed unless their spread is this many times as wide.
_DISAGREEMENT = 1.5
# The margins: a factor on the variance by those bars, and standard errors of that by the spread
_OWN_BARS_MARGIN = 1.5
_MARGIN_ERRORS = 2.0
# A number that falls short is raised to what its runs ask for, with a margin and within a factor.
_TOP_UP_MARGIN = 1.25
_MOST_TOP_UP = 4

Summary = Mapping[str, float]
Summarise = Callable[[Runs], Summary]


@dataclass(frozen=True)
class Precision:
    """What a study asks of each case's mean, and the most that it may take."""

    relative_error: float
    max_replicates: int = MAX_REPLICATES

    def is_met(self, summary: Summary) -> bool:
        """Bounds have no standard error, so half the gap between them stands for it."""
        if math.isnan(summary["std_error"]):
            gap = summary["ci_high"] - summary["ci_low"]
            return gap / 2 <= self.relative_error * summary["mean"]
        return summary["relative_error"] <= self.relative_error or _is_exactly_zero(summary)

    def plan(self, pilots: Runs, summarise: Summarise) -> tuple[int, int | None]:
        """The number of pilots, and that of the replicates once those pilots have all finished."""
        for count in self._pilot_counts():
            if not (first := _first(pilots, count)):
                return count, None
            summary, spread = summarise(first), spread_of(first)
            if _is_futile(summary):
                return count, min(FEWEST_REPLICATES, self.max_replicates)
            deviation, freedom = summary["relative_std"], count - 1.0
            is_doubted, has_hit = bool(summary["warnings"]), summary["log_mean"] != -math.inf
            if spread:
                seen = math.sqrt(spread.relative_variance)
                own = math.hypot(*first["relative_error"]) / math.sqrt(count)
                deviation = max(deviation, seen)
                is_doubted |= seen > _DISAGREEMENT * own
                freedom = math.sqrt(spread.freedom * spread.upward_freedom)
            elif not has_hit:  # As if the next run were the first to hit, which is the best case
                deviation = math.sqrt(count)
            planned, is_settled = self._judge(count, deviation, freedom, is_doubted)
            if is_settled and (has_hit or planned == self.max_replicates):
                break
        return count, planned

    def replicates(self, runs: Runs, planned: int, summarise: Summarise) -> int:
        """The planned number, raised for as long as that many have finished and fall short."""
        count, held = planned, self.held(runs)
        while count < self.max_replicates and (first := _first(runs, count)):
            summary = summarise(first)
            if not self.is_met(summary) and not _is_futile(summary):
                factor = _TOP_UP_MARGIN * self._bare(summary["relative_error"])
                count = min(math.ceil(count * min(factor, _MOST_TOP_UP)), self.max_replicates)
            elif count < held:  # From a study that asked for more. They too are in the mean.
                count = held
            else:
                break
        return max(count, held)

    def held(self, runs: Runs) -> int:
        """The number of replicates up to the last that has ended."""
        ended = np.isin(runs["status"][: self.max_replicates], ENDED)
        return int(np.flatnonzero(ended).max(initial=-1)) + 1

    def guess(self, relative_std: float) -> int:
        """The pilots and replicates together, if the runs are normal with this deviation."""
        for count in self._pilot_counts():
            planned, is_settled = self._judge(count, relative_std, count - 1, False)
            if is_settled:
                break
        return count + planned

    def _pilot_counts(self) -> list[int]:
        return sorted({min(count, self.max_replicates) for count in _PILOTS})

    def _judge(
        self, pilots: int, relative_std: float, freedom: float, is_doubted: bool
    ) -> tuple[int, bool]:
        """The number of replicates, and whether these pilots suffice to fix it."""
        bare = self._bare(relative_std)
        if pilots < MANY:  # The summary then goes by the runs' own bars, and so would the mean's.
            needed = max(_OWN_BARS_MARGIN * bare, FEWEST_REPLICATES)
            is_settled = needed <= MANY - 1 and not is_doubted
        else:
            # The replicates' variance is as noisy as the pilots', for their number.
            noise = math.sqrt(2 / freedom * (1 + pilots / max(bare, MANY)))
            needed = max(bare * math.exp(_MARGIN_ERRORS * noise), MANY)
            is_settled = (
                needed <= _REPLICATES_A_PILOT * pilots or bare >= _HOPELESS * self.max_replicates
            )
        return math.ceil(min(needed, self.max_replicates)), is_settled

    def _bare(self, relative_std: float) -> float:
        """The number of replicates with no margin."""
        ratio = relative_std / self.relative_error
        return ratio * ratio


def _first(runs: Runs, count: int) -> Runs | None:
    """None unless they have all finished."""
    if np.isin(runs["status"][:count], FINISHED).sum() < count:
        return None
    return {name: values[:count] for name, values in runs.items()}


def _is_futile(summary: Summary) -> bool:
    """No further run narrows bounds, or bounds a quantile that one run found out of reach."""
    error = summary["std_error"]
    is_unbounded = error == math.inf and summary["log_mean"] != -math.inf
    return math.isnan(error) or is_unbounded or _is_exactly_zero(summary)


def _is_exactly_zero(summary: Summary) -> bool:
    """As against a mean and an error that underflow, or runs that all missed."""
    has_size = math.isfinite(summary["log_mean"])
    return summary["mean"] == summary["std_error"] == 0 and not (has_size or summary["warnings"])
