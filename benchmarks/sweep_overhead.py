"""What a run costs the driver and the scheduler, and how well they feed a hundred workers.

The model sleeps, so that two cores can stand in for a cluster. The workers are Dask's own, with one
thread each and Dask's default settings, and share a few processes. The scheduler has its own.
"""

import asyncio
import contextlib
import logging
import multiprocessing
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
from storage.damage import find_damage
from storage.location import Location

WORKERS, PROCESSES = 100, 2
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
    asyncio.run(serve())


def serve_workers(address: str, count: int) -> None:
    async def serve() -> None:
        options = {"nthreads": 1, "memory_limit": 0, "dashboard_address": "127.0.0.1:0"}
        workers = [await Worker(address, host="127.0.0.1", **options) for _ in range(count)]
        await asyncio.gather(*(worker.finished() for worker in workers))

    logging.disable(logging.WARNING)
    # Fifty workers that each watch their process would fill a core. The scheduler sees no change.
    dask.config.set(
        {
            "distributed.worker.profile.enabled": False,
            "distributed.admin.tick.interval": "2s",
            "distributed.admin.system-monitor.interval": "10s",
            "distributed.admin.system-monitor.gil.enabled": False,
        }
    )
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
        run_study(study, Path(name, "here"), workers=0)
        there, here = xr.open_zarr(store), xr.open_zarr(Path(name, "here"))
        is_done = (there["status"] == 1).all() and not find_damage(Location(store))
        if not is_done or not there["estimate"].equals(here["estimate"]):
            sys.exit("The store is not whole, or differs from that of a run without workers.")
    return Measured(points * replicates, *spent, max(np.diff(calls)))


def set_sleep(seconds: float) -> None:
    import os

    os.environ["SLEEP_SECONDS"] = str(seconds)


def print_costs(name: str, small: Measured, large: Measured) -> None:
    """Print what each further run costs, from two sweeps that differ in their number of runs."""
    runs, _, driver, scheduler, _ = np.subtract(large, small)
    print(
        f"{name}: one more run costs {1e3 * (driver + scheduler) / runs:.2f} ms "
        f"(driver {1e3 * driver / runs:.2f}, scheduler {1e3 * scheduler / runs:.2f}). With all "
        f"fixed costs, each of {large.runs:,} costs "
        f"{1e3 * (large.driver + large.scheduler) / large.runs:.2f} ms.",
        flush=True,
    )


def main() -> None:
    with cluster(WORKERS) as both:
        sweep(*both, 4, 50, 0.0)  # Every process imports what it needs.
        small, large = sweep(*both, 100, 15, 1.0), sweep(*both, 100, 90, 1.0)
        print_costs(f"Runs of 1 s on {WORKERS} workers", small, large)
        print(
            f"Their throughput is {large.runs / WORKERS / large.wall:.1%} of the ideal, over "
            f"{large.wall:.0f} s from the call to its return, and "
            f"{small.runs / WORKERS / small.wall:.1%} over {small.wall:.0f} s. Progress was "
            f"reported at least every {large.longest_gap:.1f} s.",
            flush=True,
        )
        idle = sum(both[1].cpu_times()[:2])
        time.sleep(4)
        idle = (sum(both[1].cpu_times()[:2]) - idle) / 4
        print(f"Of the scheduler's part, {1e3 * idle / WORKERS:.2f} ms is spent when idle too.")
        small, large = sweep(*both, 100, 15, 0.0), sweep(*both, 1000, 2, 0.0)
        extra = large.driver + large.scheduler - small.driver - small.scheduler
        print(f"One more point of the sweep costs {1e3 * extra / 900:.1f} ms.")
    print(f"The driver holds {psutil.Process().memory_info().rss / 1e9:.2f} GB.")


if __name__ == "__main__":
    main()
