"""FORM and SORM: the published values, several design points, and scores that are not smooth."""

import math
from dataclasses import replace

import numpy as np
import pytest
from _costly_problems import ROWS, lognormal
from scipy import optimize, special, stats

import rarecore as rc
from rarecore import models
from rarecore.driver import run_stages
from rarecore.util.streams import Stream

# For FORM and Breitung's SORM: the value and the fewest calls of OpenTURNS 1.28, as
# benchmarks/form.py measures them
PEER = {
    "oscillator": ((1.5615e-8, 135), (1.5141e-8, 213)),
    "cubic": ((4.2048e-5, 66), (3.0553e-5, 76)),
    "truss": ((7.5632e-4, 62), (1.5174e-3, 272)),
    "lognormal_sum": ((2.1520e-4, 169), (2.0993e-3, 3409)),
    "damped_oscillator": ((3.8884e-6, 802), (3.8048e-7, 946)),
}


def tail(beta):
    return special.ndtr(-beta)


def normal_event(dimension, score, threshold, **options):
    return rc.StaticEvent(rc.StandardNormal(dimension), score, threshold, **options)


def assert_near(result, value, tolerance=0.01):
    assert result.estimate / value == pytest.approx(1, abs=tolerance)


def design_points(event, method=None):
    return rc.estimate(event, method or rc.Form()).tables["design_points"]


@pytest.mark.parametrize("name", PEER)
def test_the_values_are_the_peers_in_fewer_calls(name):
    for method, (value, calls) in zip((rc.Form(), rc.Sorm()), PEER[name], strict=True):
        result = rc.estimate(ROWS[name].event, method)
        assert_near(result, value)
        assert result.evaluations <= calls
        assert result.warnings == (rc.Caution.APPROXIMATE,)
        assert math.isnan(result.std_error)
        assert result.interval() == (0, 1)


def in_units(law, unit):
    if law.dist.name == "lognorm":
        return stats.lognorm(law.args[0], scale=unit * law.kwds["scale"])
    return law.dist(*(unit * np.array(law.args)))


@pytest.mark.parametrize("name", ["oscillator", "truss", "damped_oscillator"])
@pytest.mark.parametrize("unused", [1, 6])
def test_units_and_unused_inputs_change_nothing(name, unused):
    event = ROWS[name].event
    units = 10.0 ** np.linspace(-9, 9, event.ndim)
    inputs = [stats.norm(5, 1e6)] * unused + list(map(in_units, event.inputs, units))
    changed = rc.StaticEvent(inputs, lambda x: -1e-7 * event.score(x[:, unused:] / units), 0.0)
    form, sorm = (rc.estimate(changed, method) for method in (rc.Form(), rc.Sorm()))
    assert_near(form, PEER[name][0][0])
    assert_near(sorm, PEER[name][1][0])
    assert form.tables["design_points"]["importance_factor"][0, :unused].max() < 1e-12


@pytest.mark.parametrize(("name", "limit"), [("oscillator", 1.5), ("truss", 0.12)])
def test_a_solver_may_print_six_digits(name, limit):
    event = ROWS[name].event

    def margin(x):
        return limit - np.array([float(f"{response:.5e}") for response in limit - event.score(x)])

    for method, (value, _) in zip((rc.Form(), rc.Sorm()), PEER[name], strict=True):
        assert_near(rc.estimate(replace(event, score=margin), method), value)


def test_four_branches_give_four_points_joined_in_series():
    event = models.four_branch(0)
    result = rc.estimate(event, rc.Form())
    assert result.tables["design_points"]["beta"] == pytest.approx([3, 3, 3.5, 3.5], abs=1e-3)
    assert_near(result, 1 - (1 - 2 * tail(3)) * (1 - 2 * tail(3.5)), 0.002)
    assert result.evaluations <= 4 * 12  # OpenTURNS takes 12 for one.
    assert_near(rc.estimate(event, rc.Sorm()), 2 * tail(3) / math.sqrt(2.2) + 2 * tail(3.5))
    assert_near(rc.estimate(event, rc.Form(max_design_points=1)), tail(3))
    assert rc.Caution.MISSED_REGION in rc.estimate(event, rc.Form(max_design_points=2)).warnings


def test_each_score_of_a_union_is_searched_and_their_overlap_counts_once():
    scores = [lambda x: x[:, 0], lambda x: -1e6 * (0.9 * x[:, 0] + math.sqrt(0.19) * x[:, 1])]
    union = rc.UnionEvent(rc.StandardNormal(3), scores, [3, -3.1e6], below=[False, True])
    both = stats.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], seed=0, abseps=1e-9)
    assert_near(rc.estimate(union, rc.Form()), tail(3) + tail(3.1) - both.cdf([-3, -3.1]), 0.003)


def test_equal_strengths_and_heavy_tails_have_a_point_each():
    laws = [stats.gumbel_r(0.3, 0.03)] + [stats.weibull_min(8)] * 4
    weakest = rc.StaticEvent(laws, lambda x: x[:, 0] - x[:, 1:].min(axis=1), 0.0)
    betas = design_points(weakest)["beta"]
    assert betas == pytest.approx([betas[0]] * 4, abs=0.005)
    total = rc.StaticEvent([stats.lomax(2)] * 6, lambda x: x.sum(axis=1), 3000.0)
    assert sorted(design_points(total)["design_input"].argmax(axis=1)) == list(range(6))


