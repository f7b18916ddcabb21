"""Both propagators get the same models, and must give the same answers and the same errors."""

import math
import pickle

import numpy as np
import pytest
from harness import assert_agrees
from scipy import stats

import rarecore as rc
from rarecore.paths.simulation.numba_propagator import NumbaPropagator, _make_loop
from rarecore.util.streams import Stream

# Each compiled model takes seconds to compile.
both = pytest.mark.parametrize(
    "compiled", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["numpy", "compiled"]
)
FEW = rc.MonteCarlo(samples=50)


def first(x, t):
    return x[:, 0]


@rc.compiled
def compiled_first(x, t, params):
    return x[0]


def position(compiled):
    return compiled_first if compiled else first


def pick(compiled, batched, single):
    return rc.compiled(single) if compiled else batched


@both
def test_continuous_time_with_a_noise_matrix_and_a_curved_score(compiled):
    # x0 + x1 is a Brownian motion, and the score is an increasing function of it.
    noise = np.array([[1.0, 0.5, 0.0], [-0.2, 0.4, 0.7]])
    score = pick(
        compiled,
        lambda x, t: np.exp(3 * x.sum(axis=1)),
        lambda x, t, p: math.exp(3 * (x[0] + x[1])),
    )
    event = rc.HittingEvent(rc.Diffusion([0, 0], 0, noise, 0.05), score, math.exp(9), horizon=1)
    result = rc.estimate(event, rc.MonteCarlo(samples=150_000), rng=0)
    assert_agrees(result, 2 * stats.norm.sf(3 / np.linalg.norm(noise.sum(axis=0))), cap=0.02)
    assert isinstance(event._propagators["score"], NumbaPropagator) == compiled


@both
def test_continuous_time_with_noise_that_depends_on_the_state(compiled):
    # The logarithm of this process is 0.3 W, up to the Euler scheme's bias.
    drift = pick(compiled, lambda x, t: 0.045 * x, lambda x, t, p: 0.045 * x[0])
    noise = pick(compiled, lambda x, t: 0.3 * x, lambda x, t, p: 0.3 * x)
    process = rc.Diffusion(10.0, drift, noise, 0.01)
    event = rc.HittingEvent(process, position(compiled), 10 * math.exp(-0.3), horizon=1, below=True)
    assert_agrees(
        rc.estimate(event, rc.MonteCarlo(samples=40_000), rng=0), 2 * stats.norm.sf(1), cap=0.01
    )


@both
@pytest.mark.slow
def test_a_stop_boundary_is_corrected_too(compiled):
    stop = pick(compiled, lambda x, t: -x[:, 0], lambda x, t, p: -x[0])
    event = rc.HittingEvent(rc.Diffusion(0.3, -1, 1, 0.01), position(compiled), 2, stop=stop)
    result = rc.estimate(event, rc.AdaptiveSplitting(particles=10_000), rng=0)
    assert_agrees(result, math.expm1(0.6) / math.expm1(4), cap=0.035)
    assert not result.warnings


@both
def test_a_boolean_stop_warns_in_continuous_time_only(compiled):
    stop = pick(compiled, lambda x, t: x[:, 0] <= 0, lambda x, t, p: x[0] <= 0)
    process = rc.Diffusion(0.5, 0, 1, 0.01)
    event = rc.HittingEvent(process, first, 1, stop=stop)
    assert rc.estimate(event, FEW, rng=0).warnings == (rc.Caution.BOOLEAN_STOP,)
    event = rc.HittingEvent(process, position(compiled), 1, stop=stop, continuous=False)
    result = rc.estimate(event, rc.MonteCarlo(samples=5000), rng=0)
    assert_agrees(result, 0.5, cap=0.02)
    assert not result.warnings


def test_a_step_that_does_not_divide_the_horizon_is_shortened():
    process = rc.Diffusion(0, 1, 0, dt=0.4)
    estimates = [
        rc.estimate(rc.HittingEvent(process, first, b, 1), FEW).estimate for b in (0.99, 1.01)
    ]
    assert estimates == [1, 0]


def test_compiled_and_numpy_functions_mix():
    queue = rc.models.tandem_queue(8)
    event = rc.HittingEvent(queue.process, lambda x, t: x[:, 1], 8, stop=queue.stop)
    assert_agrees(
        rc.estimate(event, rc.AdaptiveSplitting(particles=20_000), rng=0), 5.60236e-6, cap=0.06
    )


def test_a_sweep_compiles_once():
    rc.estimate(rc.models.drifted_brownian(1), FEW)
    compiled = _make_loop.cache_info().misses
    rc.estimate(rc.models.drifted_brownian(2, speed=0.5, horizon=1, dt=0.1), FEW)
    assert _make_loop.cache_info().misses == compiled


def test_a_problem_that_has_run_can_be_pickled():
    event = rc.HittingEvent(rc.Diffusion(0, 0, 1, 0.1), first, 1, 1)
    before = rc.estimate(event, FEW, rng=0).estimate
    assert rc.estimate(pickle.loads(pickle.dumps(event)), FEW, rng=0).estimate == before


