"""The tail curve of plain Monte Carlo, in constant memory.

The first stage keeps all its outcomes, which fix a set of levels. Later stages only count how many
outcomes reach each level, and keep the few greatest, which give the far end of the curve.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import Binomial
from rarecore.stats.tail_curve import TailCurve, make_row
from rarecore.util.arrays import Floats, Integers, Table

# A rule of thumb: with fewer hits the standard error is rough, so the run warns. The text of
# `Caution.FEW_HITS` quotes this number.
FEW_HITS = 10
_RANK_RATIO = 10**0.25  # Four levels for each factor of 10 in probability
_MAX_LEVELS = 48  # Twelve such factors, which is more than any sample spans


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

    def _spaced_levels(self) -> Floats:
        """Return the kept outcomes of rank 10, 18, 32, ..., evenly spaced in log probability."""
        ranks = np.round(FEW_HITS * _RANK_RATIO ** np.arange(_MAX_LEVELS)).astype(np.int64)
        return self.greatest[ranks[ranks <= len(self.greatest)] - 1]
