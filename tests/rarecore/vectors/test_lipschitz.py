"""Lipschitz bounds: they hold, they close at the paper's rate, and their estimates are honest."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import rarecore as rc
from rarecore import models
from rarecore.vectors.lipschitz import metropolis


def total(x):
    return x.sum(axis=1)


def bounds(event, budget, **options):
    return rc.estimate(event, rc.LipschitzBounds(budget=budget, **options), rng=0)


def corner(dimension, depth, **keywords):
    """Uniform inputs sum to within `depth` of their most, with probability depth^d / d!."""
    laws = [stats.uniform()] * dimension
    return rc.StaticEvent(laws, total, dimension - depth, lipschitz=dimension, **keywords)


def bell(dimension, reach, threshold):
    """The sum of standard normals, as a density on a box."""
    density = rc.Density(lambda x: -total(x**2) / 2, bounds=[(-reach, reach)] * dimension)
    return rc.StaticEvent(density, total, threshold * math.sqrt(dimension), lipschitz=dimension)


def test_the_papers_example():
    toy = models.lipschitz_toy()
    assert math.isclose(toy.reference, 2.080932e-3, rel_tol=1e-6)
    result = bounds(toy, 34, order="level")
    table = result.tables["bounds"]
    after_eight = table["lower_bound"][7], table["upper_bound"][7]
    assert np.allclose(after_eight, (1.26684e-3, 3.50416e-3), rtol=5e-6, atol=0)
    assert np.allclose(result.interval(), (2.08074e-3, 2.08177e-3), rtol=5e-6, atol=0)
    assert math.isclose(result.estimate, np.mean(result.interval()))
    assert math.isnan(result.std_error)
    low, high = bounds(toy, 35).interval()
    assert result.interval()[0] <= low < toy.reference < high <= result.interval()[1]


LAWS = [
    stats.uniform(-3, 5),
    stats.truncnorm(-6, 6, 100, 10),
    stats.beta(0.5, 4),
    stats.triang(0.3, 0, 0.1),
    stats.binom(12, 0.3),
    stats.Uniform(a=0, b=1),
]


@given(
    st.lists(st.tuples(st.sampled_from(LAWS), st.floats(0.01, 0.99)), min_size=1, max_size=4),
    st.floats(0.02, 0.6),
    st.floats(1, 3),
    st.integers(16, 1500),
    st.sampled_from(["probable", "level"]),
    st.booleans(),
)
def test_the_bounds_hold_and_never_widen(sides, reach, slack, budget, order, below):
    """The event is a box about a point, whose probability is a product."""
    laws, places = zip(*sides, strict=True)
    lows, highs = np.array([distribution.support() for distribution in laws], dtype=float).T
    widths, sign = highs - lows, 1 if below else -1
    centre = lows + np.array(places) * widths
    ends = zip(laws, centre - (reach + 1e-9) * widths, centre + reach * widths, strict=True)
    truth = math.prod(
        float(distribution.cdf(high) - distribution.cdf(low)) for distribution, low, high in ends
    )

    def distance(x):
        return sign * abs((x - centre) / widths).max(axis=1)

    event = rc.StaticEvent(laws, distance, sign * reach, below=below, lipschitz=slack / min(widths))
    table = bounds(event, budget, order=order).tables["bounds"]
    assert (table["lower_bound"] <= truth * (1 + 1e-6) + 1e-15).all()
    assert (table["upper_bound"] >= truth * (1 - 1e-6) - 1e-15).all()
    assert (np.diff(table["lower_bound"]) >= 0).all()
    assert (np.diff(table["upper_bound"]) <= 0).all()


@pytest.mark.parametrize("dimension", [2, 3, 4])
def test_the_gap_falls_at_the_papers_rate(dimension):
    table = bounds(corner(dimension, 0.9), 100_000).tables["bounds"]
    assert table["lower_bound"][-1] < 0.9**dimension / math.factorial(dimension)
    assert table["upper_bound"][-1] > 0.9**dimension / math.factorial(dimension)
    calls = np.geomspace(3000, 99_999, 30).astype(int)
    gaps = (table["upper_bound"] - table["lower_bound"])[calls]
    slope = np.polyfit(np.log(calls), np.log(gaps), 1)[0]
    assert 0.85 < -slope * (dimension - 1) < 1.4


@pytest.mark.parametrize(
    ("distribution", "threshold", "truth"),
    [
        (stats.truncnorm(-40, 40), 30, special.ndtr(-30)),
        (stats.triang(0.5), 1 - 2**-30, 2**-59),  # SciPy's own tail is 0 there.
    ],
)
def test_one_input_closes_far_into_a_tail(distribution, threshold, truth):
    result = bounds(rc.StaticEvent(distribution, total, threshold, lipschitz=1), 10_000)
    low, high = result.interval()
    assert 0.99 < low / truth <= 1 <= high / truth < 1.01
    assert result.evaluations < 200


@pytest.mark.parametrize(
    ("distribution", "threshold", "truth"),
    [
        (stats.Binomial(n=8, p=0.2), 5.5, stats.binom(8, 0.2).sf(5)),
        (stats.hypergeom(20, 7, 12), 6.5, stats.hypergeom(20, 7, 12).pmf(7)),
        (stats.betabinom(60, 2, 90), 59.5, stats.betabinom(60, 2, 90).pmf(60)),
        (stats.randint(3, 4), 2, 1),
    ],
)
def test_discrete_distributions_have_exact_masses(distribution, threshold, truth):
    """SciPy interpolates the first two between their values, and rounds off the third's tail."""
    result = bounds(rc.StaticEvent(distribution, total, threshold, lipschitz=1), 100)
    assert np.allclose(result.interval(), truth, rtol=1e-9, atol=0)


