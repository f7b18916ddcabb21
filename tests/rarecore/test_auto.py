"""`auto` reaches the precision on problems that it knows nothing of, or says why not."""

import _unseen as unseen
import numpy as np
import pytest
from _unseen import beyond, first
from harness import assert_agrees, replicates
from scipy import stats

import rarecore as rc
from rarecore import models
from rarecore.auto import choice
from rarecore.stats.intervals import Binomial, Signed
from rarecore.stats.pooling import pool_estimates

# The others take seconds each, and are left to the benchmarks.
SLOW = {"series of 200", "linear in 500", "three out of 8", "wrong way in 100"}


def along_one_input(threshold, **options):
    return rc.StaticEvent(rc.StandardNormal(3), lambda x: x[:, 0], threshold, **options)


def assert_reaches(result, truth, precision=0.05):
    assert not result.warnings
    assert_agrees(result, truth, cap=precision)


def chosen(result):
    return str(result.tables["auto"]["chosen_method"])


@pytest.mark.parametrize("name", [name for name in unseen.VECTORS if name not in SLOW])
@pytest.mark.slow
def test_vectors(name):
    problem, truth = unseen.VECTORS[name]()
    assert_reaches(rc.estimate(problem, rng=0), truth)


@pytest.mark.parametrize("name", ["double well, misled", "queue", "queue in a hurry"])
def test_paths(name):
    problem, truth = unseen.PATHS[name]()
    assert_reaches(rc.estimate(problem, rc.Auto(relative_error=0.1), rng=0), truth, 0.1)


def test_no_one_of_many_regions_is_lost():
    problem, truth = unseen.VECTORS["series of 12, turned"]()
    assert_agrees(replicates(problem, rc.Auto(relative_error=0.02), 10), truth, cap=0.01)


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (along_one_input(0), "monte_carlo"),
        (models.four_branch(margin=2), "mixture_importance"),
        (models.polygon(), "aloe"),
        (unseen.density()[0], "subset_simulation"),
        (unseen.queue(None)[0], "path_importance"),
        (models.gaussian_walk(steps=40, threshold=25), "learned_redistribution"),
    ],
)
def test_it_records_its_choice_and_its_trials(problem, method):
    result = rc.estimate(problem, rc.Auto(relative_error=0.1), rng=0)
    assert chosen(result) == method
    assert 0 < result.tables["auto"]["pilot_evaluations"] < result.evaluations


@pytest.mark.parametrize("probability", [0.01, 0.1, 0.5, 0.99])
def test_common_events(probability):
    assert_reaches(rc.estimate(along_one_input(stats.norm.isf(probability)), rng=0), probability)


def test_certain_and_impossible_events():
    assert rc.estimate(along_one_input(5000, below=True), rng=0).estimate == 1
    process = rc.Diffusion(start=0.0, drift=-1.0, noise=1.0, dt=0.1)
    assert rc.estimate(rc.HittingEvent(process, first, -1, horizon=1), rng=0).estimate == 1
    for event in (
        rc.StaticEvent(rc.StandardNormal(1), lambda x: -1 - x[:, 0] ** 2, 0),
        rc.HittingEvent(process, lambda x, t: -(x[:, 0] ** 2), 1, horizon=1),
    ):
        result = rc.estimate(event, rng=0)
        assert result.estimate == 0
        assert result.warnings


@pytest.mark.parametrize("most", [6000, 20_000, 200_000])
@pytest.mark.parametrize("problem", [models.linear(threshold=5), unseen.at_the_end([[1]], 9, 4)[0]])
def test_it_stops_at_the_limit_with_a_warning(problem, most):
    result = rc.estimate(problem, rc.Auto(relative_error=0.0001, max_evaluations=most), rng=0)
    assert rc.Caution.IMPRECISE in result.warnings
    assert most / 2 < result.evaluations <= most


@pytest.mark.parametrize("below", [False, True])
@pytest.mark.parametrize("probability", [1e-3, 1e-9])
def test_quantiles_come_from_the_mixture(probability, below):
    event, method = along_one_input(0, below=below), rc.Auto(relative_error=0.002)
    result = rc.estimate(event, method, target=rc.Quantile(probability), rng=0)
    truth = stats.norm.isf(probability) * (-1 if below else 1)
    assert (chosen(result), result.warnings) == ("mixture_importance", ())
    assert abs(result.estimate - truth) < 4 * result.std_error <= 4 * 0.002 * abs(result.estimate)


