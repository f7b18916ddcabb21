"""A `LatentModel` gives each row its own latent variables, and the propagators' rules."""

import math
import pickle

import numba
import numpy as np
import pytest
from scipy import special, stats

import rarecore as rc
from rarecore.core.checkpoints import pack, unpack
from rarecore.models import tandem_queue
from rarecore.paths.draws.compiled_draws import ALL_DRAWS
from rarecore.paths.draws.model import LatentModel, find_layout
from rarecore.paths.draws.trials import MAX_COMPILED_SLOTS
from rarecore.util.errors import ModelError

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def rng():
    return np.random.Generator(np.random.SFC64(0))


def first(x, t):
    return x[:, 0]


def prepare(event, rng):
    spec = event.event_spec("model")
    layout, evaluations = find_layout(spec, rng)
    assert evaluations < 10_000
    assert unpack(pack(layout)) == pickle.loads(pickle.dumps(layout)) == layout
    return LatentModel(spec, layout), layout


def chain(step, rng, start=0.0):
    return prepare(rc.HittingEvent(rc.MarkovChain(start, step), first, 1e6, horizon=20), rng)


def move(model, z, rng, x=0.0, **keywords):
    states = np.zeros((len(z), 1)) + np.reshape(x, (-1, 1))
    z = np.array(z, float)
    z.flags.writeable = states.flags.writeable = False
    return model.step(states, np.zeros(len(z), np.int64), z, rng, **keywords)[:, 0]


@pytest.mark.parametrize(
    "draw",
    [
        lambda n, rng: rng.normal(size=(n, 3)),
        lambda n, rng: rng.normal(size=(3, n)).T,
        lambda n, rng: rng.normal(size=3 * n).reshape(n, 3),
        lambda n, rng: rng.normal(size=3 * n).reshape(3, n).T,
        lambda n, rng: rng.normal(size=(3, n, 1))[..., 0].T,
        lambda n, rng: rng.normal(np.zeros((n, 1)), np.ones(3)),
        lambda n, rng: np.column_stack([rng.normal(size=n) for _ in range(3)]),
        lambda n, rng: stats.norm.rvs(size=(n, 3), random_state=rng),
        lambda n, rng: np.random.default_rng(rng).standard_normal((n, 3)),
    ],
)
def test_each_row_gets_its_own_slots_in_a_batch_of_any_size(draw, rng):
    model, layout = chain(lambda x, t, rng: draw(len(x), rng) @ [1, 10, 100], rng)
    assert (layout.step_slots, layout.plain) == (3, ())
    for n in (0, 1, 2, 3, 4, 9, 37):
        z = rng.standard_normal((n, 3))
        np.testing.assert_allclose(move(model, z, rng), z @ [1, 10, 100])
    assert not model.plain


def looped(x, t, rng):
    return np.array([row + rng.normal() for row in x])


def sorted_by_state(x, t, rng):
    x[np.argsort(x[:, 0]), 0] += rng.normal(size=len(x))
    return x


@pytest.mark.parametrize(
    ("step", "names"),
    [
        (lambda x, t, rng: rng.normal(size=len(x))[::-1], {"normal"}),
        (lambda x, t, rng: rng.permutation(rng.normal(size=len(x))), {"normal", "permutation"}),
        (lambda x, t, rng: np.random.Generator(rng.bit_generator).normal(x), {"bit_generator"}),
        (sorted_by_state, {"normal"}),
        (looped, {"normal"}),
    ],
)
def test_draws_that_belong_to_no_row_are_plain(step, names, rng):
    model, layout = chain(step, rng)
    assert (layout.step_slots, set(layout.plain)) == (0, names)
    assert stats.kstest(move(model, np.empty((500, 0)), rng), "norm").pvalue > 1e-3
    assert model.plain == names


def test_a_step_that_reorders_its_draws_only_in_later_states_becomes_plain(rng):
    def step(x, t, rng):
        x[np.argsort(x[:, 0] > 1000, kind="stable"), 0] += rng.normal(size=len(x))
        return x

    model, layout = chain(step, rng)
    assert layout.step_slots == 1
    z, x = rng.normal(50, 1, (500, 1)), rng.choice([0.0, 2000.0], 500)
    assert stats.kstest(move(model, z, rng, x) - x, "norm").pvalue > 1e-3
    assert model.plain == {"normal"}


