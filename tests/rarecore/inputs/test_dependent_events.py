"""The methods on dependent inputs, against true probabilities."""

import math

import numpy as np
import pytest
from _dependent_problems import TRUTHS, frank_sum, sea_state
from harness import assert_agrees
from scipy import special, stats

import rarecore as rc


@pytest.mark.parametrize("build", TRUTHS)
def test_auto_reaches_two_percent(build):
    result = rc.estimate(build(), rc.Auto(relative_error=0.02), rng=0)
    assert_agrees(result, TRUTHS[build], cap=0.02)
    assert not result.warnings


def _student_sum():
    """Student marginals under Student's copula have a sum that is Student-t too."""
    inputs = rc.Copula([stats.t(6)] * 2, "student", 6, correlation=[[1, 0.5], [0.5, 1]])
    return rc.StaticEvent(inputs, lambda x: x.sum(axis=1), 5 * math.sqrt(3)), stats.t.sf(5, 6)


def _field_mean():
    """A field at 30 places, made of 2 normals, whose mean is the first of them."""
    modes = np.array([np.ones(30), np.linspace(-1, 1, 30)])
    inputs = rc.Transformed(2, lambda z: z @ modes)
    return rc.StaticEvent(inputs, lambda x: x.mean(axis=1), 3), special.ndtr(-3)


@pytest.mark.parametrize(
    "method",
    [rc.SubsetSimulation(), rc.LineSampling(), rc.ProjectedImportance()],
    ids=lambda method: method.name,
)
@pytest.mark.parametrize("build", [_student_sum, _field_mean])
def test_methods_take_inputs_whose_normals_differ_in_number(build, method):
    event, truth = build()
    assert_agrees(rc.estimate(event, method, rng=0), truth, cap=0.2)


def test_form_and_active_learning_take_them():
    result = rc.estimate(sea_state(), rc.Sorm(), rng=0)
    assert result.estimate / TRUTHS[sea_state] == pytest.approx(1, abs=0.05)
    learned = rc.estimate(frank_sum(), rc.ActiveLearning(), rng=0)
    assert_agrees(learned, TRUTHS[frank_sum], cap=0.1)
