import math

import numpy as np
import pytest
from harness import assert_agrees, replicates
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rarecore as rc
from rarecore.paths.simulation.particles import Particles
from rarecore.paths.smc.system import Population, SMCState, select
from rarecore.stats.resampling import next_level
from rarecore.util.streams import Stream

WALK = rc.MarkovChain(0.0, lambda x, t, rng: x + rng.standard_normal(x.shape))
METHODS = [rc.MonteCarlo(samples=2000), rc.Splitting(levels=[0.5]), rc.AdaptiveSplitting()]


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


@pytest.mark.parametrize(
    ("method", "top", "below"),
    [
        (rc.MonteCarlo(samples=200_000), 5, False),
        (rc.Splitting(levels=range(2, 20), particles=20_000), 20, False),
        (rc.Splitting(levels=range(-2, -20, -1), particles=20_000), 20, True),
        (rc.AdaptiveSplitting(particles=20_000), 20, False),
        (rc.AdaptiveSplitting(particles=20_000, success=0.1), 20, True),
    ],
)
def test_gamblers_ruin(method, top, below):
    result = rc.estimate(ruin(top, below), method, rng=0)
    assert_agrees(result, 2 / (3**top - 1), cap=0.07)
    assert not result.warnings


def test_overshoot_and_arrival_at_the_horizon_count():
    event = rc.HittingEvent(WALK, position, 2.0, horizon=1)
    result = rc.estimate(event, rc.Splitting(levels=[0.5, 1, 7], particles=50_000), rng=0)
    assert_agrees(result, stats.norm.sf(2), cap=0.04)


def test_an_importance_never_changes_the_event():
    event = rc.HittingEvent(WALK, position, 2.0, horizon=1, importance=lambda x, t: -x[:, 0])
    assert_agrees(
        rc.estimate(event, rc.AdaptiveSplitting(particles=50_000), rng=0),
        stats.norm.sf(2),
        cap=0.04,
    )


def test_random_starts():
    chain = rc.MarkovChain(lambda n, rng: rng.standard_normal(n), lambda x, t, rng: x)
    result = rc.estimate(
        rc.HittingEvent(chain, position, 1.5, horizon=3), rc.AdaptiveSplitting(), rng=0
    )
    assert_agrees(result, stats.norm.sf(1.5), cap=0.07)


@pytest.mark.parametrize("threshold", [-2.33, -1, 0.01, 1, 2.33])
def test_events_that_are_not_rare(threshold):
    chain = rc.MarkovChain(-9, lambda x, t, rng: rng.standard_normal(x.shape))
    result = rc.estimate(
        rc.HittingEvent(chain, position, threshold, horizon=1), rc.AdaptiveSplitting(), rng=0
    )
    assert_agrees(result, stats.norm.sf(threshold), cap=0.2)


@pytest.mark.parametrize("method", METHODS)
def test_a_start_inside_the_event_is_certain(method):
    result = rc.estimate(rc.HittingEvent(WALK, position, -1, horizon=5), method, rng=0)
    assert (result.estimate, result.std_error, result.interval(), result.warnings) == (
        1,
        0,
        (1, 1),
        (),
    )


@pytest.mark.parametrize("method", METHODS)
def test_an_impossible_event_gives_zero_with_a_bound_and_a_warning(method):
    event = rc.HittingEvent(WALK, lambda x, t: -1 - x[:, 0] ** 2, 0, horizon=10)
    result = rc.estimate(event, method, rng=0)
    assert result.estimate == 0 < result.std_error < result.interval()[1] < 0.01
    assert result.warnings


def test_twenty_particles_warn_and_never_give_nan():
    for result in replicates(ruin(15), rc.AdaptiveSplitting(particles=20), 20):
        assert result.warnings
        assert np.isfinite([result.estimate, result.std_error, *result.interval()]).all()


def test_the_stage_cap_is_reported():
    result = rc.estimate(ruin(8), rc.AdaptiveSplitting(max_stages=3), rng=0)
    assert rc.Caution.STAGE_LIMIT in result.warnings
    assert len(result.tables["stages"]["level"]) == 3


def test_the_stage_table_accounts_for_the_result():
    result = rc.estimate(ruin(8, below=True), rc.AdaptiveSplitting(), rng=0)
    stages = result.tables["stages"]
    assert math.isclose(stages["success_rate"].prod(), result.estimate)
    assert stages["evaluations"].sum() == result.evaluations
    assert stages["level"][-1] == -8
    assert (np.diff(stages["level"]) < 0).all()


@given(
    st.lists(st.sampled_from([-np.inf, 0.0, 1.0, 2.5, np.inf]), min_size=2), st.floats(0.01, 0.99)
)
def test_a_level_always_rises(peaks, success):
    assert next_level(np.array(peaks), 1.0, success) > 1.0


@given(st.lists(st.booleans(), min_size=2).filter(any), st.integers(0, 2**32))
def test_survivors_share_the_restarts_evenly_and_keep_their_weight(alive, seed):
    size, alive = len(alive), np.array(alive)
    particles = Particles.at(np.zeros((size, 1)))
    population = Population(particles, np.full(size, -700.0), np.arange(size))
    after = select(
        SMCState(population), np.where(alive, 0.0, -np.inf), Stream.from_seed(seed)
    ).population
    offspring = np.bincount(after.ancestors, minlength=size)
    assert offspring.sum() == size
    assert not offspring[~alive].any()
    assert np.ptp(offspring[alive]) <= 1
    assert math.isclose(np.logaddexp.reduce(after.log_weights), -700 + math.log(alive.sum()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rc.AdaptiveSplitting(particle=5), "Did you mean 'particles'"),
        (lambda: rc.AdaptiveSplitting(success=1), "success must be .* below 1"),
        (lambda: rc.MonteCarlo(samples=2.5), "whole number"),
        (lambda: rc.Splitting(levels=[1, 3, 2]), "in order"),
        (
            lambda: rc.estimate(ruin(5), rc.Splitting(levels=[3, 2])),
            "must rise.*adaptive_splitting",
        ),
        (lambda: rc.estimate(ruin(5), rc.MonteCarlo), "with its options"),
        (lambda: rc.estimate(ruin(5), rng=-1), "seed"),
        (lambda: rc.HittingEvent(WALK, lambda x: x, 1), r"score must take \(x, t\)"),
        (lambda: rc.HittingEvent(WALK, position, math.nan), "threshold"),
        (lambda: rc.HittingEvent(WALK, position, 1, horizon=2.5), "steps of a chain"),
        (lambda: rc.Diffusion([0, 0], 0, [1, 1, 1], 0.1), "noise has shape"),
        (lambda: rc.Diffusion(0, 0, 1, 0.1, params={"a": 1}), "params must be"),
    ],
)
def test_bad_arguments_are_refused_by_name(call, message):
    with pytest.raises(rc.InputError, match=message):
        call()
