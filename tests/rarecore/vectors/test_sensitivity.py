"""The table "sensitivity", against exact values. benchmarks/sensitivity.py measures coverage."""

import math

import _sensitivity_problems as problems
import numpy as np
import pytest
from _sensitivity_problems import KINDS
from scipy import integrate, special, stats

import rarecore as rc
from rarecore.driver import run_stages
from rarecore.util.streams import Stream
from rarecore.vectors.diagnostics.sensitivity.errors import has_heavy_tail
from rarecore.vectors.diagnostics.sensitivity.table import asking_for_sensitivity

PLAIN = rc.MonteCarlo(samples=30_000)
COVARIANCE = np.array([[1.0, 0.5], [0.5, 1.0]])
NORMAL, UNIFORM, EXPONENTIAL = stats.norm(), stats.uniform(), stats.expon()


def table_of(event, method=PLAIN):
    return rc.estimate(event, method, rng=0, sensitivity=True).tables["sensitivity"]


def assert_near(table, kind, exact, cap, columns=slice(None)):
    """Within four standard errors, which are at most `cap` of the greatest exact value."""
    values, errors = table[kind][columns], table[f"{kind}_error"][columns]
    assert (errors <= cap * np.max(np.abs(exact))).all(), (kind, errors)
    assert (abs(values - exact) <= 4 * errors).all(), (kind, values, errors, exact)


def assert_all_near(table, known, cap):
    for kind in KINDS:
        assert_near(table, kind, known.exact[kind], cap)


def total(x):
    return x[:, 0] + x[:, 1]


def test_auto_gives_the_published_values_for_strength_and_load():
    known = problems.strength_and_load()
    np.testing.assert_allclose(known.exact["shift"], [-7.4037, 7.4037], rtol=1e-4)
    np.testing.assert_allclose(known.exact["stretch"], [27.284, 15.658], rtol=1e-4)
    assert_all_near(table_of(known.event, rc.Auto(relative_error=0.02)), known, cap=0.1)


@pytest.mark.parametrize(
    "method",
    [
        rc.Auto(),
        rc.MonteCarlo(samples=300_000, event_samples=5),
        rc.SubsetSimulation(),
        rc.LastParticle(particles=2000, kill=500),
        rc.AloeSplitting(particles=2000),
        rc.ProjectedImportance(),
        rc.Aloe(),
        rc.Directional(),
    ],
    ids=lambda method: method.name,
)
def test_every_method_gives_them_and_changes_nothing_else(method):
    known = problems.linear(COVARIANCE * [[1, 2], [2, 4]], [1, -1], 2.5)
    event = rc.HalfSpaceUnion(known.event.inputs, [1, -1], known.event.threshold)
    result = rc.estimate(event, method, rng=0, sensitivity=True)
    plain = rc.estimate(event, method, rng=0)
    assert_all_near(result.tables["sensitivity"], known, cap=0.2)
    assert (result.estimate, result.evaluations) == (plain.estimate, plain.evaluations)
    others = {name: table for name, table in result.tables.items() if name != "sensitivity"}
    np.testing.assert_equal(others, plain.tables)


@pytest.mark.parametrize(
    "method",
    [rc.LineSampling(lines=400), rc.ActiveLearning(), rc.Auto(costly=True)],
    ids=lambda method: method.name,
)
def test_the_methods_for_few_calls_give_them_and_change_nothing_else(method):
    known = problems.linear(COVARIANCE * [[1, 2], [2, 4]], [1, -1], 2.5)
    result = rc.estimate(known.event, method, rng=0, sensitivity=True)
    plain = rc.estimate(known.event, method, rng=0)
    assert_all_near(result.tables["sensitivity"], known, cap=0.6)
    assert_near(result.tables["sensitivity"], "shift", known.exact["shift"], cap=0.1)
    assert (result.estimate, result.evaluations) == (plain.estimate, plain.evaluations)
    assert set(result.tables) == {"sensitivity", *plain.tables}


