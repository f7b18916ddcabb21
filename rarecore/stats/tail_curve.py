"""The tail curve and the quantiles of an outcome, from all the particles of one splitting run.

The *tail curve* is P(outcome >= level), as a function of the level. Every particle ends once, with
a weight and an outcome, so

    sum of the weights of the particles whose outcome is at least the level

estimates it without bias, at all levels at once. That gives what algorithms 4.2 and 4.3 of
Jacquemart (2014) do, without further paths, and with error bars.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rarecore.stats.ancestry import Lineages
from rarecore.stats.cautions import Caution, to_bits
from rarecore.stats.intervals import SIGNIFICANCE_LEVELS, Bracketed, ErrorBar
from rarecore.util.arrays import Floats, Table

_COLUMNS = ("level", "exceedance", "log_exceedance", "relative_error", "ci_low", "ci_high")
_CONFIDENCE = 0.95  # Of ci_low and ci_high, and of the interval that must bound a quantile


@dataclass(frozen=True)
class Outcomes:
    """The outcomes of weighted particles. An index or a mask selects some of them.

    Attributes:
        scores: Each particle's outcome, signed to rise toward the event.
        log_weights: The logarithm of its weight.
        ancestors: The index of its first ancestor.
    """

    scores: Floats
    log_weights: Floats
    ancestors: NDArray[np.int64]

    def __getitem__(self, index: NDArray[np.bool_] | NDArray[np.int64]) -> "Outcomes":
        rows = np.flatnonzero(index) if index.dtype == np.bool_ else index  # A mask is far slower.
        return Outcomes(self.scores[rows], self.log_weights[rows], self.ancestors[rows])

    @staticmethod
    def join(parts: Sequence["Outcomes"]) -> "Outcomes":
        """Concatenate the parts, in order."""
        return Outcomes(
            np.concatenate([part.scores for part in parts]),
            np.concatenate([part.log_weights for part in parts]),
            np.concatenate([part.ancestors for part in parts]),
        )


@dataclass(frozen=True)
class TailCurve:
    """A tail curve that is built stage by stage, from its lowest level up.

    Attributes:
        drops_ended: Whether to drop the ended particles that no later level needs, which bounds the
            memory. A quantile needs them all.
        ended: The outcomes of the particles that have ended, stage by stage.
        pending: The rising levels whose probability can still change.
        rows: The finished levels, in rising order, each as `make_row` gives it.
    """

    drops_ended: bool = True
    ended: tuple[Outcomes, ...] = ()
    pending: Floats = field(default_factory=lambda: np.empty(0))
    rows: tuple[tuple[float, ...], ...] = ()

    def with_levels(self, levels: Floats) -> "TailCurve":
        """Return the curve with more pending levels: those that are finite and above its rows."""
        last_finished = self.rows[-1][0] if self.rows else -math.inf
        wanted = levels[(levels > last_finished) & (levels < math.inf)]
        return replace(self, pending=np.union1d(self.pending, wanted))

    def add_stage(
        self, ended: Outcomes, others: Outcomes, settled: float, resampling_variance: float = 0.0
    ) -> "TailCurve":
        """Return the curve after one more stage, with a row for each level that is now final.

        Args:
            ended: The particles that ended in this stage.
            others: The rest of the population, which goes on.
            settled: A level below which none of the `others` can still end. The probability of any
                level up to it is therefore final.
            resampling_variance: As for `Lineages`.
        """
        parts = (*self.ended, ended)
        is_final = self.pending <= settled
        rows = self.rows
        if is_final.any():
            launched = len(ended.scores) + len(others.scores)
            outcomes = Outcomes.join([*parts, others])
            rows += _make_rows(outcomes, self.pending[is_final], launched, resampling_variance)
            if self.drops_ended:
                kept = (part[part.scores >= settled] for part in parts)
                parts = tuple(part for part in kept if len(part.scores))
        return TailCurve(self.drops_ended, parts, self.pending[~is_final], rows)

    def table(self, sign: float) -> Table:
        """Return the finished rows as the "tail" table, with their levels multiplied by `sign`."""
        *columns, bits = np.array(self.rows).reshape(-1, len(_COLUMNS) + 1).T
        table = dict(zip(_COLUMNS, columns, strict=True))
        return table | {"level": sign * table["level"], "warnings": bits.astype(np.uint32)}


def _make_rows(
    outcomes: Outcomes, levels: Floats, launched: int, resampling_variance: float
) -> tuple[tuple[float, ...], ...]:
    """Return a row for each of the rising levels that some particle has reached."""
    # Group the particles by how many levels they reach. NumPy sorts small integers in linear time.
    reached = np.searchsorted(levels, outcomes.scores, side="right")
    order = np.argsort(reached.astype(np.min_scalar_type(len(levels))), kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(reached, minlength=len(levels) + 1))[:-1])
    lineages = Lineages(launched, resampling_variance)
    rows: list[tuple[float, ...]] = []
    # Going down from the top, each level adds one group to the particles that reach it.
    for level, group in zip(levels[::-1], groups[:0:-1], strict=True):
        lineages.add(outcomes.log_weights[group], outcomes.ancestors[group])
        if rows or len(group):
            rows.append(make_row(float(level), *lineages.error_bar()))
    return tuple(reversed(rows))


def make_row(level: float, error_bar: ErrorBar, warnings: tuple[Caution, ...]) -> tuple[float, ...]:
    """Return one level's values of `_COLUMNS`, followed by the bit mask of its warnings."""
    estimates = (error_bar.estimate, error_bar.log_estimate, error_bar.relative_error)
    return (level, *estimates, *error_bar.interval(_CONFIDENCE), to_bits(warnings))


