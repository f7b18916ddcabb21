"""Projected importance sampling and expectations: true values, the paper's parts, and failures."""

import math
import runpy

import numpy as np
import pytest
from harness import ROOT, assert_agrees, replicates
from scipy import special, stats

import rarecore as rc
from rarecore import models
from rarecore.stats.covariance import Spectrum
from rarecore.stats.weight_tail import tail_index
from rarecore.vectors.diagnostics.missed_regions import TailProposal
from rarecore.vectors.importance.proposals import FisherNakagami, LowRank, Mixture

LINE = np.full(100, 0.1)


def beyond_three(n, rng):
    """The optimal density of `linear`."""
    x = rng.standard_normal((n, 100))
    return x + np.outer(stats.truncnorm(3, np.inf).rvs(n, rng) - x @ LINE, LINE)


def as_in_the_paper(**options):
    return rc.ProjectedImportance(
        **{"pilot": 500, "samples": 2000, "source": beyond_three} | options
    )


def normal(score, threshold, dimension=1):
    return rc.StaticEvent(rc.StandardNormal(dimension), score, threshold)


@pytest.mark.parametrize(
    ("problem", "truth", "cap"),
    [
        (models.linear(threshold=9), 1.128588e-19, 0.02),
        (models.quadratic(), 1.508610e-3, 0.05),
        (models.portfolio_loss(), 1.824160e-3, 0.05),
        (models.portfolio_loss(defaults=25), 2.529403e-3, 0.05),
        (models.asian_option(), 1.877e-2, 0.01),
        (models.four_branch(2), 3.629936e-7, 0.08),
        (models.polygon(6), 5.917190e-9, 0.08),
        (normal(lambda x: np.floor(x[:, 0]), 4), 3.167124e-5, 0.02),
        (normal(lambda x: x[:, 0], -1), special.ndtr(1), 0.02),
        (rc.StaticEvent([stats.gamma(2), stats.expon()], lambda x: x.sum(1), 25), 4.701e-9, 0.08),
        (rc.Expectation(stats.norm(), lambda x: np.exp(9 * x[:, 0])), math.exp(40.5), 0.01),
    ],
)
def test_the_defaults_give_true_values(problem, truth, cap):
    assert_agrees(
        replicates(problem, rc.ProjectedImportance(), 2), truth, cap=cap, truth_error=1e-3
    )
    assert problem.reference is None or math.isclose(problem.reference, truth, rel_tol=1e-6)


def test_a_pilot_of_few_families_is_refined():
    method = rc.ProjectedImportance(samples=100_000)
    results = replicates(models.portfolio_loss(defaults=50), method, 3)
    assert_agrees(results, 6.038641e-8, cap=0.05)
    assert max(result.evaluations for result in results) <= 200_000


@pytest.mark.parametrize(
    ("options", "divergence"),
    [
        ({"covariance": "optimal"}, 97.7),
        ({"covariance": "mean"}, 97.5),
        ({"covariance": "mean", "defensive": 0}, 97.5),
        ({"directions": 7 * LINE}, 97.4),
        ({"covariance": np.eye(100) - 0.9294 * np.outer(LINE, LINE)}, 97.3),
        ({"covariance": "vmfn"}, None),
    ],
)
def test_table_two(options, divergence):
    true = np.eye(100) - (1 - stats.truncnorm(3, np.inf).var()) * np.outer(LINE, LINE)
    results = replicates(models.linear(), as_in_the_paper(true_covariance=true, **options), 30)
    assert_agrees(results, special.ndtr(-3), cap=0.015)
    if divergence:
        found = np.mean([result.tables["proposal"]["partial_divergence"] for result in results])
        assert abs(found - divergence) < 0.2


def test_the_full_covariance_degrades_and_warns():
    method = as_in_the_paper(covariance="full", defensive=0, divergence_samples=5000)
    results = replicates(models.linear(), method, 10)
    assert all(rc.Caution.HEAVY_WEIGHTS in result.warnings for result in results)
    tables = [result.tables["proposal"] for result in results]
    assert abs(np.mean([table["partial_divergence"] for table in tables]) - 111.9) < 1
    assert max(table["effective_samples"] for table in tables) < 50


