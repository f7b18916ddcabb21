"""A compiled function follows the globals that it reads."""

import types

import pytest

import rarecore as rc
from rarecore.jit.frozen_globals import refresh

MODEL = """
import numba
import numpy as np
import rarecore as rc

RATE, TABLE, UNUSED = 1.0, (np.ones(2),), 0
helper = numba.njit(lambda: RATE)
total = rc.compiled(lambda: helper() + TABLE[0][1] + config.SHIFT)
step = rc.compiled(lambda x, t, rng, params: x[0] + RATE)
"""


@pytest.fixture
def model():
    config = types.ModuleType("config")
    config.SHIFT = 0.0
    exec(MODEL, names := {"__name__": "model", "config": config})
    return names


def test_a_function_is_compiled_again_only_after_a_change(model):
    total = model["total"]
    assert total() == 2
    model["RATE"] = 2.0
    frozen = refresh(total)
    assert total() == 3
    model["UNUSED"], model["RATE"] = 1, float("2")
    assert refresh(total) is frozen
    for change, value in [("TABLE[0][1] = 2", 4), ("config.SHIFT = 1.0", 5), ("RATE = 3.0", 6)]:
        exec(change, model)
        refresh(total)
        assert total() == value


@pytest.mark.parametrize("score", [rc.compiled(lambda x, t, params: x[0]), lambda x, t: x[:, 0]])
@pytest.mark.slow
def test_an_event_follows_a_global_of_its_step(model, score):
    event = rc.TerminalEvent(rc.MarkovChain(0.0, model["step"]), score, 5, horizon=3)
    for model["RATE"], probability in [(1.0, 0), (2.0, 1)]:
        assert rc.estimate(event, rc.MonteCarlo(samples=10), rng=0).estimate == probability