def quantile(
    outcomes: Outcomes, probability: float, launched: int, resampling_variance: float = 0.0
) -> tuple[Bracketed, tuple[Caution, ...]]:
    """Return the level that is reached with the given probability, and any warnings.

    The estimate inverts the tail curve. Its bounds invert the curve at the probabilities
    p * exp(+-t * relative error), with the relative error that the curve has at the quantile.

    Args:
        outcomes: Those of all the particles of the run.
        probability: The probability p of reaching the quantile.
        launched: The number of initial particles.
        resampling_variance: As for `Lineages`.
    """
    ranked = outcomes[np.argsort(-outcomes.scores, kind="stable")]
    log_curve = np.logaddexp.accumulate(ranked.log_weights)

    def level_at(log_probability: Floats | float) -> Floats:
        """Return the highest score at which the curve is at least that, or else the lowest."""
        rank = np.minimum(np.searchsorted(log_curve, log_probability), len(log_curve) - 1)
        return ranked.scores[rank]

    reached = ranked[ranked.scores >= level_at(math.log(probability))]
    lineages = Lineages(launched, resampling_variance).add(reached.log_weights, reached.ancestors)
    exceedance, warnings = lineages.error_bar()
    # The logarithm of an unbiased estimate is too low by half its variance. That would bias the
    # quantile, however many replicates are averaged.
    centre = math.log(probability) - math.log1p(exceedance.relative_error**2) / 2
    half_width = -special.stdtrit(exceedance.dof, SIGNIFICANCE_LEVELS) * exceedance.relative_error
    lows = np.where(centre + half_width > log_curve[-1], -np.inf, level_at(centre + half_width))
    highs = level_at(centre - half_width)
    return bracket_quantile(float(level_at(centre)), lows, highs, ranked.scores[0], warnings)


def bracket_quantile(
    estimate: float, lows: Floats, highs: Floats, max_score: float, warnings: tuple[Caution, ...]
) -> tuple[Bracketed, tuple[Caution, ...]]:
    """Return a quantile's error bar, and warn if its 95% interval has no upper end.

    An upper bound that reaches `max_score`, the greatest score seen, becomes infinite, since the
    sample says nothing of what lies beyond.
    """
    error_bar = Bracketed(estimate, lows, np.where(highs >= max_score, np.inf, highs))
    if error_bar.interval(_CONFIDENCE)[1] == math.inf:
        warnings += (Caution.OUT_OF_REACH,)
    return error_bar, warnings