def test_the_banana_keeps_its_narrowest_and_its_widest_direction():
    sample = runpy.run_path(str(ROOT / "examples/banana_sampler.py"))["sample"]
    results = replicates(models.banana(), as_in_the_paper(source=sample), 50)
    table = results[0].tables["proposal"]
    assert table["kept_directions"] == 2
    assert np.allclose(sorted(table["eigenvalue"][:2]), [0.0025, 9], rtol=0.5, atol=0)
    # Its weights have no variance, so the mean of a few runs is no test. Most fall a little short.
    assert 0.8 < np.median([result.estimate for result in results]) < 1


@pytest.mark.parametrize("source", ["adaptive", "rejection", "mcmc"])
def test_every_source_samples_the_optimal_density_and_counts_its_calls(source):
    calls = []
    event = normal(lambda x: calls.append(len(x)) or x[:, 0], 2.5, dimension=4)
    method = rc.ProjectedImportance(source=source, event_samples=300)
    result, distribution = rc.estimate(event, method, rng=0), stats.truncnorm(2.5, np.inf)
    assert_agrees(result, special.ndtr(-2.5), cap=0.02)
    assert result.evaluations == sum(calls) - 48  # The check of a score takes 48 rows.
    table, samples = result.tables["proposal"], result.tables["event_samples"]
    assert abs(table["proposal_mean"][0] - distribution.mean()) < 0.1
    assert 0.6 < table["eigenvalue"][0] / distribution.var() < 1.5
    assert abs(samples["sample_weight"] @ samples["sample_input"][:, 0] - distribution.mean()) < 0.1


def test_expectations_by_every_route():
    excess = rc.Expectation([stats.expon()] * 2, lambda x: np.maximum(x[:, 0] - 5, 0))
    for method in (
        rc.ProjectedImportance(),
        rc.ProjectedImportance(source="mcmc"),
        rc.MonteCarlo(),
    ):
        assert_agrees(rc.estimate(excess, method, rng=0), math.exp(-5), cap=0.07)
    density = rc.Density(lambda x: -x[:, 0], bounds=[(0, np.inf)])
    square = rc.Expectation(density, lambda x: x[:, 0] ** 2)
    assert_agrees(rc.estimate(square, rc.Auto(relative_error=0.02), rng=0), 2, cap=0.02)
    payoff = rc.HalfSpaceUnion(rc.StandardNormal(2), [1, 0], 5, payoff=lambda x: -x[:, 0])
    result = rc.estimate(payoff, rc.ProjectedImportance(), rng=0)
    assert abs(result.estimate / stats.norm.pdf(5) + 1) < 4 * result.relative_error < 0.1


@pytest.mark.parametrize(
    "proposal",
    [
        LowRank(np.array([0.5, 0, -0.3]), np.array([[0.6, 0.8, 0]]), np.array([0.7]), 1.5),
        FisherNakagami(np.array([0, 0.6, 0.8]), 1.5, 1.3, 3.0),
        Mixture([TailProposal(3, 9.0), LowRank(np.zeros(3), np.eye(3), np.full(3, 2))], (0.9, 0.1)),
        Mixture(
            [LowRank(np.full(3, m), np.eye(3), np.full(3, 1 + m)) for m in (-0.5, 1)], (0.7, 0.3)
        ),
    ],
)
def test_a_proposals_density_is_that_of_its_draws(proposal):
    x = proposal.draw(200_000, np.random.default_rng(0))
    terms = np.exp(-proposal.log_ratios(x)) * np.array([x[:, 0] ** 0, x[:, 1], x[:, 2] ** 2])
    errors = stats.sem(terms, axis=1)
    assert (abs(terms.mean(axis=1) - [1, 0, 1]) < 4 * errors).all()
    assert errors.max() < 0.01


def test_the_largest_gap_counts_whatever_its_sign():
    spectrum = Spectrum.of(np.diag([1.0, 0.009, 0.28, 1.1, 0.008]))
    assert spectrum.variances.tolist() == [0.008, 0.009, 0.28, 1.1, 1.0]
    assert spectrum.count_before_gap == 2


