"""Spread the batches of one replicate's stages over a cluster."""

import concurrent.futures
import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from distributed import Future

from pipelines.cluster import kept
from pipelines.cluster.connection import ClusterConnection
from pipelines.cluster.graph import Call
from pipelines.cluster.serialize import PackedBatches
from pipelines.worker import heartbeat, jobs
from pipelines.worker.model import Model
from pipelines.worker.work import Case
from rarecore.core import file_reads
from rarecore.core.run import equal_slices
from rarecore.util import clock
from rarecore.util.errors import ModelError

# Tuned: the work that one task should hold. A round trip to a worker takes tens of milliseconds,
# which would dominate much shorter tasks. benchmarks/sweep_overhead.py measures that overhead.
TASK_SECONDS = 0.5
# Tuned: bounds the number of tasks that one long stage puts on the scheduler.
_MAX_TASKS_PER_THREAD = 64
# Tuned: until a function has been timed, a thread gets at most this many tasks, unless they are a
# simulator's calls. A task for each of a million particles' batches would cost more than the stage.
_MAX_UNTIMED_TASKS_PER_THREAD = 1
_POLL_SECONDS = 0.2  # How often a stage that waits for its tasks looks for progress or cancellation


class ClusterFault(BaseException):
    """Carries a fault of the cluster past the code that stores any `Exception` as the model's.

    The fault itself is its `__cause__`.
    """


@contextlib.contextmanager
def _translating_faults() -> Iterator[None]:
    """Raise `ClusterFault` for any failure in the block that is not the model's."""
    try:
        yield
    except ModelError:
        raise
    except (Exception, concurrent.futures.CancelledError) as error:
        raise ClusterFault from error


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
        self._latest: tuple[list[Call], list[Future]] = ([], [])

    def __call__(self, function: Callable[[Any, Any], Any], batches: Sequence[Any]) -> list[Any]:
        """Return `function(problem, batch)` for each batch, and charge the run for the time.

        Raises:
            ModelError: If the function fails.
            ClusterFault: If anything else does.
        """
        with _translating_faults():
            replies = self._wait(self._submit(self._calls(run_batches, function, batches)))
        return [output for part in self._read(function, replies) for output in part]

    def keeping(self, function: Callable[[Any, Any], Any], batches: Sequence[Any]) -> list[Any]:
        """Do the same, but leave the first item of each output on its worker.

        This is the map of `rarecore.core.keeping`.
        """
        with _translating_faults():
            calls = self._calls(run_and_keep_batches, function, batches)
            tasks = self._submit([*calls, *map(kept.reply_of, calls)])
            replies, workers, checksums = zip(*self._wait(tasks[len(calls) :]), strict=True)
        holders = map(kept.Holder, tasks, workers, checksums)
        return [
            (kept.KeptValue(holder, index), output)
            for holder, part in zip(holders, self._read(function, replies), strict=True)
            for index, output in enumerate(part)
        ]

    def _calls(
        self,
        runner: Callable[..., Any],
        function: Callable[[Any, Any], Any],
        batches: Sequence[Any],
    ) -> list[Call]:
        """Cut the batches into parts, and return a call of `runner` for each.

        Neighbouring parts go to the same worker, and to the same one at every stage. So a part
        finds most of the kept values that it needs on its own worker.
        """
        # Left to itself, Dask would pile the tasks on the worker that holds the model.
        threads: Sequence[str | None] = sorted(self._connection.threads) or [None]
        n_tasks = min(self._tasks_per_thread(function, batches) * len(threads), len(batches))
        fixed = (self._case, self._replicate, function)
        calls = []
        for index, part in enumerate(equal_slices(len(batches), n_tasks)):
            worker = threads[index * len(threads) // n_tasks]
            arguments = kept.pack_batches(batches[part], worker)
            calls.append(self._connection.call(runner, *fixed, *arguments, worker=worker))
        return calls

    def _tasks_per_thread(self, function: Callable[[Any, Any], Any], batches: Sequence[Any]) -> int:
        """Return how many tasks each thread gets. Long work is cut finer, in case it is uneven."""
        if function not in self._batch_seconds and not self._case.is_simulator:
            return _MAX_UNTIMED_TASKS_PER_THREAD
        seconds = self._batch_seconds.get(function, TASK_SECONDS) * len(batches)
        n_tasks = int(seconds / max(len(self._connection.threads), 1) / TASK_SECONDS)
        return min(max(n_tasks, 1), _MAX_TASKS_PER_THREAD)

    def _submit(self, calls: list[Call]) -> list[Future]:
        """Submit the calls, and return their tasks."""
        # Dropping a future sends a message, behind which Dask would hold the next graph back. So
        # the tasks, and those that they need, are dropped only when the next graph has left.
        self._latest = calls, self._connection.submit_graph(calls)
        return self._latest[1]

    def _wait(self, tasks: list[Future]) -> list[Any]:
        """Return some of the latest tasks' results. If that fails, cancel all those tasks."""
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
            return future.result()
        except BaseException:
            for task in self._latest[1]:
                task.release()
            raise

    def _read(
        self, function: Callable[[Any, Any], Any], replies: Sequence[PackedBatches]
    ) -> Sequence[list[Any]]:
        """Return the outputs in each reply, and account for their time and their files."""
        results = [reply.unpack() for reply in replies]
        for _, files in results:
            file_reads.report(files)
        outputs, cpu_seconds, wall_seconds = zip(*(part for part, _ in results), strict=True)
        clock.charge(sum(cpu_seconds))
        heartbeat.beat()
        self._batch_seconds[function] = sum(wall_seconds) / sum(map(len, outputs))
        return outputs


def run_batches(
    model: Model, case: Case, replicate: int, function: Callable[[Any, Any], Any], *part: Any
) -> PackedBatches:
    """Call `jobs.run_batches` on a worker, and return its result and its files, packed."""
    batches = kept.unpack_batches(*part)
    return PackedBatches.pack(
        jobs.call_watching_files(jobs.run_batches, model, case, replicate, function, batches)
    )


def run_and_keep_batches(
    model: Model, case: Case, replicate: int, function: Callable[[Any, Any], Any], *part: Any
) -> kept.Holding:
    """Do the same for a function that returns pairs, and set their first items apart."""
    batches = kept.unpack_batches(*part)
    (pairs, *seconds), files = jobs.call_watching_files(
        jobs.run_batches, model, case, replicate, function, batches
    )
    values, outputs = zip(*pairs, strict=True)
    return kept.hold(values, reply=((outputs, *seconds), files))
