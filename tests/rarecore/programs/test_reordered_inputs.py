"""A journal knows which input each name in a program's command stands for."""

import sys

import pytest
from scipy import stats

import rarecore as rc


@pytest.mark.filterwarnings("ignore:rarecore")
def test_a_journal_refuses_the_same_command_with_its_named_inputs_in_another_order(tmp_path):
    program = rc.Program([sys.executable, "-S", "-c", "print({{load}} - 3 * {{strength}})"])

    def estimate(*names):
        event = rc.StaticEvent(dict.fromkeys(names, stats.norm()), program, threshold=1.0)
        return rc.estimate(event, rc.MonteCarlo(samples=6), rng=1, journal=tmp_path / "calls.db")

    first = estimate("load", "strength")
    assert estimate("load", "strength").estimate == first.estimate
    with pytest.raises(rc.InputError, match="another model"):
        estimate("strength", "load")
