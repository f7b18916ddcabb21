"""Compiled draws refuse the arguments that NumPy refuses."""

import itertools

import numpy as np
import pytest

import rarecore as rc
from rarecore.jit.rng_arguments import REQUIREMENTS


@pytest.mark.parametrize("name", REQUIREMENTS)
def test_each_requirement_is_numpys(name):
    parameters, requirement = REQUIREMENTS[name]
    names = [parameter.partition("=")[0] for parameter in parameters.split(", ")]
    for values in itertools.product([-1, 0, 1, 2], repeat=len(names)):
        arguments = dict(zip(names, values, strict=True))
        draw = getattr(np.random.default_rng(0), name)
        if eval(requirement, {}, arguments):
            draw(**arguments)
        else:
            with pytest.raises(ValueError):  # noqa: PT011 (Each method has its own message.)
                draw(**arguments)


@rc.compiled
def step(x, t, rng, scale):
    return x[0] + rng.exponential(scale=scale)


@pytest.mark.parametrize("score", [rc.compiled(lambda x, t, scale: x[0]), lambda x, t: x[:, 0]])
def test_a_negative_scale_is_an_error(score):
    def estimate(scale):
        event = rc.TerminalEvent(rc.MarkovChain(0.0, step, params=scale), score, 2, horizon=1)
        return rc.estimate(event, rc.MonteCarlo(samples=2000), rng=0)

    result = estimate(2.0)
    assert abs(result.estimate - np.exp(-1)) < 4 * result.std_error < 0.05
    with pytest.raises(rc.ModelError, match=r"rng\.exponential\(scale\).*scale >= 0"):
        estimate(-1.0)
