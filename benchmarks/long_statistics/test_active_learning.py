"""Active learning on the limit states that take it longest."""

import pytest
from _costly_problems import ROWS

import rarecore as rc


@pytest.mark.parametrize("name", ["four_branch", "oscillator"])
def test_the_limit_states_take_few_calls(name):
    row = ROWS[name]
    result = rc.estimate(row.event, rc.ActiveLearning(), rng=0)
    assert not result.warnings
    assert result.relative_error <= 0.05
    assert abs(result.estimate / row.truth - 1) < 4 * result.relative_error
    assert result.evaluations <= 1.5 * row.published_calls
