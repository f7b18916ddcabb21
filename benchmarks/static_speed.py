"""`auto` at 1% beside OpenTURNS, in relative squared error times CPU seconds, on one core.

The contenders take turns, each for about the same time. The best of OpenTURNS's settings is picked
afterward, so chance favours it. An argument gives the seconds for each, 5 by default.
The error is the true one, over the runs, and the seconds include all pilots.
"""

import functools
import itertools
import math
import sys
import time

import _openturns as peer
import _unseen as unseen
import numpy as np
from _references import NAMED
from _report import finish, verdict
from threadpoolctl import threadpool_limits

import rarecore as rc

SECONDS, TURNS = float(sys.argv[1]) if sys.argv[1:] else 5.0, 10
EVENTS = {
    "linear threshold=5": peer.linear(100, 5.0),
    "quadratic": peer.quadratic(),
    "four_branch margin=0": peer.four_branch(0.0),
    "four_branch margin=2": peer.four_branch(2.0),
    "portfolio_loss defaults=26": peer.portfolio_loss(),
    "lognormal product": peer.lognormal_product(),
}
CLASSIC = ("linear threshold=5", "four_branch margin=0", "four_branch margin=2")
seeds = itertools.count()


def ours(problem, calls):
    """The estimate and its seconds. Its model calls are added to the list."""
    started = time.process_time()
    result = rc.estimate(problem, rc.Auto(relative_error=0.01), rng=next(seeds))
    seconds = time.process_time() - started
    calls.append(result.evaluations)
    return result.estimate, seconds


def race(contenders, truth):
    """For each, the logarithm of its figure and the standard error of that."""
    runs = {name: [] for name in contenders}
    for turn in range(1, TURNS + 1):
        for name, run in contenders.items():
            # A slow one gets up to three times as long, toward 20 runs.
            while sum(s for _, s in runs[name]) < SECONDS * turn / TURNS * (
                3 if len(runs[name]) < 2 * turn else 1
            ):
                runs[name].append(run())
    figures = {}
    for name, (estimates, seconds) in ((name, np.array(rows).T) for name, rows in runs.items()):
        squares = (estimates / truth - 1) ** 2
        error = squares.std(ddof=1) / squares.mean() / math.sqrt(len(squares))
        figures[name] = math.log(squares.mean() * seconds.mean()), error
        print(
            f"  {name}: {squares.mean() * seconds.mean():.2g} ±{error:.0%}; {len(squares)} runs of "
            f"{seconds.mean():.3f} s and {math.sqrt(squares.mean()):.2%} error, whose mean is "
            f"{estimates.mean() / truth:.3f} of the truth"
        )
        if name == "auto":
            verdict("  auto is within 2% of the truth", math.sqrt(squares.mean()) < 0.02)
    return figures


def gain(title, rows):
    """The geometric mean of the peer's figures over ours. Each row has both."""
    log_gain = np.mean([theirs[0] - own[0] for theirs, own in rows])
    error = math.hypot(*(side[1] for row in rows for side in row)) / len(rows)
    low, middle, high = np.exp(log_gain + np.array([-2, 0, 2]) * error)
    print(f"{title}: {middle:.3g} [{low:.3g} to {high:.3g}]", flush=True)


threadpool_limits(1)
best, subset = {}, []
for name, event in EVENTS.items():
    print(name)
    known = NAMED.get(name)
    problem, truth = (known.problem, known.truth) if known else unseen.VECTORS[name]()
    ours(problem, [])
    calls = []
    settings = peer.settings(event).items()
    contenders = {key: functools.partial(peer.run, event, *values) for key, values in settings}
    figures = race({"auto": functools.partial(ours, problem, calls), **contenders}, truth)
    own = figures.pop("auto")
    best[name] = min(figures.values()), own
    subset.append((min(figures[key] for key in figures if key.startswith("subset")), own))
    print(f"  auto's calls: {np.mean(calls):.0f}")
    gain("  gain over the best", [best[name]])
gain("gain over the best, in the geometric mean", best.values())
gain("the same over linear and four_branch", [best[name] for name in CLASSIC])
gain("gain over subset sampling, in the geometric mean", subset)
finish()
