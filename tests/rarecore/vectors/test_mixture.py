"""The mixture of `auto` covers regions that are rotated, adjacent or curved."""

import numpy as np
from _unseen import beyond, either, rotation
from harness import assert_agrees
from scipy import stats

import rarecore as rc


def estimate(event, precision):
    result = rc.estimate(event, rc.Auto(relative_error=precision), rng=0)
    assert not result.warnings
    assert result.tables["auto"]["chosen_method"] == "mixture_importance"
    return result


def test_every_branch_of_a_rotated_series_system_is_found_soon():
    """The score leads only to the branches in small units, so the search must find the others."""
    axes, units = rotation(40)[:, :14], np.geomspace(0.3, 3, 14)
    event = rc.StaticEvent(rc.StandardNormal(40), lambda x: ((x @ axes - 6.5) * units).max(1), 0)
    result = estimate(event, 0.1)
    assert_agrees(result, either(*[beyond(6.5)] * 14), cap=0.03)
    assert result.evaluations < 400_000


def test_every_cut_set_is_found_where_three_of_four_must_fail():
    """The parts share a factor, so the four cut sets lie close together."""
    event = rc.StaticEvent(
        rc.StandardNormal(5), lambda x: np.sort(0.6 * x[:, :1] + 0.8 * x[:, 1:])[:, -3], 3.5
    )
    truth = stats.norm.expect(
        lambda z: stats.binom.sf(2, 4, beyond((3.5 - 0.6 * z) / 0.8)), lb=0, ub=12
    )
    result = estimate(event, 0.03)
    assert_agrees(result, truth, cap=0.03)
    assert len(result.tables["auto"]["region_share"]) >= 4


def test_the_weights_on_a_curved_boundary_have_a_third_moment():
    event = rc.StaticEvent([stats.expon()] * 5, lambda x: x.sum(axis=1), 32)
    result = estimate(event, 0.02)
    assert_agrees(result, stats.gamma.sf(32, 5), cap=0.02)
    assert result.tables["auto"]["tail_index"] < 1 / 3
