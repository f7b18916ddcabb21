"""The tail curve and the quantiles of an outcome, from all the paths of one splitting run.

Every path ends once, with its weight. So the weight of those whose outcome reaches a level is an
unbiased estimate of that level's probability, for all levels at once. That gives what algorithms
4.2 and 4.3 of Jacquemart (2014) do without further paths, and with error bars.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rarecore.stats.ancestry import Lineages
from rarecore.stats.cautions import Caution, to_bits
from rarecore.stats.intervals import RISKS, Bracketed, ErrorBar
from rarecore.util.arrays import Floats, Table

_COLUMNS = ("level", "exceedance", "log_exceedance", "relative_error", "ci_low", "ci_high")


@dataclass(frozen=True)
class Outcomes:
    """Weighted scores, each with the launched particle that it descends from."""

    scores: Floats
    log_weights: Floats
    ancestors: NDArray[np.int64]

    def __getitem__(self, index: NDArray[np.bool_] | NDArray[np.int64]) -> "Outcomes":
        rows = np.flatnonzero(index) if index.dtype == np.bool_ else index  # A mask is far slower.
        return Outcomes(self.scores[rows], self.log_weights[rows], self.ancestors[rows])

    @staticmethod
    def join(parts: Sequence["Outcomes"]) -> "Outcomes":
        return Outcomes(
            np.concatenate([part.scores for part in parts]),
            np.concatenate([part.log_weights for part in parts]),
            np.concatenate([part.ancestors for part in parts]),
        )


@dataclass(frozen=True)
class TailCurve:
    """A curve in the making.

    Attributes:
        forgets: Drop the ended paths that no later level needs, which bounds the memory.
        pending: Rising levels whose probability can still change.
        rows: The finished levels, as `_COLUMNS` and the warnings' bits.
    """

    forgets: bool = True
    ended: tuple[Outcomes, ...] = ()
    pending: Floats = field(default_factory=lambda: np.empty(0))
    rows: tuple[tuple[float, ...], ...] = ()

    def asking(self, levels: Floats) -> "TailCurve":
        done = self.rows[-1][0] if self.rows else -math.inf
        wanted = levels[(levels > done) & (levels < math.inf)]
        return replace(self, pending=np.union1d(self.pending, wanted))

    def after(
        self, ended: Outcomes, others: Outcomes, settled: float, resampling_variance: float = 0.0
    ) -> "TailCurve":
        """Take in a stage. None of the `others` can still end below `settled`."""
        parts, due = (*self.ended, ended), self.pending <= settled
        rows = self.rows
        if due.any():
            launched = len(ended.scores) + len(others.scores)
            rows += _rows(
                Outcomes.join([*parts, others]), self.pending[due], launched, resampling_variance
            )
            if self.forgets:
                kept = (part[part.scores >= settled] for part in parts)
                parts = tuple(part for part in kept if len(part.scores))
        return TailCurve(self.forgets, parts, self.pending[~due], rows)

    def table(self, sign: float) -> Table:
        *columns, bits = np.array(self.rows).reshape(-1, len(_COLUMNS) + 1).T
        table = dict(zip(_COLUMNS, columns, strict=True))
        return table | {"level": sign * table["level"], "warnings": bits.astype(np.uint32)}


def _rows(
    outcomes: Outcomes, levels: Floats, launched: int, resampling_variance: float
) -> tuple[tuple[float, ...], ...]:
    """A row for each level that some path has reached."""
    reached = np.searchsorted(levels, outcomes.scores, side="right")
    order = np.argsort(reached.astype(np.min_scalar_type(len(levels))), kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(reached, minlength=len(levels) + 1))[:-1])
    families, rows = Lineages(launched, resampling_variance), list[tuple[float, ...]]()
    for level, group in zip(levels[::-1], groups[:0:-1], strict=True):
        families.add(outcomes.log_weights[group], outcomes.ancestors[group])
        if rows or len(group):
            rows.append(row(float(level), *families.error_bar()))
    return tuple(reversed(rows))


def row(level: float, bar: ErrorBar, warnings: tuple[Caution, ...]) -> tuple[float, ...]:
    estimates = (bar.estimate, bar.log_estimate, bar.relative_error)
    return (level, *estimates, *bar.interval(0.95), to_bits(warnings))


def quantile(
    outcomes: Outcomes, probability: float, launched: int, resampling_variance: float = 0.0
) -> tuple[Bracketed, tuple[Caution, ...]]:
    """Invert the curve, and the error bar that it has at the quantile."""
    ranked = outcomes[np.argsort(-outcomes.scores, kind="stable")]
    log_curve = np.logaddexp.accumulate(ranked.log_weights)

    def rank(log_probability: Floats | float) -> NDArray[np.int64]:
        return np.minimum(np.searchsorted(log_curve, log_probability), len(log_curve) - 1)

    reached = ranked[ranked.scores >= ranked.scores[rank(math.log(probability))]]
    families = Lineages(launched, resampling_variance).add(reached.log_weights, reached.ancestors)
    bar, warnings = families.error_bar()
    # An unbiased estimate's logarithm is too low by half its variance. Averaging many replicates
    # would not remove that.
    centre = math.log(probability) - math.log1p(bar.relative_error**2) / 2
    reach = -special.stdtrit(bar.freedom, RISKS) * bar.relative_error
    lows = np.where(centre + reach > log_curve[-1], -np.inf, ranked.scores[rank(centre + reach)])
    highs = ranked.scores[rank(centre - reach)]
    return bracket(float(ranked.scores[rank(centre)]), lows, highs, ranked.scores[0], warnings)


def bracket(
    estimate: float, lows: Floats, highs: Floats, furthest: float, warnings: tuple[Caution, ...]
) -> tuple[Bracketed, tuple[Caution, ...]]:
    """A quantile's error bar. A bound that reaches the furthest score seen is no bound."""
    bar = Bracketed(estimate, lows, np.where(highs >= furthest, np.inf, highs))
    return bar, warnings + ((Caution.OUT_OF_REACH,) if bar.interval(0.95)[1] == math.inf else ())
