"""Every path model against true values that were made without rarecore."""

import math

import numpy as np
from _report import finish, study, target

import rarecore as rc
from rarecore.models import (
    aircraft_conflict,
    aircraft_separation,
    brownian_bridge,
    credit_portfolio,
    drifted_brownian,
    gaussian_walk,
    optical_fibre,
    tandem_queue,
)

SPLITTING, WEIGHTED, REDISTRIBUTION = (
    rc.AdaptiveSplitting,
    rc.WeightedSplitting,
    rc.WeightedRedistribution,
)
COARSE, DISCRETE = {"dt": 0.01}, {"continuous": False}

# The model, its fixed arguments, the swept one, and each true value with its relative error.
ROWS = [
    (aircraft_separation, {}, "separation", {10: (2.21e-3, 0.007), 5: (4.92e-6, 0.01)}),
    (aircraft_separation, {}, "separation", {4.5: (2.34e-6, 0.012), 1.25: (9.85e-9, 0.014)}),
    (aircraft_separation, DISCRETE, "separation", {10: (1.834e-3, 0.008), 5: (3.77e-6, 0.011)}),
    (aircraft_separation, DISCRETE, "separation", {1.25: (6.85e-9, 0.014)}),
    (aircraft_conflict, {}, "zone", {3: (2.34e-6, 0.012), 4: (9.85e-9, 0.014), 5: (4e-10, 0.024)}),
    (brownian_bridge, {}, "threshold", {3: 1.56614e-8, 4: 1.33015e-14, 5: 2.08195e-22}),
    (brownian_bridge, COARSE, "threshold", {2: 3.80512e-4, 3: 2.00885e-8}),
    (brownian_bridge, COARSE, "threshold", {4: 2.06971e-14, 5: 4.16654e-22}),
    (brownian_bridge, COARSE | DISCRETE, "threshold", {2: 2.38823e-4, 3: 1.00239e-8}),
    (brownian_bridge, COARSE | DISCRETE, "threshold", {4: 8.21136e-15, 5: 1.31439e-22}),
    (drifted_brownian, {}, "threshold", {5: 2.65940e-5, 9: 7.54653e-10, 12: 4.77700e-14}),
    (drifted_brownian, DISCRETE, "threshold", {5: 2.32298e-5, 9: 6.35318e-10, 12: 3.89429e-14}),
    (gaussian_walk, {}, "threshold", {15: 5.37556e-5, 20: 1.20878e-7, 25: 5.41194e-11}),
    (optical_fibre, {}, "threshold", {5: (1.625e-4, 0.007), 5.5: (1.825e-5, 0.007)}),
    (optical_fibre, {}, "threshold", {6: (1.347e-6, 0.007), 6.5: (4.91e-8, 0.007)}),
    (optical_fibre, {}, "threshold", {7: (2.63e-10, 0.007)}),
    (credit_portfolio, {}, "defaults", {1: (3.75e-3, 0.022), 5: (6.5e-5, 0.18)}),
    (credit_portfolio, {"firm_volatility": 1}, "defaults", {20: (6.26e-2, 0.005)}),
    (
        credit_portfolio,
        {"firm_volatility": 1},
        "defaults",
        {40: (1e-2, 0.012), 60: (1.48e-3, 0.035)},
    ),
    (tandem_queue, {}, "capacity", {8: 5.60236e-6, 12: 1.86015e-8, 14: 1.13893e-9}),
]


def references():
    for model, fixed, swept, truths in ROWS:
        for value, truth in truths.items():
            name, problem = f"{model.__name__} {fixed} {value}", model(**fixed, **{swept: value})
            study(name, problem, SPLITTING(particles=3000), *np.atleast_1d(truth), runs=20)
    for threshold, truth in {15: 5.16139e-5, 20: 1.46376e-7, 25: 7.84354e-11}.items():
        density = rc.TailDensity(width=0.2)
        study(
            f"density {threshold}",
            gaussian_walk(threshold),
            REDISTRIBUTION(),
            truth,
            target=density,
        )
    for guide in ("model", "score"):
        method, quantile = SPLITTING(particles=1000, importance=guide), rc.Quantile(1e-9)
        study(f"quantile by {guide}", drifted_brownian(), method, 8.9031, target=quantile)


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
        target(f"{defaults} defaults: the larger relative error", max(errors), 0.1)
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
