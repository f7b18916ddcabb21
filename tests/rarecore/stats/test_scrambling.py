"""Quasi-random points, and the error bar from their scramblings."""

import math

import numpy as np
import pytest
from scipy import stats

from rarecore.stats import scrambling
from rarecore.stats.moments import Moments
from rarecore.stats.scrambling import ScramblingSums, scrambled_points


def test_the_sequence_is_that_of_scipy():
    ours = scrambling.sobol_cells(13).T / 2**13
    theirs = stats.qmc.Sobol(scrambling.MAX_DIMENSION - 1, scramble=False).random_base2(13)
    index = np.arange(2**13)
    assert np.array_equal(ours[index ^ (index >> 1)], theirs)  # SciPy's order is the Gray code's.


def test_each_scrambling_has_one_point_in_each_box():
    points = scrambled_points(64 * 3, 3, 2, np.random.default_rng(0))
    for own in points.reshape(64, 3, 2).transpose(1, 0, 2):
        for columns in (1, 4, 8, 64):
            boxes = np.floor(own * [columns, 64 // columns])
            assert len(np.unique(boxes, axis=0)) == 64


@pytest.mark.parametrize("size", [4000, 10_001, 45_000])
def test_scramblings_of_any_size_are_uniform(size):
    points = scrambled_points(size, 4000, scrambling.MAX_DIMENSION, np.random.default_rng(size))
    values = (2 * points).prod(axis=1)
    assert len(points) == size
    assert abs(values.mean() - 1) < 4 * values.std() / math.sqrt(size)


def error_bars(log_weight, rng):
    """Return the bars of a mean over 32 scramblings, from them and as if it were independent."""
    size = 3210
    log_weights = log_weight(scrambled_points(size, 32, 2, rng))
    rows = np.flatnonzero(log_weights > -np.inf)
    independent, _ = Moments.of(log_weights[rows], 1.0, size).error_bar(is_probability=True)
    return ScramblingSums.of(log_weights[rows], rows, size, 32).error_bar(independent), independent


def test_the_error_is_the_true_one_with_an_allowance_and_far_below_the_independent_one():
    def in_disc(points):
        return np.where((points**2).sum(axis=1) < 0.5, -700.0, -np.inf)  # Its square underflows.

    rng = np.random.default_rng(1)
    pairs = [error_bars(in_disc, rng) for _ in range(300)]
    errors = np.expm1([bar.log_estimate + 700 - math.log(math.pi / 8) for bar, _ in pairs])
    claimed = np.sqrt(np.mean([bar.relative_error**2 for bar, _ in pairs]))
    assert abs(errors.mean()) < 4 * claimed / math.sqrt(300)
    allowance = np.sqrt(np.mean([plain.relative_error**2 for _, plain in pairs])) / 4
    assert errors.std() / math.sqrt(claimed**2 - allowance**2) == pytest.approx(
        1, abs=4 / math.sqrt(600)
    )
    assert claimed < pairs[0][1].relative_error / 2
    assert pairs[0][0].dof == 31


def test_scramblings_that_agree_do_not_prove_a_tiny_error():
    bar, independent = error_bars(lambda points: np.log(points[:, 0]), np.random.default_rng(2))
    assert 1 <= bar.relative_error / (independent.relative_error / 4) < 1.01
