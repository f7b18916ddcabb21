"""Projected importance sampling with its default pilot, where that is hard to mix.

El Masri's `quadratic` and `banana` come first. The other problems vary their shapes, so that the
refinement in a subspace is checked on more than those two. Arguments pick rows by their names.
"""

import math
import sys

import numpy as np
from _coverage import LEAST_COVERED, Coverage
from _report import aim, finish, target, verdict
from scipy import integrate, special, stats

import rarecore as rc
from rarecore import models

RUNS = 200
OTHER_RUNS = 50
METHOD = rc.ProjectedImportance(pilot=500, samples=2000)
INPUTS = rc.StandardNormal(100)
AXES = stats.ortho_group.rvs(100, random_state=0)
QUADRATIC, BANANA = models.quadratic(), models.banana()


def rounded(values):
    """As a solver prints them, with six digits."""
    return np.array([float(f"{value:.6g}") for value in values])


def valley(n_narrow, curvature, threshold, others=0.0):
    """One direction, less squares of a few more and slightly of the rest, reaches a threshold."""

    def score(x):
        squares = (x @ AXES.T) ** 2
        loss = curvature * squares[:, 1 : n_narrow + 1].sum(axis=1)
        return x @ AXES[0] - loss - others * squares[:, n_narrow + 1 :].sum(axis=1)

    rest = others * stats.chi2.ppf((np.arange(2000) + 0.5) / 2000, 99 - n_narrow)

    def density(loss):
        tail = special.ndtr(-threshold - loss - rest).mean()
        return stats.chi2.pdf(loss, n_narrow, scale=curvature) * tail

    return rc.StaticEvent(INPUTS, score, threshold), integrate.quad(density, 0, 12, epsabs=0)[0]


def ridge(deviation, shift):
    """The ratio to the normal of a density that is narrow in u, and in v follows `shift`."""

    def ratio(x):
        u, v = AXES[:2] @ x.T
        squares = u**2 + v**2 - (u / deviation) ** 2 - (v - shift(u / deviation)) ** 2
        return np.exp(squares / 2) / deviation

    return rc.Expectation(INPUTS, ratio), 1.0


def two_valleys():
    """`quadratic`, or a ten times rarer copy of it on other inputs."""
    rarer, probability = valley(2, 25, 2.0)
    event = rc.StaticEvent(
        INPUTS, lambda x: np.maximum(QUADRATIC.score(x) - 1, rarer.score(x) - 2), 0
    )
    return event, QUADRATIC.reference + probability  # Their overlap is a ten-thousandth of that.


OTHERS = {
    "banana, turned": ridge(0.05, lambda t: 2 - 2 * t**2),
    "a milder banana": ridge(0.2, lambda t: 1 - t**2),
    "a wave": ridge(0.1, lambda t: 3 * np.sin(2 * t)),
    "banana in two dimensions": (models.banana(2), 1.0),
    "quadratic, to six digits": (
        rc.StaticEvent(INPUTS, lambda x: rounded(QUADRATIC.score(x)), 1),
        QUADRATIC.reference,
    ),
    "a valley at 4": valley(2, 25, 4),
    "a valley with five narrow directions": valley(5, 5, 2),
    "a valley on which all inputs bear": valley(2, 25, 1, others=0.005),
    "a valley with twenty narrow directions": valley(20, 0.5, -2),
    "two valleys": two_valleys(),
    "two opposite valleys": (
        rc.StaticEvent(INPUTS, lambda x: QUADRATIC.score(abs(x)), 1),
        2 * QUADRATIC.reference,
    ),
}


def measure(name, problem, truth, runs):
    """Print a row, and return its coverage, or None if the arguments leave it out."""
    if name not in (sys.argv[1:] or [name]):
        return None
    results = [rc.estimate(problem, METHOD, rng=seed) for seed in range(runs)]
    found = Coverage.of(results, truth)
    print(f"{name}: {found}; {np.median([result.evaluations for result in results]):,.0f} calls")
    return found


if __name__ == "__main__":
    for name, problem in {"quadratic": QUADRATIC, "banana": BANANA}.items():
        if found := measure(name, problem, problem.reference, RUNS):
            aim(f"{name}: one run's deviation", found.ratios.std(ddof=1), 0.14)
            aim(f"{name}: share that warns", found.warned.mean(), 0.1)
            verdict(f"{name}: the others cover", found.quiet_coverage >= LEAST_COVERED)
    for name, (problem, truth) in OTHERS.items():
        if found := measure(name, problem, truth, OTHER_RUNS):
            error = math.sqrt(0.05 * 0.95 / OTHER_RUNS)
            silent = 1 - (found.covered | found.warned).mean()
            target(f"{name}: share that misses without a warning", silent, 0.05 + 3 * error)
    finish()
