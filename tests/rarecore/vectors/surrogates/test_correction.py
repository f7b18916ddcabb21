"""True calls correct a surrogate that is wrong."""

import dataclasses
import math

import numpy as np
import pytest
from scipy import special, stats

from rarecore.util.streams import Stream
from rarecore.vectors.surrogates.correction import Correction
from rarecore.vectors.surrogates.population import Population

GRID = np.linspace(0, 8, 8001)


def corrections(believed, deviation, true, size, runs):
    """A surrogate holds that u >= believed fails, on a grid that stands for the normal."""
    log_weights = stats.norm.logpdf(GRID) + math.log(GRID[1])
    points = Population(GRID[:, None], log_weights, (GRID - believed) / deviation, 10**9)
    for run in range(runs):
        drawn = Correction.draw(points, size, Stream.from_seed(run))
        residuals = np.full(size, (believed - true) / deviation)
        yield dataclasses.replace(drawn, hits=drawn.latent[:, 0] > true, residuals=residuals)


@pytest.mark.parametrize("true", [3.9, 4.0, 4.1])
def test_the_mean_is_the_truth_and_not_the_surrogates(true):
    runs = list(corrections(4.0, 0.05, true, 40, 150))
    ratios = np.array([each.error_bar().estimate for each in runs]) / special.ndtr(-true)
    error = ratios.std() / math.sqrt(len(ratios))
    assert error < 0.01
    assert abs(ratios.mean() - 1) < 4 * error + 0.003  # The grid's own error is 0.2%.
    assert np.mean([each.sampling_error for each in runs]) > ratios.std()


def test_calls_that_all_agree_do_not_give_an_error_of_zero():
    [agreeing] = corrections(4.0, 0.05, 4.0, 2, 1)
    assert agreeing.sampling_error > 0.1
