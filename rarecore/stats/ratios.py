"""Functions of several means, such as their ratio, with errors by the delta method."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rarecore.stats.intervals import log
from rarecore.util.arrays import Floats

# A relative variance below this comes from rounding alone.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class JointMoments:
    """The sums and the products of named, non-negative columns. `a + b` joins two sets of rows.

    Attributes:
        names: Those of the columns.
        count: The number of rows, which are independent and alike.
        log_scales: The logarithm of each column's greatest value, which is its unit.
        sums: Those of the columns.
        products: The sums of the products of each two columns.
    """

    names: tuple[str, ...]
    count: int
    log_scales: Floats
    sums: Floats
    products: Floats

    @staticmethod
    def of(log_columns: Mapping[str, Floats]) -> "JointMoments":
        """Return the moments of the columns that have these logarithms."""
        logs = np.column_stack(list(log_columns.values()))
        log_scales = logs.max(axis=0)
        values = _relative(logs, log_scales)
        return JointMoments(
            tuple(log_columns), len(logs), log_scales, values.sum(axis=0), values.T @ values
        )

    def __add__(self, other: "JointMoments") -> "JointMoments":
        log_scales = np.maximum(self.log_scales, other.log_scales)
        own = _relative(self.log_scales, log_scales)
        others = _relative(other.log_scales, log_scales)
        return JointMoments(
            self.names,
            self.count + other.count,
            log_scales,
            own * self.sums + others * other.sums,
            np.outer(own, own) * self.products + np.outer(others, others) * other.products,
        )

    def log_mean(self, name: str) -> float:
        """Return the logarithm of a column's mean."""
        index = self.names.index(name)
        return float(self.log_scales[index]) + log(self.sums[index] / self.count)

    def ess(self, name: str) -> float:
        """Return a column's effective sample size, (sum x)^2 / sum x^2, or 0 if it is all 0."""
        index = self.names.index(name)
        total = self.sums[index]
        return float(total**2 / self.products[index, index]) if total else 0.0

    def relative_error(self, elasticities: Mapping[str, float]) -> float:
        """Return the relative standard error of a function f of the columns' means.

        Args:
            elasticities: d log f / d log mean, for each column on which f depends.
        """
        slopes = np.array([elasticities.get(name, 0.0) for name in self.names])
        weights = np.divide(slopes, self.sums, out=np.zeros(len(slopes)), where=self.sums > 0)
        variance = self.count * (weights @ self.products @ weights) - (weights @ self.sums) ** 2
        if variance < _ROUNDING:  # Equal rows do not prove a variance of zero.
            return 1 / self.count
        return math.sqrt(variance / max(self.count - 1, 1))

    def ratio(self, numerator: str, denominator: str) -> tuple[float, float]:
        """Return the logarithm of the ratio of two means, and the ratio's relative error."""
        log_ratio = self.log_mean(numerator) - self.log_mean(denominator)
        if not math.isfinite(log_ratio):
            return log_ratio, math.inf
        return log_ratio, self.relative_error({numerator: 1.0, denominator: -1.0})


def _relative(logs: Floats, log_scales: Floats) -> Floats:
    """Return values in these units, where a unit of 0 leaves them 0."""
    return np.exp(logs - np.where(log_scales > -np.inf, log_scales, 0.0))
