"""What `auto` does with a small budget, or with costly calls."""

import numpy as np
import pytest

import rarecore as rc
from rarecore import models
from rarecore.auto import few_calls

PLANES = rc.HalfSpaceUnion(rc.StandardNormal(2), np.eye(2), [4, 4], reference=6.334148e-5)


@pytest.mark.parametrize(
    ("problem", "options", "chosen", "most"),
    [
        (models.linear(3, 5), {"max_evaluations": 100}, "active_learning", 60),
        (models.linear(3, 5), {"costly": True, "batch": 4}, "active_learning", 60),
        (models.linear(160, 5), {"max_evaluations": 4000}, "line_sampling", 4000),
        (PLANES, {"max_evaluations": 200}, "aloe", 200),
    ],
)
def test_it_needs_no_trials(problem, options, chosen, most):
    result = rc.estimate(problem, rc.Auto(**options), rng=0)
    assert result.tables["auto"]["chosen_method"] == chosen
    assert result.tables["auto"]["pilot_evaluations"] == 0
    assert result.evaluations <= most
    assert not result.warnings
    assert abs(result.estimate / problem.reference - 1) < 4 * result.relative_error <= 0.2


def test_a_budget_that_is_too_small_warns():
    result = rc.estimate(models.four_branch(2), rc.Auto(max_evaluations=30, batch=4), rng=0)
    assert rc.Caution.IMPRECISE in result.warnings
    assert result.evaluations <= 30


def test_trials_follow_a_surrogate_that_fails(monkeypatch):
    monkeypatch.setattr(few_calls, "SMALL_BUDGET", 30)
    event = models.four_branch(2)
    result = rc.estimate(event, rc.Auto(costly=True, batch=4), rng=0)
    assert result.tables["auto"]["chosen_method"] == "mixture_importance"
    assert not result.warnings
    assert abs(result.estimate / event.reference - 1) < 4 * result.relative_error <= 0.2


@pytest.mark.parametrize("options", [{"costly": True}, {"max_evaluations": 500}])
def test_what_few_calls_cannot_give_is_refused(options):
    with pytest.raises(rc.InputError, match=r"set max_evaluations .* 1000 at least"):
        rc.estimate(models.banana(), rc.Auto(**options))
    with pytest.raises(rc.InputError, match="few calls can give only the probability"):
        rc.estimate(models.linear(3), rc.Auto(**options), target=rc.Quantile(1e-4))
