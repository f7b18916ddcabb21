"""Path models against separate simulations, and a NumPy model against its compiled form."""

import runpy

import pytest
from harness import ROOT, assert_agrees, assert_same_mean

import rarecore as rc
from rarecore.models import (
    credit_portfolio,
    optical_fibre,
)


@pytest.mark.parametrize("kind", [rc.AdaptiveSplitting, rc.WeightedRedistribution])
@pytest.mark.parametrize(
    ("event", "truth", "error", "particles"),
    [
        (optical_fibre(5), 1.625e-4, 0.007, 30_000),
        (optical_fibre(7), 2.63e-10, 0.007, 50_000),
        (credit_portfolio(1), 3.75e-3, 0.022, 10_000),
        (credit_portfolio(40, firm_volatility=1), 1.000e-2, 0.012, 5000),
    ],
)
def test_against_separate_simulations(kind, event, truth, error, particles):
    result = rc.estimate(event, kind(particles=particles), rng=0)
    assert_agrees(result, truth, cap=0.1, truth_error=error)


def test_a_users_numpy_model_agrees_with_its_compiled_twin():
    example = runpy.run_path(ROOT / "examples" / "double_well.py")
    method = rc.AdaptiveSplitting(particles=15_000)
    plain, compiled = (
        rc.estimate(example[name](0.25), method, rng=seed)
        for seed, name in enumerate(["build", "build_compiled"])
    )
    assert_same_mean(plain, compiled, cap=0.05)


@pytest.mark.parametrize(
    ("threshold", "continuous", "truth"), [(12, True, 4.77700e-14), (9, False, 6.35318e-10)]
)
def test_far_thresholds_of_a_drifted_brownian_motion(threshold, continuous, truth):
    event = rc.models.drifted_brownian(threshold, continuous=continuous)
    result = rc.estimate(event, rc.AdaptiveSplitting(particles=10_000), rng=0)
    assert_agrees(result, truth, cap=0.1)
    assert not result.warnings
