"""Combine the replicates of one case into their mean, with its standard error and its interval.

The error of the mean of n runs can be found in two ways:

- from their *own errors*, the standard errors s_i that they report: sqrt(sum_i s_i^2) / n;
- from their *spread*, the sample standard deviation of their estimates: std / sqrt(n).

The spread needs no trust in the method's error estimate, but is noisy for a few runs. So the own
errors serve until there are enough runs, or until the spread contradicts them.
"""

import math

import numpy as np

from pipelines.stats import long_runs
from pipelines.stats.efficiency import Runs, monte_carlo_gain, work_variance
from rarecore.core.targets import Quantile, Target
from rarecore.stats.intervals import LogStudent, log, student_quantile
from rarecore.util.arrays import Floats
from storage.schema import FINISHED

# Tuned: from this many replicates on, their spread gives the error. With fewer it is so noisy that
# Student's interval would be much wider than need be.
MIN_RUNS_FOR_SPREAD = 10
# Tuned: with fewer, the spread takes over if it is this many times what their own errors promise.
# Otherwise runs that plainly disagree could be given a narrow interval.
_MAX_SPREAD_OVER_OWN_ERROR = 2.0
# Runs that agree to this fraction have solved the model, and differ only by rounding. They share
# their error, which averaging would wrongly shrink. tests/pipelines/test_summary.py checks it.
_ROUNDING = 1e-12
# Unless they claim more than this relative error: counts of hits can be equal by chance.
_MAX_NUMERICAL_ERROR = 1e-5

# The summary's variables that exist only if the model knows its true value
REFERENCE_VARIABLES = ("reference", "relative_bias", "relative_bias_error", "coverage")


def summarise(
    runs: Runs,
    reference: float | None,
    target: Target | None = None,
    ceiling: float = 1.0,
    sample_cost: float = math.nan,
    pilot_cost: float = 0.0,
    averages_inverses: bool = False,
) -> dict[str, float]:
    """Return the variables of `storage.schema.SUMMARY` for one case, as far as they are known.

    Args:
        runs: The case's replicates. Only those that have finished count, extinct ones included.
        reference: The true value, if it is known.
        target: What was asked of the problem.
        ceiling: The most that the true value can be.
        sample_cost: The evaluations of one sample of plain Monte Carlo.
        pilot_cost: The evaluations of all the pilots that the stopping rule ran for the case.
        averages_inverses: Whether the estimates are mean times whose inverses are unbiased.
    """
    finished = np.isin(runs["status"], FINISHED)
    runs = {name: values[finished] for name, values in runs.items()}
    count = int(finished.sum())
    summary = {} if reference is None else {"reference": reference}
    if not count:
        return summary
    averaged: Runs = runs
    if infinite := long_runs.infinite_mean(runs):
        summary |= infinite
    elif long_runs.is_unsettled(runs):
        summary |= long_runs.mean_without_error(runs)
    elif averages_inverses and (runs["estimate"] > 0).all():
        averaged = long_runs.inverted_runs(runs)
        summary |= long_runs.inverted_mean(_mean_with_error(averaged, math.inf))
    # A payoff that can be negative gives intervals that can be.
    elif isinstance(target, Quantile) or (runs["ci_low"] < 0).any():
        summary |= _mean_of_either_sign(runs)
    elif np.isinf(runs["estimate"]).any():
        summary |= long_runs.mean_without_error(runs)
    elif np.isnan(runs["std_error"]).all():
        summary |= _mean_of_bounds(runs)
    else:
        summary |= _mean_with_error(runs, ceiling)
    relative_std = summary["relative_error"] * math.sqrt(count)
    summary |= {
        "replicates": count,
        "warnings": int(np.bitwise_or.reduce(runs["warnings"])),
        "relative_std": relative_std,
        **work_variance(averaged, relative_std),
    }
    if sample_cost > 0:  # A plain sample counts as the ceiling or as 0, where there is a ceiling.
        samples = (float(runs["evaluations"].sum()) + pilot_cost) / count / sample_cost
        log_probability = summary["log_mean"] - math.log(ceiling)
        summary["monte_carlo_gain"] = monte_carlo_gain(log_probability, relative_std, samples)
    if reference is not None:
        covered = (runs["ci_low"] <= reference) & (reference <= runs["ci_high"])
        summary["coverage"] = float(covered.mean())
    if reference:
        summary["relative_bias"] = summary["mean"] / reference - 1
        summary["relative_bias_error"] = summary["std_error"] / abs(reference)
    return summary


def mean_and_error(values: Floats, errors: Floats) -> tuple[float, float]:
    """Return the mean of a further result of the runs, and its standard error by the same rules."""
    count = len(values)
    mean = float(values.mean())
    if _share_their_error(values, errors):
        return mean, float(errors.mean())
    own_error = math.hypot(*errors) / count
    if count == 1 or not math.isfinite(mean + own_error) or not np.ptp(values):
        return mean, own_error
    spread = math.hypot(*(values - mean)) / math.sqrt(count * (count - 1))
    return mean, spread if _prefers_spread(count, spread, own_error) else own_error