def test_a_function_that_changes_its_arguments_changes_nothing():
    def vandal(x, t):
        score = x[:, 0].copy()
        x[:], t[:] = 99, 99
        return score

    process, method = rc.Diffusion(0, -1, 1, 0.1), rc.AdaptiveSplitting(particles=200)
    clean, spoilt = (
        rc.estimate(rc.HittingEvent(process, f, 3, 2), method, rng=0) for f in (first, vandal)
    )
    assert clean.estimate == spoilt.estimate > 0


def test_a_compiled_function_may_not_change_its_argument():
    @rc.compiled
    def vandal(x, t, params):
        x[0] = 99
        return 0.0

    with pytest.raises(rc.ModelError, match="read-only"):
        rc.estimate(rc.HittingEvent(rc.Diffusion(0, 0, 1, 0.1), vandal, 3, 2), FEW)


@both
def test_infinite_scores_are_legal(compiled):
    score = pick(
        compiled,
        lambda x, t: np.where(x[:, 0] > 1, np.inf, -np.inf),
        lambda x, t, p: np.inf if x[0] > 1 else -np.inf,
    )
    event = rc.HittingEvent(rc.Diffusion(0, 0, 1, 0.02), score, 0, horizon=1)
    assert_agrees(rc.estimate(event, rc.AdaptiveSplitting(), rng=0), 2 * stats.norm.sf(1), cap=0.03)


@both
def test_nan_names_the_function_and_the_input(compiled):
    score = pick(compiled, lambda x, t: np.sqrt(x[:, 0]), lambda x, t, p: np.sqrt(x[0]))
    event = rc.HittingEvent(rc.Diffusion(0.75, -1, 0, 0.5), score, 9, horizon=5, continuous=False)
    with pytest.raises(rc.ModelError, match=r"score returned NaN at x=\[-0.25\], t=1\b"):
        rc.estimate(event, FEW)


@both
def test_an_overflow_names_the_function_and_the_input(compiled):
    drift = pick(compiled, lambda x, t: -x * x, lambda x, t, p: -x[0] * x[0])
    event = rc.HittingEvent(rc.Diffusion(-2, drift, 0.1, 0.5), position(compiled), 9, horizon=50)
    with pytest.raises(rc.ModelError, match=r"drift returned NaN or infinity at x=\[-.*smaller dt"):
        rc.estimate(event, FEW, rng=0)


@both
def test_a_wrong_shape_gives_both_shapes(compiled):
    step = pick(
        compiled, lambda x, t, rng: np.zeros((len(x), 3)), lambda x, t, rng, p: (0.0, 0, 0.0)
    )
    event = rc.HittingEvent(rc.MarkovChain([0, 0], step), position(compiled), 9, horizon=5)
    with pytest.raises(rc.ModelError, match=r"step returned shape \(\d+, 3\).*return \(\d+, 2\)"):
        rc.estimate(event, FEW)


def test_a_drift_for_one_particle_is_not_taken_for_a_batch():
    process = rc.Diffusion([0, 0], lambda x, t: np.array([1.0, 0.0]), 1, 0.1)
    with pytest.raises(rc.ModelError, match=r"drift returned shape \(2,\)"):
        rc.estimate(rc.HittingEvent(process, first, 9, horizon=1), rc.MonteCarlo(samples=2))


@pytest.mark.slow
def test_a_compiled_index_out_of_range_is_an_error():
    score = rc.compiled(lambda x, t, params: x[1])
    with pytest.raises(rc.ModelError, match="past the end"):
        rc.estimate(rc.HittingEvent(rc.Diffusion(0, 0, 1, 0.1), score, 3, 2), FEW)


@both
def test_an_endless_path_names_the_cap(compiled):
    event = rc.HittingEvent(rc.Diffusion(0, -1, 1, 0.1), position(compiled), 50, max_steps=300)
    with pytest.raises(rc.ModelError, match="max_steps=300"):
        rc.estimate(event, FEW, rng=0)


def test_a_stop_that_holds_at_the_start_is_an_error():
    event = rc.HittingEvent(rc.Diffusion(0, -1, 1, 0.1), first, 5, stop=lambda x, t: -x[:, 0])
    with pytest.raises(rc.ModelError, match="already holds at the start"):
        rc.estimate(event, FEW)


@pytest.mark.slow
def test_a_compiled_step_may_change_its_argument_and_return_a_view_of_it():
    @rc.compiled
    def step(x, t, rng, params):
        x[0] += 1 if t < 3 else np.nan
        return x[::-1]

    event = rc.HittingEvent(rc.MarkovChain([0, 10], step), compiled_first, 99, horizon=5)
    rng = Stream.from_seed(0).generator()
    moved = event.advance(event.launch(2, rng), rng, steps=3).particles
    assert moved.states.tolist() == [[11, 2], [11, 2]]
    with pytest.raises(rc.ModelError, match=r"NaN at x=\[11\.?, +2\.?\], t=3"):
        event.advance(moved, rng)
