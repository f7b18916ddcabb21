"""A small part of the calibration benchmark."""

import pytest
from _coverage import Coverage
from _references import NAMED
from harness import replicates

import rarecore as rc


def coverage(name, method):
    reference = NAMED[name]
    return Coverage.of(replicates(reference.problem, method, 200), reference.truth, reference.error)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("four_branch margin=0", rc.MonteCarlo(samples=50_000)),
        ("four_branch margin=2", rc.Auto()),
        ("polygon sides=6", rc.Aloe()),
        ("lipschitz_toy", rc.SubsetSimulation()),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_the_intervals_cover(name, method):
    assert (found := coverage(name, method)).is_calibrated, str(found)


def test_a_run_that_is_set_to_fail_covers_or_warns():
    found = coverage("four_branch margin=2", rc.SubsetSimulation(particles=50))
    assert found.is_honest
    assert not found.is_calibrated
