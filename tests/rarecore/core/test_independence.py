"""A function of random vectors whose rows are not independent is refused, and no sound one is."""

# ruff: noqa: NPY002 (The functions under test use NumPy's global generator on purpose.)

import math
import random
import warnings

import numpy as np
import pytest
from harness import assert_agrees
from scipy import integrate, stats

import rarecore as rc
from rarecore.driver import run_stages
from rarecore.util.streams import Stream

NORMALS = rc.StandardNormal(2)
SHARED, REPEATS, OTHERS = "same random draw", "repeats its random draws", "on the other rows"
ABOUT_FUNCTIONS = {rc.Caution.OWN_RANDOMNESS, rc.Caution.FIXED_SEED, rc.Caution.BATCH_DEPENDENT}
noise = np.random.default_rng()


@pytest.fixture(autouse=True)
def _seeded_noise():
    noise.bit_generator.state = np.random.default_rng(1).bit_generator.state
    np.random.seed(1)
    random.seed(1)


def found_in(problem):
    return ABOUT_FUNCTIONS & set(rc.estimate(problem, rc.MonteCarlo(samples=20), rng=0).warnings)


def event(score, inputs=NORMALS, **keywords):
    return rc.StaticEvent(inputs, score, 2.5 * math.sqrt(3), **keywords)


def total(x):
    return x.sum(axis=-1)


def reseeding(draw, seed=np.random.seed):
    def score(x):
        seed(42)
        return total(x) + draw(x)

    return score


ROLES = {
    "score": event,
    r"scores\[1\]": lambda f: rc.UnionEvent(NORMALS, [total, f], 4),
    "integrand": lambda f: rc.Expectation(NORMALS, lambda x: np.exp(f(x))),
    "payoff": lambda f: rc.HalfSpaceUnion(NORMALS, [1, 0], 3, payoff=f),
    "log_density": lambda f: event(
        total, rc.Density(lambda x: f(x) - total(x**2), bounds=[(-3, 3)] * 2)
    ),
}


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x[:, 0] + x[:, 1] + noise.normal(), SHARED),
        (lambda x: x[:, 0] + np.max([x[:, 1], 0 * x[:, 1]]), OTHERS),
    ],
)
def test_one_check_serves_every_role(role, function, message):
    with pytest.raises(rc.ModelError, match=f"^{role} .*{message}"):
        found_in(ROLES[role](function))


@pytest.mark.parametrize(
    ("score", "message"),
    [
        (lambda x: total(x) * np.random.lognormal(0, 0.1), SHARED),
        (lambda x: total(x) + random.gauss(0, 1) + noise.normal(size=len(x)), SHARED),
        (lambda x: 1e9 + total(x) + noise.normal(), SHARED),
        (lambda x: total(x) + noise.normal() > 0, SHARED),
        (lambda x: total(x) + np.random.default_rng(3).normal(size=len(x)), REPEATS),
        (reseeding(lambda x: np.random.normal(size=len(x))), REPEATS),
        (reseeding(lambda x: np.random.normal()), REPEATS),
        (lambda x: total(x - x.mean(axis=0)), OTHERS),
        (lambda x: x[:, 0] / np.linalg.norm(x), OTHERS),
        (lambda x: np.sort(x, axis=0)[:, -1], OTHERS),
        (lambda x: np.cumsum(x[:, 0]), OTHERS),
        (lambda x: x[:, 0] + x[0, 1], OTHERS),
        (lambda x: np.full(len(x), x.max()), OTHERS),
        (lambda x: total(x) * (2 if (x > 3).any() else 1), OTHERS),
        (lambda x: np.where(x[:, 0] > 4, x[:, 1].mean(), -np.inf), OTHERS),
        (lambda x: np.maximum(x[:, 0] - 4, 0) * x[:, 1].std(), OTHERS),
        (lambda x: x[:, 0] + x[:, 1].max() + noise.normal(size=len(x)), OTHERS),
    ],
)
def test_a_wrong_score_is_refused_with_its_cause(score, message):
    with pytest.raises(rc.ModelError, match=message):
        found_in(event(score))


def fixed_point(x, tolerance):
    """Stops when the whole batch has converged."""
    y = np.zeros(len(x))
    while abs((step := total(x) + 0.7 * np.sin(y)) - y).max() > tolerance:
        y = step
    return y


