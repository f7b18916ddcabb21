"""Importance sampling of jump processes by their known rates, against exact answers."""

import math

import numpy as np
import pytest
from _jump_exact import at_least
from _jump_models import MODELS
from harness import assert_agrees, replicates
from scipy import stats

import rarecore as rc
from rarecore.paths.jumps import formulas, learning, policy_iteration

METHOD = rc.PathImportance(samples=1500)


def first(x, t):
    return x[:, 0]


def counter(start=0, size=1.0, rate=1.0):
    return rc.JumpProcess(start, [size], lambda x, t: np.full(len(x), rate))


def queue(load, start):
    return rc.JumpProcess(start, [1, -1], lambda x, t: np.column_stack([load + 0 * t, x[:, 0] > 0]))


def components(failure, repair):
    size = len(failure)
    changes = np.vstack([np.eye(size), -np.eye(size)])
    return rc.JumpProcess(
        np.zeros(size), changes, lambda x, t: np.hstack([failure * (1 - x), repair * x])
    )


def ageing_rates(x, t):
    """The second jump is a thousand times as likely if the first came after time 0.5."""
    return np.where(x[:, 0] == 0, 1e-3, np.where(t > 0.5, 1e-4, 1e-7))


TABULATED = {
    "before a stop": (
        rc.HittingEvent(queue(0.5, 1), first, 40, stop=lambda x, t: x[:, 0] <= 0),
        1 / (2**40 - 1),
    ),
    "a stop that spares the start": (
        rc.HittingEvent(queue(0.5, 0), first, 40, stop=lambda x, t: (x[:, 0] <= 0) & (t > 0)),
        1 / (2**40 - 1),
    ),
    "changes that do not add up exactly": (
        rc.TerminalEvent(counter(size=0.1), first, 1.45, horizon=1.0),
        stats.poisson.sf(14, 1),
    ),
    "a score that counts only late": (
        rc.HittingEvent(counter(), lambda x, t: x[:, 0] - 1e3 * (t < 0.99), 12, horizon=1.0),
        stats.poisson.sf(11, 1),
    ),
    "rates that hold from the last jump": (
        rc.HittingEvent(rc.JumpProcess(0, [1], ageing_rates), first, 2, horizon=1.0),
        1e-3 * (1e-4 / 8 + 1e-7 * 3 / 8),  # To a thousandth
    ),
    "a rare start": (
        rc.HittingEvent(counter(lambda n, rng: 9.0 * (rng.random(n) < 1e-7), 1, 0.1), first, 10, 1),
        1e-7 * -math.expm1(-0.1),
    ),
}


@pytest.mark.parametrize("name", TABULATED)
def test_a_table_of_states_gives_the_exact_answer(name):
    event, truth = TABULATED[name]
    result = rc.estimate(event, METHOD, rng=0)
    assert not result.warnings
    assert result.tables["draws"]["learned_from"] == "states"
    assert_agrees(result, truth, cap=0.08)


def test_auto_steers_a_published_reaction_network():
    event = MODELS["births and deaths to 80"]()
    result = rc.estimate(event, rng=0)
    assert not result.warnings
    assert result.tables["auto"]["chosen_method"] == "path_importance"
    assert_agrees(result, event.reference, cap=0.05)


def test_nearly_equal_weights_still_have_an_honest_error():
    event, truth = TABULATED["before a stop"]
    results = replicates(event, rc.PathImportance(samples=100), 15)
    assert max(abs(result.estimate - truth) / result.std_error for result in results) < 4
    assert_agrees(results, truth, cap=0.02)


def test_starts_that_no_table_can_list_get_a_formula():
    event = rc.HittingEvent(counter(lambda n, rng: rng.random(n)), first, 12.5, horizon=1.0)
    result = rc.estimate(event, METHOD, rng=0)
    assert result.tables["draws"]["learned_from"] == "quadratic"
    assert_agrees(result, stats.poisson.sf([11, 12], 1).mean(), cap=0.05)


@pytest.fixture
def small_tables(monkeypatch):
    """Makes a dozen components too many to list."""
    monkeypatch.setattr(learning, "_FIRST_SIZE", 30)
    monkeypatch.setattr(learning, "_MAX_STATES", 30)


@pytest.mark.slow
def test_a_formula_serves_a_terminal_event_on_stiff_components(small_tables):
    failure, repair = np.geomspace(1e-4, 1e-2, 12), np.resize([0.5, 2.0], 12)
    event = rc.TerminalEvent(components(failure, repair), lambda x, t: x.sum(axis=1), 4, 20.0)
    truth = at_least(failure / (failure + repair) * -np.expm1(-(failure + repair) * 20), 4)
    result = rc.estimate(event, METHOD, rng=0)
    assert not result.warnings
    assert_agrees(result, truth, cap=0.05)


def two_groups():
    """Either of two groups of six fails within a short time, of which the score shows nothing."""
    failure = np.repeat([1e-3, 1.1e-3], 6)

    def is_down(x, t):
        return x.reshape(-1, 2, 6).all(axis=2).any(axis=1).astype(float)

    event = rc.HittingEvent(components(failure, 0.0), is_down, 1, horizon=1.0)
    return event, (np.expm1(-failure[::6]) ** 6).sum()


@pytest.mark.slow
def test_each_way_to_the_event_gets_its_own_formula(small_tables):
    event, truth = two_groups()
    result = rc.estimate(event, METHOD, rng=0)
    assert not result.warnings
    assert_agrees(result, truth, cap=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "limit"), [(formulas, "_MAX_FORMULAS"), (policy_iteration, "_MAX_ROUNDS")]
)
def test_a_pilot_that_is_cut_short_warns(small_tables, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 1)
    with pytest.warns(UserWarning, match="MISSED_REGION"):
        rc.estimate(two_groups()[0], rc.PathImportance(samples=100), rng=0)


def test_a_bad_rate_on_the_way_to_the_event_is_an_error():
    process = rc.JumpProcess(0, [1], lambda x, t: 1e-3 * (3.5 - x))
    with pytest.raises(rc.ModelError, match=r"x=\[4\.\]"):
        rc.estimate(rc.HittingEvent(process, first, 9, horizon=1.0), METHOD, rng=0)


def test_an_overflow_far_from_the_event_is_no_error():
    process = rc.JumpProcess(1, [1, -1], lambda x, t: np.column_stack([1 + 0 * t, np.expm1(x)]))
    result = rc.estimate(rc.TerminalEvent(process, first, 5, horizon=50.0), METHOD, rng=0)
    weights = np.cumprod([1, *(1 / np.expm1(np.arange(1, 12)))])
    assert_agrees(result, weights[5:].sum() / weights.sum(), cap=0.05)


@pytest.mark.parametrize(
    "keywords",
    [
        {"method": rc.Auto(event_samples=5, max_evaluations=2_000_000)},
        {"target": rc.Quantile(probability=1e-11)},
    ],
    ids=["event samples", "quantile"],
)
def test_auto_warns_where_particles_miss_a_rare_jump(keywords):
    process = rc.JumpProcess(0, [1, 100], lambda x, t: np.tile([1, 1e-9], (len(x), 1)))
    with pytest.warns(UserWarning, match="MISSED_REGION"):
        rc.estimate(rc.HittingEvent(process, first, 14, horizon=1.0), rng=0, **keywords)
