"""Steered draws are right with no importance function, and `auto` sees what splitting cannot."""

import tracemalloc
from dataclasses import replace

import drawn
import numpy as np
import pytest
from _unseen import at_the_end, beyond, first
from _user_models import ROWS, shocked_walk
from harness import assert_agrees
from scipy import stats

import rarecore as rc
from rarecore.core.run import BATCH_SIZE
from rarecore.paths.draws.model import find_layout
from rarecore.paths.importance import method as path_importance
from rarecore.paths.importance.breakpoints import find_bins
from rarecore.paths.importance.learning import learn
from rarecore.paths.importance.proposal import Proposal
from rarecore.paths.importance.sampler import Measure, sample
from rarecore.paths.importance.simulator import Simulator
from rarecore.paths.importance.tails import Tails
from rarecore.stats.moments import Moments
from rarecore.stats.weight_tail import has_heavy_tail
from rarecore.util.streams import Stream

SMALL = rc.PathImportance(samples=3000, pilot=300)


def simulator_of(event):
    rng = Stream.from_seed(0).generator()
    return Simulator(event, find_layout(event.event_spec("model"), rng)[0], rng)


def walk(x, t, rng):
    return x + rng.standard_normal(x.shape)


def assert_right(result, truth, cap=0.1, **keywords):
    assert not result.warnings
    assert_agrees(result, truth, cap=cap, **keywords)


@pytest.mark.parametrize(
    "name",
    [
        "common cause",
        "common cause, in the middle",
        "common cause, by clocks",
        "lomax sum",
        "tandem",
        "shocked walk, as a reserve",
    ],
)
def test_auto_on_users_models(name):
    event, truth, truth_error = ROWS[name].build()
    result = rc.estimate(event, rc.Auto(relative_error=0.02), rng=0)
    assert_right(result, truth, 0.02, truth_error=truth_error)
    assert result.relative_error**2 * result.evaluations <= ROWS[name].limit


def test_a_state_of_many_dimensions_is_steered_by_a_linear_model():
    event, truth = at_the_end(0.5 * np.eye(12) + 0.45 * np.eye(12, k=1), 40, 6)
    result = rc.estimate(event, SMALL, rng=0)
    assert result.tables["draws"]["learned_from"] == "linear"
    assert_right(result, truth)


def test_both_sides_of_an_event_and_a_random_start_are_steered():
    chain = rc.MarkovChain(lambda n, rng: rng.normal(0, 3, n), walk)
    event = rc.TerminalEvent(chain, lambda x, t: abs(x[:, 0]), 24, 7)
    assert_right(rc.estimate(event, SMALL, rng=0), 2 * beyond(6))


def test_two_counts_that_must_both_be_large():
    event, truth = drawn.draw("counts", 102)
    assert_right(rc.estimate(event, rc.PathImportance(samples=20_000), rng=0), truth, 0.03)


def test_the_committor_of_a_heavy_tailed_sum_stays_steep_long_before_the_horizon():
    chain = rc.MarkovChain(0.0, lambda x, t, rng: x + rng.standard_cauchy(x.shape))
    proposal = learn(simulator_of(rc.TerminalEvent(chain, first, 1e10, 35)), 1000, np.inf).proposal
    past = np.array([[1.05e10]])  # A path that has jumped there is all but sure to stay.
    assert proposal.log_committors(2, past, past[:, 0])[0] > -1


def test_a_rare_draw_that_the_score_does_not_show():
    def step(x, t, rng):  # A hidden part breaks, and the score leaps three steps later.
        broken = np.where(x[:, 1] > 0, x[:, 1] + 1, rng.random(len(x)) < 1e-8)
        return np.column_stack([x[:, 0] + rng.standard_normal(len(x)) + 99 * (broken > 3), broken])

    event = rc.TerminalEvent(rc.MarkovChain([0, 0], step), first, 16, 9)
    assert_right(rc.estimate(event, rc.Auto(), rng=0), beyond(16 / 3) + 6e-8, 0.05)


def test_a_shock_to_a_velocity_that_then_needs_luck_too():
    def step(x, t, rng):
        velocity = x[:, 1] + rng.standard_normal(len(x)) + 7 * (rng.random(len(x)) < 1e-6)
        return np.column_stack([x[:, 0] + velocity, velocity])

    lags = np.arange(1, 11)
    spread = np.linalg.norm(lags)
    event = rc.TerminalEvent(rc.MarkovChain([0, 0], step), first, 5.8 * spread, 10)
    truth = beyond(5.8) + 1e-6 * beyond(5.8 - 7 * lags / spread).sum()
    assert_right(rc.estimate(event, rc.Auto(), rng=0), truth, 0.05)


def with_importance():
    event, truth, _ = shocked_walk(steps=10, chance=1e-7, threshold=16.0)
    return replace(event, importance=lambda x, t: x[:, 0] - 0.8 * t), truth


def test_auto_includes_the_leaps_that_a_particle_method_would_miss():
    event, truth = with_importance()
    assert rc.estimate(event, rc.WeightedRedistribution(), rng=0).estimate < truth / 2
    result = rc.estimate(event, rng=0)
    assert result.tables["auto"]["chosen_method"] == "path_importance"
    assert_right(result, truth, 0.05)


