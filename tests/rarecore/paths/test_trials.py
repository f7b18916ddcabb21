"""The functions of an event on paths are checked as those of random vectors are."""

# ruff: noqa: NPY002 (The functions under test use NumPy's global generator on purpose.)

import math
import random

import numpy as np
import pytest
from harness import assert_agrees
from scipy import integrate, stats

import rarecore as rc
from rarecore.core.independence.check import check_code

SHARED, REPEATS, OTHERS = "same random draw", "repeats its random draws", "on the other rows"
ABOUT_FUNCTIONS = {rc.Caution.OWN_RANDOMNESS, rc.Caution.FIXED_SEED, rc.Caution.BATCH_DEPENDENT}
PLAIN, SPLITTING = rc.MonteCarlo(samples=20), rc.AdaptiveSplitting(particles=50)


@pytest.fixture(autouse=True)
def _seeded_noise():
    np.random.seed(1)


def walk(x, t, rng):
    return x + rng.standard_normal(x.shape)


def first(x, t):
    return x[:, 0]


def event(step=walk, start=0.0, score=first, process=None, **keywords):
    return rc.HittingEvent(process or rc.MarkovChain(start, step), score, 8, horizon=8, **keywords)


def found_in(problem, method=PLAIN):
    return ABOUT_FUNCTIONS & set(rc.estimate(problem, method, rng=0).warnings)


ROLES = {
    "score": lambda f: event(score=f),
    "stop": lambda f: event(stop=lambda x, t: f(x, t) - 50),
    "importance": lambda f: event(importance=f),
    "drift": lambda f: event(process=rc.Diffusion(0.0, lambda x, t: -0.1 * f(x, t), 1.0, 0.5)),
    "noise": lambda f: event(process=rc.Diffusion(0.0, 0.0, lambda x, t: 1 + f(x, t) / 9, 0.5)),
    "step": lambda f: event(lambda x, t, rng: walk(f(x, t), t, rng)),
}


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, t: x[:, 0] + np.random.normal(), SHARED),
        (lambda x, t: x[:, 0] + np.max([x[:, 0], 0 * x[:, 0]]) / 2, OTHERS),
        (lambda x, t: x[:, 0] - t[0] / 2, OTHERS),
    ],
)
def test_one_check_serves_every_role(role, function, message):
    with pytest.raises(rc.ModelError, match=f"^{role} .*{message}"):
        found_in(ROLES[role](function), SPLITTING)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda x, t, rng: walk(x, t, rng) + 9 * (rng.random() < 1e-3), SHARED),
        (lambda x, t, rng: walk(x, t, rng) + rng.poisson(0.01), SHARED),
        (lambda x, t, rng: walk(x, t, rng) + 0.2 * rng.normal(), SHARED),
        (lambda x, t, rng: walk(x, t, rng) + (t[:, None] > 2) * rng.normal(size=1), SHARED),
        (lambda x, t, rng: walk(walk(x, t, rng), t, np.random.RandomState(0)), REPEATS),
        (lambda x, t, rng: walk(x + 0.1 * (x.mean() - x), t, rng), OTHERS),
        (lambda x, t, rng: x + (1 + x.std()) * rng.standard_normal(x.shape), OTHERS),
        (lambda x, t, rng: x + rng.poisson(9 + 9 * np.ptp(x), x.shape) / 9, OTHERS),
    ],
)
def test_a_wrong_step_is_refused_with_its_cause(step, message):
    with pytest.raises(rc.ModelError, match=message):
        found_in(event(step))


def by_masks(x, t, rng):
    high = x[:, 0] > 0
    x[high] -= rng.exponential(size=(high.sum(), 1))
    x[~high] += rng.normal(size=((~high).sum(), 1))
    return x


def by_rejection(x, t, rng):
    moved = walk(x, t, rng)
    while (outside := moved < -1).any():
        moved[outside] = walk(x[outside], t, rng)
    return moved


def by_count(x, t, rng):
    x[rng.choice(len(x), rng.binomial(len(x), 0.5), replace=False)] += 1
    return x


def with_rare_rows(x, t, rng):
    for row in np.flatnonzero(rng.random(len(x)) < 0.03):
        x[row] += rng.normal()
    return x + 0.1


def through_the_global_generator(x, t, rng):
    np.random.seed(rng.integers(2**32))
    return walk(x, t, np.random)


