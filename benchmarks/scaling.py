"""What a second worker gains, what the driver sends and receives, and how a run's cost grows.

The workers are timed by the clock, so they need two cores that nothing else uses. It exits with 1
only if the number of workers, or a checkpoint, changes an estimate.
"""

import itertools
import tempfile
import time
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import xarray as xr
from _relay import counting_relay
from _report import finish, interleaved, quartiles, verdict

import rarecore as rc
from pipelines import run_study
from pipelines.cluster.start import local_cluster
from pipelines.worker import jobs
from rarecore.core import checkpoints

STUDY = """
seed = 1
replicates = {replicates}
[model]
use = "drifted_brownian"
[methods.{method}]
particles = {particles}
importance = "score"
{options}
"""
MILLION = 1_000_000
# The replicates, their particles, and how often each cluster is timed
SHAPES = {"many replicates": (100, 10_000, 2), "a million particles": (1, MILLION, 3)}
_names = itertools.count()


def run_on(scheduler, folder, replicates, particles, method="adaptive_splitting", options=""):
    """Run a study. Return its wall time, and its store."""
    study = folder / f"{next(_names)}.toml"
    settings = {"replicates": replicates, "particles": particles, "options": options}
    study.write_text(STUDY.format(method=method, **settings))
    began = time.perf_counter()
    assert not run_study(study, study.with_suffix(".zarr"), scheduler=scheduler).failures
    return time.perf_counter() - began, study.with_suffix(".zarr")


def estimates(store: Path) -> bytes:
    return xr.open_zarr(store)["estimate"].values.tobytes()


def others_seconds() -> float:
    """The processor time that has gone to anything but this process and its workers."""
    me, machine = psutil.Process(), psutil.cpu_times()
    ours = sum(sum(process.cpu_times()[:2]) for process in (me, *me.children(recursive=True)))
    return machine.user + machine.system - ours


def workers(folder: Path, one: str, two: str) -> bytes:
    """Print the gain from a second worker, and return the estimate from a million particles."""
    for scheduler in (one, two):  # Every process loads its libraries and kernels.
        run_on(scheduler, folder, 8, 10_000)
        run_on(scheduler, folder, 1, 40_000)
    for name, (replicates, particles, n_turns) in SHAPES.items():
        began, before, driver_before = time.perf_counter(), others_seconds(), time.process_time()
        runs = [run_on(each, folder, replicates, particles) for each in (one, two) * n_turns]
        taken = (others_seconds() - before) / (time.perf_counter() - began)
        driver_seconds = (time.process_time() - driver_before) / len(runs)
        seconds, stores = zip(*runs, strict=True)
        alone, together = np.reshape(seconds, (n_turns, 2)).T
        print(f"{name}: seconds on one worker: {quartiles(alone)}; on two: {quartiles(together)}")
        print(f"{name}: CPU seconds of the driver and the scheduler: {driver_seconds:.2g}")
        advice = ", so run this again when they are done" if taken > 0.1 else ""
        print(f"{name}: other programs took {max(taken, 0):.2f} of a core{advice}")
        print(f"{name}: the speed of two workers over one's: {quartiles(alone / together)}")
        verdict(f"{name}: the same numbers on both", len(set(map(estimates, stores))) == 1)
    return estimates(stores[0])


def traffic(name: str, folder: Path, scheduler: str, particles: int, *method: str) -> bytes:
    """Print the bytes on the driver's connections in a whole study, and return its estimate."""
    with (
        counting_relay(scheduler) as relay,
        mock.patch.object(checkpoints, "pack", wraps=checkpoints.pack) as pack,
    ):
        _, store = run_on(relay.address, folder, 1, particles, *method)
    stages = int((xr.open_zarr(store, group="stages")["survivors"] > 0).sum())
    sent, received = relay.sent / particles / stages, relay.received / particles / stages
    print(
        f"{name}: bytes for a particle and a stage: {sent + received:.1f} ({sent:.1f} sent, "
        f"{received:.1f} received), over {stages} stages and {pack.call_count} checkpoints"
    )
    return estimates(store)


def all_traffic(folder: Path, scheduler: str, expected: bytes) -> None:
    # The run is too short for a checkpoint at the usual pace, so this takes one every few seconds.
    with mock.patch.object(jobs, "_CHECKPOINT_BYTES_PER_SECOND", 16e6):
        found = traffic("adaptive_splitting, early checkpoints", folder, scheduler, MILLION)
    verdict("a million particles: the same numbers after checkpoints", found == expected)
    traffic("adaptive_splitting", folder, scheduler, MILLION)
    traffic("weighted_splitting", folder, scheduler, MILLION // 4, "weighted_splitting")
    method = ("weighted_redistribution", "alpha = 2.0")
    traffic("weighted_redistribution", folder, scheduler, MILLION // 10, *method)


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
        rounds=2,
    ).values()
    print(f"time with 10 times the particles: {quartiles(many / few)}")
    for name, compiled in (("compiled", True), ("NumPy", False)):
        base = peak_memory(brownian(0.05, compiled), 10_000)
        longer = peak_memory(brownian(0.005, compiled), 10_000)
        more = peak_memory(brownian(0.05, compiled), 100_000)
        print(f"{name}: memory with 10 times the steps: {longer / base:.3g}")
        print(f"{name}: memory with 10 times the particles: {more / base:.3g}")


if __name__ == "__main__":
    growth()
    with tempfile.TemporaryDirectory() as name, local_cluster(1) as one, local_cluster(2) as two:
        all_traffic(Path(name), two, workers(Path(name), one, two))
    finish()
