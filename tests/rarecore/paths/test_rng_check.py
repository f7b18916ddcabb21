"""A step that forgets its draws' size is refused, and no honest one is."""

import numpy as np
import pytest

import rarecore as rc


def estimate(step):
    event = rc.TerminalEvent(rc.MarkovChain([1.0, 1.0], step), lambda x, t: x[:, 0], 3, horizon=3)
    return rc.estimate(event, rc.MonteCarlo(samples=100), rng=0)


@pytest.mark.parametrize(
    "step",
    [
        lambda x, t, rng: x + rng.standard_normal(),
        lambda x, t, rng: x + rng.standard_normal(2),
        lambda x, t, rng: x + (rng.random() < 0.3),
        lambda x, t, rng: np.maximum(x + rng.exponential(1, x.shape) - rng.exponential(1.5), 0),
    ],
)
def test_a_shared_draw_is_refused(step):
    with pytest.raises(rc.ModelError, match="same random draw"):
        estimate(step)


def test_a_generator_that_is_seeded_inside_the_step_is_refused():
    with pytest.raises(rc.ModelError, match="repeats its random draws"):
        estimate(lambda x, t, rng: x + np.random.default_rng(1).standard_normal(x.shape))


@pytest.mark.parametrize(
    "step",
    [
        lambda x, t, rng: x + 1,
        lambda x, t, rng: x + rng.standard_cauchy((len(x), 1)),
        lambda x, t, rng: x + (rng.random(x.shape) < 0.005),
        lambda x, t, rng: np.array([row + rng.standard_normal() for row in x]),
        lambda x, t, rng: x + np.random.default_rng(rng.integers(2**62)).random(x.shape),
    ],
)
def test_independent_draws_pass(step):
    assert estimate(step).evaluations == 300