@pytest.mark.parametrize("share", [1e-6, 1e-3, 0.3])
def test_a_light_way_to_fail_beside_an_end_keeps_its_derivatives(share):
    known = problems.short_life_or_overload(share)
    table = table_of(known.event, rc.Auto())
    for kind in KINDS[:2]:
        assert_near(table, kind, known.exact[kind], cap=0.3)


def test_auto_pools_the_hits_of_all_its_runs(monkeypatch):
    known = problems.linear(COVARIANCE, [1, 1], 3.0)
    method = rc.Auto(relative_error=0.01)
    whole = table_of(known.event, method)
    monkeypatch.setattr("rarecore.auto.production.MAX_NUMBERS_HELD", 20_000)
    in_parts = table_of(known.event, method)
    assert_all_near(in_parts, known, cap=0.1)
    assert in_parts["shift"][0] != whole["shift"][0]
    np.testing.assert_allclose(in_parts["shift_error"], whole["shift_error"], rtol=0.25)


@pytest.mark.parametrize(
    "law",
    [
        stats.uniform(-1, 2),
        EXPONENTIAL,
        stats.truncnorm(-1, 2),
        stats.weibull_min(1.1),
        stats.gamma(1.2),
        stats.beta(1.5, 3),
        stats.triang(0.3),
        stats.lognorm(1.5),
        stats.rv_histogram(([1, 3, 0, 2], [0, 0.25, 0.5, 0.75, 1]))(),
    ],
    ids=lambda law: law.dist.name,
)
def test_an_end_of_the_support_adds_its_term_by_counted_calls(law):
    known = problems.exceedance(law, stats.norm(0, 0.5), 0.5)
    rows = []

    def score(x):
        rows.append(len(x))
        assert (x[:, 0] >= law.support()[0]).all()
        return x[:, 1] - x[:, 0]

    event = rc.StaticEvent(known.event.inputs, score, 0.5)
    method = rc.MonteCarlo(samples=100_000)
    plain = rc.estimate(event, method, rng=0)
    uncounted = sum(rows) - plain.evaluations  # Those of the check of the function
    rows.clear()
    result = rc.estimate(event, method, rng=0, sensitivity=True)
    assert_all_near(result.tables["sensitivity"], known, cap=0.15)
    assert result.estimate == plain.estimate
    assert plain.evaluations < result.evaluations
    assert sum(rows) - result.evaluations in (0, uncounted)


@pytest.mark.parametrize("law", [stats.lognorm(0.5), stats.laplace(), stats.t(3)])
def test_other_laws_take_no_further_call(law):
    known = problems.exceedance(law, NORMAL, 0.5)
    result = rc.estimate(known.event, PLAIN, rng=0, sensitivity=True)
    assert_all_near(result.tables["sensitivity"], known, cap=0.1)
    assert result.evaluations == PLAIN.samples


def test_an_event_with_holes_along_a_bounded_input():
    def score(x):
        return np.cos(23 * x[:, 0]) + x[:, 1]

    def given(x):
        return special.ndtr(math.cos(23 * x) - 0.5)

    p = integrate.quad(given, 0, 1, limit=200)[0]
    table = table_of(rc.StaticEvent([UNIFORM, NORMAL], score, 0.5))
    assert_near(table, "shift", (given(1) - given(0)) / p, cap=0.1, columns=0)
    assert_near(table, "stretch", (given(1) + given(0)) / 2 / p - 1, cap=0.15, columns=0)


@pytest.mark.parametrize(
    "inputs",
    [
        rc.Conditional([stats.norm(1), lambda x: stats.norm((1 + x[:, 0]) / 2, 0.75**0.5)]),
        rc.Transformed(3, lambda u: 1 + (u[:, :2] + u[:, 2:]) / 2**0.5),
        rc.GaussianCopula([stats.skewnorm(0, 1), stats.norm(1)], COVARIANCE),
        rc.Elliptical(stats.chi(2), COVARIANCE, 1.0),
    ],
    ids=lambda inputs: type(inputs).__name__,
)
def test_other_forms_of_one_normal_law_agree(inputs):
    known = problems.linear(COVARIANCE, [1, 2], 2.0, inputs)
    assert_all_near(table_of(known.event, rc.MonteCarlo(samples=50_000)), known, cap=0.2)


