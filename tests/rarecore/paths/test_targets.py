"""Terminal events, quantiles, densities, masses and the tail curve."""

import math

import numpy as np
import pytest
from harness import assert_agrees
from scipy import stats

import rarecore as rc
from rarecore.models import brownian_bridge, drifted_brownian, gaussian_walk, tandem_queue

WALK = rc.MarkovChain(0.0, lambda x, t, rng: x + rng.standard_normal(x.shape))
COINS = rc.MarkovChain(0.0, lambda x, t, rng: x + (rng.random(x.shape) < 0.3))
METHODS = [
    rc.MonteCarlo(samples=300_000),
    rc.Splitting(levels=[2, 4], particles=100_000, importance="score"),
    rc.AdaptiveSplitting(particles=30_000),
    rc.WeightedSplitting(particles=30_000),
    rc.WeightedRedistribution(particles=30_000),
]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)


def position(x, t):
    return x[:, 0]


def assert_quantile(result, truth, cap):
    assert 0 < result.std_error <= cap
    assert abs(result.estimate - truth) <= 4 * result.std_error
    assert not result.warnings


@every_method
@pytest.mark.parametrize("compiled", [False, True])
def test_a_terminal_event_ignores_what_came_before(method, compiled):
    event = gaussian_walk(6, steps=6) if compiled else rc.TerminalEvent(WALK, position, 6, 6)
    assert_agrees(rc.estimate(event, method, rng=0), stats.norm.sf(6**0.5), cap=0.04)


def test_a_terminal_event_that_holds_at_the_start_is_not_certain_nor_corrected():
    event = rc.TerminalEvent(rc.Diffusion(0, 3, 1, 0.25), position, 0.5, horizon=1, below=True)
    result = rc.estimate(event, rc.AdaptiveSplitting(particles=30_000), rng=0)
    assert_agrees(result, stats.norm.cdf(-2.5), cap=0.1)


@every_method
def test_the_mass_of_a_count(method):
    result = rc.estimate(
        rc.TerminalEvent(COINS, position, 7, 10), method, target=rc.TailMass(), rng=0
    )
    assert_agrees(result, stats.binom.pmf(7, 10, 0.3), cap=0.035)


@pytest.fixture(scope="module")
def ends():
    """The probabilities that a bridge reaches each end of a band."""
    band = brownian_bridge(1.4, dt=0.01), brownian_bridge(1.6, dt=0.01)
    return [rc.estimate(event, rc.AdaptiveSplitting(particles=40_000), rng=1) for event in band]


@every_method
def test_the_density_of_a_paths_maximum(method, ends):
    truth = (ends[0].estimate - ends[1].estimate) / 0.2
    error = math.hypot(*(end.std_error for end in ends)) / 0.2 / truth
    event = brownian_bridge(1.4, dt=0.01)
    result = rc.estimate(event, method, target=rc.TailDensity(width=0.2), rng=0)
    assert_agrees(result, truth, cap=0.04, truth_error=error)


def test_a_density_runs_into_the_event_and_may_exceed_one():
    process = rc.Diffusion(0, 0, 0.01, 0.25)
    event = rc.TerminalEvent(process, position, -0.02, horizon=1, below=True)
    result = rc.estimate(event, rc.AdaptiveSplitting(), target=rc.TailDensity(width=0.005), rng=0)
    truth = (stats.norm.sf(2) - stats.norm.sf(2.5)) / 0.005
    assert_agrees(result, truth, cap=0.08)
    assert result.interval()[1] > result.estimate > 1


def test_the_mass_of_a_continuous_score_is_zero_with_a_warning():
    result = rc.estimate(gaussian_walk(), rc.AdaptiveSplitting(), target=rc.TailMass(), rng=0)
    assert (result.estimate, result.warnings) == (0, (rc.Caution.NO_HITS,))


@pytest.mark.parametrize(
    ("threshold", "method"),
    [
        (14, rc.AdaptiveSplitting()),
        (-1, rc.AdaptiveSplitting()),
        (8, rc.AdaptiveSplitting(importance="score")),
        (8, rc.WeightedSplitting(importance="score")),
    ],
)
def test_a_quantile_does_not_depend_on_the_threshold(threshold, method):
    result = rc.estimate(drifted_brownian(threshold), method, target=rc.Quantile(1e-9), rng=0)
    assert_quantile(result, 8.9031, cap=0.08)


