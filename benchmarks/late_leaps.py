"""The coverage of `auto` on short chains, whose events depend much on a leap in the last steps.

An argument sets the number of runs, and any others keep the chains that they name. It takes about
ten minutes.
"""

import dataclasses
import math
import sys
import warnings

import numpy as np
from _coverage import Coverage
from _report import finish, verdict
from scipy import stats

import rarecore as rc

METHOD = rc.Auto(relative_error=0.1, max_evaluations=2 * 10**7)


def position(x, t):
    return x[:, 0]


def autoregression():
    """It starts in its stationary law, which is the standard normal."""
    chain = rc.MarkovChain(
        lambda n, rng: rng.standard_normal(n),
        lambda x, t, rng: 0.9 * x + math.sqrt(0.19) * rng.standard_normal(x.shape),
    )
    return rc.TerminalEvent(chain, position, 4.75, horizon=10), stats.norm.sf(4.75)


def counts():
    """Each unit stays with probability 0.8, and a Poisson number arrives. The count is Poisson."""
    chain = rc.MarkovChain(
        0.0, lambda x, t, rng: rng.binomial(x.astype(int), 0.8) + rng.poisson(1.0, x.shape)
    )
    mean = (1 - 0.8**12) / 0.2
    return rc.TerminalEvent(chain, position, 18, horizon=12), stats.poisson.sf(17, mean)


def row(name, event, truth, runs):
    results = [rc.estimate(event, METHOD, rng=seed) for seed in range(runs)]
    chosen = np.array([result.tables["auto"]["chosen_method"] for result in results])
    found = Coverage.of(results, truth)
    for method in np.unique(chosen):
        quiet = (chosen == method) & ~found.warned
        print(f"{name}, {method}: {found.covered[quiet].sum()} of {quiet.sum()} quiet runs covered")
    steps = np.mean([result.evaluations for result in results])
    verdict(f"{name}: {found}; {steps:.2g} steps a run", found.is_honest)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "rarecore")
    runs = int(sys.argv[1]) if sys.argv[1:] else 200
    for build in (autoregression, counts):
        if build.__name__ in sys.argv[2:] or not sys.argv[2:]:
            event, truth = build()
            row(build.__name__, event, truth, runs)
            # With an importance function, `auto` tries the particle methods first.
            ranked = dataclasses.replace(event, importance=position)
            row(f"{build.__name__} with an importance", ranked, truth, runs)
    finish()
