"""Lipschitz bounds whose masses are estimated, over many runs."""

import math

import numpy as np
import pytest
from harness import replicates
from scipy import stats

import rarecore as rc


def total(x):
    return x.sum(axis=1)


def bounds(event, budget, **options):
    return rc.estimate(event, rc.LipschitzBounds(budget=budget, **options), rng=0)


def bell(dimension, reach, threshold):
    """The sum of standard normals, as a density on a box."""
    density = rc.Density(lambda x: -total(x**2) / 2, bounds=[(-reach, reach)] * dimension)
    return rc.StaticEvent(density, total, threshold * math.sqrt(dimension), lipschitz=dimension)


@pytest.mark.parametrize(("dimension", "threshold"), [(1, 5.5), (2, 3.0)])
def test_a_densitys_bounds_and_their_variance(dimension, threshold):
    """At 5.5, a chain in the whole box or in its upper half would never end in the event."""
    event, runs, budget = bell(dimension, threshold + 1.5, threshold), 40, 14 * dimension**2
    exact = rc.StaticEvent(
        [stats.truncnorm(-threshold - 1.5, threshold + 1.5)] * dimension,
        total,
        event.threshold,
        lipschitz=dimension,
    )
    results = replicates(
        event, rc.LipschitzBounds(budget=budget, order="level", samples=10_000), runs
    )
    assert not any(result.warnings for result in results)
    truths = bounds(exact, budget, order="level").interval()
    for name, truth in zip(("lower_bound", "upper_bound"), truths, strict=True):
        values = np.array([result.tables["bounds"][name][-1] for result in results]) / truth
        errors = np.array([result.tables["bounds"][f"{name}_error"] for result in results]) / truth
        assert abs(values.mean() - 1) < 4 * values.std() / math.sqrt(runs) < 0.1
        assert abs(values.std() / math.sqrt(np.mean(errors**2)) - 1) < 4 / math.sqrt(2 * runs)
    low, high = results[0].interval()
    table = results[0].tables["bounds"]
    assert math.isclose(
        high, table["upper_bound"][-1] + 1.959964 * table["upper_bound_error"], rel_tol=1e-6
    )
    assert low < table["lower_bound"][-1]


def test_a_density_too_narrow_for_the_longest_chains_warns():
    assert rc.Caution.UNMIXED in bounds(bell(2, 3000, 1), 200, samples=1000).warnings
