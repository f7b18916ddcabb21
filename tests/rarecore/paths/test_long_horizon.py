"""A horizon that no run could finish is refused, and one that no path needs is not."""

import pytest
from harness import assert_agrees

import rarecore as rc
from rarecore.paths.simulation import long_horizon

FEW = rc.MonteCarlo(samples=50)


def first(x, t):
    return x[:, 0]


def walk(mean):
    return rc.MarkovChain(0.0, lambda x, t, rng: x + mean + rng.standard_normal(x.shape))


@pytest.fixture
def short_trials(monkeypatch):
    monkeypatch.setattr(long_horizon, "_TRIAL_STEPS", 400)
    monkeypatch.setattr(long_horizon, "_TRIAL_STEPS_WITHOUT_STOP", 200)


@pytest.mark.parametrize("method", [None, rc.WeightedRedistribution(), FEW])
def test_a_terminal_event_is_refused_at_once(method):
    with pytest.raises(rc.InputError, match=r"1e\+12 steps away.*Shorten the horizon\."):
        rc.estimate(rc.models.gaussian_walk(steps=1e12), method)


def test_the_check_of_a_study_refuses_it_too():
    with pytest.raises(rc.InputError, match="no run could finish"):
        rc.models.gaussian_walk(steps=1e12).smoke_test()


@pytest.mark.slow
@pytest.mark.parametrize("dt", [1e-12, 1e-30])
def test_a_tiny_step_is_named(dt):
    with pytest.raises(rc.InputError, match=f"after 1,000,000.*larger dt than {dt:g}"):
        rc.estimate(rc.models.drifted_brownian(dt=dt))


def test_a_stop_that_no_path_reaches_does_not_help(short_trials):
    event = rc.HittingEvent(walk(-1), first, 9, 1e12, lambda x, t: x[:, 0] - 20, max_steps=10)
    with pytest.raises(rc.InputError, match="not ended after 400"):
        rc.estimate(event, FEW)


def test_a_long_horizon_may_stand_for_none():
    event = rc.HittingEvent(walk(0), first, 3, 1e15, stop=lambda x, t: -3 - x[:, 0])
    assert_agrees(rc.estimate(event, rc.MonteCarlo(samples=4000), rng=0), 0.5, cap=0.02)


@pytest.mark.filterwarnings("ignore:rarecore")
def test_max_steps_allows_paths_that_end_later(short_trials):
    with pytest.raises(rc.InputError, match="raise max_steps"):
        rc.estimate(rc.HittingEvent(walk(1), first, 300, 1e12, max_steps=10), FEW)
    event = rc.HittingEvent(walk(1), first, 300, 1e12, max_steps=500)
    assert rc.estimate(event, FEW, rng=0).estimate == 1
