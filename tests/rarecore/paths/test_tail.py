"""The particle system's tail curve is the one that `TailCurve.add_stage` makes from all scores."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rarecore.paths.simulation.particles import Particles
from rarecore.paths.smc import tail
from rarecore.stats.tail_curve import Outcomes, TailCurve


@given(st.integers(0, 2**32), st.booleans(), st.sampled_from([0.0, 1.0, 300.0]))
def test_the_rows_agree_with_those_from_all_scores(seed, drops_ended, spread):
    rng, size = np.random.default_rng(seed), 60
    ours = plain = TailCurve(drops_ended)
    for stage in range(6):
        levels = stage + 2 * rng.random(3)
        ours, plain = ours.with_levels(levels), plain.with_levels(levels)
        heights = rng.choice([-np.inf, 0.0, np.inf], size, p=[0.5, 0.45, 0.05])
        scores = stage + rng.exponential(size=size) + (heights > -np.inf)
        particles = Particles(np.zeros((size, 1)), np.zeros(size, np.int64), heights, scores)
        log_weights = -spread * (rng.random(size) + stage)
        ancestors = np.sort(rng.integers(size, size=size))
        floor = stage + rng.choice([1.0, 3.0])  # The second lies above some living particles.
        reach = tail.Reach.join(
            [tail.Reach.of(particles[part], ours.pending, floor) for part in np.s_[:25, 25:]]
        )
        ours = tail.add_stage(ours, reach, particles, log_weights, ancestors)
        outcomes, is_dead = Outcomes(scores, log_weights, ancestors), heights == -np.inf
        plain = plain.add_stage(outcomes[is_dead], outcomes[~is_dead], scores[heights == 0].min())
    assert plain.rows
    np.testing.assert_allclose(ours.rows, plain.rows, rtol=1e-9, atol=0)
    np.testing.assert_array_equal(ours.pending, plain.pending)
    for one, other in zip(ours.ended, plain.ended, strict=True):
        np.testing.assert_equal(vars(one), vars(other))
