"""What a second worker gains, and how time and memory grow with the particles.

The workers are timed by the clock, so they need two cores that nothing else uses.
"""

import itertools
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import psutil
from _report import finish, interleaved, quartiles, ratio_floor, ratio_target, target

import rarecore as rc
from pipelines import run_study
from pipelines.cluster.start import local_cluster

STUDY = """
seed = 1
replicates = {replicates}
[model]
use = "drifted_brownian"
[methods.adaptive_splitting]
particles = {particles}
importance = "score"
"""
SHAPES = {"many replicates": (100, 10_000, 1.8), "a million particles": (1, 1_000_000, 1.6)}


def others_seconds() -> float:
    """The processor time that has gone to anything but this process and its workers."""
    me, machine = psutil.Process(), psutil.cpu_times()
    ours = sum(sum(process.cpu_times()[:2]) for process in (me, *me.children(recursive=True)))
    return machine.user + machine.system - ours


def workers(folder: Path, one: str, two: str) -> None:
    names = itertools.count()

    def seconds(scheduler: str, replicates: int, particles: int) -> float:
        study = folder / f"{next(names)}.toml"
        study.write_text(STUDY.format(replicates=replicates, particles=particles))
        began = time.perf_counter()
        assert not run_study(study, study.with_suffix(".zarr"), scheduler=scheduler).failures
        return time.perf_counter() - began

    for scheduler in (one, two):
        seconds(scheduler, 8, 10_000)  # Every worker loads its libraries and kernels.
    for name, (replicates, particles, at_least) in SHAPES.items():
        began, before = time.perf_counter(), others_seconds()
        turns = [[seconds(each, replicates, particles) for each in (one, two)] for _ in range(3)]
        taken = (others_seconds() - before) / (time.perf_counter() - began)
        alone, together = np.array(turns).T
        print(f"{name}: seconds on one worker: {quartiles(alone)}")
        advice = ", so run this again when they are done" if taken > 0.1 else ""
        print(f"{name}: other programs took {max(taken, 0):.2f} of a core{advice}")
        ratio_floor(f"{name}: the speed of two workers over one's", alone / together, at_least)


def brownian(dt: float, compiled: bool) -> rc.HittingEvent:
    if compiled:
        return rc.models.drifted_brownian(dt=dt)
    process = rc.Diffusion(start=0.0, drift=-1.0, noise=1.0, dt=dt)
    return rc.HittingEvent(process, score=lambda x, t: x[:, 0], threshold=8.0, horizon=5.0)


def run(problem: rc.HittingEvent, particles: int) -> rc.Result:
    method = rc.Splitting(levels=range(1, 8), particles=particles, importance="score")
    return rc.estimate(problem, method)


def peak_memory(problem: rc.HittingEvent, particles: int) -> float:
    run(problem, 1000)
    tracemalloc.start()
    run(problem, particles)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth() -> None:
    problem = brownian(0.01, compiled=True)
    few, many = interleaved(
        {
            "few": lambda: run(problem, 100_000).cpu_seconds,
            "many": lambda: run(problem, 1_000_000).cpu_seconds,
        },
        rounds=5,
    ).values()
    ratio_target("time with 10 times the particles", many / few, 12)
    for name, compiled in (("compiled", True), ("NumPy", False)):
        base = peak_memory(brownian(0.05, compiled), 10_000)
        longer = peak_memory(brownian(0.005, compiled), 10_000)
        more = peak_memory(brownian(0.05, compiled), 100_000)
        target(f"{name}: memory with 10 times the steps", longer / base, 1.1)
        target(f"{name}: memory with 10 times the particles", more / base, 12)


if __name__ == "__main__":
    growth()
    with tempfile.TemporaryDirectory() as name, local_cluster(1) as one, local_cluster(2) as two:
        workers(Path(name), one, two)
    finish()
