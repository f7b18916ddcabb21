"""What a sweep of many short replicates spends outside its estimators, and what limits a driver."""

import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
from _report import finish, target

from pipelines import run_study
from pipelines.cluster import dispatcher
from pipelines.cluster.start import local_cluster
from pipelines.results import recorder

POINTS, REPLICATES, SECONDS_EACH = 200, 100, 0.005
STUDY = """
seed = 1
replicates = {replicates}
[model]
use = "drifted_brownian"
dt = 0.05
[methods.adaptive_splitting]
particles = {particles}
importance = "score"
[sweep]
threshold = {thresholds}
"""


def cpu_seconds() -> np.ndarray:
    """Of this process, which is the driver and the scheduler, and of its workers."""
    workers = [sum(child.cpu_times()[:2]) for child in psutil.Process().children(recursive=True)]
    return np.array([time.process_time(), sum(workers)])


def sweep(scheduler: str, points: int, replicates: int, particles: int) -> dict[str, float]:
    thresholds = np.linspace(0.6, 0.9, points).tolist()
    peak, ended = 0, threading.Event()

    def watch_memory() -> None:
        nonlocal peak
        while not ended.wait(0.2):
            peak = max(peak, psutil.Process().memory_info().rss)

    with tempfile.TemporaryDirectory() as name:
        study, store = Path(name, "study.toml"), Path(name, "store")
        text = STUDY.format(replicates=replicates, particles=particles, thresholds=thresholds)
        study.write_text(text)
        threading.Thread(target=watch_memory, daemon=True).start()
        before, began = cpu_seconds(), time.perf_counter()
        assert not run_study(study, store, scheduler=scheduler).failures
        (driver, workers), wall = cpu_seconds() - before, time.perf_counter() - began
        ended.set()
        inside = float(xr.open_zarr(store)["cpu_seconds"].sum())
    total = driver + workers
    return {"total": total, "driver": driver, "inside": inside, "wall": wall, "memory": peak}


def task_seconds(scheduler: str) -> float:
    """The driver's and the scheduler's processor time for a task, from jobs of one replicate."""
    usual, dispatcher.TASK_SECONDS = dispatcher.TASK_SECONDS, 1e-9
    single = sweep(scheduler, 10, REPLICATES, 50)["driver"]
    dispatcher.TASK_SECONDS = usual
    return (single - sweep(scheduler, 10, REPLICATES, 50)["driver"]) / (10 * REPLICATES)


def timed_writes() -> list[tuple[int, float]]:
    """From now on, the number of runs and the seconds of each write."""
    writes, store = [], recorder.Recorder._store

    def timed(self: recorder.Recorder, outcomes: list) -> None:
        began = time.perf_counter()
        store(self, outcomes)
        writes.append((len(outcomes), time.perf_counter() - began))

    recorder.Recorder._store = timed
    return writes


if __name__ == "__main__":
    with local_cluster(2) as address:
        sweep(address, 4, 50, 200)  # The workers compile.
        size = 200
        for _ in range(3):  # The size settles on 5 ms a replicate, half of which is a fixed cost.
            each = sweep(address, 60, 100, size)["inside"] / 6000
            size = max(int(size * (SECONDS_EACH / each) ** 2), 20)
        tenth = sweep(address, POINTS // 10, REPLICATES, size)
        writes = timed_writes()
        whole = sweep(address, POINTS, REPLICATES, size)
        each_run, each_write = np.polyfit(*np.array(writes).T, 1)
        task = task_seconds(address)
    runs = POINTS * REPLICATES
    print(f"{size} particles, {1e3 * whole['inside'] / runs:.1f} ms a replicate")
    target(
        "share of the CPU time outside the estimators", 1 - whole["inside"] / whole["total"], 0.15
    )
    target("the driver's memory, in GB", whole["memory"] / 1e9, 1)
    for measure in ("total", "wall"):
        target(f"{measure} seconds over a tenth's", whole[measure] / tenth[measure], 11)
    print(
        f"A task costs the driver and scheduler {1e3 * task:.1f} ms. A write takes "
        f"{each_write:.2f} s and {1e3 * each_run:.2f} ms for each run. In all, the driver spends "
        f"{1e3 * whole['driver'] / runs:.2f} ms on a run."
    )
    finish()
