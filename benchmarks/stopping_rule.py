"""The bias and coverage of a study that asks for a relative error.

Each study draws its runs from a pool of real ones, so the pool's mean is its true value. The mean
of the planned number of replicates is unbiased, so any bias is in the difference from that.
"""

import functools
import math

import numpy as np
from _report import finish, target
from scipy import stats

import rarecore as rc
from pipelines.stats.stopping_rule import Precision
from pipelines.stats.summary import summarise
from rarecore.stats.cautions import to_bits
from storage import Status

POOL, STUDIES = 2000, 1000
COLUMNS = ("estimate", "log_estimate", "std_error", "relative_error", "cpu_seconds")
combine = functools.partial(summarise, reference=None)


def pool_of(threshold, method):
    event = rc.StaticEvent([stats.norm()] * 2, lambda x: x.sum(axis=1) / math.sqrt(2), threshold)
    results = [rc.estimate(event, method, rng=seed) for seed in range(POOL)]
    pool = {name: np.array([getattr(result, name) for result in results]) for name in COLUMNS}
    pool["ci_low"], pool["ci_high"] = np.array([result.interval() for result in results]).T
    pool["warnings"] = np.array([to_bits(result.warnings) for result in results])
    return pool | {"status": np.full(POOL, Status.DONE)}


def take(pool, rows):
    return {name: values[rows] for name, values in pool.items()}


def one_study(pool, precision, rng):
    pilots, rows = rng.integers(POOL, size=(2, precision.max_replicates))
    count, planned = precision.plan(take(pool, pilots), combine)
    ended, number = 0, planned
    while ended < number:
        ended, number = number, precision.replicates(take(pool, rows[:number]), planned, combine)
    found, truth = combine(take(pool, rows[:number])), pool["estimate"].mean()
    shift = (found["mean"] - pool["estimate"][rows[:planned]].mean()) / truth
    return shift, found["ci_low"] <= truth <= found["ci_high"], number > planned, count, number


def measure(name, pool, errors):
    spread = pool["estimate"].std() / pool["estimate"].mean()
    for error in errors:
        rng = np.random.default_rng(0)
        studies = [one_study(pool, Precision(error), rng) for _ in range(STUDIES)]
        shift, covered, raised, pilots, replicates = np.array(studies).T
        title = f"{name} (one run {spread:.0%}) to {error:.0%}"
        print(
            f"{title}: bias {shift.mean():+.3%} ± {stats.sem(shift):.3%}; {covered.mean():.1%} "
            f"covered; {raised.mean():.1%} topped up; {pilots.mean():.0f} pilots and "
            f"{replicates.mean():.0f} replicates, where {(spread / error) ** 2:.0f} would just do"
        )
        target(f"{title}: bias over the error asked for", abs(shift.mean()) / error, 0.1)
        target(f"{title}: share missed", 1 - covered.mean(), 0.1)


if __name__ == "__main__":
    measure("monte_carlo, 23 hits", pool_of(2, rc.MonteCarlo(samples=1000)), [0.1, 0.02])
    measure("monte_carlo, 0.2 hits", pool_of(3.5, rc.MonteCarlo(samples=1000)), [0.2])
    subset = pool_of(4.5, rc.SubsetSimulation(particles=200))
    measure("subset_simulation", subset, [0.3, 0.1, 0.05])
    finish()
