"""How well a case's variance is known, and how it compares with plain Monte Carlo's."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rarecore.stats.intervals import student_quantile

Runs = Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class Spread:
    """The runs' relative variance, worth as much as that of normal samples with so much freedom.

    Attributes:
        freedom: Toward a smaller true variance.
        upward_freedom: Toward a larger one. It is less, since a sample that lacks its law's rare
            large values understates both the variance and the error of that.
    """

    relative_variance: float
    freedom: float
    upward_freedom: float

    def interval(self) -> tuple[float, float]:
        """At 95%."""
        low = self.freedom / special.chdtri(self.freedom, 0.025)
        high = self.upward_freedom / special.chdtri(self.upward_freedom, 0.975)
        return self.relative_variance * float(low), self.relative_variance * float(high)


def spread_of(runs: Runs, costs: NDArray[Any] | None = None) -> Spread | None:
    """None unless the runs differ. With `costs`, the freedom allows for the noise of their mean.

    The delta method gives the error of the variance's logarithm, and Satterthwaite's rule turns
    that into a chi-square's freedom. The allowance for skew is set by simulation.
    """
    logs, count = runs["log_estimate"], len(runs["estimate"])
    with np.errstate(all="ignore"):
        values = runs["estimate"] if np.isnan(logs).any() else np.exp(logs - logs.max())
        deviations = values / values.mean() - 1
    squares = deviations**2
    if not (values.max() > values.min() and 0 < (second := squares.mean()) < math.inf):
        return None
    variance = second * count / (count - 1)
    influence = squares / second - 1 - 2 * deviations
    if costs is not None and costs.any():
        influence += costs / costs.mean() - 1
    noise = influence**2
    of_gamma = 2 * (1 + variance)  # What a gamma law of this spread has: a floor for a few runs
    seen = max(noise.sum() / (count - 1), of_gamma)
    feared = max(seen, of_gamma + 2 * (squares @ deviations / count) ** 2 / second**3)
    # The error is itself an estimate, which may rest on one or two of the runs.
    excess = max(count * (noise @ noise) / noise.sum() ** 2 - 1, 2) if noise.any() else 2
    doubt = student_quantile(0.95, min(2 * count / excess, count - 1))
    doubt /= student_quantile(0.95, math.inf)
    upward = max(2 * (count - 1) / feared / doubt**2, 1.0)
    return Spread(float(variance), max(2 * (count - 1) / seen, 1.0), float(upward))


def work_variance(runs: Runs, relative_std: float) -> dict[str, float]:
    """The interval is by the spread, and reaches the figure where the runs' own bars gave that."""
    seconds = float(runs["cpu_seconds"].mean())
    found = {"work_variance": relative_std * relative_std * seconds}
    if math.isfinite(relative_std) and (spread := spread_of(runs, runs["cpu_seconds"])):
        low, high = spread.interval()
        found["work_variance_low"] = min(low * seconds, found["work_variance"])
        found["work_variance_high"] = max(high * seconds, found["work_variance"])
    return found


def monte_carlo_gain(log_committor: float, relative_std: float, plain_samples: float) -> float:
    """`plain_samples` cost as much as one run, and each is a hit with that chance."""
    if not (-math.inf < log_committor < 0 and 0 < relative_std < math.inf and plain_samples > 0):
        return math.nan
    log_plain = math.log(-math.expm1(log_committor)) - log_committor - math.log(plain_samples)
    with np.errstate(over="ignore"):
        return float(np.exp(log_plain - 2 * math.log(relative_std)))
