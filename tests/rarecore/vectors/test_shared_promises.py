"""What a result promises whichever method gave it: the inputs' warnings, and a limit on calls."""

import numpy as np
import pytest

import rarecore as rc


def _seeds_at_every_call(z):
    return z + 1e-3 * np.random.default_rng(1).standard_normal(2)


def _first(x):
    return x[:, 0]


def _second(x):
    return x[:, 1]


def _flat(x):
    return np.zeros(len(x))


@pytest.mark.parametrize("score", [_first, _flat], ids=["hits", "no hits"])
@pytest.mark.parametrize(
    "method",
    [
        rc.ProjectedImportance(pilot=200, samples=1000),
        rc.AloeSplitting(particles=100),
        rc.SubsetSimulation(particles=500),
        rc.LineSampling(),
    ],
    ids=lambda method: method.name,
)
def test_a_warning_about_the_inputs_reaches_the_result(method, score):
    event = rc.UnionEvent(rc.Transformed(2, _seeds_at_every_call), [score], 3.0)
    assert rc.Caution.FIXED_SEED in rc.estimate(event, method, rng=1).warnings


@pytest.mark.parametrize("limit", [600, 6000])
def test_line_sampling_keeps_its_limit_if_parts_are_in_no_cut_set(limit):
    event = rc.SystemEvent(rc.StandardNormal(2), [_first] + [_second] * 9, 3.0, cut_sets=[[0]])
    result = rc.estimate(event, rc.LineSampling(lines=5000, max_evaluations=limit), rng=1)
    assert limit / 2 < result.evaluations <= limit
