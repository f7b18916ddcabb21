"""The tail curve of plain Monte Carlo, in constant memory."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rarecore.stats import tail_curve as tail
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import Binomial
from rarecore.util.arrays import Floats, Integers, Table

FEW_HITS = 10
_SPACING = 10**0.25


@dataclass(frozen=True)
class TailCounts:
    """How many of `count` outcomes reach each of some levels, and the greatest in falling order."""

    count: int = 0
    furthest: Floats = field(default_factory=lambda: np.empty(0))
    levels: Floats = field(default_factory=lambda: np.empty(0))
    reached: Integers = field(default_factory=lambda: np.empty(0, np.int64))

    @staticmethod
    def of(outcomes: Floats, levels: Floats, kept: int) -> "TailCounts":
        if not kept:
            return TailCounts(len(outcomes))
        rising = np.sort(outcomes)
        reached = len(rising) - np.searchsorted(rising, levels)
        return TailCounts(len(rising), rising[::-1][:kept].copy(), levels, reached)

    @staticmethod
    def join(parts: Sequence["TailCounts"], kept: int) -> "TailCounts":
        furthest = np.sort(np.concatenate([part.furthest for part in parts]))[::-1][:kept].copy()
        reached = np.sum([part.reached for part in parts], axis=0)
        return TailCounts(sum(part.count for part in parts), furthest, parts[0].levels, reached)

    def with_levels(self, threshold: float, kept: int) -> "TailCounts":
        """From all the outcomes so far, fix the levels at which the later ones are counted."""
        return TailCounts.of(self.furthest, np.union1d(self._ranked(), [threshold]), kept)

    def table(self, sign: float) -> Table:
        counts = dict(zip(self.levels.tolist(), self.reached.tolist(), strict=True))
        for level in self._ranked():
            if level > self.furthest[-1]:  # No outcome that ties with it has been dropped.
                counts[float(level)] = int(np.count_nonzero(self.furthest >= level))
        rows = [
            tail.row(level, Binomial(hits, self.count), (Caution.FEW_HITS,) * (hits < FEW_HITS))
            for level, hits in sorted(counts.items())
            if hits and np.isfinite(level)
        ]
        return tail.TailCurve(rows=tuple(rows)).table(sign)

    def _ranked(self) -> Floats:
        """The kept outcomes whose ranks are evenly spaced in log probability."""
        ranks = np.round(FEW_HITS * _SPACING ** np.arange(48)).astype(np.int64)
        return self.furthest[ranks[ranks <= len(self.furthest)] - 1]
