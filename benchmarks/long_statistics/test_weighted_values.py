"""I2S and weighted redistribution against true values, over a dozen runs each."""

import numpy as np
import pytest
from harness import assert_agrees, replicates

import rarecore as rc
from rarecore.models import brownian_bridge, drifted_brownian, gaussian_walk, tandem_queue


def position(x, t):
    return x[:, 0]


@pytest.mark.parametrize(
    ("event", "method", "truth"),
    [
        (drifted_brownian(9), rc.WeightedSplitting(importance="score"), 7.54653e-10),
        (tandem_queue(8), rc.WeightedSplitting(levels=range(2, 8), alpha=0.3), 5.60236e-6),
        (tandem_queue(8), rc.WeightedSplitting(weight=lambda x, t: 1 + x[:, 0]), 5.60236e-6),
        (drifted_brownian(9), rc.WeightedRedistribution(particles=2000), 7.54653e-10),
        (brownian_bridge(2, 0.01), rc.WeightedRedistribution(importance="score"), 3.80512e-4),
        (gaussian_walk(20), rc.WeightedRedistribution(alpha=1.4, every=1), 1.20878e-7),
        (gaussian_walk(15), rc.WeightedRedistribution(every=2), 5.37556e-5),
    ],
)
def test_true_values(event, method, truth):
    assert_agrees(replicates(event, method, 12), truth, cap=0.08)


def test_redistribution_with_a_stop_and_random_starts():
    chain = rc.MarkovChain(
        lambda n, rng: rng.integers(1, 3, n),
        lambda x, t, rng: x + np.where(rng.random(x.shape) < 0.25, 1, -1),
    )
    event = rc.HittingEvent(chain, position, 10, horizon=100, stop=lambda x, t: -x[:, 0])
    results = replicates(event, rc.WeightedRedistribution(), 12)
    assert_agrees(results, (2 + 8) / 2 / (3**10 - 1), cap=0.08)
