"""How well `allow_failures` finds regions in which calls fail, to which the score does not lead.

The event is x[0] >= 4 for standard normals, so each true value has a closed form. A run holds if
its interval covers both the probability with failed calls counted as safe, and that with them
counted in the event.
"""

import math
import sys
import warnings

import numpy as np
from scipy import stats

import rarecore as rc

TAIL = stats.norm.sf
SAFE = TAIL(4.0)


def oblique(x):
    return x[:, 1:].sum(axis=1) / math.sqrt(x.shape[1] - 1) < -4.2


# The number of inputs, where a call fails, and the probability of that
REGIONS = {
    "x[1] < -4.2": (2, lambda x: x[:, 1] < -4.2, TAIL(4.2)),
    "abs(x[1]) > 4.2": (2, lambda x: abs(x[:, 1]) > 4.2, 2 * TAIL(4.2)),
    "a corner": (3, lambda x: (x[:, 1] > 2.6) & (x[:, 2] > 2.6), TAIL(2.6) ** 2),
    "x[1] < -4.2, of 10": (10, lambda x: x[:, 1] < -4.2, TAIL(4.2)),
    "a sum, of 10": (10, oblique, TAIL(4.2)),
    "any of 3 low, of 10": (10, lambda x: (x[:, 1:4] < -4.4).any(axis=1), 3 * TAIL(4.4)),
    "abs(a sum), of 10": (10, lambda x: oblique(x) | oblique(-x), 2 * TAIL(4.2)),
    "a sum, of 40": (40, oblique, TAIL(4.2)),
    "one call in 100": (5, lambda x: (x[:, 1] * 1e4 + 0.5) % 1 < 0.01, 0.01),
}


class Exact(rc.MonteCarlo):
    """Stands for a method of very few calls, which leaves the search its smallest size."""

    def finalize(self, run, state):
        return run.result(SAFE, 0.01 * SAFE, evaluations=self.samples)


def measure(method, dimension, fails, probability, runs):
    event = rc.StaticEvent(
        rc.StandardNormal(dimension),
        lambda x: np.where(fails(x), np.nan, x[:, 0]),
        4.0,
        allow_failures=True,
    )
    low, high = SAFE * (1 - probability), SAFE * (1 - probability) + probability
    results = [rc.estimate(event, method, rng=seed) for seed in range(runs)]
    holds = np.mean([r.interval()[0] <= low and high <= r.interval()[1] for r in results])
    found = np.mean([rc.Caution.FAILED_CALLS in r.warnings for r in results])
    ratios = np.array([r.estimate for r in results]) / high
    calls = np.median([r.evaluations for r in results])
    return (
        f"found {found:4.0%}, holds {holds:4.0%}, estimate over truth {ratios.mean():.2f} "
        f"+- {ratios.std():.2f}, {calls:,.0f} calls"
    )


def main(runs=100):
    warnings.simplefilter("ignore")
    for label, method in {"few calls": Exact(samples=10), "auto": rc.Auto()}.items():
        for name, region in REGIONS.items():
            print(f"{label:10}{name:22}{measure(method, *region, runs)}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
