"""One statistical check for every estimator."""

import math
from pathlib import Path

import numpy as np

import rarecore as rc

ROOT = Path(__file__).parents[2]


def replicates(problem, method, count, **keywords):
    return [rc.estimate(problem, method, rng=seed, **keywords) for seed in range(count)]


def mean_and_error(results):
    """The mean and its relative error: from the spread of many runs, or the bars of a few."""
    estimates = np.array([result.estimate for result in results])
    mean = estimates.mean()
    assert mean > 0
    if len(results) >= 10:
        return mean, (estimates / mean).std(ddof=1) / math.sqrt(len(results))
    return mean, math.hypot(*(result.std_error for result in results)) / len(results) / mean


def assert_agrees(results, truth, *, cap, truth_error=0.0):
    """Within four standard errors, which are themselves capped so that a wide bar cannot pass."""
    mean, error = mean_and_error(results if isinstance(results, list) else [results])
    assert error <= cap, f"relative error {error:.3f} is over {cap}"
    distance = math.log(mean / truth) / math.hypot(error, truth_error)
    assert abs(distance) <= 4, f"{mean:.4g} is {distance:.1f} standard errors from {truth:.4g}"


def assert_same_mean(first, second, *, cap):
    mean, error = mean_and_error(second if isinstance(second, list) else [second])
    assert error <= cap
    assert_agrees(first, mean, cap=cap, truth_error=error)
