"""Quasi-random draws from a mixture, the fits that make them pay, and their use by `auto`."""

import math

import numpy as np
import pytest
from scipy import special

import rarecore as rc
from rarecore.stats.covariance import orthonormalise
from rarecore.vectors.importance.mixture.clusters import Cluster
from rarecore.vectors.importance.mixture.gaussians import fit_mixture
from rarecore.vectors.importance.mixture.search_chains import Chains
from rarecore.vectors.importance.mixture.slopes import add_slopes
from rarecore.vectors.importance.proposals import LowRank, Mixture
from rarecore.vectors.importance.scrambled_draws import draw_scrambled


def test_the_draws_have_the_moments_of_a_nested_mixture():
    rng = np.random.default_rng(0)
    parts = [
        LowRank(
            rng.normal(size=9),
            orthonormalise(rng.normal(size=(rank, 9))),
            rng.uniform(0.1, 3, rank),
            residual,
        )
        for rank, residual in ((1, 1.0), (3, 2.0), (8, 1.3))
    ]
    mixture = Mixture((Mixture(tuple(parts[:2]), (0.9, 0.1)), parts[2]), (0.7, 0.3))
    points, rows = draw_scrambled(mixture, 50_001, 32, rng)
    assert np.array_equal(np.sort(rows), np.arange(50_001))

    expected = np.zeros((10, 10))
    for part, weight in zip(parts, (0.63, 0.07, 0.3), strict=True):
        excess = part.directions.T * (part.variances - part.residual_variance) @ part.directions
        expected += weight * np.outer(np.r_[1, part.mean], np.r_[1, part.mean])
        expected[1:, 1:] += weight * (excess + part.residual_variance * np.eye(9))
    padded = np.column_stack([np.ones(len(points)), points])
    errors = np.sqrt((padded**2).T @ padded**2) / len(points)
    assert (abs(padded.T @ padded / len(points) - expected) < 4 * errors).all()


def test_auto_gets_less_error_than_its_weights_would_give_if_independent():
    event = rc.models.linear(dimension=20, threshold=4.5)
    result = rc.estimate(event, rc.Auto(relative_error=0.01), rng=1)
    table = result.tables["auto"]
    independent = math.sqrt(1 / table["effective_samples"] - 1 / table["final_samples"])
    assert result.relative_error < independent / 2
    assert independent < 0.012  # The checks still have as many samples as the precision needs.
    assert abs(result.estimate / event.reference - 1) < 4 * result.relative_error


def test_a_fine_precision_takes_fewer_samples_than_independent_ones_would():
    event = rc.models.linear(dimension=2, threshold=4.5)
    result = rc.estimate(event, rc.Auto(relative_error=0.002), rng=1)
    assert result.relative_error < 0.002
    assert result.tables["auto"]["effective_samples"] < 0.3 / 0.002**2
    assert abs(result.estimate / event.reference - 1) < 4 * result.relative_error


def half_space_points(direction, rng):
    """Return 1,000 standard normal points beyond 4 along the direction."""
    points = rng.standard_normal((1000, len(direction)))
    along = -special.ndtri(rng.random(1000) * special.ndtr(-4))
    return points + np.outer(along - points @ direction, direction)


def test_the_heights_give_the_direction_in_any_units_and_only_if_there_is_one():
    rng = np.random.default_rng(1)
    [direction] = orthonormalise(rng.normal(size=(1, 40)))
    points = half_space_points(direction, rng)
    cluster = Cluster.from_weighted(points, np.zeros(1000))
    [directed] = add_slopes([cluster], points, np.exp(30 * points @ direction))
    assert directed.known_directions[0] == pytest.approx(direction, abs=0.002)
    for heights in (np.ones(1000), rng.random(1000), points[:, :5].min(axis=1)):
        assert add_slopes([cluster], points, heights)[0].known_directions is None


def test_a_narrow_direction_loses_its_noise_in_the_inputs_that_do_not_matter():
    points = np.random.default_rng(2).standard_normal((1000, 100))
    points[:, 0] *= 0.2
    points[:, 1] += 4
    cluster = Cluster.from_weighted(points, np.zeros(1000))
    fitted = fit_mixture([cluster], 0.0).components[0]
    noise = np.square(cluster.spectrum.directions[0, 1:]).sum()
    assert np.square(fitted.directions[0, 1:]).sum() < noise / 4


@pytest.mark.parametrize(("rounding", "n_scored"), [(np.floor, 3), (np.positive, 3 + 3 * 20)])
def test_a_search_takes_gradients_only_where_the_score_is_not_flat(rounding, n_scored):
    event = rc.StaticEvent(rc.StandardNormal(20), lambda x: rounding(x[:, 0]), 4)
    points = np.full((3, 20), 4.5)
    chains = Chains.start(points, event.heights(points))
    chains, cost = chains.take_gradients(event, np.random.default_rng(0))
    assert cost == n_scored
    assert chains.are_mostly_flat == (rounding is np.floor)
