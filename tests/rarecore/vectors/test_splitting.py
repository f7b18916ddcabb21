"""Monte Carlo, subset simulation and the last particle: true values, targets and hard cases."""

import math

import numpy as np
import pytest
from harness import assert_agrees, replicates
from scipy import special, stats

import rarecore as rc
from rarecore import models
from rarecore.vectors.mcmc.line_move import LineMove

SPLITTING = [rc.SubsetSimulation(), rc.LastParticle()]
ALL = [*SPLITTING, rc.MonteCarlo(samples=400_000)]
splitting = pytest.mark.parametrize("method", SPLITTING, ids=lambda method: method.name)
every_method = pytest.mark.parametrize("method", ALL, ids=lambda method: method.name)


def normal(score, threshold, dimension=1, **keywords):
    return rc.StaticEvent(rc.StandardNormal(dimension), score, threshold, **keywords)


def first(x):
    return x[:, 0]


@pytest.mark.parametrize(
    ("method", "problem", "truth"),
    [
        (rc.SubsetSimulation(), models.linear(threshold=5), 2.866516e-7),
        (rc.SubsetSimulation(), models.linear(5, 9), 1.128588e-19),
        (rc.SubsetSimulation(), models.parabolas(offset=5), 1.345611e-6),
        *((method, models.four_branch(), 2.222795e-3) for method in SPLITTING),
        *((method, models.four_branch(2), 3.629936e-7) for method in SPLITTING),
        *((method, models.polygon(6), 5.917190e-9) for method in SPLITTING),
    ],
)
def test_models_give_their_true_values(method, problem, truth):
    assert_agrees(replicates(problem, method, 3), truth, cap=0.15)
    assert problem.reference is None or math.isclose(problem.reference, truth, rel_tol=1e-6)


def test_a_line_move_keeps_the_distribution_even_with_a_wrong_slope():
    rng, event = np.random.default_rng(0), normal(lambda x: np.exp(x[:, 0]), 0, dimension=2)
    distribution, slide = stats.truncnorm(1, np.inf), LineMove(np.array([0.8, 0.6]), 1.5)
    latent = np.column_stack([distribution.rvs(20_000, rng), rng.standard_normal(20_000)])
    for _ in range(10):
        moved, _, taken = slide.attempt(event, latent, np.exp(latent[:, 0]), "score", math.e, rng)
        latent[taken] = moved[taken]
    assert 0.1 < taken.mean() < 0.9
    assert stats.kstest(latent[:, 0], distribution.cdf).pvalue > 1e-4
    assert stats.kstest(latent[:, 1], "norm").pvalue > 1e-4


@every_method
def test_every_call_is_counted(method):
    calls = []
    scores = [lambda x: calls.append(len(x)) or x[:, 0], lambda x: calls.append(len(x)) or x[:, 1]]
    result = rc.estimate(rc.UnionEvent(rc.StandardNormal(2), scores, [3, 4]), method, rng=0)
    assert result.evaluations == sum(calls) - 2 * 48  # The check of a score takes 48 rows.


@every_method
@pytest.mark.parametrize("below", [False, True])
def test_the_tail_curve_and_the_samples(method, below):
    method = type(method)(event_samples=200)
    depth = 3 if method.name == "monte_carlo" else 5
    distribution, sign = stats.norm(10, 2), -1 if below else 1
    event = rc.StaticEvent([distribution, stats.expon()], first, 10 + sign * 2 * depth, below=below)
    result = rc.estimate(event, method, rng=0)
    tail, samples = result.tables["tail"], result.tables["event_samples"]
    truths = (distribution.logcdf if below else distribution.logsf)(tail["level"])
    assert len(truths) > 3 * depth
    assert (abs(tail["log_exceedance"] - truths) < 4 * tail["relative_error"]).all()
    assert math.isclose(tail["exceedance"][tail["level"] == event.threshold][0], result.estimate)
    assert 100 < len(samples["sample_weight"]) <= 200
    mean = samples["sample_weight"] @ samples["sample_input"]
    assert abs(sign * (mean[0] - 10) / 2 - stats.truncnorm(depth, np.inf).mean()) < 0.1
    assert abs(mean[1] - 1) < 0.4


def test_monte_carlos_curve_goes_on_over_later_stages():
    tail = rc.estimate(normal(first, 9), rc.MonteCarlo(samples=5_000_000), rng=0).tables["tail"]
    distances = (tail["log_exceedance"] - special.log_ndtr(-tail["level"])) / tail["relative_error"]
    assert abs(distances).max() < 4
    assert tail["exceedance"][0] > 0.5 > 3e-6 > tail["exceedance"][-1]


@every_method
@pytest.mark.parametrize("below", [False, True])
def test_quantiles(method, below):
    probability = 1e-3 if method.name == "monte_carlo" else 1e-8
    result = rc.estimate(
        normal(first, 0, below=below), method, target=rc.Quantile(probability), rng=0
    )
    truth = special.ndtri(probability) * (1 if below else -1)
    assert abs(result.estimate - truth) < 4 * result.std_error < 0.15
    assert not result.warnings


@splitting
def test_quantiles_of_counts_and_of_a_bounded_score(method):
    counts = rc.StaticEvent(stats.poisson(3), first, 0)
    assert rc.estimate(counts, method, target=rc.Quantile(1e-6), rng=0).estimate == 14
    capped = normal(lambda x: np.minimum(x[:, 0], 2), 0)
    result = rc.estimate(capped, method, target=rc.Quantile(1e-6), rng=0)
    assert (result.estimate, result.warnings) == (2, (rc.Caution.OUT_OF_REACH,))


