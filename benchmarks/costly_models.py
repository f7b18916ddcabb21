"""Projected importance sampling beyond its paper's reach, and Lipschitz bounds on large trees."""

import math
import time

import numpy as np
from _report import aim, finish, target
from scipy import stats

import rarecore as rc
from rarecore import models

for name, problem, truth, samples, runs in [
    ("linear at 9", models.linear(threshold=9), 1.128588e-19, 20_000, 50),
    ("portfolio at 50", models.portfolio_loss(defaults=50), 6.038641e-8, 100_000, 100),
    ("linear at 5 in 1,000 dimensions", models.linear(1000, 5), 2.866516e-7, 20_000, 20),
]:
    method = rc.ProjectedImportance(samples=samples)
    results = [rc.estimate(problem, method, rng=seed) for seed in range(runs)]
    ratios = np.array([result.estimate / truth for result in results])
    error = ratios.std(ddof=1) / math.sqrt(runs)
    warned = np.mean([bool(result.warnings) for result in results])
    print(f"{name}: {ratios.mean():.3f} ± {error:.3f} of the truth; {warned:.0%} warned")
    target(f"{name}: standard errors", abs(ratios.mean() - 1) / error, 4)
    aim(f"{name}: one run's deviation", ratios.std(ddof=1), 0.05)
    aim(f"{name}: most calls", max(result.evaluations for result in results), 200_000)


def bell(dimension: int, as_density: bool) -> rc.StaticEvent:
    """Standard normals, cut at 4, have a sum of three standard deviations."""
    density = rc.Density(lambda x: -(x**2).sum(axis=1) / 2, bounds=[(-4, 4)] * dimension)
    inputs = density if as_density else [stats.truncnorm(-4, 4)] * dimension
    return rc.StaticEvent(
        inputs, lambda x: x.sum(axis=1), 3.01 * dimension**0.5, lipschitz=dimension
    )


for dimension in (2, 3, 4):
    for as_density in (False, True):
        started = time.process_time()
        result = rc.estimate(bell(dimension, as_density), rc.LipschitzBounds(budget=100_000), rng=0)
        table, seconds = result.tables["bounds"], time.process_time() - started
        calls = np.geomspace(3000, 99_999, 30).astype(int)
        gaps = (table["upper_bound"] - table["lower_bound"])[calls]
        rate = np.polyfit(np.log(calls), np.log(gaps), 1)[0]
        print(
            f"100,000 cubes in {dimension} dimensions, {'density' if as_density else 'marginals'}: "
            f"{seconds:.1f} s; the gap falls as n^{rate:.2f}; "
            f"{result}"
        )

for dimension, budget in ((1, 30), (2, 300), (3, 500), (4, 500)):
    method, runs = rc.LipschitzBounds(budget=budget, samples=10_000), 100 if dimension < 4 else 40
    tables = [
        rc.estimate(bell(dimension, True), method, rng=s).tables["bounds"] for s in range(runs)
    ]
    spread = np.std([table["upper_bound"][-1] for table in tables], ddof=1)
    ratio = spread / math.sqrt(np.mean([table["upper_bound_error"] ** 2 for table in tables]))
    name = f"a density in {dimension} dimensions: spread over own error, {ratio:.2f}; errors off"
    target(name, abs(ratio - 1) * math.sqrt(2 * runs), 4)
finish()
