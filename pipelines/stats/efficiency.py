"""How well a case's variance is known, and how it compares with plain Monte Carlo's."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rarecore.stats.intervals import student_quantile

# The variables of `storage.schema.RUNS` for one case, each with one value for each replicate
Runs = Mapping[str, NDArray[Any]]

# Derived: the kurtosis of a normal distribution, less one. It is the floor of that measure for the
# influence values, whose few samples may look lighter in the tails than they are.
_NORMAL_KURTOSIS_LESS_ONE = 2
# Tuned by simulation: the weight of the squared skewness in the variance's own error. Without it,
# the interval's upper end is too low for a skewed estimator.
_SKEWNESS_WEIGHT = 2


@dataclass(frozen=True)
class VarianceEstimate:
    """The relative variance of one run, with the degrees of freedom that say how well it is known.

    It is treated as the true value times a chi-square variable over its degrees of freedom.

    Attributes:
        relative_variance: The runs' sample variance over their squared mean.
        dof: The degrees of freedom toward a smaller true variance.
        upward_dof: Those toward a larger one. They are fewer, since a sample that lacks its
            distribution's rare large values understates both the variance and the error of that.
    """

    relative_variance: float
    dof: float
    upward_dof: float

    def interval(self) -> tuple[float, float]:
        """Return a 95% interval for the true relative variance."""
        low = self.dof / special.chdtri(self.dof, 0.025)
        high = self.upward_dof / special.chdtri(self.upward_dof, 0.975)
        return self.relative_variance * float(low), self.relative_variance * float(high)


def estimate_variance(runs: Runs, costs: NDArray[Any] | None = None) -> VarianceEstimate | None:
    """Return the relative variance of the runs' estimates, or None unless they differ.

    By the delta method, a run with the relative deviation d = estimate / mean - 1 has the influence

        d^2 / mean(d^2) - 1 - 2 d

    on the logarithm of the relative variance. If n runs have influences of variance V, matching a
    chi-square distribution (Satterthwaite's rule) gives 2 (n - 1) / V degrees of freedom.

    Args:
        runs: Finished runs.
        costs: The cost of each. If given, the degrees of freedom are those of the relative variance
            times the mean cost, which is noisy too.
    """
    logs = runs["log_estimate"]
    count = len(runs["estimate"])
    with np.errstate(all="ignore"):
        # Logarithms hold where the estimates underflow, but a negative estimate has none.
        values = runs["estimate"] if np.isnan(logs).any() else np.exp(logs - logs.max())
        deviations = values / values.mean() - 1
    squares = deviations**2
    if not (values.max() > values.min() and 0 < (second_moment := squares.mean()) < math.inf):
        return None
    variance = second_moment * count / (count - 1)

    influence = squares / second_moment - 1 - 2 * deviations
    if costs is not None and costs.any():
        influence += costs / costs.mean() - 1
    influence_squares = influence**2
    # A few runs may understate V. Its floor is that of a gamma distribution with this variance.
    gamma_variance = 2 * (1 + variance)
    influence_variance = max(influence_squares.sum() / (count - 1), gamma_variance)
    dof = max(2 * (count - 1) / influence_variance, 1.0)

    third_moment = squares @ deviations / count
    skewness_term = _SKEWNESS_WEIGHT * third_moment**2 / second_moment**3
    upward_variance = max(influence_variance, gamma_variance + skewness_term)
    widening = _student_widening(influence_squares)
    upward_dof = max(2 * (count - 1) / upward_variance / widening**2, 1.0)
    return VarianceEstimate(float(variance), dof, float(upward_dof))


def _student_widening(squares: NDArray[Any]) -> float:
    """Return the factor by which a 95% interval widens because its variance is an estimate.

    That estimate is the mean of these squares, and may rest on one or two of them. The factor is
    Student's quantile, at 2 n / (kurtosis - 1) degrees of freedom, over the normal one.
    """
    count = len(squares)
    kurtosis_less_one = _NORMAL_KURTOSIS_LESS_ONE
    if squares.any():
        kurtosis = count * (squares @ squares) / squares.sum() ** 2
        kurtosis_less_one = max(kurtosis - 1, _NORMAL_KURTOSIS_LESS_ONE)
    dof = min(2 * count / kurtosis_less_one, count - 1)
    return student_quantile(0.95, dof) / student_quantile(0.95, math.inf)


def work_variance(runs: Runs, relative_std: float) -> dict[str, float]:
    """Return the work-normalised relative variance, relative_std^2 * mean(cpu_seconds).

    If the runs differ it comes with a 95% interval, from their sample variance. `relative_std` may
    come from their own standard errors instead, so the interval is stretched to hold the value.
    """
    seconds = float(runs["cpu_seconds"].mean())
    found = {"work_variance": relative_std * relative_std * seconds}
    if math.isfinite(relative_std) and (variance := estimate_variance(runs, runs["cpu_seconds"])):
        low, high = variance.interval()
        found["work_variance_low"] = min(low * seconds, found["work_variance"])
        found["work_variance_high"] = max(high * seconds, found["work_variance"])
    return found


def monte_carlo_gain(log_probability: float, relative_std: float, plain_samples: float) -> float:
    """Return plain Monte Carlo's variance over the method's, at equal cost, or NaN if undefined.

        gain = (1 - p) / (p * plain_samples) / relative_std^2

    Args:
        log_probability: The logarithm of p, the probability that a plain sample is a hit.
        relative_std: The relative standard deviation of one run of the method.
        plain_samples: The number of plain samples that cost as much as that run.
    """
    if not (-math.inf < log_probability < 0 and 0 < relative_std < math.inf and plain_samples > 0):
        return math.nan
    log_plain = math.log(-math.expm1(log_probability)) - log_probability - math.log(plain_samples)
    with np.errstate(over="ignore"):
        return float(np.exp(log_plain - 2 * math.log(relative_std)))