def ode(x):
    """All the rows share one adaptive step, at SciPy's default tolerance."""
    return integrate.solve_ivp(lambda t, y: x[:, 1] - np.sin(y), (0, 1), x[:, 0]).y[:, -1]


def chaos(x):
    """Amplifies a rounding error that depends on the size of the batch."""
    y = stats.norm.cdf(x[:, 0]) * (1 - 1e-16 * len(x))
    for _ in range(100):
        y = 4 * y * (1 - y)
    return y


def fails_in_the_tails(x):
    if abs(x).max() > 3.5:
        raise RuntimeError("out of range")
    return total(x)


WEIGHTS = np.random.default_rng(0).standard_normal((200, 200))
WIDE = rc.StandardNormal(200)


@pytest.mark.parametrize(
    ("score", "inputs"),
    [
        (lambda x: np.tanh(x @ WEIGHTS) @ WEIGHTS[0], WIDE),
        (lambda x: 1e4 + x.astype("f4") @ WEIGHTS.astype("f4") @ WEIGHTS[0].astype("f4"), WIDE),
        (lambda x: x @ WEIGHTS[0] - total(x * WEIGHTS[0]), WIDE),
        (lambda x: 0.1 * total(x) + 1e-16 * (len(x) - 20) >= 0.1, [stats.bernoulli(0.5)] * 2),
        (lambda x: fixed_point(x, 1e-3), NORMALS),
        (lambda x: np.floor(fixed_point(x, 1e-3)), NORMALS),
        (ode, NORMALS),
        (chaos, NORMALS),
        (fails_in_the_tails, NORMALS),
        (lambda x: np.zeros(len(x)), NORMALS),
        (lambda x: np.where(x[:, 0] > 4, x[:, 1], -np.inf), NORMALS),
        (lambda x: np.where(abs(x[:, 0]) > 3.5, np.nan, x[:, 1]), NORMALS),
        (lambda x: total(x) + 1e-9 * noise.random(), NORMALS),
        (reseeding(lambda x: 0), NORMALS),
        (reseeding(lambda x: 1e-9 * np.random.random()), NORMALS),
    ],
)
def test_a_sound_score_raises_no_alarm(score, inputs):
    assert not found_in(event(score, inputs))


def test_a_slight_dependence_on_the_batch_warns():
    assert found_in(event(lambda x: total(x) + 0.01 * x.max())) == {rc.Caution.BATCH_DEPENDENT}


@pytest.mark.parametrize("vectorized", [True, False])
def test_fresh_noise_gives_the_right_number_and_advice(vectorized):
    noisy = rc.StaticEvent(
        NORMALS, lambda x: total(x) + noise.normal(size=x.shape[:-1]), 3, vectorized=vectorized
    )
    with pytest.warns(UserWarning, match="Make the noise one more input"):
        result = rc.estimate(noisy, rc.MonteCarlo(samples=5000), rng=0)
    assert result.warnings == (rc.Caution.OWN_RANDOMNESS,)
    assert_agrees(result, stats.norm.sf(math.sqrt(3)), cap=0.1)


@pytest.mark.parametrize(
    "simulator",
    [
        reseeding(lambda x: np.random.normal()),
        reseeding(lambda x: np.random.normal(size=2 + int(9 * abs(x[0])))[0]),
        reseeding(lambda x: random.gauss(0, 1), random.seed),
    ],
)
def test_a_simulator_that_reseeds_itself_is_refused(simulator):
    simulator(np.zeros(2))  # As its author has tried it, which leaves the generator in that state
    with pytest.raises(rc.ModelError, match=f"{REPEATS}.*one more input"):
        found_in(event(simulator, vectorized=False))


def test_a_fixed_seed_whose_draws_may_be_constants_warns():
    seed = 7

    def simulator(x):
        rng = np.random.default_rng(seed=seed)
        return total(x) + rng.normal()

    weighted = reseeding(lambda x: x @ np.random.normal(size=2))
    assert found_in(event(simulator, vectorized=False)) == {rc.Caution.FIXED_SEED}
    assert found_in(event(weighted)) == {rc.Caution.FIXED_SEED}