def test_densities_masses_and_payoffs():
    density = rc.estimate(along_one_input(5), target=rc.TailDensity(0.1), rng=0)
    assert_reaches(density, (beyond(5) - beyond(5.1)) / 0.1)
    mass = rc.estimate(unseen.VECTORS["counts"]()[0], target=rc.TailMass(), rng=0)
    assert_reaches(mass, stats.poisson.pmf(20, 5))
    paying = rc.HalfSpaceUnion(rc.StandardNormal(2), [[1, 0]], [5], payoff=lambda x: x[:, 0])
    assert_reaches(rc.estimate(paying, rng=0), stats.norm.pdf(5))


def test_event_samples_lie_in_the_event():
    method = rc.Auto(relative_error=0.1, event_samples=20)
    inputs = rc.estimate(along_one_input(5), method, rng=0).tables["event_samples"]["sample_input"]
    assert len(inputs) > 10
    assert (inputs[:, 0] >= 5).all()
    event, _ = unseen.at_the_end([[1]], 9, 4)
    paths = rc.estimate(event, method, rng=0).tables["event_samples"]["path_state"]
    assert (paths[:, -1, 0] >= event.threshold).all()


def test_a_simulator_is_called_as_often_as_is_reported():
    calls = []

    def simulate(x):
        calls.append(x)
        return x[0] + x[1]

    event = rc.StaticEvent(rc.StandardNormal(2), simulate, 6, vectorized=False)
    result = rc.estimate(event, rng=0)
    assert_reaches(result, beyond(6 / np.sqrt(2)))
    assert len(calls) == result.evaluations + 6  # The simulator's check makes 6.


def test_a_model_may_fail_far_beyond_the_event_but_not_near_it():
    def failing_beyond(limit):
        def score(x):
            return np.where(abs(x[:, 1]) > limit, np.nan, x[:, 0])

        return rc.StaticEvent(rc.StandardNormal(2), score, 3)

    with pytest.raises(rc.ModelError, match="score returned NaN at x="):
        rc.estimate(failing_beyond(2), rng=0)
    assert_reaches(rc.estimate(failing_beyond(8), rng=0), beyond(3))


def run_into_a_trap(monkeypatch, *candidates):
    """One step in a million ends in a trap, which the importance prefers to all else.

    So redistribution holds in a trial of 20,000 steps, and collapses in a run of millions.
    """

    def step(x, t, rng):
        x[:, 0] += rng.standard_normal(len(x))
        x[rng.random(len(x)) < 1e-6, 1] = 1e4
        return x

    event = rc.TerminalEvent(
        rc.MarkovChain([0.0, 0.0], step),
        score=lambda x, t: x[:, 0] - x[:, 1],
        importance=lambda x, t: x[:, 0] + x[:, 1],
        threshold=2 * np.sqrt(10),
        horizon=10,
    )
    trials = [rc.WeightedRedistribution(particles=2000, alpha=0.5), *candidates]
    monkeypatch.setattr(choice, "next_trials", lambda context: [] if context.trials else trials)
    return rc.estimate(event, rc.Auto(relative_error=0.005, max_evaluations=3 * 10**8), rng=0)


def test_a_method_that_collapses_with_size_gives_way_to_the_next(monkeypatch):
    result = run_into_a_trap(monkeypatch, rc.MonteCarlo(samples=20_000))
    assert chosen(result) == "monte_carlo"
    assert result.tables["auto"]["pilot_evaluations"] > 10**6
    assert_reaches(result, stats.norm.sf(2), 0.005)


def test_a_collapse_with_no_rival_ends_the_run_with_a_warning(monkeypatch):
    result = run_into_a_trap(monkeypatch)
    assert {rc.Caution.FEW_ANCESTORS, rc.Caution.EXTINCT} & set(result.warnings)
    assert result.evaluations < 3 * 10**7


def test_runs_pool_by_their_sizes():
    assert pool_estimates([Binomial(1, 10), Binomial(5, 30)], [10, 30], 1.0) == Binomial(6, 40)
    bars = [Signed(1.0, 0.4, -100.0).on_log_scale(1.0), Signed(3.0, 0.4, -100.0).on_log_scale(1.0)]
    bar = pool_estimates(bars, [1, 3], 1.0)
    assert bar.log_estimate == pytest.approx(np.log(2.5) - 100)
    assert bar.relative_error == pytest.approx(np.hypot(0.1, 0.3) / 2.5)


@pytest.mark.parametrize(
    "options", [{"relative_error": 0}, {"relative_error": 5}, {"max_evaluations": 10}]
)
def test_bad_options_are_named(options):
    with pytest.raises(rc.InputError, match=next(iter(options))):
        rc.Auto(**options)