@pytest.mark.parametrize(
    "inputs",
    [
        rc.GaussianCopula([UNIFORM, EXPONENTIAL], COVARIANCE),
        rc.Copula([EXPONENTIAL, UNIFORM], "clayton", 1.0),
        rc.Conditional([stats.uniform(1, 1), lambda x: stats.uniform(0, x[:, 0])]),
    ],
    ids=lambda inputs: type(inputs).__name__,
)
def test_dependent_bounded_inputs_agree_with_finite_differences(inputs):
    law = rc.StaticEvent(inputs, total, 0.0).distribution
    x = law.from_latent(law.draw_latent(200_000, np.random.default_rng(1)))
    low, threshold, high = np.quantile(total(x), [0.17, 0.2, 0.23])
    is_near = (low < total(x)) & (total(x) < high)
    shift = -is_near.mean() / (high - low) / 0.2
    table = table_of(
        rc.StaticEvent(inputs, total, threshold, below=True), rc.MonteCarlo(samples=8000)
    )
    assert_near(table, "shift", shift, cap=0.15)
    assert_near(table, "stretch", shift * (x[is_near].mean(axis=0) - x.mean(axis=0)), cap=0.2)


@pytest.mark.parametrize("method", [rc.Aloe(), rc.Directional(), rc.ProjectedImportance()])
def test_a_multivariate_t(method):
    inputs = stats.multivariate_t([1, 2], COVARIANCE, df=5)
    table = table_of(rc.HalfSpaceUnion(inputs, [1, 1], 3 + 6 * 3**0.5), method)
    shift = stats.t.pdf(6, 5) / stats.t.sf(6, 5) / 3**0.5
    assert_near(table, "shift", shift, cap=0.05)
    assert_near(table, "stretch", shift * 3 * 3**0.5, cap=0.05)


def test_a_system_with_a_constant():
    scores = [lambda x: x[:, 0], lambda x: 1e3 * x[:, 2] * x[:, 1]]
    event = rc.SystemEvent({"a": NORMAL, "b": 1.0, "c": NORMAL}, scores, [3.0, 3e3], at_least=2)
    table = table_of(event, rc.Auto())
    tail = special.ndtr(-3)
    assert_near(table, "shift", stats.norm.pdf(3) / tail, cap=0.05, columns=[0, 2])
    assert_near(table, "first_order", tail / (1 + tail), cap=0.1, columns=[0, 2])
    assert all(np.isnan(values[1]) for values in table.values())


def test_a_density_gives_derivatives_only_away_from_its_ends():
    bounds = [(-np.inf, np.inf), (-1, 1)]
    inputs = rc.Density(lambda x: -(x**2).sum(axis=1) / 2, bounds=bounds)
    table = table_of(rc.StaticEvent(inputs, lambda x: x[:, 0], 1.0), rc.MonteCarlo(samples=2000))
    assert_near(table, "shift", stats.norm.pdf(1) / special.ndtr(-1), cap=0.05, columns=0)
    assert np.isnan([table["shift"][1], *table["first_order"]]).all()


