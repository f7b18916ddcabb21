"""The error bar of a particle method, from a single run.

A *lineage* is the set of particles that descend from one initial particle. The final weights are
summed by lineage, and the sums are treated as independent (Chan and Lai 2013; Lee and Whiteley
2018). For N initial particles whose lineages have the sums W_1, ..., W_N,

    ESS = (sum W_i)^2 / sum W_i^2
    relative variance = N / (N - 1) * (1 / ESS - 1 / N)

This effective sample size (ESS) is also called the effective number of ancestors.
"""

import math

import numpy as np
from numpy.typing import NDArray

from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import Binomial, LogStudent
from rarecore.util.arrays import log_sum

# Tuned. With fewer effective ancestors, the interval covers too rarely, so the run warns.
# benchmarks/calibration.py checks the coverage of the runs that do not warn.
FEW_ANCESTORS = 10.0
# Log weights that differ by less than this differ by rounding alone.
_LOG_WEIGHT_TOLERANCE = 1e-9


class Lineages:
    """The total weight that each lineage has brought to an event.

    Args:
        launched: The number of initial particles, and so of lineages.
        resampling_variance: The relative variance among the lineages that comes only from giving
            the survivors unequal numbers of copies. That leaves the total weight unchanged, so it
            is subtracted from the estimate's variance (Lee and Whiteley 2018). It is also a floor
            on that variance, since removing the particles that they replace adds about as much.
    """

    def __init__(self, launched: int, resampling_variance: float = 0.0) -> None:
        self._resampling_variance = resampling_variance
        self._sums = np.zeros(launched)  # In units of exp(self._log_scale)
        self._log_scale = -math.inf

    def add(self, log_weights: NDArray[np.float64], ancestors: NDArray[np.int64]) -> "Lineages":
        """Add each particle's weight to the lineage of its first ancestor, and return `self`."""
        if len(ancestors):
            log_scale = max(self._log_scale, float(log_weights.max()))
            self._sums *= math.exp(self._log_scale - log_scale)
            self._sums += np.bincount(ancestors, np.exp(log_weights - log_scale), len(self._sums))
            self._log_scale = log_scale
        return self

    @property
    def ess(self) -> float:
        """The effective sample size of the lineages' weights, or 0 if they have none."""
        squares = float(self._sums @ self._sums)
        return float(self._sums.sum()) ** 2 / squares if squares else 0.0

    def error_bar(self) -> tuple[LogStudent, tuple[Caution, ...]]:
        """Return the total weight, which must not be zero, with its error and any warning."""
        log_total = self._log_scale + math.log(self._sums.sum())
        return lineage_error_bar(log_total, self.ess, len(self._sums), self._resampling_variance)


def lineage_error_bar(
    log_total: float, ess: float, launched: int, resampling_variance: float = 0.0
) -> tuple[LogStudent, tuple[Caution, ...]]:
    """Return what `Lineages.error_bar` does, from the lineages' total weight and their ESS."""
    between_lineages = launched / (launched - 1) * (1 / ess - 1 / launched)
    # Lineages of equal weight do not prove a variance of zero: one more might have died out.
    one_particle = 1 / launched**2
    variance = max(between_lineages - resampling_variance, resampling_variance, one_particle)
    warnings = (Caution.FEW_ANCESTORS,) if ess < FEW_ANCESTORS else ()
    return LogStudent(log_total, math.sqrt(variance), max(ess - 1, 1.0)), warnings


def error_bar(
    log_weights: NDArray[np.float64],
    ancestors: NDArray[np.int64],
    hit: NDArray[np.bool_],
    resampling_variance: float = 0.0,
) -> tuple[Binomial | LogStudent, tuple[Caution, ...]]:
    """Return the total weight of the particles in the event, with its error and any warning.

    If none is in the event, the estimate is 0. Its upper bound is that of no hit in as many trials,
    times the particles' total weight.

    Args:
        log_weights: The final particles' log weights. There are as many as were launched.
        ancestors: The index of each particle's first ancestor.
        hit: Whether each particle is in the event.
        resampling_variance: As for `Lineages`.
    """
    size = len(hit)
    hits = int(hit.sum())
    if not hits:
        log_mass = min(0.0, log_sum(log_weights))
        return Binomial(0, size, log_mass), (Caution.EXTINCT,)
    lineages = Lineages(size, resampling_variance).add(log_weights[hit], ancestors[hit])
    estimate, warnings = lineages.error_bar()
    is_plain_monte_carlo = np.array_equal(ancestors, np.arange(size)) and np.allclose(
        log_weights, -math.log(size), rtol=0, atol=_LOG_WEIGHT_TOLERANCE
    )
    if is_plain_monte_carlo:
        return Binomial(hits, size), warnings
    return estimate, warnings
