"""I2S and weighted redistribution, and the hard cases for every method on the particle system."""

import math

import numpy as np
import pytest
from harness import assert_agrees, replicates
from scipy import stats

import rarecore as rc
from rarecore.models import drifted_brownian, gaussian_walk, tandem_queue

WALK = rc.MarkovChain(0.0, lambda x, t, rng: x + rng.standard_normal(x.shape))
# Each step keeps the state standard normal.
MIXING = rc.MarkovChain(
    lambda n, rng: rng.standard_normal(n),
    lambda x, t, rng: 0.8 * x + 0.6 * rng.standard_normal(x.shape),
)
KINDS = [rc.AdaptiveSplitting, rc.WeightedSplitting, rc.WeightedRedistribution]
every_kind = pytest.mark.parametrize("kind", KINDS)
every_event = pytest.mark.parametrize("event", [rc.HittingEvent, rc.TerminalEvent])


def position(x, t):
    return x[:, 0]


def test_the_tuning_is_reported_and_paid_for():
    result = rc.estimate(gaussian_walk(20), rc.WeightedRedistribution(), rng=0)
    tuning = result.tables["tuning"]
    assert tuning["chosen_alpha"] in tuning["tried_alpha"]
    assert 1.1 < tuning["chosen_alpha"] < 1.6  # The optimum is 20 / 14.
    assert result.evaluations == tuning["evaluations"].sum() + 15 * 5000


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_alpha_is_found_on_any_scale(scale):
    event = rc.TerminalEvent(WALK, lambda x, t: scale * x[:, 0], scale * 15, 15)
    result = rc.estimate(event, rc.WeightedRedistribution(), rng=0)
    assert_agrees(result, 5.37556e-5, cap=0.15)
    assert not result.warnings


@every_kind
def test_tied_scores(kind):
    event = rc.TerminalEvent(MIXING, lambda x, t: np.floor(x[:, 0]), 4, horizon=5)
    results = replicates(event, kind(particles=60_000), 12)
    assert_agrees(results, stats.norm.sf(4), cap=0.2)
    assert not any(rc.Caution.FLAT_GUIDE in result.warnings for result in results)


@every_kind
@every_event
def test_a_plateau_from_which_paths_leap_to_the_event_warns(kind, event):
    flat = event(MIXING, lambda x, t: np.where(np.abs(x[:, 0] - 2) < 1, 1.0, x[:, 0]), 4, horizon=5)
    for result in replicates(flat, kind(), 5):
        assert rc.Caution.FLAT_GUIDE in result.warnings


@every_kind
def test_a_score_that_is_flat_only_at_the_bottom_does_not_warn(kind):
    event = rc.TerminalEvent(WALK, lambda x, t: np.maximum(x[:, 0], 0), 9, horizon=9)
    result = rc.estimate(event, kind(particles=20_000), rng=0)
    assert_agrees(result, stats.norm.sf(3), cap=0.1)
    assert not result.warnings


def test_alpha_moves_on_from_the_first_fair_share_toward_the_least_variance():
    event = drifted_brownian(9)
    result = rc.estimate(event, rc.WeightedRedistribution(), rng=0)
    ideal = -math.log(event.reference) / 9  # The potential is then the committor itself.
    assert 0.65 < result.tables["tuning"]["chosen_alpha"] / ideal < 1.35


@every_kind
def test_infinite_scores(kind):
    event = rc.TerminalEvent(WALK, lambda x, t: np.where(x[:, 0] > 2, np.inf, -np.inf), 0, 4)
    assert_agrees(rc.estimate(event, kind(), rng=0), stats.norm.sf(1), cap=0.06)


@every_kind
@every_event
def test_an_impossible_event_ends_with_zero_and_a_warning(kind, event):
    result = rc.estimate(event(WALK, lambda x, t: -1 - x[:, 0] ** 2, 0, 10), kind(), rng=0)
    assert result.estimate == 0 < result.interval()[1] < 0.01
    assert rc.Caution.EXTINCT in result.warnings


@every_kind
@every_event
def test_a_certain_event(kind, event):
    result = rc.estimate(event(WALK, position, 5000, 3, below=True), kind(), rng=0)
    assert (result.estimate, result.interval()[1], result.warnings) == (1, 1, ())


@every_kind
@pytest.mark.parametrize("probability", [0.01, 0.2, 0.5, 0.99])
def test_events_that_are_not_rare(kind, probability):
    event = rc.TerminalEvent(WALK, position, 2 * stats.norm.isf(probability), 4)
    assert_agrees(rc.estimate(event, kind(), rng=0), probability, cap=0.08)


@every_kind
def test_twenty_particles_warn_and_never_give_nan(kind):
    for result in replicates(gaussian_walk(25), kind(particles=20), 20):
        assert result.warnings
        assert np.isfinite([result.estimate, result.std_error, *result.interval()]).all()


@every_kind
def test_a_process_that_never_moves(kind):
    still = rc.MarkovChain(0.0, lambda x, t, rng: x)
    result = rc.estimate(rc.HittingEvent(still, position, 1, horizon=5), kind(particles=50), rng=0)
    assert result.estimate == 0
    assert result.warnings


def test_a_probability_below_the_smallest_float():
    result = rc.estimate(
        gaussian_walk(1200, 900), rc.WeightedRedistribution(every=1, alpha=4 / 3), rng=0
    )
    assert result.estimate == 0
    assert abs(result.log_estimate - stats.norm.logsf(40)) <= 4 * result.relative_error < math.inf


def test_redistribution_needs_a_horizon():
    with pytest.raises(rc.InputError, match=r"needs a horizon.*adaptive_splitting"):
        rc.estimate(tandem_queue(), rc.WeightedRedistribution())


@pytest.mark.parametrize(
    ("weight", "message"),
    [(lambda x, t: x[:, 0] - 1, r"weight returned -?\d.* at x=\["), (lambda x, t: x, "shape")],
)
def test_a_bad_weight_is_named(weight, message):
    with pytest.raises(rc.ModelError, match=message):
        rc.estimate(tandem_queue(), rc.WeightedSplitting(weight=weight), rng=0)
