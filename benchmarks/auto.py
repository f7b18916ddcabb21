"""`auto` on every problem with a true value, and what it costs. It takes half an hour.

Arguments keep the parts that they name: `vectors`, `paths` or `calls`.
"""

import math
import sys

import _unseen
import numpy as np
from _coverage import doubts
from _references import NAMED, PATHS, VECTORS
from _report import aim, finish, verdict

import rarecore as rc


def reaches(rows, precision):
    """Each row has a name, a problem, a true value and that value's relative error."""
    warned = 0
    for seed, (name, problem, truth, truth_error) in enumerate(rows):
        result = rc.estimate(problem, rc.Auto(relative_error=precision), rng=seed)
        ratio, error = result.estimate / truth, result.relative_error
        holds = error <= precision and abs(math.log(ratio)) < 4 * math.hypot(error, truth_error)
        warned += bool(doubts(result))
        verdict(
            f"{name}: {ratio:.3f} ±{error:.1%} by {result.tables['auto']['chosen_method']}, in "
            f"{result.evaluations:.2g} evaluations and {result.cpu_seconds:.2f} s"
            + "".join(f"; warns of {warning.name}" for warning in result.warnings),
            holds or bool(doubts(result)),
        )
    aim(f"share of the {len(rows)} rows that warn", warned / len(rows), 0.1)


def known(references):
    return [(str(row), row.problem, row.truth, row.error) for row in references]


def unseen(builders):
    return [(name, *build(), 0.0) for name, build in builders.items()]


def work_variance(name, problem, method, runs):
    """Its relative variance against the truth, times its evaluations."""
    results = [rc.estimate(problem, method, rng=seed) for seed in range(runs)]
    ratios = np.array([result.estimate for result in results]) / NAMED[name].truth
    squares = (ratios - 1) ** 2
    figures = squares * np.mean([result.evaluations for result in results])
    print(f"{name}, {method.name}: {ratios.mean():.3f} of the truth in {runs} runs")
    return figures.mean(), figures.std(ddof=1) / math.sqrt(runs)


def vectors():
    reaches(known(VECTORS) + unseen(_unseen.HARD), 0.02)
    reaches(unseen({k: v for k, v in _unseen.VECTORS.items() if k not in _unseen.HARD}), 0.02)


def paths():
    reaches(known(PATHS), 0.05)
    reaches(unseen(_unseen.PATHS), 0.1)


def calls():
    limits = {"linear threshold=5": 12, "four_branch margin=0": 6, "four_branch margin=2": 15}
    for name, most in limits.items():
        figure, error = work_variance(name, NAMED[name].problem, rc.Auto(relative_error=0.01), 200)
        aim(f"{name}: relative variance times calls", figure, most, f"± {error:.2g} ")


for part in (vectors, paths, calls):
    if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
        part()
finish()
