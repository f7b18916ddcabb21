"""Spread the batches of one replicate's stages over a cluster."""

import concurrent.futures
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from pipelines.cluster.connection import ClusterConnection
from pipelines.cluster.serialize import PackedBatches
from pipelines.worker import heartbeat, jobs
from pipelines.worker.jobs import Case
from pipelines.worker.model import Model
from rarecore.core import file_reads
from rarecore.core.run import equal_slices
from rarecore.util import clock
from rarecore.util.errors import ModelError

# Tuned: the work that one task should hold. A round trip to a worker takes tens of milliseconds,
# which would dominate much shorter tasks. benchmarks/sweep_overhead.py measures that overhead.
TASK_SECONDS = 0.5
# Tuned: bounds the number of tasks that one long stage puts on the scheduler.
_MAX_TASKS_PER_THREAD = 64
_POLL_SECONDS = 0.2  # How often a stage that waits for its tasks looks for progress or cancellation


class ClusterFault(BaseException):
    """Carries a fault of the cluster past the code that stores any `Exception` as the model's.

    The fault itself is its `__cause__`.
    """


class ClusterMap:
    """The `Map` of a replicate whose stages run in the driver, and whose batches run on workers.

    Args:
        connection: The cluster.
        case: The replicate's case, from which a worker builds the problem.
        replicate: Its index, under which a worker keeps a simulator's calls.
        batch_seconds: The wall time of one batch, by function. All the maps of a case share it, and
            update it.
    """

    def __init__(
        self,
        connection: ClusterConnection,
        case: Case,
        replicate: int,
        batch_seconds: dict[Any, float],
    ) -> None:
        self._connection = connection
        self._replicate = replicate
        self._batch_seconds = batch_seconds
        self._case = dataclasses.replace(case, calls=None)  # Only the driver needs those.

    def __call__(self, function: Callable[[Any, Any], Any], batches: Sequence[Any]) -> list[Any]:
        """Return `function(problem, batch)` for each batch, and charge the run for the time.

        Raises:
            ModelError: If the function fails.
            ClusterFault: If anything else does.
        """
        # Every thread gets as many tasks. Long work is cut finer, in case its batches are uneven.
        n_threads = max(len(self._connection.threads), 1)
        expected_seconds = self._batch_seconds.get(function, TASK_SECONDS) * len(batches)
        tasks_per_thread = int(expected_seconds / n_threads / TASK_SECONDS)
        tasks_per_thread = min(max(tasks_per_thread, 1), _MAX_TASKS_PER_THREAD)
        parts = equal_slices(len(batches), min(tasks_per_thread * n_threads, len(batches)))
        try:
            results = self._gather(function, [PackedBatches.pack(batches[part]) for part in parts])
        except ModelError:
            raise
        except (Exception, concurrent.futures.CancelledError) as error:
            raise ClusterFault from error
        for _, files in results:
            file_reads.report(files)
        outputs, cpu_seconds, wall_seconds = zip(*(part for part, _ in results), strict=True)
        clock.charge(sum(cpu_seconds))
        heartbeat.beat()
        self._batch_seconds[function] = sum(wall_seconds) / len(batches)
        return [output for part in outputs for output in part]

    def _gather(self, function: Callable[[Any, Any], Any], parts: list[PackedBatches]) -> list[Any]:
        """Run one task for each part, and return what `run_batches` gave for each."""
        fixed = (self._case, self._replicate, function)
        tasks = self._connection.spread(run_batches, *fixed, parts=parts)
        try:
            future = self._connection.fetch(tasks)
            n_done = 0
            while not concurrent.futures.wait([future], timeout=_POLL_SECONDS).done:
                n_done_before = n_done
                n_done = sum(task.done() for task in tasks)
                if n_done > n_done_before:
                    heartbeat.beat()
                else:
                    heartbeat.check()
            return [packed.unpack() for packed in future.result()]
        finally:
            for task in tasks:
                task.release()


def run_batches(
    model: Model,
    case: Case,
    replicate: int,
    function: Callable[[Any, Any], Any],
    batches: PackedBatches,
) -> PackedBatches:
    """Call `jobs.run_batches` on a worker, and return its result and its files, packed."""
    return PackedBatches.pack(
        jobs.watched(jobs.run_batches, model, case, replicate, function, batches.unpack())
    )