def test_a_site_behind_a_rare_draw_keeps_its_slot(rng):
    def step(x, t, rng):
        is_shocked = rng.random(len(x)) < 1e-12
        if is_shocked.any():
            x[:, 0] += is_shocked * rng.normal(40, 4, len(x))
        return x[:, 0] + rng.normal(size=len(x))

    model, layout = chain(step, rng)
    assert (layout.step_slots, layout.plain) == (3, ())
    assert move(model, [[0, 1, 2], [0, 3, 4]], rng).tolist() == [1, 3]
    assert move(model, [[0, 1, 2], [-8, 3, 4]], rng).tolist() == [1, 59]


def test_a_site_that_is_met_only_later_is_plain(rng):
    def step(x, t, rng):
        return x + rng.laplace(size=x.shape) if (x > 1000).any() else x + rng.normal(size=x.shape)

    model, layout = chain(step, rng)
    assert layout.plain == ()
    moved = move(model, np.full((500, 1), 9.0), rng, 2000.0)
    assert stats.kstest(moved - 2000, "laplace").pvalue > 1e-3
    assert model.plain == {"laplace"}


def test_draws_for_subsets_are_steered(rng):
    def step(x, t, rng):
        is_up = rng.normal(size=len(x)) > 0
        x[is_up, 0] += rng.normal(size=is_up.sum())
        x[~is_up, 0] += rng.normal(size=(2, (~is_up).sum())).sum(axis=0)
        return x

    model, layout = chain(step, rng)
    assert (layout.step_slots, layout.plain) == (4, ())
    for n in (1, 2, 3, 50):
        z = rng.standard_normal((n, 4))
        np.testing.assert_allclose(
            move(model, z, rng), np.where(z[:, 0] > 0, z[:, 1], z[:, 2:].sum(1))
        )
    assert not model.plain
    assert model.evaluations > 5 * 50


def test_a_subset_that_a_plain_draw_chooses_keeps_its_law(rng):
    def step(x, t, rng):
        is_chosen = rng.vonmises(0, 1, len(x)) > 0
        x[is_chosen, 0] += rng.normal(size=is_chosen.sum())
        return x

    model, layout = chain(step, rng)
    assert (layout.step_slots, layout.plain) == (1, ("vonmises",))
    z = rng.standard_normal((2000, 1))
    moved = move(model, z, rng)
    assert ((moved == 0) | (moved == z[:, 0])).all()
    assert stats.binomtest(int((moved == 0).sum()), len(z)).pvalue > 1e-3


def repeated_claims(x, t, rng):
    counts = rng.poisson(2, len(x))
    owners = np.repeat(np.arange(len(x)), counts)
    return np.bincount(owners, rng.normal(size=counts.sum()), len(x))


def padded_claims(x, t, rng):
    counts = rng.poisson(2, len(x))
    claims = rng.normal(size=(len(x), counts.max()))
    return (claims * (np.arange(counts.max()) < counts[:, np.newaxis])).sum(axis=1)


@pytest.mark.parametrize("step", [repeated_claims, padded_claims])
def test_a_compound_sum_takes_a_slot_for_each_term(step, rng):
    model, layout = chain(step, rng)
    z = rng.standard_normal((100, layout.step_slots))
    counts = stats.poisson.ppf(special.ndtr(z[:, 0]), 2).astype(int)
    expected = [row[1 : 1 + count].sum() for row, count in zip(z, counts, strict=True)]
    np.testing.assert_allclose(move(model, z, rng), expected)
    assert not model.plain
    z[0, 0] = 10  # More terms than slots
    np.testing.assert_allclose(move(model, z, rng)[1:], expected[1:])
    assert model.plain == {"normal"}


def test_a_start_function_is_steered(rng):
    model, layout = chain(lambda x, t, rng: x, rng, lambda n, rng: rng.normal(5, 2, (n, 2)))
    assert (layout.start_slots, layout.step_slots) == (2, 0)
    z = rng.standard_normal((2, 2))
    np.testing.assert_allclose(model.start(z, rng), 5 + 2 * z)


