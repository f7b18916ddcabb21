"""The error bar of `auto` at 1% where quasi-random points gain most, over hundreds of runs.

The last event has a second region, which carries under 1% of it and to which the score does not
lead. An error bar that is far smaller than the precision must not lose it. An argument gives the
number of runs, 300 by default.
"""

import sys
import warnings

import _unseen as unseen
import numpy as np
from _report import finish, target, verdict
from scipy import special

import rarecore as rc

RUNS = int(sys.argv[1]) if sys.argv[1:] else 300


def four_branch():
    event = rc.models.four_branch(margin=2)
    return event, event.reference


def light_region():
    def score(x):
        return np.maximum(x[:, 0] - 4, 10 * (x[:, 1] - 5))

    return rc.StaticEvent(rc.StandardNormal(4), score, 0), special.ndtr([-4, -5]).sum()


warnings.filterwarnings("ignore", "rarecore")
for make in (four_branch, unseen.lognormal_product, light_region):
    event, truth = make()
    results = [rc.estimate(event, rc.Auto(relative_error=0.01), rng=seed) for seed in range(RUNS)]
    quiet = [result for result in results if not result.warnings]
    errors = np.array([result.estimate / truth - 1 for result in quiet])
    distances = np.array([(result.estimate - truth) / result.std_error for result in quiet])
    coverage = np.mean([low <= truth <= high for low, high in map(rc.Result.interval, quiet)])
    print(
        f"{make.__name__}: {RUNS - len(quiet)} of {RUNS} warn; the others' true error is "
        f"{np.sqrt(np.mean(errors**2)):.2%}, or {distances.std():.2f} of their own"
    )
    least = 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(quiet))
    verdict(f"  coverage: {coverage:.1%} (at least {least:.1%})", coverage >= least)
    target(
        "  the mean's distance in its errors",
        abs(errors.mean()) / errors.std() * len(quiet) ** 0.5,
        4,
    )
    target("  the worst run, in standard errors", abs(distances).max(), 5)
finish()
