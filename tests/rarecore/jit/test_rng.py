"""Compiled loops must draw exactly the numbers that NumPy does."""

import numba
import numpy as np
import pytest

from rarecore.jit.rng import generator_of, handle
from rarecore.util.streams import Stream


def mixed_draws(rng, rounds):
    drawn = np.empty((rounds, 9))
    for row in drawn:
        row[0], row[1], row[2] = rng.standard_normal(), rng.standard_exponential(), rng.random()
        row[3], row[4] = rng.integers(0, 10), rng.normal(1.0, 2.0)
        row[5:7] = rng.standard_normal(2)
        row[7] = rng.standard_exponential(method="inv")
        row[8] = rng.random(dtype=np.float32)
    return drawn


@pytest.mark.slow
def test_the_inlined_generator_gives_numpys_numbers_and_leaves_its_state():
    ours, numpys = (Stream.from_seed(0).generator() for _ in range(2))
    compiled = numba.njit(mixed_draws)
    drawn = numba.njit(lambda rng: compiled(generator_of(rng), 50_000))(handle(ours))
    expected = mixed_draws(numpys, 50_000)
    assert np.abs(expected[:, 0]).max() > 3.66  # Beyond the ziggurat's last layer
    np.testing.assert_allclose(drawn, expected, rtol=1e-14)  # Logarithms may round otherwise.
    assert ours.random() == numpys.random()


def test_a_helper_that_is_typed_for_a_generator_takes_it():
    ours, numpys = (Stream.from_seed(0).generator() for _ in range(2))
    helper = numba.njit((numba.typeof(numpys),))(lambda rng: rng.random())
    assert numba.njit(lambda rng: helper(generator_of(rng)))(handle(ours)) == numpys.random()


def test_another_kind_of_generator_is_refused():
    with pytest.raises(TypeError, match="PCG64"):
        handle(np.random.default_rng(0))
