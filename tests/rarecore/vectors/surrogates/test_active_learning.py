"""Active learning on events with known probabilities. Its coverage is a benchmark."""

import numpy as np
import pytest
from _costly_problems import ROWS
from scipy import special, stats

import rarecore as rc
from rarecore import models

TWO = rc.StandardNormal(2)
TAIL = special.ndtr(-4.0)


def assert_right(result, truth):
    assert not result.warnings
    assert result.relative_error <= 0.05
    assert abs(result.estimate / truth - 1) < 4 * result.relative_error


@pytest.mark.parametrize("name", ["cubic", "lognormal_sum"])
def test_the_limit_states_take_few_calls(name):
    row = ROWS[name]
    result = rc.estimate(row.event, rc.ActiveLearning(), rng=0)
    assert_right(result, row.truth)
    assert result.evaluations <= 1.5 * row.published_calls


def test_it_finds_the_far_branches_in_batches():
    event, sizes = models.four_branch(2), []
    counted = rc.StaticEvent(TWO, lambda x: sizes.append(len(x)) or event.score(x), 2.0)
    rc.estimate(counted, rc.MonteCarlo(samples=10), rng=0)  # This checks the score.
    sizes.clear()
    result = rc.estimate(counted, rc.ActiveLearning(batch=8), rng=0)
    assert_right(result, event.reference)
    assert max(sizes) == 8
    assert sum(sizes) == result.evaluations <= 250
    assert result.tables["surrogate"]["rounds"] <= result.evaluations / 6


SCORES = {
    "a count that meets the threshold": (lambda x: np.floor(100 * x[:, 0]), 400.0, TAIL),
    "an infinite score": (lambda x: np.where(x[:, 0] > 4.5, np.inf, x[:, 0]), 4.0, TAIL),
    "tiny units": (lambda x: 1e-12 * x[:, 0], 4e-12, TAIL),
    "the origin in the event": (lambda x: x[:, 0], -1.0, special.ndtr(1.0)),
    "a certain event": (lambda x: 1 + x[:, 0] ** 2, 0.0, 1.0),
    "a tail of 1e-19": (lambda x: x[:, 0], 9.0, special.ndtr(-9.0)),
    "a steep second branch": (lambda x: np.maximum(x[:, 0], 20 * -x[:, 1] - 76), 4.0, 2 * TAIL),
}


@pytest.mark.parametrize("name", SCORES)
def test_awkward_scores(name):
    score, threshold, truth = SCORES[name]
    result = rc.estimate(rc.StaticEvent(TWO, score, threshold), rc.ActiveLearning(batch=4), rng=0)
    assert_right(result, truth)


@pytest.mark.parametrize("seed", range(3))
def test_a_thin_window_does_not_pass_for_the_half_space_behind_it(seed):
    event = rc.StaticEvent(TWO, lambda x: abs(x.sum(axis=1) - 4), 0.01, below=True)
    result = rc.estimate(event, rc.ActiveLearning(max_evaluations=60, batch=4), rng=seed)
    truth = np.ptp(special.ndtr(-np.array([3.99, 4.01]) / 2**0.5))
    assert result.warnings or abs(result.estimate - truth) < 4 * result.std_error


def test_a_budget_also_bounds_the_sampling_of_failed_calls():
    def score(x):
        return np.where(x[:, 1] < -4.2, np.nan, x[:, 0])

    event = rc.StaticEvent(TWO, score, 4.0, allow_failures=True)
    result = rc.estimate(event, rc.ActiveLearning(max_evaluations=60, batch=8), rng=0)
    assert rc.Caution.FAILED_CALLS in result.warnings
    assert result.evaluations <= 3 * 60 + 64


def test_each_score_of_a_union_is_learned_and_counted():
    calls = []

    def part(index, unit):
        return lambda x: calls.append(index) or unit * x[index]

    scores = [part(0, 1e-3), part(1, -1e6), part(2, 1)]
    union = rc.UnionEvent(
        [stats.norm()] * 3, scores, [4e-3, -4e6, 4], below=[False, True, False], vectorized=False
    )
    result = rc.estimate(union, rc.ActiveLearning(), rng=0)
    assert_right(result, 3 * TAIL)
    assert result.evaluations <= len(calls) <= result.evaluations + 10
    assert result.tables["surrogate"]["rounds"] == result.evaluations / 3 < 80


def test_each_part_of_a_system_is_learned():
    units = np.array([1e-3, 1, 1e6])
    voting = rc.SystemEvent(rc.StandardNormal(3), lambda x: units * x, 3 * units, at_least=2)
    result = rc.estimate(voting, rc.ActiveLearning(batch=4), rng=0)
    assert_right(result, stats.binom.sf(1, 3, special.ndtr(-3.0)))
    assert result.evaluations <= 60


@pytest.mark.parametrize("budget", [17, 30, 50])
def test_a_small_budget_is_kept_and_warns(budget):
    event = models.four_branch(2)
    result = rc.estimate(event, rc.ActiveLearning(max_evaluations=budget, batch=4), rng=0)
    assert result.evaluations <= budget
    assert rc.Caution.IMPRECISE in result.warnings


@pytest.mark.parametrize("score", [lambda x: 0 * x[:, 0], lambda x: -(x**2).sum(axis=1)])
def test_an_event_that_never_shows_bounds_nothing(score):
    result = rc.estimate(
        rc.StaticEvent(TWO, score, 1.0), rc.ActiveLearning(max_evaluations=30), rng=0
    )
    assert result.estimate < 1e-20
    assert result.warnings


def test_a_score_that_no_surrogate_suits_warns():
    event = rc.StaticEvent(TWO, lambda x: x[:, 0] + 2 * np.sin(1e4 * x[:, 1]), 7.5)
    result = rc.estimate(event, rc.ActiveLearning(max_evaluations=100, batch=16), rng=0)
    assert rc.Caution.POOR_SURROGATE in result.warnings


@pytest.mark.parametrize(
    ("problem", "options", "reason"),
    [
        (models.linear(40), {"max_evaluations": 50}, "max_evaluations of at least 55"),
        (models.linear(200), {}, "at most 150 inputs.*line_sampling"),
        (models.banana(), {}, "needs a"),
        (
            rc.StaticEvent(rc.Density(lambda x: -x[:, 0], bounds=[(0, 9)]), np.ravel, 5),
            {},
            "Density",
        ),
    ],
)
def test_what_it_cannot_take_is_refused(problem, options, reason):
    with pytest.raises(rc.InputError, match=reason):
        rc.estimate(problem, rc.ActiveLearning(**options))
