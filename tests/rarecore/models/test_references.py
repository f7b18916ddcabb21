"""True values from closed forms, quadrature and linear solves, none of them made with rarecore."""

import math

import pytest
from harness import assert_agrees, replicates

import rarecore as rc
from rarecore.models import (
    brownian_bridge,
    credit_portfolio,
    drifted_brownian,
    gaussian_walk,
    optical_fibre,
    tandem_queue,
)

pytestmark = pytest.mark.slow

CASES = [
    (brownian_bridge, {"threshold": 3}, 1.56614e-8, 3000),
    (brownian_bridge, {"threshold": 2, "dt": 0.01}, 3.80512e-4, 20_000),
    (brownian_bridge, {"threshold": 4, "dt": 0.01}, 2.06971e-14, 40_000),
    (brownian_bridge, {"threshold": 3, "dt": 0.01, "continuous": False}, 1.00239e-8, 20_000),
    (drifted_brownian, {"threshold": 5}, 2.65940e-5, 10_000),
    (gaussian_walk, {"threshold": 25}, 5.41194e-11, 50_000),
    (tandem_queue, {"capacity": 8}, 5.60236e-6, 100_000),
    (tandem_queue, {"capacity": 14}, 1.13893e-9, 100_000),
]


@pytest.mark.parametrize(("model", "arguments", "truth", "particles"), CASES)
def test_adaptive_splitting(model, arguments, truth, particles):
    result = rc.estimate(model(**arguments), rc.AdaptiveSplitting(particles=particles), rng=0)
    assert_agrees(result, truth, cap=0.1)
    assert not result.warnings


def test_fixed_levels_on_the_score():
    method = rc.Splitting(levels=[0.5 * k for k in range(1, 10)], importance="score")
    assert_agrees(replicates(drifted_brownian(5), method, 20), 2.65940e-5, cap=0.025)


def test_references_are_the_closed_forms():
    assert math.isclose(drifted_brownian(12).reference, 4.74488e-14, rel_tol=1e-5)
    assert math.isclose(brownian_bridge(3).reference, math.exp(-18))
    assert drifted_brownian(continuous=False).reference is None


@pytest.mark.parametrize(
    ("event", "truth", "error"),
    [(optical_fibre(5), 1.625e-4, 0.007), (credit_portfolio(1), 3.75e-3, 0.022)],
)
def test_against_separate_simulations(event, truth, error):
    result = rc.estimate(event, rc.AdaptiveSplitting(particles=10_000), rng=0)
    assert_agrees(result, truth, cap=0.15, truth_error=error)
