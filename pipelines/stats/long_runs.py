"""What the replicates of a mean time or a long-run share need beyond those of a probability.

A run finds a long mean time as a cycle's length over the probability that a cycle hits. That
probability is unbiased, so the time is too high by the square of its relative error. Averaging the
times would keep that bias while the error shrinks. So their inverses are averaged instead, in which
a run without a hit counts as a rate of 0.
"""

import math
from collections.abc import Mapping

import numpy as np

from pipelines.stats.efficiency import Runs
from rarecore.stats.cautions import Caution
from rarecore.util.arrays import Flags

# Derived: with no hit, a 95% interval ends at -log(0.025) times what one hit would give.
_BOUND_OVER_ONE_HIT = 3.69


def inverted_runs(runs: Runs) -> Runs:
    """Return the runs with one over each mean time in its place. No time may be 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = 1 / runs["estimate"]
        highs = 1 / np.maximum(runs["ci_low"], 0)
        errors = np.where(rates > 0, rates * runs["relative_error"], highs / _BOUND_OVER_ONE_HIT)
        return {
            **runs,
            "estimate": rates,
            "log_estimate": -runs["log_estimate"],
            "std_error": errors,
            "ci_low": 1 / runs["ci_high"],
            "ci_high": highs,
        }


def inverted_mean(rate: Mapping[str, float]) -> dict[str, float]:
    """Return the mean time and its interval, from the summary of the inverted runs."""
    with np.errstate(divide="ignore"):
        mean, low, high = np.reciprocal([rate["mean"], rate["ci_high"], rate["ci_low"]]).tolist()
    return {
        "mean": mean,
        "log_mean": -rate["log_mean"],
        "std_error": mean * rate["relative_error"],
        "relative_error": rate["relative_error"],
        "ci_low": low,
        "ci_high": high,
    }


def infinite_mean(runs: Runs) -> dict[str, float] | None:
    """Return an infinite mean if a run has found that the event may never come, or else None.

    One such run decides it. The others have only missed the states that lead nowhere.
    """
    is_infinite = (runs["estimate"] == math.inf) & _warns(runs, Caution.MAY_NEVER_HIT)
    if not is_infinite.any():
        return None
    low = float(runs["ci_low"][is_infinite].max())
    error = 0.0 if low == math.inf else math.inf
    mean = {"mean": math.inf, "log_mean": math.inf, "ci_low": low, "ci_high": math.inf}
    return mean | {"std_error": error, "relative_error": error}


def is_unsettled(runs: Runs) -> bool:
    """Return whether a run has no known error, since it did not settle.

    Runs that all stay near their start may agree, so their spread says nothing either.
    """
    return bool((_warns(runs, Caution.UNSETTLED) & ~np.isfinite(runs["std_error"])).any())


def mean_without_error(runs: Runs) -> dict[str, float]:
    """Return the mean with an infinite error, and an interval that holds those of all the runs."""
    mean = float(runs["estimate"].mean())
    with np.errstate(divide="ignore", invalid="ignore"):
        log_mean = float(np.log(mean))
    return {
        "mean": mean,
        "log_mean": log_mean,
        "std_error": math.inf,
        "relative_error": math.inf,
        "ci_low": float(runs["ci_low"].min()),
        "ci_high": float(runs["ci_high"].max()),
    }


def _warns(runs: Runs, caution: Caution) -> Flags:
    """Return whether each run has this warning."""
    return (runs["warnings"] & caution.bit) != 0
