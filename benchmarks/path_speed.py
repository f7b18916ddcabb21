"""The cost of a step with all its bookkeeping, beside the `particles` package and bare loops."""

import json
import math
import os
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np
from _report import finish, interleaved, quartiles, ratio_floor, ratio_target

import rarecore as rc
from rarecore.jit import rng as draws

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
    ratio_floor("steps a second, over those of particles", theirs / ours, 3)


def against_floors(title: str, seconds: dict[str, np.ndarray], at_most: float) -> None:
    inlined = seconds["compiled"] / seconds["bare with inlined draws"]
    print(f"  compiled / bare with inlined draws: {quartiles(inlined)}")
    ratio_target(f"{title}: compiled / bare", seconds["compiled"] / seconds["bare"], at_most)


def brownian() -> None:
    process = rc.Diffusion(start=0.0, drift=-1.0, noise=1.0, dt=0.01)
    twin = rc.HittingEvent(process, score=lambda x, t: x[:, 0], threshold=8.0, horizon=5.0)
    contenders = {"compiled": per_step(rc.models.drifted_brownian(), BY_SCORE)}
    contenders |= floors(euler_steps) | {"NumPy": per_step(twin, BY_SCORE)}
    seconds = compare("drifted_brownian", contenders, rounds=9)
    against_floors("drifted_brownian", seconds, 1.5)
    ratio_target("drifted_brownian: compiled / NumPy", seconds["compiled"] / seconds["NumPy"], 0.5)


def aircraft() -> None:
    contenders = {"compiled": per_step(rc.models.aircraft_separation(), rc.AdaptiveSplitting())}
    seconds = compare("two aircraft", contenders | floors(aircraft_draws), rounds=11)
    against_floors("two aircraft", seconds, 4)


if __name__ == "__main__":
    redistribution()
    brownian()
    aircraft()
    finish()