def pool_ratios(values: Floats, errors: Floats, weights: Floats) -> tuple[float, float]:
    """Return the weighted mean of the runs' ratios to their estimates, and its standard error.

    With the estimates as weights, that is the ratio for their mean. Its error is linearised.
    """
    weights = weights / weights.mean()
    mean = float((weights * values).mean())
    with np.errstate(invalid="ignore"):  # A run of no weight may have an infinite error.
        return mean, mean_and_error(weights * (values - mean), weights * errors)[1]


def _share_their_error(values: Floats, errors: Floats) -> bool:
    """Return whether the runs have all computed one value, with a numerical error."""
    least = values.min()
    is_numerical = ((errors > 0) & (errors <= _MAX_NUMERICAL_ERROR * least)).all()
    return bool(is_numerical and values.max() <= least * (1 + _ROUNDING))


def _combine_own_errors(runs: Runs) -> list[float]:
    """Return the mean's standard error, and how far its interval reaches below and above it.

    Each is the runs' own figures, added in quadrature and divided by their number.
    """
    estimates = runs["estimate"]
    with np.errstate(invalid="ignore"):
        widths = (runs["std_error"], estimates - runs["ci_low"], runs["ci_high"] - estimates)
    # math.hypot rescales, so it holds where the square of 1e-196 does not.
    return [math.hypot(*width) / len(estimates) for width in widths]


def _prefers_spread(count: int, spread: float, own_error: float) -> bool:
    """Return whether the mean's error by the spread is to replace that by the runs' own errors."""
    return count >= MIN_RUNS_FOR_SPREAD or spread > _MAX_SPREAD_OVER_OWN_ERROR * own_error


def _mean_of_bounds(runs: Runs) -> dict[str, float]:
    """Average runs that give bounds. Their gap is no sampling error, so it does not narrow."""
    log_mean = np.logaddexp.reduce(runs["log_estimate"]) - math.log(len(runs["estimate"]))
    return {
        "mean": float(runs["estimate"].mean()),
        "log_mean": float(log_mean),
        "std_error": math.nan,
        "relative_error": math.nan,
        "ci_low": float(runs["ci_low"].mean()),
        "ci_high": float(runs["ci_high"].mean()),
    }


def _mean_of_either_sign(runs: Runs) -> dict[str, float]:
    """Average estimates that may be negative, such as quantiles, on the linear scale."""
    estimates = runs["estimate"]
    error, below, above = _combine_own_errors(runs)
    count = len(estimates)
    values = np.unique(estimates)
    mean = sum(estimates.tolist()) / count
    # A run without a bound has not found the quantile, however well the runs agree.
    if len(values) > 1 and math.isfinite(below + above):
        spread = math.hypot(*(estimates - mean)) / math.sqrt(count * (count - 1))
        if _prefers_spread(count, spread, error):
            error = spread
            below = above = student_quantile(0.95, count - 1) * spread
    low, high = mean - below, mean + above
    if len(values) < count:  # The score has ties, and the quantile is one of its values.
        low = max(values[values <= low], default=low)
        high = min(values[values >= high], default=high)
    return {
        "mean": mean,
        "log_mean": math.log(mean) if mean > 0 else math.nan,
        "std_error": error,
        "relative_error": error / abs(mean) if mean else math.inf,
        "ci_low": low,
        "ci_high": high,
    }


def _mean_with_error(runs: Runs, ceiling: float) -> dict[str, float]:
    """Average estimates that cannot be negative, through logarithms in case they underflow.

    Where the spread gives the error, the interval is Student's on the log scale.
    """
    count = len(runs["estimate"])
    logs = runs["log_estimate"]
    own_error, below, above = _combine_own_errors(runs)
    if logs.max() == -np.inf:  # No run has a hit, so only their upper bounds say anything.
        mean = 0.0
        log_mean = -math.inf
        relative = math.inf
        low, high = 0.0, above
    else:
        scaled = np.exp(logs - logs.max())
        log_mean = float(logs.max()) + log(scaled.mean())
        mean = float(runs["estimate"].mean())
        hit = scaled > 0
        relative = math.hypot(*(scaled[hit] * runs["relative_error"][hit])) / scaled.sum()
        # A run without a hit has no relative error, but may have an absolute one.
        relative = max(relative, own_error / mean) if mean else relative
        low, high = max(mean - below, 0.0), mean + above
        spread = scaled.std(ddof=1) / math.sqrt(count) / scaled.mean() if count > 1 else 0.0
        if _share_their_error(runs["estimate"], runs["std_error"]):
            relative = float(runs["relative_error"].mean())
            low, high = float(runs["ci_low"].min()), float(runs["ci_high"].max())
        elif np.ptp(scaled) > 0 and _prefers_spread(count, spread, relative):
            relative = spread
            low, high = LogStudent(log_mean, spread, count - 1, ceiling).interval(0.95)
    return {
        "mean": mean,
        "log_mean": log_mean,
        "std_error": mean * relative if mean else own_error,
        "relative_error": relative,
        "ci_low": low,
        "ci_high": high,
    }
