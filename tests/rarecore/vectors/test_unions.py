"""ALOE, directional sampling and ALOE with splitting; payoffs, and the shares of a union's risk."""

import math

import numpy as np
import pytest
from harness import assert_agrees, assert_same_mean, replicates
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import rarecore as rc
from rarecore import models

PLANE = rc.StandardNormal(2)
SAMPLERS = [rc.Aloe(), rc.Directional()]
SPLITTING = [rc.AloeSplitting(particles=2000), rc.SubsetSimulation(), rc.LastParticle()]
samplers = pytest.mark.parametrize("method", SAMPLERS, ids=lambda method: method.name)
every_method = pytest.mark.parametrize(
    "method", [*SAMPLERS, *SPLITTING, rc.MonteCarlo()], ids=lambda method: method.name
)


@samplers
@pytest.mark.parametrize(
    ("arguments", "truth"),
    [
        ({"radius": 3}, 1.110773e-2),
        ({}, 1.522302e-8),
        ({"radius": 30}, 3.652116e-196),
        ({"sides": 6}, 5.917190e-9),
        ({"df": 5}, 5.193273e-3),
        ({"df": 5, "radius": 30}, 2.268695e-6),
    ],
)
def test_polygons(method, arguments, truth):
    problem = models.polygon(**arguments)
    result = rc.estimate(problem, method, rng=0)
    assert_agrees(result, truth, cap=0.01, truth_error=3e-7)
    assert math.isclose(problem.reference, truth, rel_tol=1e-6)
    assert not result.warnings


@samplers
def test_an_answer_below_the_smallest_float(method):
    result = rc.estimate(models.polygon(3600, radius=50), method.with_sample_size(3000), rng=0)
    assert result.estimate == 0
    assert abs(result.log_estimate + 1250 + 3.2e-4) < 4 * result.relative_error + 1e-5 < 0.1


@pytest.mark.parametrize("df", [3, np.inf])
@pytest.mark.parametrize("shift", [0, -4], ids=["centre outside", "centre inside"])
def test_correlated_inputs_agree_with_scipys_own_samples(df, shift):
    rng = np.random.default_rng(0)
    root, normals, centre = rng.normal(size=(3, 3)), rng.normal(size=(6, 3)), rng.normal(size=3)
    distribution = stats.multivariate_t(centre, root @ root.T, df)
    spreads = np.linalg.norm(normals @ root, axis=1)
    offsets = normals @ centre + spreads * [3.5 + shift, 2, 2.5, 3, 2, 2.2]
    x = distribution.rvs(1_000_000, rng)
    inside = (x @ normals.T >= offsets).any(axis=1)
    for payoff in (None, lambda x: np.hypot(1, np.tanh(x[:, 0]) + 1)):
        values = inside * (payoff(x) if payoff else 1)
        error = stats.sem(values) / values.mean()
        for method in SAMPLERS:
            result = rc.estimate(
                rc.HalfSpaceUnion(distribution, normals, offsets, payoff=payoff), method, rng=0
            )
            assert_agrees(result, values.mean(), cap=0.02, truth_error=error)


def test_a_given_radial_distribution():
    inputs = rc.Elliptical(stats.expon(), np.eye(2))
    event = rc.HalfSpaceUnion(inputs, models.polygon().normals, 20)
    assert_agrees(rc.estimate(event, rc.Directional(), rng=0), math.exp(-20.000254), cap=1e-5)
    with pytest.raises(rc.InputError, match="needs Gaussian inputs or a multivariate_t"):
        rc.estimate(event, rc.Aloe())


@every_method
@pytest.mark.parametrize("sign", [1, -1])
def test_a_payoff_against_its_closed_form(method, sign):
    depth = 2 if method.name == "monte_carlo" else 4
    event = rc.HalfSpaceUnion(PLANE, np.eye(2), depth, payoff=lambda x: sign * 1e6 * x[:, 0])
    truth = sign * 1e6 * stats.norm.pdf(depth) * special.ndtr(depth)
    result = rc.estimate(event, method, rng=0)
    assert abs(result.estimate - truth) < 4 * result.std_error < 0.7 * abs(truth)
    assert result.interval()[0] < result.estimate < result.interval()[1]


