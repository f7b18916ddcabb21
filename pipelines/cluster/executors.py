"""The two places where a job runs: whole on a worker, or in a thread of the driver."""

import concurrent.futures
import pickle
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from distributed import Future
from distributed.system import MEMORY_LIMIT

from pipelines.cluster.batch_map import ClusterFault, ClusterMap
from pipelines.cluster.bundles import Bundle, run_bundle
from pipelines.cluster.connection import ClusterConnection
from pipelines.worker import heartbeat, jobs, journal, watchdog
from pipelines.worker.model import Model
from pipelines.worker.work import Job, Outcome

# Tuned: how long a stopping study waits for its threads. One that hangs is left behind.
_SHUTDOWN_SECONDS = 2.0
_MEMORY_SHARE = 0.95  # Of the machine's, that a study without workers may take. As Dask's nanny.

JobFuture = concurrent.futures.Future[list[Outcome]]


@dataclass
class CaseCache:
    """What the jobs of one case share, for as long as it has any.

    Attributes:
        precompute_task: The task that holds the method's precomputation, on a cluster.
        precomputed: The precomputation itself, for jobs in the driver.
        batch_seconds: The wall time of one batch, for each function that `ClusterMap` has run.
    """

    precompute_task: Future | None = None
    precomputed: jobs.Prepared = None
    batch_seconds: dict[Any, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Started:
    """Jobs that are under way.

    Attributes:
        future: Of their outcomes, but for those that have been reported.
        cancel: Has them end at their next heartbeat, if they have not ended.
    """

    future: JobFuture
    cancel: Callable[[], None]


class DriverStalled(watchdog.Interrupted):
    """The watchdog has abandoned a job in the driver."""


def start_on_workers(
    connection: ClusterConnection, bundles: Sequence[tuple[Bundle, Sequence[CaseCache]]]
) -> list[Started]:
    """Submit bundles, each given with the cache of each of its jobs, in one message."""
    calls = []
    for bundle, caches in bundles:
        pairs = zip(bundle.jobs, caches, strict=True)
        prepared = [_precompute_task(connection, job, cache, bundle.worker) for job, cache in pairs]
        calls.append(connection.call(run_bundle, bundle, *prepared, worker=bundle.worker))
    tasks = connection.submit_graph(calls)
    return [Started(connection.fetch(task, pickle.loads), task.release) for task in tasks]


def _precompute_task(
    connection: ClusterConnection, job: Job, cache: CaseCache, worker: str | None = None
) -> Future | None:
    """Return the task that holds a case's precomputation, if it needs one. Submit it if need be."""
    # `prepare_case` returns the model's faults, so a task in error was blamed for something else.
    if job.case.method.needs_precomputation and (
        not cache.precompute_task or cache.precompute_task.status == "error"
    ):
        task = connection.submit(jobs.prepare_case, job.case, job.seed, worker=worker)
        cache.precompute_task = task
    return cache.precompute_task


class DriverThreads:
    """Runs jobs in the driver, each under a watchdog of its own.

    That leaves the study's thread free to store results. With a connection, a job's precomputation
    and its batches go to the workers.

    Attributes:
        last_heartbeat: When a job last showed progress, by `time.monotonic`.
    """

    def __init__(
        self,
        model: Model,
        connection: ClusterConnection | None,
        ask: journal.Ask,
        stall_seconds: float,
    ) -> None:
        self._ask = ask
        self._model = model
        self._connection = connection
        self._limits = watchdog.Limits(stall_seconds, _MEMORY_SHARE * MEMORY_LIMIT)
        self._futures: set[JobFuture] = set()
        self.last_heartbeat = -float("inf")

    def start(self, job: Job, cache: CaseCache, checkpoint_seconds: float) -> Started:
        """Start a job of one replicate."""
        future = JobFuture()
        self._futures.add(future)
        future.add_done_callback(self._futures.discard)
        cancelled = threading.Event()
        abandoned = threading.Event()

        def watch() -> None:
            try:
                outcomes = watchdog.call(
                    lambda: self._run(job, cache, checkpoint_seconds),
                    self._limits,
                    lambda: not cancelled.is_set(),
                    self._note_heartbeat,
                    self._ask,
                    checks_memory=not self._connection and not job.case.is_quarantined,
                    on_interruption=abandoned.set,
                )
                future.set_result(outcomes)
            except ClusterFault as fault:
                future.set_exception(fault.__cause__)
            except BaseException as error:
                future.set_exception(DriverStalled(str(error)) if abandoned.is_set() else error)

        threading.Thread(target=watch, daemon=True).start()
        return Started(future, cancelled.set)

    def wait(self) -> None:
        """Wait briefly for the jobs to end, once they have been cancelled."""
        concurrent.futures.wait(self._futures.copy(), _SHUTDOWN_SECONDS)

    def _run(self, job: Job, cache: CaseCache, checkpoint_seconds: float) -> list[Outcome]:
        """Run a job in this thread, and return its outcome."""
        if job.case.method.needs_precomputation and cache.precomputed is None:
            cache.precomputed = self._precompute(job, cache)
        cluster_map = None
        if self._connection:
            [replicate] = job.replicates
            cluster_map = ClusterMap(self._connection, job.case, replicate, cache.batch_seconds)
        prepared = cache.precomputed
        return list(jobs.run_job(self._model, job, prepared, checkpoint_seconds, cluster_map))

    def _precompute(self, job: Job, cache: CaseCache) -> jobs.Prepared:
        """Return a case's precomputation, from a worker if there is a cluster."""
        if not self._connection:
            return jobs.prepare_case(self._model, job.case, job.seed)
        fetched = self._connection.fetch([_precompute_task(self._connection, job, cache)])
        while not concurrent.futures.wait([fetched], watchdog.TICK_SECONDS).done:
            heartbeat.check()
        return fetched.result()[0]

    def _note_heartbeat(self) -> None:
        """Record that a job has just shown progress."""
        self.last_heartbeat = time.monotonic()