def seeded_by_its_point(x):
    np.random.seed(x.view(np.uint32))
    return total(x) + np.random.normal() + np.random.default_rng(x.view(np.uint32)).normal()


@pytest.mark.parametrize(
    "simulator",
    [
        seeded_by_its_point,
        reseeding(lambda x: 0, random.seed),
        reseeding(lambda x: 1e-8 * np.random.normal()),
        lambda x: total(x) + 1e-6 * noise.normal(),
        lambda x: 0.0,
    ],
)
def test_a_sound_simulator_raises_no_alarm(simulator):
    assert not found_in(event(simulator, vectorized=False))


@pytest.mark.parametrize("n_scores", [1, 2, 3, 4, 5, 12])
@pytest.mark.parametrize("simulator", [total, reseeding(lambda x: 1e-8 * np.random.normal())])
def test_simulators_get_at_most_ten_more_calls_once(n_scores, simulator):
    calls = []
    scores = [lambda x: calls.append(x) or simulator(x)] * n_scores
    union = rc.UnionEvent(NORMALS, scores, 1, vectorized=False)
    first = rc.estimate(union, rc.MonteCarlo(samples=10), rng=0)
    assert 0 < len(calls) - first.evaluations <= 10
    calls.clear()
    assert rc.estimate(union, rc.MonteCarlo(samples=10), rng=1).evaluations == len(calls)


def test_a_checkpoint_carries_the_warning_to_a_process_that_makes_no_check():
    def stage(score, checkpoint):
        method, stream = rc.SubsetSimulation(particles=50), Stream.from_seed(0)
        return run_stages(event(score), method, stream, checkpoint=checkpoint, seconds=0)

    state = stage(lambda x: total(x) + 0.1 * noise.normal(size=len(x)), None)
    assert isinstance(state, bytes)
    while isinstance(state, bytes):
        state = stage(total, state)
    assert rc.Caution.OWN_RANDOMNESS in state.warnings


def test_the_check_leaves_the_global_generators_as_they_were():
    found_in(event(total))
    assert np.random.random() == np.random.RandomState(1).random()
    assert random.random() == random.Random(1).random()


def test_a_nearly_certain_event_names_below():
    inputs = [stats.norm(10), stats.norm(4)]
    with pytest.warns(UserWarning, match="nearly certain.*below=True"):
        result = rc.estimate(rc.StaticEvent(inputs, lambda x: x[:, 0] - x[:, 1], 0), rng=0)
    assert result.estimate > 0.999
    assert not result.warnings


def test_a_run_that_warns_says_so_once_at_the_callers_line():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rc.estimate(event(total), rng=0)
        assert not caught
        impossible = rc.StaticEvent([stats.uniform()] * 2, total, 3)
        result = rc.estimate(impossible, rc.Auto(max_evaluations=5000), rng=0)
        run_stages(impossible, rc.MonteCarlo(samples=10), Stream.from_seed(0))  # As a worker does
    [warning] = caught
    assert warning.filename == __file__
    assert result.warnings
    assert all(caution in str(warning.message) for caution in result.warnings)


@pytest.mark.parametrize(
    "score",
    [
        lambda x: math.exp(x[0]) + x[1],
        lambda x: max(x[0], x[1]),
        lambda x: x[0] if x[1] > 0 else 0.0,
        lambda x: math.hypot(*x),
        lambda x: x[0] + x[1],
    ],
)
def test_a_score_for_one_point_is_told_the_fix(score):
    with pytest.raises(rc.ModelError, match="set vectorized=False"):
        found_in(event(score))


def test_another_fault_of_a_score_is_not_blamed_on_its_shape():
    with pytest.raises(IndexError):
        found_in(event(lambda x: x[..., 2]))


@pytest.mark.parametrize(
    ("call", "fix"),
    [
        (lambda: rc.Auto(0.1), "relative_error=0.1"),
        (lambda: rc.AdaptiveSplitting(500), "particles=500"),
        (lambda: rc.StaticEvent(NORMALS, total, 0, True), "below=True"),
    ],
)
def test_an_option_without_its_keyword_is_told_the_fix(call, fix):
    with pytest.raises(rc.InputError, match=fix):
        call()
