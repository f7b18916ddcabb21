"""What `auto` costs on the built-in path models, as relative variance times work.

With no argument, it compares `auto` with and without a hand-made importance function, in steps.
Given the folder of another checkout, it compares the CPU seconds of the two, run in turn.
"""

import dataclasses
import json
import math
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from _references import NAMED
from _report import aim, finish

import rarecore as rc

MODELS = [
    "gaussian_walk threshold=20",
    "optical_fibre threshold=6",
    "tandem_queue capacity=12",
    "drifted_brownian threshold=9",
    "brownian_bridge threshold=3",
    "aircraft_separation separation=5",
    "aircraft_conflict zone=3",
    "credit_portfolio firm_volatility=1 defaults=40",
]
RUNS = 32


def runs(problem, seeds, precision=0.05):
    """The claimed relative variance, the steps and the CPU seconds of each run."""
    results = [rc.estimate(problem, rc.Auto(relative_error=precision), rng=seed) for seed in seeds]
    return [(each.relative_error**2, each.evaluations, each.cpu_seconds) for each in results]


@rc.compiled
def queue_importance(x, t, params):
    """The second queue's length, with a credit for the customers who are on their way to it."""
    return x[1] + 0.5 * min(x[0], max(12 - x[1], 0))


def without_importance():
    drifted = NAMED["drifted_brownian threshold=12"].problem
    queue = NAMED["tandem_queue capacity=12"].problem
    pairs = {
        "drifted_brownian at 12": (dataclasses.replace(drifted, importance=None), drifted),
        "tandem_queue": (queue, dataclasses.replace(queue, importance=queue_importance)),
    }
    for name, pair in pairs.items():
        learned, made = (np.mean([v * n for v, n, _ in runs(each, range(4))]) for each in pair)
        note = f"({learned:.3g} against {made:.3g}) "
        aim(f"{name}: variance times steps, over the hand-made one's", learned / made, 3, note)


def serve():
    """Answer each line of input, a model's name and a seed, with one run."""
    for line in sys.stdin:
        name, seed = json.loads(line)
        print(json.dumps(runs(NAMED[name].problem, [seed])[0]), flush=True)


def against(folder, names):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, __file__, "--serve"]
    servers = [
        subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(root)}, **pipes)
        for root in (Path(__file__).parents[1], folder)
    ]

    def cost(server, name, seed):
        print(json.dumps([name, seed]), file=server.stdin, flush=True)
        variance, _, seconds = json.loads(server.stdout.readline())
        return variance * seconds

    for name in (name for name in MODELS if not names or name.split()[0] in names):
        # The first run of each only warms its process up.
        costs = np.array([[cost(each, name, seed) for each in servers] for seed in range(RUNS + 1)])
        ratio = costs[1:, 0].mean() / costs[1:, 1].mean()
        spreads = costs[1:].std(axis=0, ddof=1) / costs[1:].mean(axis=0)
        note = f"± {ratio * math.hypot(*spreads) / math.sqrt(RUNS):.2g} "
        aim(f"{name}: variance times seconds, over the other checkout's", ratio, 1.2, note)
    for server in servers:
        server.communicate()


warnings.filterwarnings("ignore", "rarecore")
if sys.argv[1:] == ["--serve"]:
    serve()
elif sys.argv[1:]:
    against(sys.argv[1], sys.argv[2:])
else:
    without_importance()
finish()
