"""A kernel on disk must be found again, and never after anything in it has changed."""

import os
import subprocess
import sys
from typing import NamedTuple

import numba
import pytest
from harness import ROOT

from rarecore.jit.cache_keys import kernel_key

MODEL = """
import math
import numpy as np
from math import floor
import rarecore as rc

RATE, TABLE, PAIR = 1.0, np.array([1.0, 2.0]), (1, (2, 3))

@rc.compiled
def helper(x, scale=1.0):
    return scale * RATE * x

def make(shift):
    @rc.compiled
    def step(x, t, rng, params):
        return x[0] + helper(TABLE[0]) + floor(shift) + math.sin(0.0) * PAIR[1][0]
    return step

step = make(0.5)
"""
RUN = """
chain = rc.MarkovChain(0.0, step)
event = rc.TerminalEvent(chain, rc.compiled(lambda x, t, params: x[0]), 5, horizon=3)
print(rc.estimate(event, rc.MonteCarlo(samples=10)).estimate, bool(step.overloads))
"""


def step_of(source):
    exec(source, names := {"__name__": "model"})
    return names["step"]


def key_of(source):
    return kernel_key([step_of(source)], [numba.float64])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("x[0] +", "x[0] -"),
        ("sin(0.0)", "sin(0.1)"),
        ("math.sin", "math.cos"),
        ("import floor", "import ceil as floor"),
        ("PAIR = 1.0", "PAIR = 1.5"),
        ("PAIR = 1.0", "PAIR = 1"),
        ("[1.0, 2.0]", "[1.5, 2.0]"),
        ("(2, 3)", "(4, 3)"),
        ("scale=1.0", "scale=2.0"),
        ("scale * RATE", "scale / RATE"),
        ("make(0.5)", "make(1.5)"),
    ],
)
def test_every_change_changes_the_key(old, new):
    assert key_of(MODEL) == key_of(MODEL)
    assert key_of(MODEL.replace(old, new)) not in (key_of(MODEL), None)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("import math", "import cmath as math"),
        ("@rc.compiled\ndef helper", "import numba\n@numba.njit\ndef helper"),
        ("scale * RATE * x", "helper(x - 1) if x > 0 else 1.0"),
        ("scale * RATE * x", "(lambda: RATE)()"),
        ("np.array([1.0, 2.0])", "np.ones(10**6)"),
    ],
)
def test_what_cannot_be_named_has_no_key(old, new):
    assert key_of(MODEL) is not None
    assert key_of(MODEL.replace(old, new)) is None


def test_a_function_that_may_hold_older_globals_has_no_key():
    assert key_of(MODEL + "helper(1.0)\nRATE = 2.0") is None


def test_params_of_the_users_own_class_have_no_key():
    params = NamedTuple("Params", [("rate", float)])(1.0)
    assert kernel_key([step_of(MODEL)], [numba.typeof((params,))]) is None


@pytest.mark.slow
def test_another_process_loads_the_kernel_until_the_model_changes(tmp_path):
    def run(source):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-c", source]
        return subprocess.check_output(command, env=environment, text=True).split()

    assert run(MODEL + RUN) == ["0.0", "True"]
    assert run(MODEL + RUN) == ["0.0", "False"]
    assert run(MODEL.replace("PAIR = 1.0", "PAIR = 2.0") + RUN) == ["1.0", "True"]
    extended = """
from numba.extending import overload
from rarecore.jit.cache_keys import kernel_key
overload(np.i0)(lambda x: lambda x: 1.0)
print(kernel_key([step], []))
"""
    assert run(MODEL + extended) == ["None"]


@pytest.mark.slow
def test_a_kernel_is_not_loaded_where_the_module_of_its_model_is_missing(tmp_path):
    """A study loads a model's file under a name of its own, which a script that loads it lacks."""
    script = """
import importlib.util, sys
import rarecore as rc
spec = importlib.util.spec_from_file_location(sys.argv[1], sys.argv[2])
model = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(model)
print(rc.estimate(model.build_compiled(), rc.MonteCarlo(samples=10), rng=0).evaluations)
"""
    costs = {
        subprocess.check_output(
            [sys.executable, "-c", script, module, ROOT / "examples/double_well.py"],
            env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        )
        for module in ("in_a_study", "in_a_script")
    }
    assert len(costs) == 1
