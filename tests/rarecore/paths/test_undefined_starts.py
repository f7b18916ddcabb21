"""A start that only a draw from far in a tail takes out of its domain is sound."""

import numpy as np
import pytest
from scipy import stats

import rarecore as rc

METHOD = rc.PathImportance(samples=2000, pilot=100)
# Each of these draws is undefined with a probability of under 1e-14.
UNDEFINED_BY = {
    "NaN": lambda n, rng: np.sqrt(rng.normal(8, 1, n)),
    "a refused draw": lambda n, rng: rng.normal(0, rng.normal(8, 1, n)),
    "an exception": lambda n, rng: np.arange(12.0)[rng.poisson(0.3, n)],
}


def first(x, t):
    return x[:, 0]


def with_zero(draw):
    return lambda n, rng: np.column_stack([np.zeros(n), draw(n, rng)])


def walk_from(start):
    def step(x, t, rng):
        return x + [1, 0] * rng.standard_normal((len(x), 1))

    return rc.TerminalEvent(rc.MarkovChain(start, step), first, 10, 4), stats.norm.sf(5)


def counter_from(start):
    process = rc.JumpProcess(start, [[1, 0]], lambda x, t: np.ones(len(x)))
    return rc.HittingEvent(process, first, 9, 1.0), stats.poisson.sf(8, 1)


def assert_near(result, truth):
    assert abs(result.estimate - truth) < 4 * result.std_error < truth


@pytest.mark.parametrize("model", [walk_from, counter_from])
@pytest.mark.parametrize("cause", UNDEFINED_BY)
def test_a_start_that_is_undefined_far_in_a_tail_is_no_error(model, cause):
    event, truth = model(with_zero(lambda n, rng: np.sign(UNDEFINED_BY[cause](n, rng))))
    assert_near(rc.estimate(event, METHOD, rng=0), truth)


def test_auto_takes_such_a_start_too():
    event, truth = walk_from(with_zero(UNDEFINED_BY["NaN"]))
    assert_near(rc.estimate(event, rc.Auto(relative_error=0.2), rng=0), truth)


@pytest.mark.parametrize("model", [walk_from, counter_from])
def test_a_start_that_plain_sampling_might_find_undefined_is_an_error(model):
    event, _ = model(with_zero(lambda n, rng: np.sqrt(rng.normal(3.8, 1, n))))
    with pytest.raises(rc.ModelError, match=r"start\(\d+, rng\) returned NaN"):
        rc.estimate(event, METHOD, rng=0)
