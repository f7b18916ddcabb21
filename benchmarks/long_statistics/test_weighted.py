"""The mean of hundreds of small runs, in which a bias of the order of 1 / particles would show."""

import pytest
from harness import assert_agrees, replicates

import rarecore as rc
from rarecore.models import gaussian_walk, tandem_queue

KINDS = [rc.AdaptiveSplitting, rc.WeightedSplitting, rc.WeightedRedistribution]


@pytest.mark.parametrize(
    ("event", "truth", "kind"),
    [(gaussian_walk(20), 1.20878e-7, kind) for kind in KINDS]
    + [(tandem_queue(), 1.86015e-8, kind) for kind in KINDS[:2]],
)
def test_tuning_adds_no_bias(event, truth, kind):
    assert_agrees(replicates(event, kind(particles=200), 400), truth, cap=0.1)


def test_the_walks_density():
    density = rc.TailDensity(width=0.2)
    results = replicates(gaussian_walk(20), rc.WeightedRedistribution(), 80, target=density)
    assert_agrees(results, 1.46376e-7, cap=0.05)
