"""Every path model against true values that were made without rarecore."""

import math

import numpy as np
from _references import PATHS
from _report import aim, finish, study, target

import rarecore as rc
from rarecore.models import (
    credit_portfolio,
    drifted_brownian,
    gaussian_walk,
    tandem_queue,
)

SPLITTING, WEIGHTED, REDISTRIBUTION = (
    rc.AdaptiveSplitting,
    rc.WeightedSplitting,
    rc.WeightedRedistribution,
)


def references():
    for row in PATHS:
        study(str(row), row.problem, SPLITTING(particles=3000), row.truth, row.error, runs=20)
    for threshold, truth in {15: 5.16139e-5, 20: 1.46376e-7, 25: 7.84354e-11}.items():
        density = rc.TailDensity(width=0.2)
        study(
            f"density {threshold}",
            gaussian_walk(threshold),
            REDISTRIBUTION(),
            truth,
            target=density,
        )
    for importance in ("model", "score"):
        method, quantile = SPLITTING(particles=1000, importance=importance), rc.Quantile(1e-9)
        study(f"quantile by {importance}", drifted_brownian(), method, 8.9031, target=quantile)


def many_defaults():
    """No true value is known, so two methods must agree."""
    # Near 0.21 the volatility runs away, and some runs that tune alpha themselves warn.
    for defaults, alpha in ((20, 0.18), (40, 0.2)):
        means, errors = [], []
        for method in (SPLITTING(particles=10_000), REDISTRIBUTION(particles=20_000, alpha=alpha)):
            runs = [rc.estimate(credit_portfolio(defaults), method, rng=seed) for seed in range(20)]
            estimates = np.array([run.estimate for run in runs])
            means.append(estimates.mean())
            errors.append(estimates.std(ddof=1) / math.sqrt(20) / means[-1])
            print(f"{defaults} defaults, {method.name}: {means[-1]:.3e} ± {errors[-1]:.1%}")
        aim(f"{defaults} defaults: the larger relative error", max(errors), 0.1)
        distance = abs(math.log(means[0] / means[1])) / math.hypot(*errors)
        target(f"{defaults} defaults: standard errors apart", distance, 4)


def tuning():
    for kind in (SPLITTING, WEIGHTED, REDISTRIBUTION):
        study(f"200 {kind.name} walk", gaussian_walk(20), kind(particles=200), 1.20878e-7, runs=400)
    for kind in (SPLITTING, WEIGHTED):  # The queue has no horizon, which redistribution needs.
        study(f"200 {kind.name} queue", tandem_queue(), kind(particles=200), 1.86015e-8, runs=400)


if __name__ == "__main__":
    tuning()
    references()
    many_defaults()
    finish()
