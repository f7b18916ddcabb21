"""FORM and SORM against OpenTURNS: the same values, in no more calls.

Both sides count the distinct points at which the score is called, ours with those of the check of a
simulator. OpenTURNS gets the fewest calls of three solvers, each with its default differences and
with scaled ones. It finds one design point, so where we find several, its calls count for each.
"""

import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace

import _openturns
from _costly_problems import ROWS
from _report import aim, finish, target

import rarecore as rc

SETTINGS = [("Cobyla", False), *itertools.product(("AbdoRackwitz", "SQP"), (False, True))]


def ours(event, method):
    """The result, and the distinct points that it called."""
    points = set()

    def score(x):
        points.add(tuple(x))
        return event.score(x[None])[0]

    return rc.estimate(replace(event, score=score, vectorized=False), method, rng=1), len(points)


def run_theirs(name, *arguments):
    return _openturns.approximate(ROWS[name].event, *arguments)


def theirs(name, is_sorm):
    """By setting, the value and the calls. Each has its own process, since a failure may end it."""
    found = {}
    for setting in SETTINGS:
        with ProcessPoolExecutor(1) as pool:
            try:
                found[setting] = pool.submit(run_theirs, name, is_sorm, *setting).result()
            except BrokenProcessPool:
                continue
    return {setting: outcome for setting, outcome in found.items() if outcome}


def compare(name, kind):
    event, title = ROWS[name].event, f"{name}, {kind.name}"
    found = theirs(name, kind is rc.Sorm)
    best = min(found, key=lambda setting: found[setting][1])
    value, calls = found[best]
    default = min((calls for (_, scaled), (_, calls) in found.items() if not scaled), default=None)
    single, single_calls = ours(event, kind(max_design_points=1))
    result, all_calls = ours(event, kind())
    checked, checked_calls = ours(event, kind(lines=50))
    low, high = checked.interval()
    print(
        f"{title}: {result.estimate:.4g} in {all_calls} calls; {single_calls} calls for one design "
        f"point; with 50 lines, {low:.3g} to {high:.3g} in {checked_calls} calls. OpenTURNS: "
        f"{value:.4g} in {calls} calls by {best[0]}, or {default} with its default differences"
    )
    target(f"{title}: relative difference", abs(single.estimate / value - 1), 0.01)
    count = len(result.tables["design_points"]["beta"])
    aim(f"{title}: calls at the defaults", all_calls, calls * count, f"for {count} ")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "rarecore")
    for name, kind in itertools.product(ROWS, (rc.Form, rc.Sorm)):
        compare(name, kind)
    finish()
