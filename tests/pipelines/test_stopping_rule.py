"""The rule that gives a point its number of replicates, on made-up runs."""

import functools
import math

import numpy as np
from runs import runs
from scipy import stats

from pipelines.stats.stopping_rule import Precision
from pipelines.stats.summary import summarise
from storage import Status

combine = functools.partial(summarise, reference=None)


def follow(precision, pilots, estimates, relative):
    """The numbers of pilots, of planned replicates and of all, as the runs come in."""
    count, planned = precision.plan(runs(pilots, relative), combine)
    ended, number = 0, planned
    while ended < number:
        ended = number
        number = precision.replicates(runs(estimates[:ended], relative), planned, combine)
    return count, planned, number


def test_a_skewed_estimator_keeps_its_mean_where_stopping_when_precise_loses_it():
    rng, precision, trials = np.random.default_rng(0), Precision(0.2), 1000
    ours, naive, errors = [], [], []
    for _ in range(trials):
        pilots, values = rng.lognormal(-0.5, 1, (2, precision.max_replicates))
        _, planned, number = follow(precision, pilots, values, relative=0.5)
        # The mean of the planned number is unbiased, so any bias is in the difference from it.
        ours.append(values[:number].mean() - values[:planned].mean())
        errors.append(math.sqrt((math.e - 1) / number))
        assert stats.sem(values[:number]) <= 0.2 * values[:number].mean()
        counts = np.arange(1, len(values) + 1)
        means = values.cumsum() / counts
        is_precise = (values**2).cumsum() / counts - means**2 <= (0.2 * means) ** 2 * (counts - 1)
        naive.append(means[np.argmax(is_precise & (counts >= 10))] - 1)
    assert abs(np.mean(ours)) + 4 * stats.sem(ours) < 0.1 * np.mean(errors)
    assert np.mean(naive) < -4 * stats.sem(naive)


def test_precise_runs_need_few_pilots_and_doubtful_ones_more():
    close, apart = 1e-196 * np.tile([0.99, 1.01], 500), 1e-196 * np.tile([0.97, 1.03], 500)
    assert follow(Precision(0.05), close, close, relative=0.01) == (4, 2, 2)
    assert follow(Precision(0.05), apart, apart, relative=0.01) == (16, 10, 10)


def test_pilots_that_hit_nothing_grow_and_then_ask_for_the_most():
    assert Precision(0.5).plan(runs([0] * 256), combine) == (256, 1000)
    assert Precision(0.01).plan(runs([0] * 256), combine) == (16, 1000)


def test_a_shortfall_is_made_up_only_once_every_run_has_finished():
    values, precision = np.tile([0.5, 1.5], 5), Precision(0.1)
    assert precision.replicates(runs(values), 10, combine) > 25
    for status in (Status.PENDING, Status.FAILED):
        assert precision.replicates(runs(values, status=[1] * 9 + [status]), 10, combine) == 10


def test_an_error_that_underflows_is_not_taken_for_none():
    tiny = runs(np.tile([0.5, 1.5], 5))
    tiny |= {name: tiny[name] * 0 for name in ("estimate", "std_error", "ci_low", "ci_high")}
    tiny["log_estimate"] -= 1000
    assert Precision(0.1).replicates(tiny, 10, combine) > 25
