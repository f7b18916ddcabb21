"""The two places where a job runs: whole on a worker, or in a thread of the driver."""

import concurrent.futures
import pickle
import threading
import time
from dataclasses import dataclass, field
from typing import Any

from distributed import Future

from pipelines.cluster.batch_map import ClusterFault, ClusterMap
from pipelines.cluster.connection import ClusterConnection
from pipelines.worker import heartbeat, jobs, journal
from pipelines.worker.jobs import Job, Outcome
from pipelines.worker.model import Model

# Tuned: how long a stopping study waits for its threads. One that hangs is left behind.
_SHUTDOWN_SECONDS = 2.0

# Its result is that of `jobs.run_job`: the outcomes, and the seconds that they took.
JobFuture = concurrent.futures.Future[tuple[list[Outcome], float]]


@dataclass
class CaseCache:
    """What the jobs of one case share, for as long as it has any.

    Attributes:
        precompute_task: The task that holds the method's precomputation, for jobs on workers.
        precomputed: The precomputation itself, for jobs in the driver.
        batch_seconds: The wall time of one batch, for each function that `ClusterMap` has run.
    """

    precompute_task: Future | None = None
    precomputed: jobs.Prepared = None
    batch_seconds: dict[Any, float] = field(default_factory=dict)


def start_on_worker(
    connection: ClusterConnection, job: Job, cache: CaseCache
) -> tuple[JobFuture, Future]:
    """Submit a job. Return the future of its result, and the task whose release cancels it."""
    # `prepare_case` returns the model's faults, so a task in error was blamed for dead workers.
    if job.case.method.needs_precomputation and (
        not cache.precompute_task or cache.precompute_task.status == "error"
    ):
        cache.precompute_task = connection.submit(jobs.prepare_case, job.case, job.seed)
    task = connection.submit(jobs.run_job_packed, job, cache.precompute_task)
    return connection.fetch(task, pickle.loads), task


class DriverThreads:
    """Runs jobs in the driver, each in a thread of its own.

    That leaves the study's thread free to store results, and to notice a stall. With a connection,
    a job's batches go to the workers.

    Attributes:
        last_heartbeat: When a job last showed progress, by `time.monotonic`.
    """

    def __init__(
        self, model: Model, connection: ClusterConnection | None, ask: journal.Ask
    ) -> None:
        self._ask = ask
        self._model = model
        self._connection = connection
        self._is_open = True
        self._futures: set[JobFuture] = set()
        self.last_heartbeat = -float("inf")

    def start(self, job: Job, cache: CaseCache) -> JobFuture:
        """Start a job in a new thread, and return the future of its result."""
        future = JobFuture()
        self._futures.add(future)
        future.add_done_callback(self._futures.discard)
        # A daemon, so that a model that hangs cannot keep the process from ending
        threading.Thread(target=self._run, args=[job, cache, future], daemon=True).start()
        return future

    def close(self) -> None:
        """Cancel the jobs, each at its next heartbeat, and wait briefly for them to end."""
        self._is_open = False
        concurrent.futures.wait(self._futures.copy(), _SHUTDOWN_SECONDS)

    def _run(self, job: Job, cache: CaseCache, future: JobFuture) -> None:
        """Run a job in this thread, and give the future its result or its exception."""
        try:
            with (
                heartbeat.monitored(lambda: self._is_open, self._note_heartbeat),
                journal.connected(self._ask),
            ):
                if job.case.method.needs_precomputation and cache.precomputed is None:
                    cache.precomputed = jobs.prepare_case(self._model, job.case, job.seed)
                cluster_map = None
                if self._connection:
                    [replicate] = job.replicates
                    cluster_map = ClusterMap(
                        self._connection, job.case, replicate, cache.batch_seconds
                    )
                future.set_result(jobs.run_job(self._model, job, cache.precomputed, cluster_map))
        except ClusterFault as fault:
            future.set_exception(fault.__cause__)
        except BaseException as error:
            future.set_exception(error)

    def _note_heartbeat(self) -> None:
        """Record that a job has just shown progress."""
        self.last_heartbeat = time.monotonic()
