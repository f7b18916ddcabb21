"""The mean of independent weighted samples and its error bar, batch by batch, at any magnitude."""

import math
from dataclasses import dataclass

import numpy as np

from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import UNKNOWN, BarAndWarnings, Binomial, Signed
from rarecore.util.arrays import Floats

# Importance weights worth fewer equal ones than this give an interval that covers too rarely.
_FEW_EFFECTIVE = 50.0


@dataclass(frozen=True)
class Moments:
    """The moments of `count` values, in units of `exp(log_unit)`.

    Attributes:
        squares: The sum of the squared distances from `mean`.
        size: The mean of the absolute values.
    """

    count: int = 0
    log_unit: float = -math.inf
    mean: float = 0.0
    squares: float = 0.0
    size: float = 0.0
    any_negative: bool = False

    @staticmethod
    def of(log_weights: Floats, factors: Floats | float, count: int) -> "Moments":
        """Of the weights times the factors, and as many zeros as make up the count."""
        with np.errstate(divide="ignore"):
            log_sizes = log_weights + np.log(np.abs(factors))
        log_unit = float(log_sizes.max(initial=-np.inf))
        if log_unit == -math.inf:
            return Moments(count)
        values = np.sign(factors) * np.exp(log_sizes - log_unit)
        mean = float(values.sum()) / count
        squares = float(((values - mean) ** 2).sum()) + (count - len(values)) * mean**2
        size = float(abs(values).sum()) / count
        return Moments(count, log_unit, mean, squares, size, bool((values < 0).any()))

    def __add__(self, other: "Moments") -> "Moments":
        count, log_unit = self.count + other.count, max(self.log_unit, other.log_unit)
        if log_unit == -math.inf:
            return Moments(count)
        mine, theirs = (math.exp(part.log_unit - log_unit) for part in (self, other))
        share, gap = other.count / count, theirs * other.mean - mine * self.mean
        return Moments(
            count,
            log_unit,
            (1 - share) * mine * self.mean + share * theirs * other.mean,
            mine**2 * self.squares + theirs**2 * other.squares + self.count * share * gap**2,
            (1 - share) * mine * self.size + share * theirs * other.size,
            self.any_negative or other.any_negative,
        )

    @property
    def effective(self) -> float:
        """How many values of equal size would be as good."""
        squares = self.squares + self.count * self.mean**2
        return (self.count * self.size) ** 2 / squares if squares else 0.0

    def error_bar(self, is_probability: bool, least: float = 0.0) -> BarAndWarnings:
        """Its error is at least the share `least` of `size`."""
        if not self.size:
            return Binomial(0, self.count) if is_probability else UNKNOWN, (Caution.NO_HITS,)
        error = math.sqrt(self.squares / self.count / max(self.count - 1, 1))
        if error < 1e-14 * self.size:  # Values that all agree prove nothing of the next one.
            least = max(least, 1 / self.count)
        freedom = max(self.effective - 1, 1.0)
        bar = Signed(self.mean, max(error, least * self.size), self.log_unit, freedom)
        warnings = (Caution.HEAVY_WEIGHTS,) if self.effective < _FEW_EFFECTIVE else ()
        ceiling = 1.0 if is_probability else math.inf
        return bar if self.any_negative else bar.on_log_scale(ceiling), warnings