@pytest.mark.parametrize("shape", [-0.3, 0.3, 1.0])
def test_the_tail_index_is_the_pareto_shape(shape):
    weights = 1 + stats.genpareto(shape).rvs(5000, np.random.default_rng(0))
    assert abs(tail_index(np.log(np.sort(weights))) - shape) < 4 * (1 + shape) / math.sqrt(5000)


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (
            rc.Expectation(
                rc.StandardNormal(30), lambda x: np.exp(x[:, 0] - 0.5) + np.exp(7 * x[:, 1] - 24.5)
            ),
            2,
        ),
        (
            rc.HalfSpaceUnion(
                rc.StandardNormal(30),
                np.eye(30)[:2],
                [3, 5],
                payoff=lambda x: 1 + 5e3 * (x[:, 1] > 5),
            ),
            special.ndtr(-3) + 5e3 * special.ndtr(-5),
        ),
    ],
)
def test_half_of_an_expectation_may_lie_where_no_pilot_goes(problem, truth):
    """The first has a ninth beyond even the scouts' reach."""
    results = replicates(problem, rc.ProjectedImportance(), 20)
    assert sum(not r.warnings and r.interval()[1] < truth for r in results) <= 2
    assert np.mean([result.estimate for result in results]) > 0.7 * truth
    if isinstance(problem, rc.HalfSpaceUnion):
        assert_agrees(rc.estimate(problem, rc.Aloe(), rng=0), truth, cap=0.02)


def test_a_score_that_points_the_wrong_way_is_right_or_warns():
    event = normal(lambda x: np.maximum(x[:, 0] - 5, 10 * (x[:, 1] - 4)), 0, dimension=10)
    for result in replicates(event, rc.ProjectedImportance(), 10):
        assert result.warnings or result.interval(0.9999)[1] > 3.195788e-5


@pytest.mark.parametrize(
    ("problem", "source"),
    [
        (normal(lambda x: -1 - x**2, 0), "adaptive"),
        (normal(lambda x: -1 - x**2, 0), "mcmc"),
        (normal(lambda x: x, 9), "rejection"),
        (rc.Expectation(stats.norm(), lambda x: 0 * x), "adaptive"),
    ],
)
def test_a_pilot_that_finds_nothing_says_so(problem, source):
    result = rc.estimate(problem, rc.ProjectedImportance(source=source, pilot=100), rng=0)
    assert result.estimate == 0
    assert rc.Caution.SHORT_PILOT in result.warnings
    assert result.interval()[1] > 1e-7


@pytest.mark.parametrize("method", [rc.ProjectedImportance(), rc.MonteCarlo()])
def test_a_negative_integrand_is_named(method):
    with pytest.raises(rc.ModelError, match=r"integrand is negative, -\d.* at x=\[-\d"):
        rc.estimate(rc.Expectation(stats.norm(), lambda x: x), method, rng=0)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (models.banana(), {"source": "rejection"}, "needs an event"),
        (models.linear(), {"pilot": 100}, "cannot tell the covariance of 100 inputs"),
        (models.linear(), {"covariance": np.eye(3)}, "3 columns, but must have 100"),
        (models.linear(), {"covariance": [[1, 2], [2, 1]]}, "not positive definite"),
        (models.linear(), {"covariance": "optimum"}, "Did you mean 'optimal'"),
        (models.linear(), {"directions": 101}, "only 100"),
        (models.linear(2), {"directions": [[1, 0], [2, 0]]}, "must be independent"),
        (models.linear(), {"directions": 1, "covariance": "mean"}, "Remove one"),
        (models.polygon(df=3), {"source": beyond_three}, "needs StandardNormal"),
        (models.linear(5), {"source": beyond_three}, r"\(2000, 100\).*\(2000, 5\)"),
        (models.linear(100, 5), {"source": beyond_three}, "outside the event"),
        (models.gaussian_walk(), {}, "it needs an Expectation, a StaticEvent"),
    ],
)
def test_refusals(problem, options, message):
    with pytest.raises(rc.RarecoreError, match=message):
        rc.estimate(problem, rc.ProjectedImportance(**options), rng=0)


def test_an_expectation_has_no_quantile():
    with pytest.raises(rc.InputError, match="An Expectation has no quantile"):
        rc.estimate(models.banana(), target=rc.Quantile(0.1))
