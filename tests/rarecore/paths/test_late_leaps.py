"""Learned redistribution keeps particles where paths leap late, and counts the leaps it misses."""

import math

import numpy as np
import pytest
from scipy import special, stats

import rarecore as rc
from rarecore.paths.redistribution.learned import LearnedRedistribution
from rarecore.paths.redistribution.unseen_leaps import add_unseen_variance
from rarecore.stats.intervals import LogStudent

NOISE, THRESHOLD = math.sqrt(0.19), 4.75


def hit_probability(x):
    """That of the autoregression x' = 0.9 x + NOISE z, whose law is standard normal, in a step."""
    return special.ndtr((0.9 * x - THRESHOLD) / NOISE)


@pytest.mark.parametrize("seed", range(3))
def test_particles_stand_where_the_last_leaps_begin(seed):
    last_starts = []

    def step(x, t, rng):
        last_starts.append(x[t == 9, 0])
        return 0.9 * x + NOISE * rng.standard_normal(x.shape)

    chain = rc.MarkovChain(lambda n, rng: rng.standard_normal(n), step)
    event = rc.TerminalEvent(chain, lambda x, t: x[:, 0], THRESHOLD, horizon=10)
    rc.estimate(event, LearnedRedistribution(particles=8000), rng=seed)
    # Half of the best allocation, density * sqrt(hit_probability), lies below 3.6, and so does 5%
    # of the event. The committor itself as the potential leaves under a tenth of the particles.
    assert 0.25 < np.mean(last_starts[-1] < 3.6) < 0.75


def last_stage(rng, size=20_000, shift=4.4, spread=0.5):
    """Return the result of that step from normal heights, its weights and hits, and its error."""
    # A few particles stand for the common heights, as the defensive mixture has it.
    x = np.where(rng.random(size) < 0.05, rng.normal(0, 1, size), rng.normal(shift, spread, size))
    density = 0.05 * stats.norm.pdf(x) + 0.95 * stats.norm.pdf(x, shift, spread)
    x, density = x[x < 5.5], density[x < 5.5]  # Beyond, the weights would rise with the height.
    weights, chances = stats.norm.pdf(x) / density / size, hit_probability(x)
    hit = rng.random(len(x)) < chances
    estimate = weights[hit].sum()
    bar = LogStudent(math.log(estimate), math.sqrt(weights[hit] @ weights[hit]) / estimate)
    return rc.Result(bar, size), np.log(weights), hit, math.sqrt(weights**2 @ chances)


def test_the_error_counts_the_leaps_that_were_not_made():
    rng, seen, widened = np.random.default_rng(0), [], []
    for _ in range(30):
        result, log_weights, hit, true_error = last_stage(rng)
        seen.append(result.std_error / true_error)
        widened.append(add_unseen_variance(result, log_weights, hit).std_error / true_error)
    assert np.median(seen) < 0.7
    assert np.median(widened) == pytest.approx(1, abs=0.2)


def test_an_error_that_is_mostly_unseen_warns():
    result, log_weights, hit, true_error = last_stage(np.random.default_rng(0), spread=0.25)
    assert true_error > 4 * result.std_error
    assert add_unseen_variance(result, log_weights, hit).warnings == (rc.Caution.HEAVY_WEIGHTS,)
