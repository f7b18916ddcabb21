"""The tail curve and the quantiles of plain Monte Carlo, without keeping every outcome.

The first stage keeps all its outcomes, which fix a set of levels. Later stages only count how many
outcomes reach each level, and keep the few greatest, which give the far end of the curve.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import SIGNIFICANCE_LEVELS, Binomial, Bracketed
from rarecore.stats.tail_curve import TailCurve, bracket_quantile, make_row
from rarecore.util.arrays import Floats, Integers, Table

# A rule of thumb: with fewer hits the standard error is rough, so the run warns. The text of
# `Caution.FEW_HITS` quotes this number.
FEW_HITS = 10
_RANK_RATIO = 10**0.25  # Four levels for each factor of 10 in probability
_MAX_LEVELS = 48  # Twelve such factors, which is more than any sample spans

# Derived. The number of outcomes beyond a quantile is binomial, and the widest bound in
# `SIGNIFICANCE_LEVELS` lies 6 of its standard deviations out. So a run keeps the expected number
# and a margin. With fewer, the quantile's lower bound would be -inf at a high confidence.
_MARGIN_DEVIATIONS = 7
_MARGIN_OUTCOMES = 30  # For a small expected number, whose distribution is skewed


def n_kept_for_quantile(count: int, probability: float) -> int:
    """Return how many of the greatest of `count` outcomes `TailCounts.quantile` needs."""
    expected = count * probability
    return int(expected + _MARGIN_DEVIATIONS * math.sqrt(expected) + _MARGIN_OUTCOMES)


@dataclass(frozen=True)
class TailCounts:
    """What is kept of independent, equally weighted outcomes.

    Attributes:
        count: The number of outcomes.
        greatest: The greatest of them, in falling order.
        levels: The rising levels at which they are counted.
        reached: How many of them reach each level.
    """

    count: int = 0
    greatest: Floats = field(default_factory=lambda: np.empty(0))
    levels: Floats = field(default_factory=lambda: np.empty(0))
    reached: Integers = field(default_factory=lambda: np.empty(0, np.int64))

    @staticmethod
    def of(outcomes: Floats, levels: Floats, n_kept: int) -> "TailCounts":
        """Count the outcomes at each level, and keep the `n_kept` greatest.

        If `n_kept` is 0, no curve is wanted, and only their number is kept.
        """
        if not n_kept:
            return TailCounts(len(outcomes))
        rising = np.sort(outcomes)
        reached = len(rising) - np.searchsorted(rising, levels)
        return TailCounts(len(rising), rising[::-1][:n_kept].copy(), levels, reached)

    @staticmethod
    def join(parts: Sequence["TailCounts"], n_kept: int) -> "TailCounts":
        """Merge counts that have the same levels, and keep the `n_kept` greatest outcomes."""
        greatest = np.sort(np.concatenate([part.greatest for part in parts]))[::-1][:n_kept].copy()
        reached = np.sum([part.reached for part in parts], axis=0)
        return TailCounts(sum(part.count for part in parts), greatest, parts[0].levels, reached)

    def with_levels(self, threshold: float, n_kept: int) -> "TailCounts":
        """Choose the levels, with `threshold` among them. Every outcome so far must be kept."""
        return TailCounts.of(self.greatest, np.union1d(self._spaced_levels(), [threshold]), n_kept)

    def table(self, sign: float) -> Table:
        """Return the curve as the "tail" table, with its levels multiplied by `sign`."""
        counts = dict(zip(self.levels.tolist(), self.reached.tolist(), strict=True))
        for level in self._spaced_levels():
            if level > self.greatest[-1]:  # Otherwise outcomes that tie with it may be missing.
                counts[float(level)] = int(np.count_nonzero(self.greatest >= level))
        rows = []
        for level, hits in sorted(counts.items()):
            if hits and np.isfinite(level):
                warnings = (Caution.FEW_HITS,) if hits < FEW_HITS else ()
                rows.append(make_row(level, Binomial(hits, self.count), warnings))
        return TailCurve(rows=tuple(rows)).table(sign)

    def quantile(self, probability: float) -> tuple[Bracketed, tuple[Caution, ...]]:
        """Return the ceil(count * probability)-th greatest outcome, with bounds, and any warnings.

        The k-th greatest outcome lies beyond the true quantile if at least k outcomes do. Their
        number is Binomial(count, probability), whose quantiles so give the ranks of the bounds.
        """
        by_rank = np.concatenate([[np.inf], self.greatest, [-np.inf]])  # The k-th greatest is at k.
        k = np.arange(min(len(self.greatest) + 1, self.count))
        # This is the binomial cdf. `special.bdtr` is silently wrong from 2^31 trials on.
        cdf = 1 - special.betainc(k + 1, self.count - k, probability)
        high_ranks = np.searchsorted(cdf, SIGNIFICANCE_LEVELS)
        low_ranks = np.minimum(np.searchsorted(cdf, 1 - SIGNIFICANCE_LEVELS) + 1, len(by_rank) - 1)
        expected = self.count * probability
        estimate = float(by_rank[math.ceil(expected)])
        warnings = (Caution.FEW_HITS,) if expected < FEW_HITS else ()
        # Even the greatest outcome is a valid bound here, so no score counts as out of reach.
        return bracket_quantile(
            estimate, by_rank[low_ranks], by_rank[high_ranks], max_score=np.inf, warnings=warnings
        )

    def _spaced_levels(self) -> Floats:
        """Return the kept outcomes of rank 10, 18, 32, ..., evenly spaced in log probability."""
        ranks = np.round(FEW_HITS * _RANK_RATIO ** np.arange(_MAX_LEVELS)).astype(np.int64)
        return self.greatest[ranks[ranks <= len(self.greatest)] - 1]
