"""Pool the sensitivities of one case's replicates."""

from collections.abc import Mapping

import numpy as np

from pipelines.stats.efficiency import Runs
from pipelines.stats.summary import pool_ratios
from rarecore.util.arrays import Floats
from storage.schema import FINISHED

# Tuned: a figure is pooled only if the runs that give it have this share of the weight. A run may
# lack one by chance, but if many do, those that have it are no fair sample.
_MIN_WEIGHT_WITH_VALUES = 0.8


def pool_sensitivities(runs: Runs, table: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return each variable of the table "sensitivity", pooled over the finished replicates.

    `shift` and `stretch` are ratios to a run's estimate, so they are weighted by the estimates.
    `first_order` is averaged.

    Args:
        runs: The case's replicates.
        table: Its variables, with a row for each replicate and a column for each input.
    """
    has_hits = np.isin(runs["status"], FINISHED) & np.isfinite(runs["log_estimate"])
    if not table or not has_hits.any():
        return {}
    logs = runs["log_estimate"][has_hits]
    by_estimate = np.exp(logs - logs.max())
    pooled = {}
    for kind, weights in (
        ("shift", by_estimate),
        ("stretch", by_estimate),
        ("first_order", np.ones(len(logs))),
    ):
        columns = zip(table[kind][has_hits].T, table[f"{kind}_error"][has_hits].T, strict=True)
        found = np.array([_pool(values, errors, weights) for values, errors in columns])
        pooled[kind], pooled[f"{kind}_error"] = found.T
    return pooled


def _pool(values: Floats, errors: Floats, weights: Floats) -> tuple[float, float]:
    """Return one figure's weighted mean and its standard error."""
    is_known = np.isfinite(values)
    if weights[is_known].sum() < _MIN_WEIGHT_WITH_VALUES * weights.sum():
        return np.nan, np.nan
    return pool_ratios(values[is_known], errors[is_known], weights[is_known])