def refused_for_a_subset(x, t, rng):
    return np.array([row + rng.exponential(row[0]) for row in x])


@pytest.mark.parametrize(
    ("step", "error", "message"),
    [
        (lambda x, t, rng: np.sqrt(x) + rng.random(x.shape), ModelError, "returned NaN"),
        (lambda x, t, rng: x + rng.poisson(x), ModelError, "lam >= 0"),
        (lambda x, t, rng: x + (rng.normal(0, x) > 0), ModelError, "scale >= 0"),
        (lambda x, t, rng: x + rng.integers(0, x + 1), ModelError, "low < high"),
        (
            lambda x, t, rng: stats.expon.rvs(0, x, x.shape, random_state=rng),
            ValueError,
            "Domain error",
        ),
        (refused_for_a_subset, ModelError, "scale >= 0"),
    ],
)
def test_a_row_outside_the_domain_is_nan_unless_strict(step, error, message, rng):
    model, layout = chain(step, rng, start=1.0)
    z = np.zeros((5, layout.step_slots))
    moved = move(model, z, rng, [1, -1, 2, np.nan, 3])
    assert np.isnan(moved).tolist() == [False, True, False, True, False]
    with pytest.raises(error, match=message):
        move(model, z[:3], rng, [1, -1, 2], strict=True)


def test_a_wrong_shape_always_raises(rng):
    model, _ = chain(lambda x, t, rng: rng.normal(size=(len(x), 1 + (x > 1000).any())), rng)
    with pytest.raises(ModelError, match="returned shape"):
        move(model, [[0], [0]], rng, 2000.0)


def event_functions(compiled):
    """A score, a stop and an importance, each of which has a domain of its own."""
    if compiled:
        return (
            rc.compiled(lambda x, t, p: -np.sqrt(x[0])),
            rc.compiled(lambda x, t, p: np.sqrt(x[1]) - 3),
            rc.compiled(lambda x, t, p: np.sqrt(50 - x[0])),
        )
    return (
        lambda x, t: -np.sqrt(x[:, 0]),
        lambda x, t: np.sqrt(x[:, 1]) - 3,
        lambda x, t: np.sqrt(50 - x[:, 0]),
    )


both = pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])


@both
def test_a_diffusion_and_its_heights(compiled, rng):
    score, stop, importance = event_functions(compiled)
    drift = rc.compiled(lambda x, t, p: x * x) if compiled else lambda x, t: x * x
    noise = np.array([[1.0, 0.0, 2.0], [0.0, 0.0, 0.0]])
    process = rc.Diffusion([4, 1], drift, noise, 0.25)
    event = rc.HittingEvent(process, score, -1, horizon=1, stop=stop, importance=importance)
    model, layout = prepare(event, rng)
    assert (layout.start_slots, layout.step_slots, layout.plain) == (0, 3, ())

    x, z = np.array([[4.0, 1.0], [1e200, 1.0]]), rng.standard_normal((2, 3))
    moved = model.step(x, np.array([0, 1]), z, rng)
    np.testing.assert_allclose(moved[0], x[0] + x[0] ** 2 / 4 + noise @ z[0] / 2)
    assert np.isnan(moved[1]).all()
    with pytest.raises(ModelError, match="drift"):
        model.step(x, np.array([0, 1]), z, rng, strict=True)

    # Alive, hit, stopped, at the horizon, hit between steps, and outside each of the domains
    x = np.array([[25, 1], [1, 1], [1, 16], [25, 1], [1.21, 1], [-0.1, 1], [4, -1], [64, 1.0]])
    steps = np.array([1, 1, 1, 4, 1, 1, 1, 1])
    heights, scores = model.evaluate(x, steps, at_start=True)
    nans = [np.nan] * 3
    np.testing.assert_allclose(heights, [5, np.inf, -np.inf, -np.inf, math.sqrt(48.79), *nans])
    np.testing.assert_allclose(scores, [-5, -1, -1, -5, -1.1, *nans])
    np.testing.assert_allclose(model.scores(x, steps), [-5, -1, -1, -5, -1.1, np.nan, -2, -8])
    heights, scores = model.evaluate(x, steps)
    np.testing.assert_allclose(heights, [5, np.inf, -np.inf, -np.inf, np.inf, *nans])
    np.testing.assert_allclose(scores[3], -math.sqrt(25 - 0.5826 * math.sqrt(5) / 2), rtol=1e-5)
    for row, role in enumerate(["score", "stop", "importance"], start=5):
        with pytest.raises(ModelError, match=f"{role} returned NaN"):
            model.evaluate(x[[0, row]], steps[:2], strict=True)


