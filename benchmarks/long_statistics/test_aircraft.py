"""The aircraft models against separate simulations, with more particles than the suite affords."""

import pytest
from harness import ROOT, assert_agrees, assert_same_mean

import rarecore as rc
from rarecore.models import aircraft_conflict, aircraft_separation

THREE = ROOT / "examples/three_aircraft.csv"
CLIMBING = ROOT / "tests/fixtures/climbing.csv"


@pytest.mark.parametrize(
    ("separation", "continuous", "truth", "error"),
    [(5, True, 4.92e-6, 0.01), (1.25, True, 9.85e-9, 0.014), (1.25, False, 6.85e-9, 0.014)],
)
def test_separation_on_the_default_plan(separation, continuous, truth, error):
    event = aircraft_separation(separation=separation, continuous=continuous)
    result = rc.estimate(event, rc.AdaptiveSplitting(particles=20_000), rng=0)
    assert_agrees(result, truth, cap=0.08, truth_error=error)


@pytest.mark.parametrize(
    ("zone", "truth", "error"), [(3, 2.34e-6, 0.012), (4, 9.85e-9, 0.014), (5, 4.0e-10, 0.024)]
)
def test_conflicts_on_the_default_plan(zone, truth, error):
    result = rc.estimate(aircraft_conflict(zone=zone), rc.AdaptiveSplitting(particles=8000), rng=0)
    assert_agrees(result, truth, cap=0.1, truth_error=error)


@pytest.mark.parametrize("zone", [0.99, 2.2, 3.6])
def test_continuous_time_does_not_depend_on_the_step(zone):
    coarse, fine = (
        rc.estimate(aircraft_conflict(CLIMBING, zone, dt=dt), rc.MonteCarlo(samples=n), rng=0)
        for dt, n in ((0.5, 100_000), (0.02, 30_000))
    )
    assert_same_mean(coarse, fine, cap=0.035)


def test_a_pair_one_against_all_and_all():
    def estimate(aircraft):
        event = aircraft_conflict(THREE, aircraft=aircraft)
        return rc.estimate(event, rc.AdaptiveSplitting(particles=3000), rng=0)

    assert_agrees(estimate(["A", "B"]), 2.34e-6, cap=0.12, truth_error=0.012)
    assert_same_mean(estimate("A"), estimate(["A", "C"]), cap=0.1)  # B adds a negligible part.
    assert estimate(None).interval()[1] > estimate("A").interval()[0]
