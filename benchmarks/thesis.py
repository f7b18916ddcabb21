"""The precision of one run at the settings of Jacquemart (2014), beside his figures.

Arguments pick tables, such as `5.2 7.1`. By default all run, in about half an hour. It exits
with 1 only for a wrong result: a deviation is printed, and not judged.
"""

import math
import sys

import numpy as np
from _bridge_variance import deviations
from _report import finish, study

import rarecore as rc
from rarecore import models

DRIFTED = {9: 7.54653e-10, 12: 4.77700e-14}
BRIDGE = {3: 1.56614e-8, 4: 1.33015e-14}
WALK = {15: 5.37556e-5, 20: 1.20878e-7, 25: 5.41194e-11}
FIBRE = {5: 1.625e-4, 6: 1.347e-6, 7: 2.63e-10}


def row(name, problem, method, truth, figure=None, truth_error=0.0):
    """Print one run's relative deviation, and the thesis's `figure` if it has one."""
    # With a spread of over 100%, 200 runs rarely hold the large ones that make up the mean.
    check_mean = figure is None or figure < 1
    spread = study(name, problem, method, truth, truth_error, check_mean=check_mean)
    beside = "" if figure is None else f", and {figure:.0%} in the thesis"
    print(f"{name}: a deviation of {spread:.0%}{beside}", flush=True)


def table_5_2():
    for importance, figures in {"score": (0.40, 0.99), "model": (0.21, 0.23)}.items():
        method = rc.AdaptiveSplitting(particles=1000, importance=importance)
        for (threshold, truth), figure in zip(DRIFTED.items(), figures, strict=True):
            row(
                f"5.2 {importance} {threshold}",
                models.drifted_brownian(threshold),
                method,
                truth,
                figure,
            )
    for importance in ("pde", "grid"):
        method = rc.AdaptiveSplitting(particles=1000, importance=importance)
        row(f"5.2 {importance} 12", models.drifted_brownian(12), method, DRIFTED[12])


def table_6_1():
    levels = [math.sqrt(k * math.log(2) / 2) for k in range(1, 46)]  # Each passes a half.
    for kind, figure in ((rc.Splitting, 0.61), (rc.WeightedSplitting, 0.36)):
        method = kind(levels=levels, importance="score")
        row(f"6.1 {kind.name}", models.brownian_bridge(4), method, BRIDGE[4], figure)


def table_7_1():
    for (threshold, truth), figure in zip(WALK.items(), (0.11, 0.26, 0.42), strict=True):
        method = rc.WeightedRedistribution(importance="score")
        row(f"7.1 {threshold}", models.gaussian_walk(threshold), method, truth, figure)


def table_7_3():
    for (threshold, truth), figure in zip(FIBRE.items(), (0.09, 0.15, 0.65), strict=True):
        method = rc.WeightedRedistribution(importance="score")
        row(f"7.3 {threshold}", models.optical_fibre(threshold), method, truth, figure, 0.007)


def table_7_8():
    for method, figures in (
        (rc.AdaptiveSplitting(particles=1000, importance="score", pilot=20), (0.44, 1.74)),
        (rc.WeightedRedistribution(particles=1000, importance="score", every=50), (1.14, 4.77)),
        (rc.WeightedRedistribution(particles=1000, importance="score"), (1.14, 4.77)),
    ):
        for (threshold, truth), figure in zip(BRIDGE.items(), figures, strict=True):
            name = f"7.8 {method.name}{' every 50' * bool(vars(method).get('every'))} {threshold}"
            row(name, models.brownian_bridge(threshold), method, truth, figure)


def quadrature_7_8():
    """Print what redistribution's deviation is, which 200 runs cannot show if it is large."""
    alphas = np.arange(8, 21)
    for stages in (20, 100):
        for threshold in BRIDGE:
            least, by_alpha = deviations(threshold, stages, 1000, alphas)
            cells = ", ".join(f"{a}: {d:.0%}" for a, d in zip(alphas, by_alpha, strict=True))
            print(f"7.8 {stages} selections {threshold}: at least {least:.0%}; by alpha, {cells}")


def table_8_2():
    method = rc.AdaptiveSplitting(particles=500)
    row("8.2", models.aircraft_separation(), method, 4.92e-6, 1.25, 0.01)


TABLES = {
    "5.2": table_5_2,
    "6.1": table_6_1,
    "7.1": table_7_1,
    "7.3": table_7_3,
    "7.8": table_7_8,
    "quadrature": quadrature_7_8,
    "8.2": table_8_2,
}

if __name__ == "__main__":
    for number in sys.argv[1:] or TABLES:
        TABLES[number]()
    finish()
