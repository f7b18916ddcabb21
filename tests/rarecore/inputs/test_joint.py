"""Inputs that depend on each other give the right probabilities."""

import math

import numpy as np
import pytest
from harness import assert_agrees, replicates
from scipy import special, stats

import rarecore as rc
from rarecore.inputs import density_sampler

SHAPE = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])
CENTRE = np.array([1.0, -2.0, 0.5])
SPREAD = math.sqrt(SHAPE.sum())
CORRELATION = [[1, 0.6], [0.6, 1]]


def total(x):
    return x.sum(axis=1)


def two_modes(x):
    near, far = ((x - [-6, 0]) ** 2).sum(axis=1), (((x - [6, 3]) / 0.5) ** 2).sum(axis=1)
    return np.logaddexp(math.log(0.9) - near / 2, math.log(0.1 * 4) - far / 2) + 70


CASES = {
    "normal": (stats.multivariate_normal(CENTRE, SHAPE), 5 * SPREAD - 0.5, special.ndtr(-5)),
    "t": (stats.multivariate_t(CENTRE, SHAPE, df=4), 30 * SPREAD - 0.5, stats.t(4).sf(30)),
    "elliptical": (rc.Elliptical(stats.chi(3), SHAPE, CENTRE), 4 * SPREAD - 0.5, special.ndtr(-4)),
    "gammas": (
        [stats.gamma(2), stats.expon(), stats.chi2(3, scale=0.5)],
        25,
        stats.gamma(4.5).sf(25),
    ),
    "counts": ([stats.poisson(2), stats.poisson(3)], 20, stats.poisson(5).sf(19)),
    "past 8.3": (stats.gamma(3), 70, stats.gamma(3).sf(70)),
    "far density": (
        rc.Density(lambda x: stats.multivariate_normal(CENTRE + 300, SHAPE).logpdf(x), 3),
        4 * SPREAD + 899.5,
        special.ndtr(-4),
    ),
    "bounded density": (
        rc.Density(lambda x: 2 * np.log(x[:, 0]) - x[:, 0], bounds=[(0, np.inf)]),
        20,
        stats.gamma(3).sf(20),
    ),
    "two modes": (rc.Density(two_modes, 2), 9 + 4 * math.sqrt(0.5), 0.1 * special.ndtr(-4)),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_the_sum_reaches_a_threshold(case):
    inputs, threshold, truth = CASES[case]
    event = rc.StaticEvent(inputs, total, threshold)
    results = replicates(event, rc.SubsetSimulation(particles=5000), 3)
    assert_agrees(results, truth, cap=0.2)
    assert not any(rc.Caution.UNMIXED in result.warnings for result in results)


def test_a_copula_joins_its_marginals_and_samples_come_back_in_their_space():
    inputs = rc.GaussianCopula([stats.lognorm(0.5), stats.lognorm(1, scale=2)], CORRELATION)
    threshold = 2 * math.exp(-4 * math.sqrt(0.25 + 1 + 0.6))
    event = rc.StaticEvent(inputs, lambda x: x.prod(axis=1), threshold, below=True)
    result = rc.estimate(event, rc.LastParticle(event_samples=30), rng=0)
    assert_agrees(result, special.ndtr(-4), cap=0.1)
    points = result.tables["event_samples"]["sample_input"]
    assert ((points.prod(axis=1) > 0) & (points.prod(axis=1) <= threshold)).all()


def test_normal_marginals_are_gaussian_enough_for_aloe():
    inputs = rc.GaussianCopula([stats.norm(1, 2), stats.Normal(mu=0, sigma=3)], CORRELATION)
    event = rc.HalfSpaceUnion(inputs, [1, -1], 1 + 6 * math.sqrt(4 + 9 - 2 * 0.6 * 6))
    assert_agrees(rc.estimate(event, rc.Aloe(), rng=0), special.ndtr(-6), cap=2e-4)


def test_a_density_gives_its_modes_their_weights():
    event = rc.StaticEvent(CASES["two modes"][0], lambda x: x[:, 0], 0)
    assert_agrees(rc.estimate(event, rc.MonteCarlo(samples=30_000), rng=0), 0.1, cap=0.02)


@pytest.mark.parametrize(("width", "warns"), [(1e-4, True), (0.5, False)])
def test_a_density_that_chains_cannot_cross_warns(width, warns, monkeypatch):
    monkeypatch.setattr(density_sampler, "_MAX_MOVES", 128)  # To give up sooner

    def ring(x):
        return -(((np.hypot(*x.T) - 1) / width) ** 2)

    event = rc.StaticEvent(rc.Density(ring, bounds=[(-2, 2)] * 2), total, 0)
    result = rc.estimate(event, rc.MonteCarlo(samples=50), rng=0)
    assert (rc.Caution.UNMIXED in result.warnings) == warns


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rc.GaussianCopula([stats.norm()] * 2, [[1, 2], [2, 1]]), "not positive definite"),
        (lambda: rc.GaussianCopula([stats.norm()] * 3, CORRELATION), r"\(2, 2\), but there are 3"),
        (lambda: rc.GaussianCopula([stats.norm()] * 3, SHAPE), "ones on its diagonal"),
        (lambda: rc.Elliptical(stats.norm(), SHAPE), "never negative"),
        (lambda: rc.Elliptical(stats.chi(3), SHAPE, [1, 2]), "centre has shape"),
        (lambda: rc.StandardNormal(0), "dimension must be"),
        (lambda: rc.Density(total), "needs its dimension"),
        (lambda: rc.Density(total, bounds=[(1, 0)]), "low below high"),
        (lambda: rc.Density(total, 2, bounds=[(0, 1)]), "1 pairs, but dimension is 2"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(rc.InputError, match=message):
        build()


def test_a_density_that_is_nowhere_found_says_what_to_give():
    hidden = rc.Density(lambda x: np.where(abs(x[:, 0] - 1e6) < 1, 0, -np.inf), 1)
    with pytest.raises(rc.ModelError, match="Give Density the bounds"):
        rc.estimate(rc.StaticEvent(hidden, total, 0), rng=0)
