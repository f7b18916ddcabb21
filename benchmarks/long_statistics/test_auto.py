"""`auto` on the models of paths that take it longest."""

import _jump_models
import _unseen
import _user_models
import pytest
from harness import assert_agrees

import rarecore as rc


def test_a_double_well():
    problem, truth = _unseen.PATHS["double well"]()
    result = rc.estimate(problem, rc.Auto(relative_error=0.1), rng=0)
    assert not result.warnings
    assert_agrees(result, truth, cap=0.1)


@pytest.mark.parametrize("name", ["shocked walk", "oscillator"])
def test_users_models(name):
    row = _user_models.ROWS[name]
    event, truth, truth_error = row.build()
    result = rc.estimate(event, rc.Auto(relative_error=0.02), rng=0)
    assert not result.warnings
    assert_agrees(result, truth, cap=0.02, truth_error=truth_error)
    assert result.relative_error**2 * result.evaluations <= row.limit


def test_the_futile_cycle_is_steered():
    event = _jump_models.MODELS["futile cycle"]()
    result = rc.estimate(event, rng=0)
    assert not result.warnings
    assert result.tables["auto"]["chosen_method"] == "path_importance"
    assert_agrees(result, event.reference, cap=0.05)
