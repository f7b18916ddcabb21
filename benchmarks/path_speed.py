"""The cost of a step with all its bookkeeping, beside the `particles` package and bare loops."""

import json
import math
import os
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numba
import numpy as np
from _report import finish, interleaved, quartiles, target

import rarecore as rc
from rarecore.jit import rng as draws
from rarecore.paths.simulation.kernel_propagator import KernelPropagator
from rarecore.paths.smc import kernels

HERE = Path(__file__).parent
PEER = [HERE.parent / ".venv-particles/bin/python", HERE / "_particles_peer.py"]
# The peer's process keeps its freed memory, as rarecore's does.
PEER_SETTINGS = {
    "OMP_NUM_THREADS": "1",
    "MALLOC_MMAP_THRESHOLD_": str(30 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": str(60 * 2**20),
}
WALK = {"size": 100_000, "steps": 15, "threshold": 15.0, "alpha": 1.0}
BY_SCORE = rc.AdaptiveSplitting(particles=10_000, importance="score")
PASSES = {
    "move": (KernelPropagator, "__call__"),
    "count the survivors": (kernels, "count_survivors"),
    "potentials": (kernels, "compute_log_potentials"),
    "turn weights into parents": (kernels, "systematic_resample"),
    "the copies' weights and ancestors": (kernels, "weigh_offspring"),
}


@numba.njit(forceinline=True)
def euler_steps(rng: np.random.Generator) -> int:
    steps, dt, root = 0, 0.01, math.sqrt(0.01)
    for _ in range(40_000):
        x = 0.0
        for _ in range(500):
            x += -dt + root * rng.standard_normal()
            steps += 1
            if x >= 8.0:
                break
    return steps


@numba.njit(forceinline=True)
def aircraft_draws(rng: np.random.Generator) -> int:
    """Two aircraft draw two normals each in a step. Those between the steps are not counted."""
    errors, steps = np.zeros(4), 4_000_000
    for _ in range(steps):
        for i in range(4):
            errors[i] += rng.standard_normal()
    return steps if math.isfinite(errors.sum()) else 0


def floors(loop: Callable[[np.random.Generator], int]) -> dict[str, Callable[[], float]]:
    """The bare loop on NumPy's fastest generator, as numba draws from it and as rarecore does."""
    rng = np.random.Generator(np.random.SFC64())
    inlined = numba.njit(lambda handle: loop(draws.generator_of(handle)))

    def timed(run: Callable[[], int]) -> float:
        started = time.thread_time()
        steps = run()
        return (time.thread_time() - started) / steps

    return {
        "bare": lambda: timed(lambda: loop(rng)),
        "bare with inlined draws": lambda: timed(lambda: inlined(draws.handle(rng))),
    }


def per_step(problem: rc.HittingEvent | rc.TerminalEvent, method) -> Callable[[], float]:
    def measure() -> float:
        result = rc.estimate(problem, method)
        return result.cpu_seconds / result.evaluations

    return measure


def compare(title: str, contenders: dict[str, Callable[[], float]], rounds: int) -> dict:
    seconds = interleaved(contenders, rounds)
    print(f"{title}, in ns a step")
    for name, values in seconds.items():
        print(f"  {name}: {quartiles(1e9 * values)}")
    return seconds


def profile(problem: rc.HittingEvent | rc.TerminalEvent, method, runs: int) -> None:
    """Print what each compiled pass takes of a step, and check the mean of the estimates."""
    seconds = dict.fromkeys(PASSES, 0.0)

    def timed(name: str, function: Callable) -> Callable:
        def call(*arguments):
            started = time.thread_time()
            value = function(*arguments)
            seconds[name] += time.thread_time() - started
            return value

        return call

    with ExitStack() as stack:
        for name, place in PASSES.items():
            stack.enter_context(mock.patch.object(*place, timed(name, getattr(*place))))
        results = [rc.estimate(problem, method, rng=seed) for seed in range(runs)]
    seconds["the rest"] = sum(result.cpu_seconds for result in results) - sum(seconds.values())
    steps = sum(result.evaluations for result in results)
    for name, spent in seconds.items():
        print(f"    {name}: {1e9 * spent / steps:.2f} ns a step")
    if problem.reference:
        error = math.hypot(*(result.std_error for result in results)) / runs
        mean = np.mean([result.estimate for result in results])
        target("  standard errors from the truth", abs(mean - problem.reference) / error, 4)


def redistribution() -> None:
    walk = rc.models.gaussian_walk(WALK["threshold"], WALK["steps"])
    method = rc.WeightedRedistribution(particles=WALK["size"], alpha=WALK["alpha"])
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(PEER, env=os.environ | PEER_SETTINGS, **pipes) as process:
        estimates: dict[float, list[float]] = {0.5: [], 0.1: []}

        def peer(ess: float) -> float:
            print(json.dumps(WALK | {"ess": ess}), file=process.stdin, flush=True)
            seconds, estimate = json.loads(process.stdout.readline())
            estimates[ess].append(estimate / walk.reference)
            return seconds / (WALK["size"] * WALK["steps"])

        contenders = {
            "rarecore": per_step(walk, method),
            "particles": lambda: peer(0.5),  # Its default, which selects at every step here
            "particles, selecting at every third step": lambda: peer(0.1),
        }
        seconds = compare("gaussian_walk", contenders, rounds=41)
    for ess, ratios in estimates.items():
        spread = f"{np.mean(ratios):.3f} ± {np.std(ratios, ddof=1):.3f}"
        print(f"  particles with ESSrmin={ess}: a run gives {spread} times the truth")
    ours, theirs, lazier = seconds.values()
    print(f"  steps a second, over those of particles at every third: {quartiles(lazier / ours)}")
    print(f"  steps a second, over those of particles: {quartiles(theirs / ours)}")
    profile(walk, method, runs=40)


def print_ratios(seconds: dict[str, np.ndarray]) -> None:
    for name in list(seconds)[1:]:
        print(f"  compiled / {name}: {quartiles(seconds['compiled'] / seconds[name])}")


def brownian() -> None:
    event = rc.models.drifted_brownian()
    process = rc.Diffusion(start=0.0, drift=-1.0, noise=1.0, dt=0.01)
    twin = rc.HittingEvent(process, score=lambda x, t: x[:, 0], threshold=8.0, horizon=5.0)
    contenders = {"compiled": per_step(event, BY_SCORE)}
    contenders |= floors(euler_steps) | {"NumPy": per_step(twin, BY_SCORE)}
    print_ratios(compare("drifted_brownian", contenders, rounds=9))
    profile(event, BY_SCORE, runs=10)


def aircraft() -> None:
    event, method = rc.models.aircraft_separation(), rc.AdaptiveSplitting()
    contenders = {"compiled": per_step(event, method)} | floors(aircraft_draws)
    print_ratios(compare("two aircraft", contenders, rounds=11))
    profile(event, method, runs=3)


if __name__ == "__main__":
    redistribution()
    brownian()
    aircraft()
    finish()
