"""The coverage, the errors and the further calls of the sensitivities, where they are known.

python benchmarks/sensitivity.py [few_calls]
"""

import sys

import numpy as np
from _report import aim, finish, target, verdict
from _sensitivity_problems import (
    KINDS,
    clayton_load,
    correlated_normals,
    short_life_or_overload,
    strength_and_load,
    weibull_and_normal,
)

import rarecore as rc

RUNS = 200
AUTO = rc.Auto(relative_error=0.02)


def study(make, method, is_required=True, runs=RUNS):
    known = make()
    name = f"{make.__name__}, {method.name}"
    results = [rc.estimate(known.event, method, rng=seed, sensitivity=True) for seed in range(runs)]
    plain = [rc.estimate(known.event, method, rng=seed) for seed in range(10)]
    calls = sum(each.evaluations for each in results[:10]) / sum(each.evaluations for each in plain)
    print(f"{name}: {calls:.2f} times the calls")
    distances = np.array([known.distances(result) for result in results])
    for kind, own in zip(KINDS, distances.transpose(1, 0, 2), strict=True):
        errors = [result.tables["sensitivity"][f"{kind}_error"] for result in results]
        with np.errstate(divide="ignore"):  # An input may have no effect.
            relative = np.nanmedian(errors, axis=0) / abs(known.exact[kind])
        coverage = (abs(own) <= 1.96).mean(axis=0)  # A NaN counts as a miss.
        line = f"  {kind}: coverage {coverage.round(3)}, relative errors {relative.round(3)}"
        if is_required:
            verdict(f"{line} (coverage at least 0.9)", coverage.min() >= 0.9)
        else:
            print(line)
    return calls


def one_run():
    known = strength_and_load()
    result = rc.estimate(known.event, AUTO, rng=0, sensitivity=True)
    table = result.tables["sensitivity"]
    print(f"strength_and_load: {result}\n  {table}")
    errors = [table[f"{kind}_error"] / abs(known.exact[kind]) for kind in KINDS]
    target("  standard errors from the truth", abs(known.distances(result)).max(), 4)
    aim("  relative error", np.max(errors), 0.1)


def many_calls():
    one_run()
    study(strength_and_load, AUTO)
    study(weibull_and_normal, AUTO)
    verdict("Unbounded inputs take no further call", study(correlated_normals, AUTO) == 1)
    for make in (strength_and_load, weibull_and_normal, correlated_normals):
        study(make, rc.SubsetSimulation(), is_required=False)
    for make in (clayton_load, short_life_or_overload):
        study(make, AUTO, is_required=False)


def few_calls():
    for make in (strength_and_load, weibull_and_normal, correlated_normals):
        study(make, rc.LineSampling(), is_required=False)
        study(make, rc.ActiveLearning(), is_required=False, runs=40)


if __name__ == "__main__":
    if "few_calls" not in sys.argv:
        many_calls()
    few_calls()
    finish()