@pytest.mark.parametrize(
    ("inputs", "missing"),
    [
        ([stats.poisson(2), NORMAL], {"shift": [0], "stretch": [0]}),
        ([stats.cauchy(), NORMAL], {"stretch": [0]}),
        (stats.multivariate_t([0, 0], df=1), {"stretch": [0, 1]}),
        (
            stats.multivariate_normal(cov=np.ones((2, 2)), allow_singular=True),
            {"shift": [0, 1], "stretch": [0, 1]},
        ),
        (rc.GaussianCopula([stats.poisson(2), NORMAL], COVARIANCE), {kind: [0] for kind in KINDS}),
        (
            rc.Conditional([NORMAL, lambda x: stats.norm(np.where(x[:, 0] > 2, 1.0, 0.0))]),
            {"shift": [0], "stretch": [0]},
        ),
        (rc.Conditional([NORMAL, lambda x: stats.norm(abs(x[:, 0] - 2))]), {}),
        (
            rc.Transformed(2, lambda u: np.c_[u[:, 0], np.round(u.sum(axis=1))]),
            {"shift": [0, 1], "stretch": [0, 1], "first_order": [1]},
        ),
    ],
)
def test_exactly_the_figures_that_cannot_be_had_are_nan(inputs, missing):
    table = table_of(rc.StaticEvent(inputs, total, 3.0), rc.MonteCarlo(samples=5000))
    for name, values in table.items():
        assert np.flatnonzero(np.isnan(values)).tolist() == missing.get(
            name.removesuffix("_error"), []
        )


def test_a_run_without_hits_gives_nan():
    with pytest.warns(UserWarning, match="NO_HITS"):
        table = table_of(rc.StaticEvent([UNIFORM, UNIFORM], total, 3.0))
    assert np.isnan(list(table.values())).all()


def test_only_terms_without_a_variance_count_as_too_heavy():
    uniforms = np.random.default_rng(0).random(5000)
    assert not has_heavy_tail(2 ** np.ceil(np.log2(uniforms**-0.5)))
    assert has_heavy_tail(uniforms**-1.3)


def test_the_further_calls_keep_to_the_budget():
    method = rc.Auto(relative_error=0.1, max_evaluations=20_000)
    result = rc.estimate(problems.strength_and_load().event, method, rng=0, sensitivity=True)
    assert result.evaluations <= 20_000
    assert np.isfinite(result.tables["sensitivity"]["shift"]).all()


def test_an_input_that_the_budget_leaves_out_is_named():
    inputs = {"strength": stats.norm(8), "area": 1.0, "load": stats.uniform(0, 5)}
    event = rc.StaticEvent(inputs, lambda x: x[:, 2] - x[:, 0] * x[:, 1], 0.0)
    method = rc.Auto(costly=True, max_evaluations=200)
    with pytest.warns(UserWarning, match="NaN for 'load', which .* raise max_evaluations"):
        rc.estimate(event, method, rng=0, sensitivity=True)


def test_checkpoints_change_no_bit():
    event = asking_for_sensitivity(problems.weibull_and_normal().event)
    arguments = (event, rc.Auto(), Stream.from_seed(1))
    state = None
    while not isinstance(state, rc.Result):
        state = run_stages(*arguments, checkpoint=state, seconds=0)
    np.testing.assert_equal(state.tables, run_stages(*arguments).tables)


def never_called(x):
    raise AssertionError


EVENT = rc.StaticEvent([UNIFORM, UNIFORM], never_called, 1.0, lipschitz=2)


@pytest.mark.parametrize(
    ("problem", "method", "options", "message"),
    [
        *[
            (EVENT, method, {}, "sensitivity needs. Methods that fit .*: auto, monte_carlo, subset")
            for method in (rc.Form(), rc.LipschitzBounds())
        ],
        (EVENT, None, {"target": rc.Quantile(1e-3)}, "not for a quantile"),
        (EVENT, None, {"sensitivity": "yes"}, "sensitivity must be"),
        (
            rc.StaticEvent([NORMAL], never_called, 1, allow_failures=True),
            None,
            {},
            "allow_failures",
        ),
        (rc.HalfSpaceUnion([NORMAL], [1], 1, payoff=never_called), None, {}, "has a payoff"),
    ],
)
def test_what_cannot_give_them_is_refused_before_any_call(problem, method, options, message):
    with pytest.raises(rc.InputError, match=message):
        rc.estimate(problem, method, **({"sensitivity": True} | options))