def test_a_constant_input_and_a_box_far_from_zero():
    laws = [stats.uniform(1e9, 1), stats.randint(3, 4)]
    event = rc.StaticEvent(laws, lambda x: x[:, 0] - 1e9 + x[:, 1], 3.7, lipschitz=2)
    low, high = bounds(event, 100).interval()
    assert 0.299 < low < 0.3 < high < 0.301


def test_the_most_probable_cubes_first_are_worth_more():
    event = rc.StaticEvent([stats.truncnorm(-8, 8)] * 2, total, 6, lipschitz=2)
    probable, level = (
        np.ptp(bounds(event, 500, order=o).interval()) for o in ("probable", "level")
    )
    assert probable < level / 2


def test_certain_and_impossible_events_end_at_once():
    for depth, truth in ((-5, 0), (9, 1)):
        result = bounds(corner(2, depth), 100)
        assert result.evaluations == 4
        assert np.allclose(result.interval(), truth, rtol=1e-9, atol=0)


@pytest.mark.parametrize("round_size", [None, 1, 7])
def test_a_larger_budget_reuses_the_calls(round_size):
    calls = []
    event = rc.StaticEvent(
        [stats.beta(2, 3)] * 2,
        lambda x: calls.append(x) or x.sum(),
        1.6,
        lipschitz=2,
        vectorized=False,
    )
    first = bounds(event, 45, round_size=round_size)
    second = rc.estimate(event, rc.LipschitzBounds(budget=120, round_size=round_size), reuse=first)
    assert len(calls) - 6 == second.evaluations == 120  # The simulator's check makes 6.
    assert second.interval() == bounds(event, 120, round_size=round_size).interval()
    with pytest.raises(rc.InputError, match="reuse takes a result of LipschitzBounds"):
        rc.estimate(event, rc.MonteCarlo(), reuse=first)


@pytest.mark.parametrize(("reach", "warns"), [(3000, True), (4, False)])
def test_a_density_too_narrow_for_its_box_warns(reach, warns, monkeypatch):
    monkeypatch.setattr(metropolis, "_MAX_MOVES", 500)  # To give up sooner
    result = bounds(bell(2, reach, 1), 200, samples=1000)
    assert (rc.Caution.UNMIXED in result.warnings) == warns


def test_a_contradicted_constant_names_both_calls():
    steep = rc.StaticEvent([stats.uniform()] * 2, total, 1.5, lipschitz=1.5)
    with pytest.raises(rc.ModelError, match=r"contradict lipschitz=1\.5.*0\.25.*a slope of 2 "):
        bounds(steep, 100)

    def ripple(x):  # It shows only between close points, in a round too large for all pairs.
        return x[:, 0] + 2e-4 * np.sin(1e9 * x[:, 1])

    rough = rc.StaticEvent([stats.uniform()] * 2, ripple, 0.5, lipschitz=1.5)
    assert bounds(rough, 4000).evaluations == 4000
    with pytest.raises(rc.ModelError, match="contradict"):
        bounds(rough, 50_000)
    endless = rc.StaticEvent(stats.uniform(), lambda x: total(x) * np.inf, 1, lipschitz=1)
    with pytest.raises(rc.ModelError, match="infinite"):
        bounds(endless, 10)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ([stats.uniform(), stats.expon()], r"inputs\[1\] \(expon\) is unbounded"),
        ([stats.norm()] * 2, "inputs are unbounded"),
        (rc.Density(total, bounds=[(0, np.inf)]), "Density is unbounded"),
        (rc.GaussianCopula([stats.uniform()] * 2, [[1, 0.5], [0.5, 1]]), "as a Density"),
        ([stats.uniform()] * 7, "budget of 100 is too small for dimension 7"),
    ],
)
def test_refusals(inputs, message):
    with pytest.raises(rc.InputError, match=message):
        bounds(rc.StaticEvent(inputs, total, 1, lipschitz=9), 100)


def test_the_constant_is_needed_and_positive():
    with pytest.raises(rc.InputError, match="its lipschitz constant"):
        bounds(rc.StaticEvent(stats.uniform(), total, 1), 100)
    with pytest.raises(rc.InputError, match="lipschitz must be a finite number above 0"):
        rc.StaticEvent(stats.uniform(), total, 1, lipschitz=0)
