"""Do line sampling's error bars hold, and what does it cost?

It runs at its defaults: many times on each limit state from the literature, and once on each of
many drawn problems, most of which were not made to suit it. Then it counts the calls in many
dimensions.
"""

import math
import warnings

import drawn
import numpy as np
from _costly_problems import ROWS, lognormal
from _coverage import Coverage
from _report import finish, verdict

import rarecore as rc

RUNS = 200
DRAWN_SEEDS = range(1000, 1100)


def median(results, name):
    return np.median([getattr(result, name) for result in results])


def cost(results):
    return f"{median(results, 'evaluations'):.0f} calls for {median(results, 'relative_error'):.1%}"


def literature():
    for name, row in ROWS.items():
        results = [rc.estimate(row.event, rc.LineSampling(), rng=seed) for seed in range(RUNS)]
        found = Coverage.of(results, row.truth, row.truth_error)
        verdict(f"{name}: {found}; {cost(results)}", found.is_calibrated)


def drawn_problems():
    for family in drawn.VECTORS:
        problems = [(seed, *drawn.draw(family, seed)) for seed in DRAWN_SEEDS]
        problems = [each for each in problems if not isinstance(each[1], rc.HalfSpaceUnion)]
        results = [rc.estimate(event, rc.LineSampling(), rng=seed) for seed, event, _ in problems]
        lows, highs = np.array([result.interval() for result in results]).T
        truths = np.array([truth for *_, truth in problems])
        ratios = np.array([result.estimate for result in results]) / truths
        warned = np.array([bool(result.warnings) for result in results])
        found = Coverage(ratios, (lows <= truths) & (truths <= highs), warned)
        quiet = ratios[~warned]
        verdict(
            f"{family}: {len(results)} problems, {warned.sum()} warned, "
            f"{(~found.covered & ~warned).sum()} neither covered nor warned; the others are "
            f"{quiet.min():.2f} to {quiet.max():.2f} of the truth; {cost(results)}",
            found.is_honest,
        )


def many_inputs():
    for count in (20, 50, 100, 200):
        weights = 1 / np.arange(1, count + 1)
        level = weights.sum() + 0.9 * math.hypot(*weights)
        event = rc.StaticEvent([lognormal(1, 0.2)] * count, lambda x, w=weights: x @ w, level)
        for lines in (30, 100):
            method = rc.LineSampling(lines=lines)
            results = [rc.estimate(event, method, rng=seed) for seed in range(10)]
            print(f"a weighted sum of {count} lognormals, {lines} lines: {cost(results)}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "rarecore")
    literature()
    drawn_problems()
    many_inputs()
    finish()
