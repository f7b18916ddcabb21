"""The distribution of the paths that a run keeps."""

import numpy as np
from scipy import stats

import rarecore as rc
from rarecore.models import gaussian_walk


def test_the_weighted_paths_have_the_distribution_of_the_event():
    method = rc.WeightedRedistribution(particles=20_000, event_samples=200)
    means = []
    for seed in range(20):
        samples = rc.estimate(gaussian_walk(15), method, rng=seed).tables["event_samples"]
        means.append(samples["sample_weight"] @ samples["path_state"][:, 1:, 0])
    end = stats.truncnorm(15**0.5, np.inf, scale=15**0.5).mean()
    assert np.abs(stats.ttest_1samp(means, end * np.arange(1, 16) / 15).statistic).max() <= 4