@pytest.mark.parametrize("probability", [0.9, 0.5, 1e-3])
@pytest.mark.parametrize("method", [rc.MonteCarlo(), rc.AdaptiveSplitting()])
def test_a_negative_quantile_of_a_terminal_event(method, probability):
    event = rc.TerminalEvent(WALK, position, 0, 4, below=True)
    result = rc.estimate(event, method, target=rc.Quantile(probability), rng=0)
    assert_quantile(result, 2 * stats.norm.ppf(probability), cap=0.08)


def test_a_quantile_just_short_of_the_scores_bound():
    event = rc.HittingEvent(WALK, lambda x, t: np.minimum(x[:, 0], 2.6), 0, horizon=1)
    result = rc.estimate(event, rc.AdaptiveSplitting(), target=rc.Quantile(0.01), rng=0)
    assert_quantile(result, stats.norm.isf(0.01), cap=0.08)


def test_the_quantile_of_a_count():
    # 11 is reached with probability 7.7e-8, and 12 with 1.9e-8.
    method = rc.AdaptiveSplitting(particles=20_000)
    result = rc.estimate(tandem_queue(), method, target=rc.Quantile(4e-8), rng=0)
    assert (result.estimate, result.interval()) == (11, (11, 11))


@pytest.mark.parametrize("method", [rc.MonteCarlo(samples=1000), rc.AdaptiveSplitting()])
def test_a_quantile_beyond_the_samples_warns_and_has_no_upper_bound(method):
    result = rc.estimate(
        rc.TerminalEvent(COINS, position, 1, 8), method, target=rc.Quantile(1e-9), rng=0
    )
    assert rc.Caution.OUT_OF_REACH in result.warnings
    assert result.interval()[0] <= result.estimate <= 8 < result.interval()[1] == math.inf


def assert_curve(result, log_truth, cap):
    tail = result.tables["tail"]
    distance = (tail["log_exceedance"] - log_truth(tail["level"])) / tail["relative_error"]
    # A level within a few steps of the start shows the step's own error, which is no fault here.
    assert np.abs(distance[tail["exceedance"] < 0.3]).max() <= 4
    assert tail["relative_error"].max() <= cap
    assert math.isclose(tail["exceedance"][-1], result.estimate)
    assert not tail["warnings"].any()
    return tail


def test_one_runs_tail_curve_follows_the_closed_form():
    method = rc.AdaptiveSplitting(particles=30_000, importance="score")
    result = rc.estimate(drifted_brownian(11.1), method, rng=0)
    closed_form = np.vectorize(lambda level: math.log(drifted_brownian(level).reference))
    tail = assert_curve(result, closed_form, cap=0.2)
    assert tail["exceedance"][0] > 0.1
    assert tail["exceedance"][-1] < 1.5e-12
    assert (np.diff(tail["log_exceedance"]) > -1).all()


def test_the_tail_curve_of_a_terminal_event_from_below():
    event = rc.TerminalEvent(WALK, position, -11, 6, below=True)
    result = rc.estimate(event, rc.AdaptiveSplitting(particles=30_000), rng=0)
    assert_curve(result, lambda level: stats.norm.logcdf(level / 6**0.5), cap=0.15)


def test_no_tail_curve_under_another_importance():
    assert "tail" not in rc.estimate(gaussian_walk(), rc.AdaptiveSplitting(), rng=0).tables


@pytest.mark.parametrize(
    ("event", "method", "message"),
    [
        (gaussian_walk(), rc.WeightedRedistribution(), "finds itself.*adaptive_splitting"),
        (gaussian_walk(), rc.WeightedSplitting(levels=[1]), "finds itself"),
        (gaussian_walk(), rc.AdaptiveSplitting(event_samples=5), "remove event_samples"),
        (drifted_brownian(), rc.AdaptiveSplitting(importance="pde"), "known threshold"),
        (rc.HittingEvent(WALK, position, 1), rc.MonteCarlo(), "a horizon or a stop"),
    ],
)
def test_a_quantile_that_cannot_be_had_is_refused(event, method, message):
    with pytest.raises(rc.InputError, match=message):
        rc.estimate(event, method, target=rc.Quantile(1e-3))


def test_bad_targets_are_refused():
    with pytest.raises(rc.InputError, match="below 1"):
        rc.Quantile(probability=1)
    with pytest.raises(rc.InputError, match="Expected a target"):
        rc.estimate(gaussian_walk(), target="mass")
    with pytest.raises(rc.InputError, match="rounding"):
        rc.estimate(gaussian_walk(), target=rc.TailDensity(width=1e-20))
    with pytest.raises(rc.InputError, match="horizon"):
        rc.TerminalEvent(WALK, position, 1, None)
