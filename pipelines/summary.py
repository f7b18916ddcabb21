"""Combine the replicates of one case."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rarecore.intervals import LogStudent, log
from storage.schema import FINISHED

# From this many replicates on, their spread is a better guide than their own error bars.
_MANY = 10
# With fewer, it takes over if it is this many times what their own error bars promise.
_DISAGREEMENT = 2.0

REFERENCE_VARIABLES = ("reference", "relative_bias", "coverage")

Runs = Mapping[str, NDArray[Any]]


def summarise(runs: Runs, reference: float | None) -> dict[str, float]:
    """The summary's variables, from the root's along `replicate`. Those left out stay empty."""
    finished = np.isin(runs["status"], FINISHED)
    runs = {name: values[finished] for name, values in runs.items()}
    count = int(finished.sum())
    summary = {} if reference is None else {"reference": reference}
    if not count:
        return summary
    summary |= _mean_with_error(runs)
    relative_std = summary["relative_error"] * math.sqrt(count)
    summary |= {
        "replicates": count,
        "warnings": int(np.bitwise_or.reduce(runs["warnings"])),
        "relative_std": relative_std,
        "work_variance": relative_std**2 * float(runs["cpu_seconds"].mean()),
    }
    if reference is not None:
        covered = (runs["ci_low"] <= reference) & (reference <= runs["ci_high"])
        summary["coverage"] = float(covered.mean())
        summary["relative_bias"] = summary["mean"] / reference - 1 if reference else math.nan
    return summary


def _mean_with_error(runs: Runs) -> dict[str, float]:
    count, logs = len(runs["estimate"]), runs["log_estimate"]
    # math.hypot rescales, so it holds where the square of 1e-196 does not.
    own_error = math.hypot(*runs["std_error"]) / count
    below = math.hypot(*(runs["estimate"] - runs["ci_low"])) / count
    above = math.hypot(*(runs["ci_high"] - runs["estimate"])) / count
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
        if np.ptp(scaled) > 0 and (count >= _MANY or spread > _DISAGREEMENT * relative):
            relative = spread
            low, high = LogStudent(log_mean, spread, freedom=count - 1).interval(0.95)
    return {
        "mean": mean,
        "log_mean": log_mean,
        "std_error": mean * relative if mean else own_error,
        "relative_error": relative,
        "ci_low": low,
        "ci_high": high,
    }
