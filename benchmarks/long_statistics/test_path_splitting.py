"""The bias of splitting on paths, over a thousand small runs."""

import numpy as np
from harness import assert_agrees, replicates

import rarecore as rc


def position(x, t):
    return x[:, 0]


def ruin(top, below=False):
    """A walk from 1 that goes up with probability 1/4 reaches `top` before 0: 2 / (3^top - 1)."""
    sign = -1 if below else 1
    chain = rc.MarkovChain(
        sign, lambda x, t, rng: x + sign * np.where(rng.random(x.shape) < 0.25, 1, -1)
    )
    return rc.HittingEvent(
        chain, position, sign * top, stop=lambda x, t: sign * x[:, 0] <= 0, below=below
    )


def test_tuning_on_few_particles_adds_no_bias():
    results = replicates(ruin(6), rc.AdaptiveSplitting(particles=30, pilot=4), 1000)
    assert_agrees(results, 2 / (3**6 - 1), cap=0.03)
