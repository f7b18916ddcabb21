"""The cost of a step, compiled and in NumPy, against a bare numba loop; and peak memory."""

import math
import time
import tracemalloc

import numba
import numpy as np
from _report import finish, interleaved, ratio_target, target

import rarecore as rc

METHOD = rc.AdaptiveSplitting(particles=10_000, importance="score")


@numba.njit
def bare_euler(rng: np.random.Generator, paths: int, dt: float, threshold: float) -> int:
    steps, root = 0, math.sqrt(dt)
    for _ in range(paths):
        x = 0.0
        for _ in range(500):
            x += -dt + root * rng.standard_normal()
            steps += 1
            if x >= threshold:
                break
    return steps


def bare(bits: type[np.random.BitGenerator]) -> float:
    started = time.thread_time()
    steps = bare_euler(np.random.Generator(bits()), 40_000, 0.01, 8.0)
    return (time.thread_time() - started) / steps


def numpy_twin(dt: float = 0.01) -> rc.HittingEvent:
    process = rc.Diffusion(start=0.0, drift=-1.0, noise=1.0, dt=dt)
    return rc.HittingEvent(process, score=lambda x, t: x[:, 0], threshold=8.0, horizon=5.0)


def per_step(problem: rc.HittingEvent) -> float:
    result = rc.estimate(problem, METHOD)
    return result.cpu_seconds / result.evaluations


def peak_memory(problem: rc.HittingEvent, particles: int) -> float:
    method = rc.Splitting(levels=range(1, 8), particles=particles, importance="score")
    rc.estimate(problem, rc.Splitting(levels=[1], particles=10, importance="score"))
    tracemalloc.start()
    rc.estimate(problem, method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    seconds = interleaved(
        {
            "bare loop, NumPy's default generator": lambda: bare(np.random.PCG64),
            "bare loop, same generator": lambda: bare(np.random.SFC64),
            "compiled": lambda: per_step(rc.models.drifted_brownian()),
            "NumPy": lambda: per_step(numpy_twin()),
        },
        rounds=9,
    )
    for name, values in seconds.items():
        print(f"{name}: {1e9 * np.median(values):.1f} ns a step")
    ratio_target("compiled / bare", seconds["compiled"] / seconds["bare loop, same generator"], 2)
    ratio_target("compiled / NumPy", seconds["compiled"] / seconds["NumPy"], 0.5)

    for name, build in (("compiled", rc.models.drifted_brownian), ("NumPy", numpy_twin)):
        base = peak_memory(build(dt=0.05), 10_000)
        longer, more = peak_memory(build(dt=0.005), 10_000), peak_memory(build(dt=0.05), 100_000)
        target(f"{name}: memory with 10 times the steps", longer / base, 1.1)
        target(f"{name}: memory with 10 times the particles", more / base, 12)
    finish()


if __name__ == "__main__":
    main()
