"""The coverage and the bias of quantiles on paths, over hundreds of runs."""

import math

import numpy as np
import pytest
from harness import replicates
from scipy import stats

import rarecore as rc
from rarecore.models import gaussian_walk


@pytest.mark.parametrize(
    ("method", "probability"),
    [(rc.AdaptiveSplitting(particles=1000), 1e-7), (rc.MonteCarlo(samples=3000), 0.01)],
)
def test_quantile_intervals_cover_and_their_mean_is_unbiased(method, probability):
    truth = math.sqrt(15) * stats.norm.isf(probability)
    results = replicates(gaussian_walk(), method, 200, target=rc.Quantile(probability))
    covered = np.mean([low <= truth <= high for low, high in map(rc.Result.interval, results)])
    assert 0.89 <= covered < 1
    assert abs(stats.ttest_1samp([result.estimate for result in results], truth).statistic) <= 4
