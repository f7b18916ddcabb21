"""Combine the replicates of one case."""

import math

import numpy as np

from pipelines.stats.efficiency import Runs, monte_carlo_gain, work_variance
from rarecore.core.targets import Quantile, Target
from rarecore.stats.intervals import LogStudent, log, student_quantile
from storage.schema import FINISHED

# From this many replicates on, their spread is a better guide than their own error bars.
MANY = 10
# With fewer, it takes over if it is this many times what their own error bars promise.
_DISAGREEMENT = 2.0

REFERENCE_VARIABLES = ("reference", "relative_bias", "relative_bias_error", "coverage")


def summarise(
    runs: Runs,
    reference: float | None,
    target: Target | None = None,
    ceiling: float = 1.0,
    sample_cost: float = math.nan,
    pilot_cost: float = 0.0,
) -> dict[str, float]:
    """The summary's variables, from the root's along `replicate`. Those left out stay empty.

    The costs are the evaluations of one sample of plain Monte Carlo, and of the study's pilots.
    """
    finished = np.isin(runs["status"], FINISHED)
    runs = {name: values[finished] for name, values in runs.items()}
    count = int(finished.sum())
    summary = {} if reference is None else {"reference": reference}
    if not count:
        return summary
    # A payoff that can be negative gives intervals that can be.
    if isinstance(target, Quantile) or (runs["ci_low"] < 0).any():
        summary |= _mean_of_either_sign(runs)
    elif np.isnan(runs["std_error"]).all():
        summary |= _mean_of_bounds(runs)
    else:
        summary |= _mean_with_error(runs, ceiling)
    relative_std = summary["relative_error"] * math.sqrt(count)
    summary |= {
        "replicates": count,
        "warnings": int(np.bitwise_or.reduce(runs["warnings"])),
        "relative_std": relative_std,
        **work_variance(runs, relative_std),
    }
    if sample_cost > 0:  # A plain sample counts as the ceiling or as 0, where there is a ceiling.
        samples = (float(runs["evaluations"].sum()) + pilot_cost) / count / sample_cost
        log_committor = summary["log_mean"] - math.log(ceiling)
        summary["monte_carlo_gain"] = monte_carlo_gain(log_committor, relative_std, samples)
    if reference is not None:
        covered = (runs["ci_low"] <= reference) & (reference <= runs["ci_high"])
        summary["coverage"] = float(covered.mean())
    if reference:
        summary["relative_bias"] = summary["mean"] / reference - 1
        summary["relative_bias_error"] = summary["std_error"] / abs(reference)
    return summary


def _own_bars(runs: Runs) -> list[float]:
    """The mean's standard error, and its interval's reach below and above, by the runs' own."""
    estimates = runs["estimate"]
    with np.errstate(invalid="ignore"):
        widths = (runs["std_error"], estimates - runs["ci_low"], runs["ci_high"] - estimates)
    # math.hypot rescales, so it holds where the square of 1e-196 does not.
    return [math.hypot(*width) / len(estimates) for width in widths]


def _mean_of_bounds(runs: Runs) -> dict[str, float]:
    """The gap between bounds is no sampling error, so replicates do not narrow it."""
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
    estimates, (error, below, above) = runs["estimate"], _own_bars(runs)
    count, values = len(estimates), np.unique(estimates)
    mean = sum(estimates.tolist()) / count
    # A run without a bound has not found the quantile, however well the runs agree.
    if len(values) > 1 and math.isfinite(below + above):
        spread = math.hypot(*(estimates - mean)) / math.sqrt(count * (count - 1))
        if count >= MANY or spread > _DISAGREEMENT * error:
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
    count, logs = len(runs["estimate"]), runs["log_estimate"]
    own_error, below, above = _own_bars(runs)
    if logs.max() == -np.inf:
        mean, log_mean, relative, low, high = 0.0, -math.inf, math.inf, 0.0, above
    else:
        scaled = np.exp(logs - logs.max())
        log_mean = float(logs.max()) + log(scaled.mean())
        mean = float(runs["estimate"].mean())
        hit = scaled > 0
        relative = math.hypot(*(scaled[hit] * runs["relative_error"][hit])) / scaled.sum()
        relative = max(relative, own_error / mean) if mean else relative
        low, high = max(mean - below, 0.0), mean + above
        spread = scaled.std(ddof=1) / math.sqrt(count) / scaled.mean() if count > 1 else 0.0
        if np.ptp(scaled) > 0 and (count >= MANY or spread > _DISAGREEMENT * relative):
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
