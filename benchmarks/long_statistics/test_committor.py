"""Tabulated committors with a stop and a boundary that moves, and for a far threshold."""

import math

import pytest
from harness import assert_agrees

import rarecore as rc

both = pytest.mark.parametrize("importance", ["pde", "grid"])


def split(event, importance, particles=5000):
    result = rc.estimate(
        event, rc.AdaptiveSplitting(particles=particles, importance=importance), rng=0
    )
    assert not result.warnings
    return result


@both
def test_a_stop_and_a_boundary_that_moves(importance):
    # With the drift taken out, this is ruin between 0 and 6 with a drift of -1.
    event = rc.HittingEvent(
        rc.Diffusion(0.5, 0, 1, 0.02),
        lambda x, t: x[:, 0] - t,
        6,
        horizon=25,
        stop=lambda x, t: t - x[:, 0],
    )
    assert_agrees(split(event, importance), math.expm1(1) / math.expm1(12), cap=0.12)


@both
def test_a_far_threshold_of_a_bridge(importance):
    result = split(rc.models.brownian_bridge(4, dt=0.01), importance, particles=15_000)
    assert_agrees(result, 2.06971e-14, cap=0.12)
