"""Combine the replicates of a case whose failed calls are counted each way.

The runs' estimates count them in the event, and so does their mean. Replicates narrow the sampling
error at each end of the interval, but not the gap between the two ways to count.
"""

import math

import numpy as np

from pipelines.stats.efficiency import Runs
from pipelines.stats.summary import summarise
from storage.schema import FINISHED


def span_both_ways(summary: dict[str, float], runs: Runs, table: Runs) -> dict[str, float]:
    """Return the summary's variables that change when failed calls may also count as safe.

    Args:
        summary: What `summarise` gave for the runs.
        runs: The case's replicates.
        table: Their rows of the table "failed_calls", if the store has it.
    """
    if "mean" not in summary or "probability_if_safe" not in table:
        return {}
    has_failed = np.isin(runs["status"], FINISHED) & (table["failed_count"] > 0)
    if not has_failed.any():
        return {"mean_if_safe": summary["mean"]}
    estimates = np.where(has_failed, table["probability_if_safe"], runs["estimate"])
    errors = np.where(has_failed, table["probability_if_safe_error"], runs["std_error"])
    with np.errstate(divide="ignore", invalid="ignore"):
        changed = {
            "estimate": estimates,
            "log_estimate": np.log(estimates),
            "std_error": errors,
            "relative_error": np.where(estimates > 0, errors / estimates, math.inf),
        }
    # A run's lower end is that of its safe count already.
    safe = summarise({**runs, **changed}, None)
    return {"mean_if_safe": safe["mean"], "ci_low": min(safe["ci_low"], summary["mean"])}
