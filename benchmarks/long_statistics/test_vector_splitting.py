"""The bias and the variance of splitting on random vectors, over hundreds of runs."""

import math

import numpy as np
import pytest
from harness import assert_agrees, replicates
from scipy import special

import rarecore as rc
from rarecore import models


def test_the_pilot_leaves_no_bias_in_small_runs():
    results = replicates(models.linear(2, 3), rc.SubsetSimulation(particles=100), 1000)
    assert_agrees(results, special.ndtr(-3), cap=0.025)


def test_the_last_particle_one_at_a_time_has_the_papers_variance():
    method = rc.LastParticle(particles=30, kill=1, moves=5)
    results = replicates(models.linear(1, 1.5), method, 150)
    truth = special.ndtr(-1.5)
    assert_agrees(results, truth, cap=0.03)
    spread = np.std([result.estimate / truth for result in results])
    assert 0.8 < spread / math.sqrt(truth ** (-1 / 30) - 1) < 1.25
    assert 0.8 < np.median([result.relative_error for result in results]) / spread < 1.25


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (models.linear(threshold=5), 2.866516e-7),
        (models.linear(5, 9), 1.128588e-19),
        (models.parabolas(offset=5), 1.345611e-6),
    ],
)
def test_the_last_particle_gives_true_values(problem, truth):
    assert_agrees(replicates(problem, rc.LastParticle(), 3), truth, cap=0.15)