@every_method
def test_the_union_bound_and_the_shares(method):
    """The last two rows are one event in other units, and the first is independent of it."""
    event = rc.HalfSpaceUnion(PLANE, [[1, 0], [0, 1e-3], [0, 50], [0, 0]], [2, 2.5e-3, 125, 1])
    one, other = special.ndtr([-2, -2.5])
    result, *others = replicates(event, type(method)(event_samples=100), 20)
    union, truth = result.tables["union"], one + other - one * other
    assert_agrees(result, truth, cap=0.1)
    assert math.isclose(union["union_bound"], one + 2 * other)
    shared = other * ((1 - one) / 2 + one / 3) / truth
    shares = np.array([run.tables["union"]["risk_share"] for run in others])
    ratios = shares[:, :3] / [1 - 2 * shared, shared, shared]
    errors = stats.sem(ratios)
    assert (abs(ratios.mean(axis=0) - 1) < 4 * errors).all()
    assert errors.max() < 0.05
    assert not shares[:, 3].any()
    samples = result.tables["event_samples"]
    assert (samples["sample_input"] @ event.normals.T >= event.offsets).any(axis=1).all()
    assert abs(samples["sample_weight"] @ (samples["sample_input"][:, 0] > 2) - one / truth) < 0.15


@pytest.mark.parametrize("method", SPLITTING, ids=lambda method: method.name)
def test_any_scores_and_inputs(method):
    laws = [stats.expon(), stats.norm(5)]
    scores = [lambda x: x[:, 0], lambda x: x[:, 1], lambda x: x[:, 0]]
    event = rc.UnionEvent(laws, scores, [4, 2.5, 5], below=[False, True, False])
    probabilities = [math.exp(-4), special.ndtr(-2.5), math.exp(-5)]
    result = rc.estimate(event, method, rng=0)
    assert_agrees(result, 1 - (1 - probabilities[0]) * (1 - probabilities[1]), cap=0.06)
    assert np.allclose(result.tables["union"]["event_probability"], probabilities, rtol=0.3, atol=0)


def test_half_spaces_of_counts_keep_their_boundary():
    event = rc.HalfSpaceUnion([stats.poisson(1)] * 3, [[1, 1, 1], [7, 0, 0]], [9, 700])
    for method in (rc.SubsetSimulation(), rc.AloeSplitting(particles=5000, max_stages=30)):
        assert_agrees(rc.estimate(event, method, rng=0), stats.poisson(3).sf(8), cap=0.1)


def test_aloe_splitting_finds_what_one_score_hides_and_says_what_it_lost():
    scores = [lambda x: x[:, 0] - 5, lambda x: 10 * (x[:, 1] - 4), lambda x: -1 - x[:, 0] ** 2]
    result = rc.estimate(rc.UnionEvent(PLANE, scores, 0), rc.AloeSplitting(particles=2000), rng=0)
    assert_agrees(result, 3.195788e-5, cap=0.12)
    assert not result.warnings
    blind = rc.UnionEvent(PLANE, [scores[0], lambda x: (x[:, 1] > 4) - 1.0], 0)
    assert rc.Caution.LOST_EVENT in rc.estimate(blind, rc.AloeSplitting(), rng=0).warnings
    nothing = rc.estimate(rc.UnionEvent(PLANE, scores[2:], 0), rc.AloeSplitting(), rng=0)
    assert (nothing.estimate, nothing.warnings) == (0, (rc.Caution.EXTINCT,))


