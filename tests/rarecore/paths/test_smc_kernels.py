"""The compiled kernels must do what their plain NumPy counterparts do."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rarecore.paths.smc import kernels
from rarecore.stats.resampling import resample
from rarecore.util.streams import Stream


@pytest.mark.parametrize("spread", [0.0, 1.0, 30.0, 1000.0])
@pytest.mark.parametrize("size", [2, 7, 10_001])
def test_the_parents_are_those_of_systematic_resampling(size, spread):
    stream, rng = Stream.from_seed(size), np.random.default_rng(size)
    log_weights, log_potentials = spread * rng.standard_normal((2, size)) - 800
    log_potentials[1::3] = -np.inf
    parents, log_total = kernels.systematic_resample(
        log_weights, log_potentials, stream.generator().random()
    )
    expected, expected_total = resample(log_weights + log_potentials, size, stream)
    assert np.array_equal(parents, expected)
    assert math.isclose(log_total, expected_total, rel_tol=1e-15)


@pytest.mark.parametrize("shift", [0.0, math.nextafter(1, 0)])
def test_the_dead_have_no_offspring_at_either_end_of_the_draw(shift):
    potentials = np.array([-np.inf, 0.1, -np.inf, 0.7, -np.inf])
    assert set(kernels.systematic_resample(np.zeros(5), potentials, shift)[0]) == {1, 3}


@pytest.mark.parametrize("potential", [-np.inf, np.inf])
def test_weights_without_a_sum_are_refused(potential):
    with pytest.raises(FloatingPointError):
        kernels.systematic_resample(np.zeros(3), np.full(3, potential), 0.5)


def test_the_exponential_is_right_to_rounding():
    points = np.append(-np.geomspace(1e-9, 699, 5000), 0.0)
    np.testing.assert_allclose([kernels._exp(x) for x in points], np.exp(points), rtol=1e-15)


@settings(deadline=None)
@given(st.lists(st.tuples(st.integers(0, 5), st.sampled_from([-np.inf, 0.5, np.inf])), min_size=1))
def test_the_census_counts_the_living_the_survivors_and_their_families(rows):
    ancestors, heights = map(np.array, zip(*sorted(rows, key=lambda row: row[0]), strict=True))
    survived = heights > -np.inf
    expected = np.isfinite(heights).sum(), survived.sum(), len(set(ancestors[survived]))
    assert kernels.count_survivors(heights, ancestors) == expected


def test_only_the_living_have_a_potential_and_set_its_scale():
    values = np.array([np.inf, 1.0, 9.0, 3.0, -np.inf])
    heights = np.array([np.inf, 0.0, -np.inf, 0.0, 0.0])
    found, has_hits = kernels.compute_log_potentials(values, heights, 2.0, 1000.0)
    assert found.tolist() == [-np.inf, -4.0, -np.inf, 0.0, -1000.0]
    assert has_hits
    assert not kernels.compute_log_potentials(values[1:], heights[1:], 2.0, 1000.0)[1]
