"""Line sampling: no bias whatever the roots, a warning where it does not suit, and its limit."""

import math

import numpy as np
import pytest
from _costly_problems import ROWS
from harness import assert_agrees
from scipy import special, stats

import rarecore as rc


def tail(beta):
    return special.ndtr(-beta)


def normal_event(dimension, score, threshold, **options):
    return rc.StaticEvent(rc.StandardNormal(dimension), score, threshold, **options)


def total(x):
    return x.sum(axis=1)


def hidden_branch(x):
    """No gradient shows the second way to fail, which is steep and far from every axis."""
    return np.maximum(x[:, 0] - 4, 50 * (x[:, 1:].sum(axis=1) / 4 - 4))


UNION = rc.UnionEvent(
    rc.StandardNormal(3),
    [lambda x: x[:, 0], lambda x: 1e6 * x[:, 1], lambda x: x[:, 0]],
    [1, -1e6, 1],
    below=[False, True, False],
)
BALL = normal_event(3, lambda x: total((x - [5, 0, 0]) ** 2), 1.0, below=True)
SLAB = normal_event(2, lambda x: abs(x[:, 0] - 4.1), 0.1, below=True)
STUDENT = rc.StaticEvent(stats.multivariate_t([0, 0], df=5), total, 15.0)
CASES = {
    "two roots": (SLAB, tail(4) - tail(4.2)),
    "no root on most lines": (BALL, stats.ncx2.cdf(1, 3, 25)),
    "rounded": (normal_event(1, lambda x: np.round(x[:, 0], 1), 4.0), tail(3.95)),
    "hidden branch": (normal_event(17, hidden_branch, 0.0), 2 * tail(4)),
    "union with overlaps": (UNION, 1 - tail(-1) ** 2),
    "origin inside": (normal_event(2, lambda x: abs(x[:, 0]), 1.0, below=True), 1 - 2 * tail(1)),
    "discrete": (rc.StaticEvent([stats.poisson(20)] * 3, total, 95.0), stats.poisson.sf(94, 60)),
    "student": (STUDENT, stats.t.sf(15 / math.sqrt(2), 5)),
}


@pytest.mark.parametrize("name", ROWS)
def test_the_limit_states_of_the_literature(name):
    row = ROWS[name]
    result = rc.estimate(row.event, rc.LineSampling(lines=3000), rng=1)
    assert_agrees(result, row.truth, cap=0.06, truth_error=row.truth_error)
    assert not result.warnings
    assert result.evaluations < 8 * 3000


@pytest.mark.parametrize("name", CASES)
def test_it_is_unbiased_whatever_the_roots(name):
    event, truth = CASES[name]
    assert_agrees(rc.estimate(event, rc.LineSampling(lines=20_000), rng=1), truth, cap=0.015)


def test_the_error_bar_holds_on_four_branches():
    row = ROWS["four_branch"]
    results = [rc.estimate(row.event, rc.LineSampling(lines=50), rng=seed) for seed in range(60)]
    assert sum(low <= row.truth <= high for low, high in (r.interval() for r in results)) >= 52
    assert not any(result.warnings for result in results)


@pytest.mark.parametrize(
    ("event", "warning"),
    [
        (normal_event(30, lambda x: total(x**2), 90.0), "HEAVY_WEIGHTS"),
        (normal_event(6, lambda x: np.sort(x + np.arange(6) / 9)[:, -4], 2.0), "HEAVY_WEIGHTS"),
        (normal_event(2, lambda x: 0 * x[:, 0], 1.0), "SHORT_PILOT"),
    ],
    ids=["sphere", "four of six", "flat"],
)
def test_it_warns_where_lines_do_not_suit(event, warning):
    assert rc.Caution[warning] in rc.estimate(event, rc.LineSampling(), rng=1).warnings


def test_a_model_may_fail_where_all_its_inputs_are_extreme():
    event = normal_event(9, lambda x: np.where(total(x**2) < 80, total(x), np.nan), 9.0)
    assert_agrees(rc.estimate(event, rc.LineSampling(), rng=1), tail(3), cap=0.02)


@pytest.mark.parametrize("limit", [1, 15, 40, 100, 300, 700])
def test_the_limit_on_calls_is_never_passed_and_a_short_run_warns(limit):
    row = ROWS["truss"]
    result = rc.estimate(row.event, rc.LineSampling(lines=500, max_evaluations=limit), rng=1)
    assert result.evaluations <= limit
    assert {rc.Caution.IMPRECISE, rc.Caution.SHORT_PILOT} & set(result.warnings)
    if limit >= 300:
        assert_agrees(result, row.truth, cap=0.25)


def test_a_jump_beside_the_search_warns():
    event = rc.StaticEvent(rc.StandardNormal(4), lambda x: x[:, 0] + 3 * (x[:, 1] > 2.5), 4.5)
    assert rc.estimate(event, rc.LineSampling(), rng=1).warnings