@every_method
def test_a_density_and_a_mass(method):
    result = rc.estimate(normal(first, 3), method, target=rc.TailDensity(0.2), rng=0)
    assert_agrees(result, (special.ndtr(-3) - special.ndtr(-3.2)) / 0.2, cap=0.12)
    counts = rc.StaticEvent(stats.poisson(3), first, 10)
    result = rc.estimate(counts, method, target=rc.TailMass(), rng=0)
    assert_agrees(result, stats.poisson(3).pmf(10), cap=0.12)


def thin_band(x):
    return -abs(x[:, 4] - (x[:, :4] ** 2).sum(axis=1) - 3.51)


@splitting
@pytest.mark.parametrize(
    ("event", "truth"),
    [
        (normal(lambda x: np.floor(x[:, 0]), 4), 3.167124e-5),
        (normal(lambda x: np.where((x > 1) & (x < 3), 1, x), 4), 3.167124e-5),
        (normal(thin_band, -0.01, dimension=5), 2.240255e-7),
        (normal(lambda x: np.where(x < 2, -np.inf, np.where(x > 4, np.inf, x)), 9), 3.167124e-5),
        (normal(lambda x: x[:, 0] > 2.5, 1), special.ndtr(-2.5)),
    ],
    ids=["ties", "plateau", "band", "infinite", "boolean"],
)
def test_awkward_scores(method, event, truth):
    assert_agrees(replicates(event, method, 10), truth, cap=0.13)


@every_method
def test_impossible_certain_and_everything_between(method):
    for score in (lambda x: -1 - x**2, lambda x: -(x**2) - np.exp(x), lambda x: 0 * x - 1):
        result = rc.estimate(normal(score, 0), method, rng=0)
        assert (result.estimate, bool(result.warnings)) == (0, True)
        assert 0 < result.interval()[1] < 0.01
        assert result.evaluations < 1.5e6
    assert rc.estimate(normal(first, 5000, below=True), method, rng=0).estimate == 1
    for truth in (0.01, 0.1, 0.5, 0.81, 0.99):
        result = rc.estimate(normal(first, -special.ndtri(truth)), method, rng=0)
        assert_agrees(result, truth, cap=0.07)


@pytest.mark.parametrize(
    "method", [rc.SubsetSimulation(particles=2000), rc.LastParticle(particles=500)], ids=["s", "l"]
)
@pytest.mark.parametrize("dimension", [2, 10])
def test_a_score_that_points_the_wrong_way_is_right_or_warns(method, dimension):
    event = normal(lambda x: np.maximum(x[:, 0] - 5, 10 * (x[:, 1] - 4)), 0, dimension)
    results = replicates(event, method, 20)
    lost = [result for result in results if result.interval(0.9999)[1] < 3.195788e-5]
    assert lost
    assert all(result.warnings for result in lost)
    assert any(rc.Caution.MISSED_REGION in result.warnings for result in lost)


@pytest.mark.parametrize("kind", [rc.SubsetSimulation, rc.LastParticle])
@pytest.mark.parametrize("particles", [2, 20])
def test_tiny_and_stuck_runs_warn_and_give_no_nan(kind, particles):
    scattered = normal(lambda x: np.sin(1e12 * x[:, 0]), 1 - 1e-9)  # No move stays above a level.
    for event in (normal(first, 4), scattered):
        for result in replicates(event, kind(particles=particles), 5):
            assert np.isfinite([result.estimate, result.std_error, *result.interval()]).all()
            assert result.warnings


@splitting
def test_the_cap_on_stages_is_reported(method):
    result = rc.estimate(normal(first, 9), type(method)(max_stages=3), rng=0)
    assert rc.Caution.STAGE_LIMIT in result.warnings
    assert len(result.tables["stages"]["level"]) == 3


@every_method
def test_a_score_may_change_its_argument_or_take_one_point(method):
    def spoiler(x):
        scores, x[:] = x[:, 0].copy(), 99
        return scores

    method = method.with_sample_size(300)
    events = [normal(first, 2), normal(spoiler, 2), normal(lambda x: x[0], 2, vectorized=False)]
    assert len({rc.estimate(event, method, rng=0).estimate for event in events}) == 1


@every_method
def test_faults_of_the_score_are_named(method):
    def patchy(x):
        return np.where(x[:, 0] > 13, np.nan, x[:, 0])

    with pytest.raises(rc.ModelError, match=r"score \(patchy\) returned NaN at x=\[1[345]\.\d+\]"):
        rc.estimate(rc.StaticEvent([stats.norm(10)], patchy, 14), method, rng=0)
    with pytest.raises(rc.ModelError, match=r"shape \(2,\) for x of shape \(\d+, 2\).*vectorized"):
        rc.estimate(normal(lambda x: x[0], 1, dimension=2), method, rng=0)


def test_misfits_name_the_methods_that_fit():
    with pytest.raises(rc.InputError, match="monte_carlo, subset_simulation, last_particle, proj"):
        rc.estimate(models.linear(), rc.Aloe())
    with pytest.raises(rc.InputError, match=r"needs a StaticEvent.*adaptive_splitting"):
        rc.estimate(models.gaussian_walk(), rc.SubsetSimulation())
    with pytest.raises(rc.InputError, match="Did you mean 'success'"):
        rc.SubsetSimulation(sucess=0.1)
    with pytest.raises(rc.InputError, match="kill must be below particles"):
        rc.LastParticle(particles=10, kill=10)
    with pytest.raises(rc.InputError, match=r"score must take \(x\)"):
        normal(lambda x, t: x, 1)