def kicked_pendulum(x, t, rng, rtol=1e-4):
    """The solver's adaptive step serves the whole batch, and the angle gets no noise."""
    size = len(x)
    solved = integrate.solve_ivp(
        lambda t, y: np.r_[y[size:], -1.5 * np.sin(y[:size])], (0, 1.5), x.T.ravel(), rtol=rtol
    )
    return solved.y[:, -1].reshape(2, size).T + [0, 0.3] * rng.standard_normal((size, 1))


MATRIX = np.random.default_rng(0).standard_normal((37, 37)) / 9


@pytest.mark.parametrize(
    ("step", "start"),
    [
        (by_masks, 0.0),
        (by_rejection, 0.0),
        (by_count, 0.0),
        (kicked_pendulum, [1.0, 1.0]),
        (with_rare_rows, 0.0),
        (through_the_global_generator, 0.0),
        (lambda x, t, rng: rng.poisson(x + 1) * 0.1 * 3, 1.0),
        (lambda x, t, rng: rng.binomial(x.astype(int), 0.7), 7),
        (lambda x, t, rng: walk(x, t, np.random.default_rng(int(rng.random() * 2**32))), 0.0),
        (lambda x, t, rng: x + stats.t.rvs(3, size=x.shape, random_state=rng), 0.0),
        (lambda x, t, rng: x.astype("f4") @ MATRIX.astype("f4"), MATRIX[0]),
        (lambda x, t, rng: x @ MATRIX + np.eye(37)[0] * rng.normal(size=(len(x), 1)), MATRIX[0]),
        (walk, lambda n, rng: rng.standard_normal(n)),
        (walk, lambda n, rng: (np.arange(n) + rng.random(n)) / n),
    ],
)
def test_a_sound_step_raises_no_alarm(step, start):
    assert not found_in(event(step, start), SPLITTING)


def test_a_loose_solver_in_a_step_warns_and_is_not_refused():
    loose = event(lambda x, t, rng: kicked_pendulum(x, t, rng, rtol=1e-3), [1.0, 1.0])
    assert found_in(loose) == {rc.Caution.BATCH_DEPENDENT}


def test_what_a_method_never_meets_is_not_refused():
    assert not found_in(event(score=lambda x, t: x[:, 0] - t[0]))
    assert not found_in(event(importance=lambda x, t: x[:, 0] - x.max()))


def test_a_start_is_checked_too():
    with pytest.raises(rc.ModelError, match=f"^start .*{SHARED}"):
        found_in(event(start=lambda n, rng: np.full(n, rng.normal())))
    assert found_in(event(start=lambda n, rng: np.random.rand(n))) == {rc.Caution.OWN_RANDOMNESS}


def test_np_random_in_a_step_gives_the_right_number_and_advice():
    chain = rc.MarkovChain(0.0, lambda x, t, rng: walk(x, t, np.random))
    with pytest.warns(UserWarning, match="not from np.random"):
        result = rc.estimate(rc.TerminalEvent(chain, first, 6, horizon=4), rng=0)
    assert result.warnings == (rc.Caution.OWN_RANDOMNESS,)
    assert_agrees(result, stats.norm.sf(3), cap=0.06)


def test_a_rare_draw_from_np_random_warns_too():
    rare = event(lambda x, t, rng: walk(x, t, rng) + (np.random.random(x.shape) < 1e-6))
    assert found_in(rare) == {rc.Caution.OWN_RANDOMNESS}


def test_compiled_draws_from_a_global_generator_warn():
    shock = rc.compiled(lambda: random.gauss(0, 1))
    for step in (lambda x, t, rng, _: x[0] + np.random.normal(), lambda x, t, rng, _: shock()):
        assert check_code(rc.compiled(step)) == {rc.Caution.OWN_RANDOMNESS}
    assert not check_code(rc.compiled(lambda x, t, rng, _: np.sin(x[0]) + rng.random()))


@pytest.mark.parametrize(
    ("step", "fix"),
    [
        (lambda x, t, rng: rng.binomial(x, 0.9), r"States are floats.*x\.astype\(int\)"),
        (lambda x, t, rng: np.arange(9)[x], "States are floats"),
        (lambda x, t, rng: x + 1 if x > 0 else x, "written for one particle"),
        (lambda x, t, rng: x + math.exp(t), "written for one particle"),
    ],
)
def test_a_step_that_fails_on_a_batch_of_floats_is_told_the_fix(step, fix):
    with pytest.raises(rc.ModelError, match=fix):
        found_in(event(step, start=5))
