import math

import numpy as np
from scipy import stats

from pipelines.summary import summarise


def runs(estimates, relative=0.1, status=None):
    estimates = np.array(estimates, dtype=float)
    found = estimates > 0
    return {
        "estimate": estimates,
        "log_estimate": np.log(estimates, out=np.full(len(estimates), -np.inf), where=found),
        "std_error": np.where(found, relative * estimates, 1e-9),
        "relative_error": np.where(found, relative, np.inf),
        "ci_low": estimates * (1 - 2 * relative),
        "ci_high": np.where(found, estimates * (1 + 2 * relative), 3e-9),
        "cpu_seconds": np.full(len(estimates), 2.0),
        "warnings": np.where(found, 0, 4),
        "status": np.where(found, 1, 2) if status is None else np.array(status),
    }


def test_many_replicates_use_their_spread_even_where_squares_underflow():
    values = np.arange(1.0, 21.0)
    summary = summarise(runs(values * 1e-196), reference=10e-196)
    assert math.isclose(summary["std_error"] / 1e-196, stats.sem(values))
    assert math.isclose(summary["work_variance"], 2 * stats.variation(values, ddof=1) ** 2)
    assert math.isclose(summary["relative_bias"], 0.05)
    assert summary["coverage"] == 4 / 20


def test_few_or_equal_replicates_use_their_own_bars():
    assert math.isclose(summarise(runs([1e-200] * 25), None)["relative_error"], 0.02)
    single = summarise(runs([1e-5]), None)
    assert math.isclose(single["ci_low"], 0.8e-5)
    assert math.isclose(single["ci_high"], 1.2e-5)


def test_few_replicates_that_contradict_their_bars_use_their_spread():
    assert summarise(runs([1e-5, 5e-5, 9e-5]), None)["relative_error"] > 0.4


def test_extinct_runs_count_and_failed_ones_do_not():
    summary = summarise(runs([4e-6, 0, 9, 9], status=[1, 2, 3, 0]), None)
    assert (summary["mean"], summary["replicates"], summary["warnings"]) == (2e-6, 2, 4)


def test_all_zero_keeps_an_upper_bound():
    summary = summarise(runs([0] * 12), None)
    assert summary["mean"] == 0 < summary["std_error"] < summary["ci_high"]