@pytest.mark.parametrize(
    ("method", "target"), [(rc.Auto(event_samples=5), None), (rc.Auto(), rc.Quantile(2e-7))]
)
def test_auto_warns_of_leaps_where_only_particles_serve(method, target):
    result = rc.estimate(with_importance()[0], method, target=target, rng=0)
    assert rc.Caution.MISSED_REGION in result.warnings


def test_bisection_finds_a_rare_outcome_between_two_others():
    def step(x, t, rng):
        return x + np.searchsorted([0.3, 0.3 + 1e-10], rng.random(x.shape))

    simulator = simulator_of(rc.TerminalEvent(rc.MarkovChain(0.0, step), first, 9, 5))
    masses = find_bins(simulator, np.zeros((1, 1)), np.zeros(1, int)).cell_masses[0, 0]
    assert masses / [0.3, 1e-10, 0.7] == pytest.approx(1, rel=1e-3)


def test_a_wrong_committor_costs_variance_but_causes_no_bias():
    class Wrong(Proposal):
        def log_committors(self, step, x, heights):
            return np.where(x[:, 0] < -1, -np.inf, 2 * np.sin(3 * x[:, 0]))

    simulator = simulator_of(rc.TerminalEvent(rc.MarkovChain(0.0, walk), first, 2, 4))
    measure = Measure(Wrong(), Tails.even(simulator).for_paths_of(4), 0.2, 4)
    totals = np.zeros(200_000)
    found = np.exp(sample(simulator, measure, len(totals)).log_totals)
    totals[: len(found)] = found
    assert abs(totals.mean() - beyond(1)) < 4 * stats.sem(totals) < 0.05 * beyond(1)


@pytest.mark.parametrize(("count", "is_heavy"), [(20_000, False), (2_000_000, True)])
def test_an_infinite_variance_warns_where_few_of_the_paths_count(count, is_heavy):
    weights = stats.pareto(1 / 0.6).ppf(np.arange(0.5, 20_000) / 20_000)
    moments = Moments.of(np.log(weights), 1.0, count)
    assert has_heavy_tail(0.6, moments) == is_heavy
    assert not has_heavy_tail(0.4, moments)


def test_a_draw_that_is_not_covered_is_plain_and_named():
    def step(x, t, rng):
        return x + 0 * rng.vonmises(0, 1, x.shape) + rng.standard_normal(x.shape)

    result = rc.estimate(rc.TerminalEvent(rc.MarkovChain(0.0, step), first, 10, 4), SMALL, rng=0)
    assert result.tables["draws"]["plain_draws"] == "vonmises"
    assert_right(result, beyond(5))


def test_nan_is_an_error_only_on_paths_that_matter():
    def undefined_within(low, high):
        def step(x, t, rng):
            return np.where((low < x) & (x < high), np.nan, walk(x, t, rng))

        return rc.TerminalEvent(rc.MarkovChain(0.0, step), first, 12, 9)

    result = rc.estimate(undefined_within(-np.inf, -15), SMALL, rng=0)
    assert_right(result, beyond(4))
    for low, high in [(-np.inf, -3), (11, np.inf)]:
        with pytest.raises(rc.ModelError, match=r"step.* returned NaN at x="):
            rc.estimate(undefined_within(low, high), SMALL, rng=0)


def test_a_rare_draw_that_sends_a_path_far_away_does_not_hang_the_run():
    def step(x, t, rng):  # Once in 1e12 steps the queue is frozen, for 1e9 steps.
        frozen = np.maximum(x[:, 1] - 1, 1e9 * (rng.random(len(x)) < 1e-12))
        change = np.where(rng.random(len(x)) < 0.25, 1, -1)
        return np.column_stack([x[:, 0] + change * (frozen == 0), frozen])

    event = rc.HittingEvent(rc.MarkovChain([1, 0], step), first, 8, stop=lambda x, t: -x[:, 0])
    assert_right(rc.estimate(event, SMALL, rng=0), 2 / (3**8 - 1))


def test_impossible_and_certain_events():
    chain = rc.MarkovChain(0.0, walk)
    never = rc.estimate(rc.HittingEvent(chain, lambda x, t: -abs(x[:, 0]), 1, 3), SMALL, rng=0)
    assert (never.estimate, never.warnings) == (0, (rc.Caution.NO_HITS,))
    always = rc.estimate(rc.HittingEvent(chain, first, -1, 3), SMALL, rng=0)
    assert always.estimate == pytest.approx(1)


def test_memory_does_not_grow_with_the_paths(monkeypatch):
    monkeypatch.setattr(path_importance, "_STAGE_SIZE", 4 * BATCH_SIZE)
    event = rc.TerminalEvent(rc.MarkovChain(0.0, walk), first, 8, 3)
    rc.estimate(event, SMALL, rng=0)  # Loads the kernels
    peaks = []
    for samples in (35_000, 275_000):
        tracemalloc.start()
        rc.estimate(event, replace(SMALL, samples=samples), rng=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


@pytest.mark.parametrize("options", [{"samples": 1}, {"pilot": 5}])
def test_bad_options_are_named(options):
    with pytest.raises(rc.InputError, match=next(iter(options))):
        rc.PathImportance(**options)
