"""A user's gradient: it saves the calls of the differences, and a wrong one is refused."""

import math

import numpy as np
import pytest
from _costly_problems import lognormal

import rarecore as rc

WEIGHTS = np.linspace(1, 2, 30)
INPUTS = rc.GaussianCopula([lognormal(1e4, 0.2)] * 30, 0.2 + 0.8 * np.eye(30))


def margin(x):
    return 1.3e10 - x**2 @ WEIGHTS


def slopes(x):
    return -2 * x * WEIGHTS


def event(gradient, score=margin, **options):
    return rc.StaticEvent(INPUTS, score, 0.0, below=True, gradient=gradient, **options)


@pytest.mark.parametrize("method", [rc.Form(), rc.Sorm()], ids=lambda method: method.name)
@pytest.mark.parametrize("vectorized", [True, False])
def test_it_gives_the_same_answer_in_far_fewer_calls(method, vectorized):
    rows = []

    def counted(function):
        return lambda x: rows.append(len(np.atleast_2d(x))) or function(x)

    given = event(counted(slopes), counted(margin), vectorized=vectorized)
    rc.estimate(given, method)  # The score's own check is made once, and is not counted.
    rows.clear()
    result, plain = rc.estimate(given, method), rc.estimate(event(None), method)
    assert result.estimate / plain.estimate == pytest.approx(1, abs=0.01)
    assert sum(rows) == result.evaluations < plain.evaluations / 3


@pytest.mark.parametrize(
    "wrong",
    [
        lambda x: -slopes(x),
        lambda x: 1e3 * slopes(x),
        lambda x: 0 * x,
        lambda x: slopes(x)[:, ::-1],
        lambda x: slopes(x) * (x < 1.2e4),
    ],
    ids=["sign", "units", "zeros", "order", "only near the design point"],
)
def test_a_wrong_one_is_refused(wrong):
    with pytest.raises(rc.ModelError, match="gradient does not agree with the score"):
        rc.estimate(event(wrong), rc.Form())


def test_small_errors_and_kinks_raise_no_alarm():
    rough = event(lambda x: slopes(x) * (1 + 0.01 * np.sin(np.arange(30))))
    exact = rc.estimate(event(slopes), rc.Form()).estimate
    assert rc.estimate(rough, rc.Form()).estimate / exact == pytest.approx(1, abs=0.01)
    corner = rc.StaticEvent(
        rc.StandardNormal(3),
        lambda x: x.min(axis=1),
        2.0,
        gradient=lambda x: np.eye(3)[x.argmin(1)],
    )
    beta = rc.estimate(corner, rc.Form()).tables["design_points"]["beta"]
    assert beta == pytest.approx([2 * math.sqrt(3)], abs=0.01)


@pytest.mark.parametrize(
    ("gradient", "error", "message"),
    [
        (3, rc.InputError, "gradient must be a function"),
        (lambda x: WEIGHTS, rc.ModelError, "must return the shape of x"),
        (lambda x: np.nan * x, rc.ModelError, "not finite at x="),
    ],
)
def test_bad_gradients_are_explained(gradient, error, message):
    with pytest.raises(error, match=message):
        rc.estimate(event(gradient), rc.Form())
