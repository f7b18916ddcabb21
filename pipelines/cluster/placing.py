"""Decide where a case's replicates run: whole on a worker, or with their stages in the driver."""

import collections
from collections.abc import Iterator, Sequence

from pipelines.cluster.backlog import Backlog
from pipelines.worker.work import Case
from rarecore.core.run import BATCH_SIZE

# Tuned: a simulator's stages leave the driver mostly idle, so it runs at least this many replicates
# at once. With one, workers would wait at the end of each stage.
# benchmarks/simulators.py checks it.
_CONCURRENT_SIMULATOR_JOBS = 4
# Tuned: a stage's batches are spread only if that occupies this many times the workers that whole
# replicates would, since the workers then wait for each other and for the driver.
# benchmarks/scaling.py measures that loss.
_MIN_GAIN = 2
# Tuned: behind a bundle that is shorter than this a second one is queued, so that the thread does
# not idle while the driver collects a result. Behind a long one, it could keep another thread idle.
# benchmarks/sweep_overhead.py measures the throughput.
_SHORT_SECONDS = 1.0
_MIN_WIDE_BATCHES = 4  # A wide case is taken to have at least this many, whatever its sample size.


def is_wide(case: Case) -> bool:
    """Return whether a stage of a case can occupy several workers."""
    return case.is_simulator or case.method.has_many_batches


def spreads_batches(backlog: Backlog, fan_out: str, n_runs: int, n_threads: int) -> bool:
    """Return whether a case's stages run in the driver, in a round of so many runs."""
    if backlog.stays_whole:
        return False
    if fan_out != "auto":
        return fan_out == "batches"
    if not backlog.is_wide:
        return False
    if backlog.case.is_simulator:
        return n_runs < 2 * n_threads and n_runs <= driver_capacity(backlog, n_threads)
    n_batches = max(backlog.case.method.sample_size // BATCH_SIZE, _MIN_WIDE_BATCHES)
    return n_runs == 1 or _MIN_GAIN * n_runs <= min(n_threads, n_batches)


def driver_capacity(backlog: Backlog, n_threads: int) -> int:
    """Return the number of jobs that the driver may run at once, if they are such a case's."""
    if backlog.is_wide and backlog.case.is_simulator:
        return max(_CONCURRENT_SIMULATOR_JOBS, n_threads // _MIN_GAIN)
    return 1


class Loads:
    """The bundles that each worker has.

    Args:
        threads: The address of each thread's worker.
    """

    def __init__(self, threads: Sequence[str]) -> None:
        self._threads = threads
        self._n_bundles: collections.Counter[str] = collections.Counter()
        self._n_long: collections.Counter[str] = collections.Counter()

    def add(self, worker: str, seconds: float) -> None:
        """Note that a worker has a bundle of this expected time."""
        self._n_bundles[worker] += 1
        if seconds >= _SHORT_SECONDS:
            self._n_long[worker] += 1

    def idle(self) -> Iterator[str]:
        """Yield a worker's address for each of its threads that has no bundle."""
        seen: collections.Counter[str] = collections.Counter()
        for address in self._threads:
            seen[address] += 1
            if self._n_bundles[address] < seen[address]:
                yield address

    def with_room(self) -> Iterator[str]:
        """Yield the idle threads, and then those with one short bundle. `add` what each gets."""
        yield from self.idle()
        seen = collections.Counter(self._threads)
        for address in self._threads:
            seen[address] += 1
            if self._n_bundles[address] + self._n_long[address] < seen[address]:
                yield address
