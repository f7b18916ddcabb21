"""What the check of users' functions costs: a simulator's calls, and the time of a small run."""

import time
import warnings
from unittest import mock

import numpy as np
from _report import aim, finish, ratio_target
from scipy import stats

import rarecore as rc
from rarecore.core.run import in_process
from rarecore.util import clock
from rarecore.util.blas import one_blas_thread

ROUNDS = 15


def walk(x, t, rng):
    return x + rng.standard_normal(x.shape)


def first(x, t):
    return x[:, 0]


def total(x):
    return x.sum(axis=-1)


PROBLEMS = {
    "score": lambda: rc.StaticEvent(rc.StandardNormal(2), total, 6),
    "score of SciPy inputs": lambda: rc.StaticEvent([stats.gamma(2)] * 3, total, 20),
    "union": lambda: rc.UnionEvent(rc.StandardNormal(2), [total, lambda x: -x[:, 0]], [6, 4]),
    "integrand": lambda: rc.Expectation(rc.StandardNormal(2), lambda x: np.exp(2 * total(x))),
    "simulator": lambda: rc.StaticEvent(rc.StandardNormal(2), total, 6, vectorized=False),
    "chain": lambda: rc.HittingEvent(rc.MarkovChain(0.0, walk), first, 12, horizon=10),
    "diffusion": lambda: rc.HittingEvent(
        rc.Diffusion(0.0, lambda x, t: -x, 1.0, 0.05), first, 3, horizon=2
    ),
}


def extra_calls(n_scores: int) -> int:
    """The calls of a union's simulators that `evaluations` leaves out."""
    calls = []
    scores = [lambda x: calls.append(x) or x[0]] * n_scores
    union = rc.UnionEvent(rc.StandardNormal(2), scores, 1, vectorized=False)
    result = rc.estimate(union, rc.MonteCarlo(samples=100), rng=0)
    return len(calls) - result.evaluations


@one_blas_thread()
def seconds(build, seed: int) -> tuple[float, float]:
    """The processor time of a new problem's checks, and that of a default run without them.

    The run goes first, so that it pays for what both need, such as the tables of its inputs.
    """
    problem = build()
    started, charged = time.thread_time(), clock.cpu_seconds()
    with mock.patch.object(type(problem), "function_warnings", return_value=set()):
        run = rc.estimate(problem, rng=seed).cpu_seconds
    # A run on paths makes one check on its way, for which it is not charged.
    on_the_way = (time.thread_time() - started) - (clock.cpu_seconds() - charged)
    started = time.thread_time()
    problem.function_warnings(in_process(problem), uses_importance=True)
    return time.thread_time() - started + on_the_way, run


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "rarecore")
    for count in (1, 2, 3, 12):
        aim(f"extra calls of {count} simulators", extra_calls(count), 10)
    for name, build in PROBLEMS.items():
        seconds(build, 0)  # Compiles rarecore's own kernels
        checks, runs = np.transpose([seconds(build, seed) for seed in range(ROUNDS)])
        times = f"{1e3 * np.median(checks):.2f} ms of checks over {1e3 * np.median(runs):.0f} ms"
        ratio_target(f"{name}: {times}", checks / runs, 0.05)
    finish()