@pytest.mark.parametrize(
    ("score", "threshold", "betas"),
    [
        (lambda x: x[:, 0] * x[:, 1], 8.0, [4, 4]),
        (lambda x: x[:, 1] + 0.5 * x[:, 0] ** 2, 5.0, [3, 3]),
        (lambda x: np.exp(8 * x[:, :4].sum(axis=1)), math.exp(64), [4]),
        (lambda x: np.maximum(x[:, :4].sum(axis=1), 3), 8.0, [4]),
        (lambda x: np.minimum(x[:, :4].sum(axis=1), 8), 8.0, [4]),
        (lambda x: 1e-200 * x[:, 0], 30e-200, [30]),
        (lambda x: x[:, 0], 0.0, [0]),
    ],
    ids=["no slope", "saddle", "exponential", "plateau", "clipped", "far and tiny", "on it"],
)
def test_awkward_scores(score, threshold, betas):
    found = design_points(normal_event(6, score, threshold))["beta"]
    assert found == pytest.approx(betas, abs=0.005)


@pytest.mark.parametrize("seed", range(6))
def test_the_corner_of_a_parallel_system_is_found(seed):
    rng = np.random.default_rng(seed)
    normals = rng.normal(0.3, 0.4, (2 + seed, 10))
    units = np.exp(rng.standard_normal(len(normals)))
    constraint = optimize.LinearConstraint(normals, lb=2)
    exact = optimize.minimize(lambda u: u @ u, np.ones(10), constraints=constraint)
    event = normal_event(10, lambda x: ((x @ normals.T - 2) * units).min(axis=1), 0.0)
    assert design_points(event)["beta"] == pytest.approx([math.sqrt(exact.fun)], abs=0.02)


def test_the_origin_may_be_in_the_event():
    likely = normal_event(2, lambda x: x[:, 0], -1.0)
    assert design_points(likely)["beta"] == pytest.approx([-1])
    assert_near(rc.estimate(likely, rc.Sorm()), tail(-1))
    narrow = normal_event(2, lambda x: abs(x[:, 0]), 0.01, below=True)
    assert_near(rc.estimate(narrow, rc.Form()), 1 - 2 * tail(0.01))


def test_importance_factors_of_dependent_inputs_do_not_depend_on_their_order():
    correlation = np.array([[1, 0.8, 0.3], [0.8, 1, 0], [0.3, 0, 1]])
    laws, powers = [lognormal(1, 0.1), lognormal(1, 0.3), lognormal(1, 0.2)], np.array([2, 1, 0])
    gamma = powers * [law.args[0] for law in laws]
    for order in ([0, 1, 2], [2, 1, 0]):
        inputs = rc.GaussianCopula([laws[i] for i in order], correlation[np.ix_(order, order)])
        table = design_points(rc.StaticEvent(inputs, lambda x, i=order: np.log(x) @ powers[i], 2.0))
        expected = gamma[order] ** 2 / (gamma @ gamma)
        assert table["importance_factor"][0] == pytest.approx(expected, abs=1e-3)
        assert np.log(table["design_input"][0]) @ powers[order] == pytest.approx(2, abs=1e-3)


def test_lines_show_how_far_off_form_is():
    row = ROWS["truss"]
    result = rc.estimate(row.event, rc.Form(lines=100), rng=1)
    table = result.tables["design_points"]
    assert_near(result, PEER["truss"][0][0])
    assert abs(table["line_estimate"] - row.truth) < 4 * table["line_std_error"] < 0.5 * row.truth
    low, high = result.interval()
    assert low == result.estimate < table["line_estimate"] < high < 2 * row.truth


def test_a_simulators_differences_are_one_batch_and_every_call_counts():
    truss, sizes = ROWS["truss"].event, []
    event = replace(truss, score=lambda x: truss.score(x[None])[0], vectorized=False)
    rc.estimate(event, rc.Form())  # The check of the simulator is made once.

    def counting(function, batches):
        sizes.append(len(batches))
        return [function(event, batch) for batch in batches]

    result = run_stages(event, rc.Form(), Stream.from_seed(0), counting)
    assert sum(sizes) == result.evaluations
    assert set(sizes) <= {1, 2, truss.ndim}


@pytest.mark.parametrize(
    ("event", "method", "message"),
    [
        (normal_event(2, lambda x: np.tanh(x[:, 0]), 2.0), rc.Form(), "found no design point"),
        (normal_event(2, lambda x: np.tanh(x[:, 0]), -2.0), rc.Form(), "found no design point"),
        (normal_event(1, lambda x: np.where(x > 3, np.inf, x), 5.0), rc.Form(), "not converge"),
        (normal_event(3, lambda x: (x**2).sum(axis=1), 25.0), rc.Sorm(), "bends around"),
        (normal_event(2, lambda x: x.min(axis=1), 3.0), rc.Sorm(), "has a corner"),
    ],
)
def test_no_number_comes_from_a_failed_search(event, method, message):
    with pytest.raises(rc.ModelError, match=message):
        rc.estimate(event, method)


def test_a_score_without_a_design_point_warns():
    scores = [lambda x: np.tanh(x[:, 0]), lambda x: x[:, 1]]
    result = rc.estimate(rc.UnionEvent(rc.StandardNormal(2), scores, [2, 4]), rc.Form())
    assert_near(result, tail(4))
    assert rc.Caution.LOST_EVENT in result.warnings


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ([stats.norm(), stats.poisson(3)], "discrete"),
        (rc.Elliptical(stats.expon(), np.eye(2)), "Elliptical"),
        (rc.Density(lambda x: -(x**2).sum(axis=1), 2), "Density"),
    ],
)
def test_inputs_without_a_design_point_are_refused(inputs, message):
    with pytest.raises(rc.InputError, match=message):
        rc.estimate(rc.StaticEvent(inputs, lambda x: x.sum(axis=1), 9.0), rc.Form())
