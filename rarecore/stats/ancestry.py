"""The error bar of a particle method, from a single run.

The final weights are grouped by first ancestor, and the groups are treated as independent
(Chan and Lai 2013; Lee and Whiteley 2018).
"""

import math

import numpy as np
from numpy.typing import NDArray

from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import Binomial, LogStudent
from rarecore.util.arrays import log_sum

# With fewer effective ancestors than this, the interval covers too rarely to be trusted.
FEW_ANCESTORS = 10.0


class Lineages:
    """The weight that the descendants of each launched particle have brought to an event.

    Args:
        churn: The relative variance among the families that comes only from sharing restarts
            unevenly. It leaves their total alone, so it is no error (Lee and Whiteley 2018). It is
            about the least variance that the kills before those restarts cause.
    """

    def __init__(self, launched: int, resampling_variance: float = 0.0) -> None:
        self._sums, self._resampling_variance = np.zeros(launched), resampling_variance
        self._log_unit = -math.inf

    def add(self, log_weights: NDArray[np.float64], ancestors: NDArray[np.int64]) -> "Lineages":
        if len(ancestors):
            unit = max(self._log_unit, float(log_weights.max()))
            self._sums *= math.exp(self._log_unit - unit)
            self._sums += np.bincount(ancestors, np.exp(log_weights - unit), len(self._sums))
            self._log_unit = unit
        return self

    @property
    def effective(self) -> float:
        """How many families of equal weight would be as good."""
        squares = float(self._sums @ self._sums)
        return float(self._sums.sum()) ** 2 / squares if squares else 0.0

    def error_bar(self) -> tuple[LogStudent, tuple[Caution, ...]]:
        """Of the total weight, which must not be zero."""
        size, effective = len(self._sums), self.effective
        # One particle's worth of doubt remains even if all families weigh the same.
        spread = size / (size - 1) * (1 / effective - 1 / size)
        variance = max(spread - self._resampling_variance, self._resampling_variance, 1 / size**2)
        log_total = self._log_unit + math.log(self._sums.sum())
        bar = LogStudent(log_total, math.sqrt(variance), max(effective - 1, 1.0))
        return bar, (Caution.FEW_ANCESTORS,) if effective < FEW_ANCESTORS else ()


def error_bar(
    log_weights: NDArray[np.float64],
    ancestors: NDArray[np.int64],
    hit: NDArray[np.bool_],
    resampling_variance: float = 0.0,
) -> tuple[Binomial | LogStudent, tuple[Caution, ...]]:
    """The total weight of the particles that hit. There are as many particles as were launched."""
    size, hits = len(hit), int(hit.sum())
    if not hits:
        log_mass = min(0.0, log_sum(log_weights))
        return Binomial(0, size, log_mass), (Caution.EXTINCT,)
    bar, warnings = (
        Lineages(size, resampling_variance).add(log_weights[hit], ancestors[hit]).error_bar()
    )
    if np.array_equal(ancestors, np.arange(size)) and np.allclose(
        log_weights, -math.log(size), 0, 1e-9
    ):
        return Binomial(hits, size), warnings  # Nothing was ever selected.
    return bar, warnings