def test_aloe_stays_precise_where_directional_sampling_fails_and_says_so():
    for log10 in (-1, -6, -60, -130):
        problem = models.random_half_spaces(log10_union_bound=log10)
        aloe, rays = (rc.estimate(problem, method, rng=0) for method in SAMPLERS)
        assert aloe.relative_error < 0.01
        assert not aloe.warnings
        assert aloe.log_estimate <= log10 * math.log(10) + 1e-9
        if log10 == -1:
            assert_same_mean(aloe, rays, cap=0.03)
        elif log10 <= -60:
            assert rc.Caution.HEAVY_WEIGHTS in rays.warnings
            assert rays.relative_error > 0.5
            assert math.isclose(aloe.estimate, 10.0**log10, rel_tol=1e-3)


def test_samples_that_all_agree_prove_no_variance_of_zero():
    apart = rc.HalfSpaceUnion(PLANE, np.eye(2), 4)
    low, high = rc.estimate(apart, rc.Aloe(samples=100), rng=0).interval()
    assert low < 1 - special.ndtr(4) ** 2 < high
    outnumbered = rc.HalfSpaceUnion(PLANE, [[1, 0]] * 999 + [[0, 1]], 4)
    for result in replicates(outnumbered, rc.Aloe(samples=200), 5):
        assert result.interval()[1] > 2 * special.ndtr(-4)


@every_method
def test_a_row_of_zeros_is_always_or_never_true(method):
    always = rc.estimate(rc.HalfSpaceUnion(PLANE, [[1, 0], [0, 0]], [2, 0]), method, rng=0)
    assert_agrees(always, 1, cap=0.01, truth_error=1e-12)
    assert rc.estimate(rc.HalfSpaceUnion(PLANE, [[0, 0]], 1), method, rng=0).estimate == 0
    rest = rc.estimate(rc.HalfSpaceUnion(PLANE, [[1, 0], [0, 0]], [3, 1e-9]), method, rng=0)
    assert_agrees(rest, special.ndtr(-3), cap=0.1)
    paid = rc.HalfSpaceUnion(PLANE, [[1, 0], [0, 0]], [2, -1], payoff=lambda x: x[:, 0] ** 2)
    assert_agrees(rc.estimate(paid, method, rng=0), 1, cap=0.04)


@given(st.integers(0, 2**32), st.floats(-200, 200))
def test_aloe_lies_within_its_bounds_whatever_the_units(seed, log10_unit):
    rng = np.random.default_rng(seed)
    normals, offsets = rng.normal(size=(7, 3)), rng.uniform(-1, 40, 7)
    plain, scaled = (
        rc.estimate(
            rc.HalfSpaceUnion(rc.StandardNormal(3), normals * unit, offsets * unit),
            rc.Aloe(samples=200),
            rng=0,
        )
        for unit in (1, 10**log10_unit)
    )
    assert math.isclose(plain.log_estimate, scaled.log_estimate, abs_tol=1e-8)
    assert -math.log(7) <= plain.log_estimate - plain.tables["union"]["log_union_bound"] <= 1e-12


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rc.HalfSpaceUnion(PLANE, np.eye(3), 1), r"normals has shape \(3, 3\).* 2 inputs"),
        (lambda: rc.HalfSpaceUnion(PLANE, np.eye(2), [1]), r"offsets has shape \(1,\).* 2 rows"),
        (lambda: rc.HalfSpaceUnion(PLANE, [[1, np.nan]], 1), r"normals .* nan at \[0, 1\]"),
        (lambda: rc.HalfSpaceUnion(PLANE, [[1, 0]], [np.inf]), "offsets must hold finite"),
        (lambda: rc.UnionEvent(PLANE, [abs, abs], [1, 2, 3]), "thresholds has shape"),
        (lambda: rc.UnionEvent(PLANE, abs, 1), "scores must be a list"),
        (lambda: rc.UnionEvent(PLANE, [abs, 3], 1), r"scores\[1\] must be a function"),
        (lambda: rc.estimate(models.polygon(), rc.Aloe(), target=rc.Quantile(0.1)), "subset_sim"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(rc.InputError, match=message):
        build()
