"""The default pilot of projected importance sampling, where its moves alone mix poorly."""

import dataclasses

import numpy as np
import pytest
from harness import assert_agrees, replicates
from projected_defaults import AXES, METHOD, OTHERS
from scipy import stats

import rarecore as rc
from rarecore import models
from rarecore.vectors.importance.subspace_mixture import SubspaceMixture


@pytest.mark.parametrize(
    ("problem", "truth"),
    [(models.quadratic(), 1.508610e-3), (models.banana(), 1.0), OTHERS["two valleys"]],
    ids=["quadratic", "banana", "two valleys"],
)
def test_narrow_and_curved_densities_give_even_weights(problem, truth):
    results = replicates(problem, METHOD, 4)
    assert_agrees(results, truth, cap=0.07)
    assert max(result.relative_error for result in results) < 0.14
    assert sum(bool(result.warnings) for result in results) <= 1


def test_the_pilots_mean_is_right_and_every_call_counts():
    calls = []
    quadratic = models.quadratic(30)
    event = dataclasses.replace(
        quadratic, score=lambda x: calls.append(len(x)) or quadratic.score(x)
    )
    result = rc.estimate(event, METHOD, rng=0)
    assert result.evaluations == sum(calls) - 48  # The check of a score takes 48 rows.
    unused = result.tables["proposal"]["proposal_mean"][3:]
    assert METHOD.pilot * unused @ unused < stats.chi2.isf(1e-4, len(unused))


def test_a_function_of_many_directions_keeps_its_pilot_and_warns():
    problem, _ = OTHERS["a valley with twenty narrow directions"]
    assert rc.Caution.HEAVY_WEIGHTS in rc.estimate(problem, METHOD, rng=0).warnings


def test_the_mixtures_density_is_that_of_its_draws():
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(AXES[:4, :2])[0].T
    points = rng.standard_normal((1000, 2))
    points[:, 1] += 0.3 * points[:, 0] ** 2
    mixture = SubspaceMixture.fit(basis, points, np.full(1000, 1e-3), rng, is_event=False)
    x = mixture.draw(100_000, rng)
    terms = np.exp(-mixture.log_ratios(x)) * np.array([x[:, 0] ** 0, x[:, 1], x[:, 2] ** 2])
    errors = stats.sem(terms, axis=1)
    assert (abs(terms.mean(axis=1) - [1, 0, 1]) < 4 * errors).all()
    assert errors.max() < 0.01
