"""`auto` warns where a diffusion's time step biases the answer, and only there."""

import math

import numpy as np
import pytest
from scipy import stats

import rarecore as rc
from rarecore import models
from rarecore.auto.other_step import at_other_step
from rarecore.core.run import Run, in_process
from rarecore.driver import run_stages
from rarecore.util.streams import Stream

COARSE = (rc.Caution.COARSE_STEP,)


def position(x, t):
    return x[:, 0]


def reverting(dt, rate=1.0, drift=None):
    """An Ornstein-Uhlenbeck process ends one standard deviation up, after two units of time."""
    process = rc.Diffusion(0.0, drift or (lambda x, t: -rate * x), 1.0, dt)
    return rc.TerminalEvent(process, position, deviation(rate), horizon=2.0)


def deviation(rate, dt=None):
    """That of the process at the horizon, or that of its Euler steps."""
    if dt is None:
        return math.sqrt(-math.expm1(-4 * rate) / (2 * rate))
    return math.sqrt(dt * ((1 - rate * dt) ** (2 * np.arange(round(2 / dt)))).sum())


def assert_finds(result, bias):
    table = result.tables["auto"]
    assert result.warnings == COARSE
    assert table["time_step_bias"] == pytest.approx(bias, abs=4 * table["time_step_bias_error"])


def test_a_coarse_bridge_warns_with_a_step_that_ends_the_bias():
    with pytest.warns(UserWarning, match="COARSE_STEP") as caught:
        result = rc.estimate(models.brownian_bridge(dt=0.01), rng=0)
    step = result.tables["auto"]["suggested_dt"]
    assert f"Try dt={step:g}." in str(caught[0].message)
    assert_finds(result, math.log(1.32))
    assert 0.1 < math.log(1.32) * step / 0.01 / result.relative_error < 1


def test_a_scheme_that_blows_up_at_coarser_steps_is_judged_at_a_finer_one():
    result = rc.estimate(reverting(0.05, rate=20), rc.Auto(relative_error=0.02), rng=0)
    own = stats.norm.logsf(deviation(20) / deviation(20, 0.05))
    assert_finds(result, own - stats.norm.logsf(1))


def test_a_quantile_warns_too():
    method, target = rc.Auto(relative_error=0.01), rc.Quantile(0.1)
    result = rc.estimate(reverting(0.04, rate=10), method, target=target, rng=0)
    assert_finds(result, stats.norm.isf(0.1) * (deviation(10, 0.04) - deviation(10)))


@pytest.mark.parametrize(
    "event",
    [
        reverting(0.01),
        reverting(0.05, drift=lambda x, t: 0 * x),
        rc.HittingEvent(rc.Diffusion(0.0, -1.0, 1.0, 0.01), position, 0.7, horizon=1.0),
        rc.HittingEvent(rc.Diffusion(0.5, 0, 1, 0.005), position, 1.2, stop=lambda x, t: -x[:, 0]),
    ],
)
def test_a_small_bias_costs_little_and_gives_no_warning(event):
    results = [rc.estimate(event, rng=seed) for seed in range(5)]
    assert not any(result.warnings for result in results)
    costs = [result.tables["auto"]["time_step_evaluations"] for result in results]
    assert 0 < np.median(costs) < 0.1 * np.median([result.evaluations for result in results])


@pytest.mark.parametrize(
    "event",
    [
        rc.TerminalEvent(rc.Diffusion(0.0, -1.0, 1.0, 0.5), position, 0.0, horizon=1.0),
        rc.HittingEvent(reverting(0.5).process, position, 1.0, horizon=2.0, continuous=False),
    ],
)
def test_exact_steps_and_questions_about_the_steps_are_not_checked(event):
    result = rc.estimate(event, rng=0)
    assert not result.warnings
    assert "time_step_evaluations" not in result.tables["auto"]


def test_a_model_need_not_work_at_other_steps():
    def drift(x, t):
        assert (abs(x) < 3).all()
        return -20 * x

    result = rc.estimate(reverting(0.002, rate=20, drift=drift), rng=0)
    assert not result.warnings
    assert abs(result.tables["auto"]["time_step_bias"]) < result.relative_error


@pytest.mark.parametrize("most", [100_000, 400_000, 1_000_000, 3_000_000])
def test_it_keeps_to_the_budget(most):
    method = rc.Auto(relative_error=0.03, max_evaluations=most)
    assert rc.estimate(reverting(0.05, rate=20), method, rng=0).evaluations <= most


def test_it_continues_from_every_stage():
    arguments = (reverting(0.05, rate=20), rc.Auto(relative_error=0.02), Stream.from_seed(0))
    whole, resumed = run_stages(*arguments), run_stages(*arguments, seconds=0)
    while isinstance(resumed, bytes):
        resumed = run_stages(*arguments, checkpoint=resumed, seconds=0)
    assert resumed.warnings == COARSE
    np.testing.assert_equal(resumed.tables, whole.tables)


def test_a_built_in_model_keeps_the_other_step_at_another_threshold():
    event = models.brownian_bridge(dt=0.01)
    other = at_other_step(Run(event, Stream.from_seed(0), in_process(event)), 4).problem
    assert other.for_threshold(2.0).time_step == other.time_step == 4 * event.time_step == 0.04
