"""Decide where a case's replicates run: whole on a worker, or with their stages in the driver."""

import collections
from collections.abc import Iterator, Mapping, Sequence

from pipelines.cluster.backlog import Backlog
from pipelines.worker.jobs import Case
from rarecore.core.run import BATCH_SIZE

# Tuned: a simulator's stages leave the driver mostly idle, so it runs at least this many replicates
# at once. With one, workers would wait at the end of each stage.
# benchmarks/simulators.py checks it.
_CONCURRENT_SIMULATOR_JOBS = 4
# Tuned: a stage's batches are spread only if that occupies this many times the workers that whole
# replicates would, since the workers then wait for each other and for the driver.
# benchmarks/scaling.py measures that loss.
_MIN_GAIN = 2
_MIN_WIDE_BATCHES = 4  # A wide case is taken to have at least this many, whatever its sample size.


def is_wide(case: Case) -> bool:
    """Return whether a stage of a case can occupy several workers."""
    return case.is_simulator or case.method.has_many_batches


def spreads_batches(backlog: Backlog, fan_out: str, n_runs: int, n_threads: int) -> bool:
    """Return whether a case's stages run in the driver, in a round of so many runs."""
    if backlog.stays_whole or fan_out != "auto" or not backlog.is_wide:
        return fan_out == "batches" and not backlog.stays_whole
    if backlog.case.is_simulator:
        return n_runs < 2 * n_threads and n_runs <= driver_capacity(backlog, n_threads)
    n_batches = max(backlog.case.method.sample_size // BATCH_SIZE, _MIN_WIDE_BATCHES)
    return n_runs == 1 or _MIN_GAIN * n_runs <= min(n_threads, n_batches)


def driver_capacity(backlog: Backlog, n_threads: int) -> int:
    """Return the number of jobs that the driver may run at once, if they are such a case's."""
    if backlog.is_wide and backlog.case.is_simulator:
        return max(_CONCURRENT_SIMULATOR_JOBS, n_threads // _MIN_GAIN)
    return 1


def free_threads(
    threads: Sequence[str], loads: Mapping[str | None, int], per_thread: int
) -> Iterator[str]:
    """Yield a worker's address for each bundle that it has room for, and idle workers first.

    Args:
        threads: The address of each thread's worker.
        loads: The number of bundles that each worker has. The caller may add to it meanwhile.
        per_thread: The number of bundles that a thread has room for.
    """
    room: collections.Counter[str] = collections.Counter()
    for _ in range(per_thread):
        for address in threads:
            room[address] += 1
            if loads.get(address, 0) < room[address]:
                yield address