def test_a_terminal_event_gives_its_scores_before_they_count(rng):
    walk = rc.MarkovChain(0, lambda x, t, rng: rng.normal(x))
    model, _ = prepare(rc.TerminalEvent(walk, first, 2, horizon=3), rng)
    heights, scores = model.evaluate(np.array([[5.0], [5.0], [1.0]]), np.array([2, 3, 3]))
    assert (heights.tolist(), scores.tolist()) == ([5, np.inf, -np.inf], [5, 5, 1])


@pytest.mark.slow
def test_a_built_in_chain_has_the_law_of_its_propagator(rng):
    event = tandem_queue(capacity=3)
    model, layout = prepare(event, rng)
    assert (layout.step_slots, layout.plain) == (1, ())
    n, hits = 40_000, 0
    x, steps = model.start(np.empty((n, 0)), rng), np.zeros(n, np.int64)
    while len(x):
        x = model.step(x, steps, rng.standard_normal((len(x), 1)), rng)
        heights, _ = model.evaluate(x, steps + 1)
        hits += (heights == np.inf).sum()
        x, steps = x[np.isfinite(heights)], steps[np.isfinite(heights)] + 1
    p = rc.estimate(event, rc.MonteCarlo(samples=n), rng=0).estimate
    assert p > 0.005
    assert abs(hits / n - p) < 4 * math.sqrt(2 * p / n)


@rc.compiled
def positive_normal(rng, scale):
    value = -1.0
    while value < 0:
        value = rng.normal(0.0, scale)
    return value


@rc.compiled
def rejecting(x, t, rng, params):
    for _ in range(MAX_COMPILED_SLOTS if t == 0 else 0):
        rng.random()
    return positive_normal(rng, x[0]) if x[0] < 1e5 else rng.zipf(2.0)


@pytest.mark.slow
def test_compiled_draws_are_plain_once_the_slots_run_out(rng):
    model, layout = chain(rejecting, rng, start=1.0)
    assert layout.step_slots == MAX_COMPILED_SLOTS
    assert "normal" in layout.plain
    z = np.zeros((3, MAX_COMPILED_SLOTS))
    z[:, :2] = [[1, 2], [1, 2], [-1, 2]]
    x, steps = np.array([[3.0], [-3.0], [3.0]]), np.ones(3, np.int64)
    np.testing.assert_array_equal(model.step(x, steps, z, rng), [[3], [np.nan], [6]])
    with pytest.raises(ModelError, match="scale >= 0"):
        model.step(x, steps, z, rng, strict=True)
    assert not model.plain
    moved = move(model, np.zeros((500, MAX_COMPILED_SLOTS)), rng, 1.0)
    assert stats.kstest(moved, "halfnorm").pvalue > 1e-3
    assert move(model, z, rng, 2e5).min() >= 1
    assert model.plain == {"normal", "zipf"}


@pytest.mark.slow
def test_a_compiled_step_that_needs_an_ordinary_generator_is_plain(rng):
    helper = numba.njit(numba.float64(numba.typeof(rng)))(lambda rng: rng.random())
    model, layout = chain(rc.compiled(lambda x, t, rng, params: helper(rng)), rng)
    assert (layout.step_slots, layout.plain) == (0, (ALL_DRAWS,))
    assert stats.kstest(move(model, np.empty((500, 0)), rng), "uniform").pvalue > 1e-3
    assert model.plain == {ALL_DRAWS}
