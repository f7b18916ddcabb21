"""What a run costs the driver and the scheduler, and how well they feed a hundred workers.

The model sleeps, so that two cores can stand in for a cluster. The workers are Dask's own, with one
thread each, and share a few processes. The scheduler has its own, and the settings that rarecore
gives the scheduler of a [cluster].
"""

import asyncio
import contextlib
import logging
import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import dask
import numpy as np
import psutil
import xarray as xr
from distributed import Client, Scheduler, Worker

from pipelines import run_study
from pipelines.cluster.start import LIGHT_MONITORING
from storage.damage import find_damage
from storage.location import Location

WORKERS, PROCESSES = 100, 4
IDLE_SECONDS = 6
MODEL = """
import os, time
import rarecore as rc

def build(threshold: float, samples: int):
    def score(x):
        if len(x) == samples:  # The run's one batch, and not the check of the function
            time.sleep(float(os.environ.get("SLEEP_SECONDS", 0)))
        return x[:, 0]

    return rc.StaticEvent(rc.StandardNormal(1), score, threshold)
"""
STUDY = """
seed = 1
replicates = {replicates}
[model]
use = "sleeper.py:build"
samples = 777
[methods.monte_carlo]
samples = 777
[sweep]
threshold = {thresholds}
"""


class Measured(NamedTuple):
    """A sweep's runs, and its seconds of wall time and of the two processes' CPU time."""

    runs: int
    wall: float
    driver: float
    scheduler: float
    longest_gap: float  # Between two calls of `progress`


def serve_scheduler(addresses: multiprocessing.Queue) -> None:
    async def serve() -> None:
        async with Scheduler(host="127.0.0.1", dashboard_address="127.0.0.1:0") as scheduler:
            addresses.put(scheduler.address)
            await scheduler.finished()

    logging.disable(logging.WARNING)
    dask.config.set(LIGHT_MONITORING)
    asyncio.run(serve())


def serve_workers(address: str, count: int) -> None:
    async def serve() -> None:
        options = {"nthreads": 1, "memory_limit": 0, "dashboard_address": "127.0.0.1:0"}
        workers = [await Worker(address, host="127.0.0.1", **options) for _ in range(count)]
        await asyncio.gather(*(worker.finished() for worker in workers))

    logging.disable(logging.WARNING)
    # Workers that each watch their shared process would fill a core. The scheduler sees no change.
    dask.config.set(LIGHT_MONITORING | {"distributed.admin.system-monitor.interval": "10s"})
    asyncio.run(serve())


@contextlib.contextmanager
def cluster(n_workers: int) -> Iterator[tuple[Client, psutil.Process]]:
    """Yield a client of a new cluster, and the scheduler's process."""
    context = multiprocessing.get_context("spawn")
    addresses = context.Queue()
    started = [context.Process(target=serve_scheduler, args=[addresses], daemon=True)]
    try:
        started[0].start()
        address = addresses.get()
        for _ in range(PROCESSES):
            arguments = (address, n_workers // PROCESSES)
            started.append(context.Process(target=serve_workers, args=arguments, daemon=True))
            started[-1].start()
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(n_workers)
            yield client, psutil.Process(started[0].pid)
    finally:
        for process in started:
            process.kill()


def sweep(
    client: Client, scheduler: psutil.Process, points: int, replicates: int, seconds: float
) -> Measured:
    """Run a sweep into a new store. Exit with 1 unless that is whole, and has the right numbers."""
    client.run(set_sleep, seconds)
    with tempfile.TemporaryDirectory() as name:
        study, store = Path(name, "study.toml"), Path(name, "store")
        Path(name, "sleeper.py").write_text(MODEL)
        thresholds = np.linspace(0.5, 1.5, points).tolist()
        study.write_text(STUDY.format(replicates=replicates, thresholds=thresholds))

        def clocks() -> np.ndarray:
            return np.array([time.monotonic(), time.process_time(), sum(scheduler.cpu_times()[:2])])

        calls: list[float] = []
        before = clocks()
        address = client.scheduler.address
        run_study(
            study, store, scheduler=address, progress=lambda *_: calls.append(time.monotonic())
        )
        spent = clocks() - before
        some = thresholds[:: -(-points // 5)]  # A point's numbers do not depend on the others.
        study.write_text(STUDY.format(replicates=replicates, thresholds=some))
        run_study(study, Path(name, "here"), workers=0)
        there, here = xr.open_zarr(store), xr.open_zarr(Path(name, "here"))
        is_done = (there["status"] == 1).all() and not find_damage(Location(store))
        if not is_done or not there["estimate"].sel(threshold=some).equals(here["estimate"]):
            sys.exit("The store is not whole, or differs from that of a run without workers.")
    return Measured(points * replicates, *spent, max(np.diff(calls)))


def set_sleep(seconds: float) -> None:
    os.environ["SLEEP_SECONDS"] = str(seconds)


def describe(measured: Measured) -> str:
    """Return a sweep's throughput and its costs, all from the call of `run_study` to its return."""
    each = 1e3 * (measured.driver + measured.scheduler) / measured.runs
    return (
        f"{measured.runs / WORKERS / measured.wall:.1%} of the ideal throughput over "
        f"{measured.wall:.0f} s, {each:.2f} ms a run with all fixed costs, progress at least every "
        f"{measured.longest_gap:.1f} s"
    )


def main() -> None:
    print(f"Runs of 1 s on {WORKERS} workers. The costs are the driver's and the scheduler's.")
    with cluster(WORKERS) as (client, scheduler):
        sweep(client, scheduler, 4, 50, 0.0)  # Every process imports what it needs.
        sweeps = []
        for points, replicates in ((100, 15), (100, 80), (1000, 2)):
            sweeps.append(sweep(client, scheduler, points, replicates, 1.0))
            print(f"{points} points of {replicates} runs: {describe(sweeps[-1])}", flush=True)
        before = sum(scheduler.cpu_times()[:2])
        time.sleep(IDLE_SECONDS)
        idle = (sum(scheduler.cpu_times()[:2]) - before) / IDLE_SECONDS
    runs, wall, driver, scheduled, _ = np.subtract(sweeps[1], sweeps[0])
    print(
        f"One more run costs {1e3 * (driver + scheduled) / runs:.2f} ms: {1e3 * driver / runs:.2f} "
        f"in the driver and {1e3 * scheduled / runs:.2f} in the scheduler, which spends "
        f"{1e3 * idle * wall / runs:.2f} of that when idle too."
    )
    print(f"The driver holds {psutil.Process().memory_info().rss / 1e9:.2f} GB.")


if __name__ == "__main__":
    main()
