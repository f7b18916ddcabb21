"""The quantile of plain Monte Carlo, from the greatest outcomes."""

import numpy as np
import pytest
from scipy import stats

from rarecore.stats.tail_counts import TailCounts, n_kept_for_quantile


@pytest.mark.parametrize("count", [120, 10**6, 3 * 10**9, 5 * 10**9, 10**12])
def test_a_quantiles_bounds_have_the_binomial_ranks_for_any_number_of_samples(count):
    probability = 100 / count
    n_kept = min(n_kept_for_quantile(count, probability), count)
    minus_ranks = -np.arange(1.0, n_kept + 1)

    quantile, warnings = TailCounts(count, minus_ranks).quantile(probability)

    fewest, most = stats.binom.ppf([0.025, 0.975], count, probability)
    assert quantile.interval(0.95) == (-(most + 1), -fewest)
    assert not warnings
