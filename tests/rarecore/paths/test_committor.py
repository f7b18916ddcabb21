"""The importance functions that "pde" and "grid" tabulate."""

import math

import numpy as np
import pytest
from harness import assert_agrees, assert_same_mean
from scipy import stats

import rarecore as rc
from rarecore.driver import precompute
from rarecore.models import drifted_brownian, gaussian_walk, tandem_queue
from rarecore.paths.simulation.importance_table import log_committor
from rarecore.util.streams import Stream

pytestmark = pytest.mark.slow

both = pytest.mark.parametrize("importance", ["pde", "grid"])


def first(x, t):
    return x[:, 0]


def split(event, importance, particles=5000):
    result = rc.estimate(
        event, rc.AdaptiveSplitting(particles=particles, importance=importance), rng=0
    )
    assert not result.warnings
    return result


@pytest.mark.parametrize(("importance", "tolerance"), [("pde", 0.4), ("grid", 2.0)])
def test_the_table_follows_the_closed_form_and_is_nowhere_flat_at_zero(importance, tolerance):
    method = rc.AdaptiveSplitting(importance=importance)
    table = precompute(drifted_brownian(12), method, Stream.from_seed(0)).value
    for t in np.arange(0, 4.6, 0.5):
        truth = math.log(drifted_brownian(12 - 2.4 * t, horizon=5 - t).reference)
        assert abs(log_committor(np.array([2.4 * t]), t, table) - truth) < tolerance
    late = [log_committor(np.array([x]), 4.99, table) for x in np.arange(-5.0, 12)]
    assert (np.diff(late) > 0).all()


@both
def test_true_values(importance):
    result = split(drifted_brownian(12), importance, particles=15_000)
    assert_agrees(result, 4.77700e-14, cap=0.12)
    cost = result.tables["preparation"]["evaluations"]
    assert 0 < cost == result.evaluations - result.tables["stages"]["evaluations"].sum()


@both
def test_a_drift_that_depends_on_the_time(importance):
    bridge = rc.Diffusion(0.0, lambda x, t: -x / (1 - t[:, np.newaxis]), 1.0, 0.01)
    event = rc.HittingEvent(bridge, first, 2, horizon=1)
    assert_agrees(split(event, importance, particles=3000), 3.80512e-4, cap=0.12)


@both
def test_a_numpy_model_with_two_sides_and_a_far_origin(importance):
    process = rc.Diffusion(1000.0, 0, 0.01, 0.02)
    event = rc.HittingEvent(process, lambda x, t: -np.abs(x[:, 0] - 1000), -0.05, 1, below=True)
    assert_agrees(split(event, importance), 4 * stats.norm.sf(5), cap=0.1)


def test_pde_where_the_model_is_undefined():
    process = rc.Diffusion(4.0, lambda x, t: 4 - x, lambda x, t: 0.3 * np.sqrt(x), 0.02)
    event = rc.HittingEvent(process, lambda x, t: np.log(x[:, 0]), math.log(6.5), 1)
    assert_same_mean(split(event, "pde"), split(event, "score", 30_000), cap=0.12)


def test_pde_in_two_dimensions_with_singular_noise_for_a_terminal_event():
    # A position that integrates a Brownian velocity: the score sees none of the noise.
    drift = rc.compiled(lambda x, t, params: (x[1], 0.0))
    process = rc.Diffusion([0, 0], drift, [[0.0], [1.0]], 0.02)
    event = rc.TerminalEvent(process, rc.compiled(lambda x, t, params: x[0]), 3, horizon=1)
    deviation = math.sqrt(0.02**3 * np.square(np.arange(50)).sum())
    assert_agrees(split(event, "pde"), stats.norm.sf(3 / deviation), cap=0.12)


def test_pde_in_two_dimensions_with_correlated_noise_guides_redistribution():
    noise = np.array([[1.0, 0.5, 0.0], [-0.2, 0.4, 0.7]])
    event = rc.HittingEvent(rc.Diffusion([0, 0], 0, noise, 0.02), lambda x, t: x.sum(axis=1), 8, 1)
    result = rc.estimate(event, rc.WeightedRedistribution(importance="pde"), rng=0)
    assert_agrees(result, 2 * stats.norm.sf(8 / np.linalg.norm(noise.sum(axis=0))), cap=0.15)


def test_grid_takes_a_chain():
    walk = rc.MarkovChain(0.0, lambda x, t, rng: x + rng.standard_normal(x.shape))
    event = rc.HittingEvent(walk, first, 18, horizon=15)
    assert_same_mean(split(event, "grid", 20_000), split(event, "score", 100_000), cap=0.1)


def plane(dimension, horizon=1):
    return rc.HittingEvent(rc.Diffusion(np.zeros(dimension), 0, 1, 0.1), first, 3, horizon)


@pytest.mark.parametrize(
    ("event", "importance", "reason"),
    [
        (tandem_queue(), "pde", "a Diffusion"),
        (tandem_queue(), "grid", "a horizon"),
        (plane(1, None), "pde", "a horizon"),
        (plane(3), "pde", "one or two dimensions, not 3"),
        (plane(2), "grid", "one dimension, not 2"),
        (gaussian_walk(), "grid", "a HittingEvent"),
    ],
)
def test_what_a_table_needs_is_named(event, importance, reason):
    with pytest.raises(rc.InputError, match=f"needs.*{reason}"):
        split(event, importance)


@both
def test_an_event_that_the_grid_cannot_find_is_named(importance):
    event = rc.HittingEvent(rc.Diffusion(0, 0, 1, 0.1), lambda x, t: -1 - x[:, 0] ** 2, 0, 1)
    with pytest.raises(rc.ModelError, match="impossible, or too thin"):
        split(event, importance)
