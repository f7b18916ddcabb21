"""Dispatch a study's replicates as jobs, and dispatch again what comes back unfinished.

All of the dispatcher's state belongs to the thread that runs the study. Other threads only put
finished futures on a queue.
"""

import collections
import concurrent.futures
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from queue import Empty, SimpleQueue

from distributed import Future, KilledWorker

from pipelines.cluster.batch_map import TASK_SECONDS
from pipelines.cluster.connection import ClusterConnection
from pipelines.cluster.executors import CaseCache, DriverThreads, JobFuture, start_on_worker
from pipelines.study.settings import Settings
from pipelines.worker.jobs import Case, Job, Outcome
from pipelines.worker.journal import Ask
from pipelines.worker.model import Model
from rarecore.util.errors import StoppedError

# Tuned: the longest wait for a job, after which the caller can store results or stop the study.
_TICK_SECONDS = 0.25
# Tuned: with a second job queued behind the first, a worker's thread does not idle while the driver
# collects a result. benchmarks/sweep_overhead.py measures the overhead of dispatching.
_JOBS_PER_THREAD = 2
# Tuned: a simulator's stages leave the driver mostly idle, so it runs this many replicates at once.
# With one, workers would wait at the end of each stage. benchmarks/simulators.py checks it.
_CONCURRENT_SIMULATOR_JOBS = 4
# Tuned: a replicate fails once Dask has blamed it for dead workers more often than this. It gets
# several tries, since even in a subprocess it may share a worker with a run that kills workers.
_MAX_WORKER_DEATHS = 3
_MIN_REPLICATE_SECONDS = 1e-4  # A measured duration of 0 would read as "not measured".
_MAX_TITLES_IN_MESSAGE = 3
_KILLED = "The run killed its worker several times. Look for a crash, or use fewer particles."

# Cases, each with the indices of the replicates that are to be run
Work = Sequence[tuple[Case, Sequence[int]]]


@dataclass(eq=False)
class _Backlog:
    """What remains to be dispatched of one case.

    Attributes:
        case: The case. It is replaced by a quarantined copy if workers die.
        waiting: The indices of the replicates that are in no job.
        checkpoints: The saved states of those among them that have begun.
        cache: What the case's jobs share.
        replicate_seconds: The wall time per replicate of its latest job, if one has returned.
        worker_deaths: How often Dask has blamed a job for dead workers, by its first replicate.
    """

    case: Case
    waiting: collections.deque[int]
    checkpoints: dict[int, bytes] = field(default_factory=dict)
    cache: CaseCache = field(default_factory=CaseCache)
    replicate_seconds: float | None = None
    worker_deaths: collections.Counter[int] = field(default_factory=collections.Counter)


@dataclass(frozen=True)
class _Running:
    """A job that has been dispatched and not yet collected.

    Attributes:
        backlog: Where its replicates came from, and where unfinished ones go back to.
        job: The job.
        task: Its Dask task, or None if it runs in the driver.
    """

    backlog: _Backlog
    job: Job
    task: Future | None


class Dispatcher:
    """Runs one round of a study, and keeps every thread of the cluster supplied with jobs.

    Args:
        model: The builder of the study's problems.
        seed: The study's seed.
        connection: The cluster, or None to work in this process.
        settings: Its `fan_out` and its timeouts apply here.
        read_checkpoint: Returns the stored checkpoint of a case's replicate, or None.
        ask_journal: Answers the requests of the runs in the driver.
    """

    def __init__(
        self,
        model: Model,
        seed: int,
        connection: ClusterConnection | None,
        settings: Settings,
        read_checkpoint: Callable[[Case, int], bytes | None],
        ask_journal: Ask,
    ) -> None:
        self._seed = seed
        self._connection = connection
        self._settings = settings
        self._read_checkpoint = read_checkpoint
        self._driver_threads = DriverThreads(model, connection, ask_journal)
        # The key says whether the stages of the queue's cases are worth spreading over workers.
        self._queues = {is_wide: collections.deque[_Backlog]() for is_wide in (False, True)}
        self._running: dict[JobFuture, _Running] = {}
        self._finished: SimpleQueue[JobFuture] = SimpleQueue()
        # The latest time per replicate of each method, as a guess for a case that has not run yet
        self._seconds_by_method: dict[int, float] = {}
        self._n_runs = 0
        self._n_waiting = 0
        self._last_progress = self._last_had_workers = time.monotonic()

    def outcomes(self, work: Work) -> Generator[list[Outcome], None, None]:
        """Run the work, and yield the outcomes of each job as they arrive.

        While none arrive it yields an empty list at each tick, so that the caller stays responsive.
        Closing the generator cancels the jobs that still run.

        Raises:
            StoppedError: If the cluster is lost, has no worker for too long, or makes no progress.
        """
        for case, replicates in work:
            if case.failure:
                yield [Outcome((*case.cell, index), case.failure) for index in replicates]
            else:
                self._queue_of(case).append(_Backlog(case, collections.deque(replicates)))
                self._n_waiting += len(replicates)
                self._n_runs = self._n_waiting
        try:
            while self._n_waiting or self._running:
                if self._finished.empty():  # Results that have arrived come before any fault.
                    self._check_health()
                self._dispatch()
                try:
                    future = self._finished.get(timeout=_TICK_SECONDS)
                except Empty:
                    yield []
                else:
                    # The future of a job that `_quarantine` has withdrawn still arrives here.
                    yield self._collect(future) if future in self._running else []
        finally:
            for running in self._running.values():
                if running.task:
                    running.task.release()
            self._driver_threads.close()

    def _queue_of(self, case: Case) -> collections.deque[_Backlog]:
        """Return the case's queue. A case is *wide* if a stage of it can occupy several workers."""
        is_wide = bool(self._connection) and (case.is_simulator or case.method.has_many_batches)
        return self._queues[is_wide]

    def _dispatch(self) -> None:
        """Start jobs until the workers and the driver are full, or no replicate waits."""
        # It is 0 while a cluster has no worker, and then nothing starts.
        capacity = _JOBS_PER_THREAD * len(self._connection.threads) if self._connection else 1
        fan_out = self._settings.fan_out
        has_few_runs = self._n_runs < capacity  # Too few to fill the cluster with whole replicates
        for is_wide, queue in self._queues.items():
            spreads_batches = fan_out == "batches" or (
                fan_out == "auto" and is_wide and has_few_runs
            )
            # The cluster that gets whole jobs, or None if they run in the driver
            cluster = None if spreads_batches else self._connection
            while queue and capacity:
                backlog = queue[0]
                is_simulator = is_wide and backlog.case.is_simulator
                driver_capacity = _CONCURRENT_SIMULATOR_JOBS if is_simulator else 1
                n_running = self._count_running(in_driver=cluster is None)
                if n_running >= (capacity if cluster else driver_capacity):
                    break
                # Jobs shrink toward the end of the round, so that the workers finish together.
                max_size = max(self._n_waiting // capacity, 1) if cluster else 1
                job = self._take_job(backlog, max_size)
                if not backlog.waiting:
                    queue.popleft()
                if cluster:
                    future, task = start_on_worker(cluster, job, backlog.cache)
                else:
                    future = self._driver_threads.start(job, backlog.cache)
                    task = None
                self._running[future] = _Running(backlog, job, task)
                future.add_done_callback(self._finished.put)

    def _count_running(self, *, in_driver: bool) -> int:
        """Return the number of jobs that run in the driver, or else of those on workers."""
        return sum((running.task is None) == in_driver for running in self._running.values())

    def _take_job(self, backlog: _Backlog, max_size: int) -> Job:
        """Take about `TASK_SECONDS` of replicates from a backlog, by their cost so far.

        A replicate that has a checkpoint gets a job of its own.
        """
        case = backlog.case
        waiting = backlog.waiting
        method_index = case.cell[0]
        cost = backlog.replicate_seconds or self._seconds_by_method.get(method_index, TASK_SECONDS)
        n_tasks = max(int(len(waiting) * cost / TASK_SECONDS), 1)
        size = min(-(-len(waiting) // n_tasks), max_size)  # The division rounds up.
        replicates: list[int] = []
        while waiting and (not replicates or len(replicates) < size):
            index = waiting[0]
            if checkpoint := backlog.checkpoints.get(index) or self._read_checkpoint(case, index):
                backlog.checkpoints[index] = checkpoint
                if replicates:
                    break
                size = 1
            replicates.append(waiting.popleft())
        self._n_waiting -= len(replicates)
        return Job(case, self._seed, replicates, backlog.checkpoints.pop(replicates[0], None))

    def _collect(self, future: JobFuture) -> list[Outcome]:
        """Return a finished job's outcomes, and requeue the replicates that it did not finish."""
        running = self._running.pop(future)
        self._last_progress = time.monotonic()
        backlog = running.backlog
        job = running.job
        try:
            outcomes, seconds = future.result()
        except KilledWorker:
            return self._quarantine(running)
        except (concurrent.futures.CancelledError, OSError) as error:
            raise self._connection.lost_error() if self._connection else error from None
        backlog.replicate_seconds = max(seconds / len(outcomes), _MIN_REPLICATE_SECONDS)
        self._seconds_by_method[job.case.cell[0]] = backlog.replicate_seconds
        self._requeue(backlog, job.replicates[len(outcomes) :], None)
        for outcome in outcomes:
            if isinstance(outcome.result, bytes):
                self._requeue(backlog, outcome.cell[-1:], outcome.result)
        return outcomes

    def _quarantine(self, running: _Running) -> list[Outcome]:
        """Move a case into subprocesses, after Dask has blamed this job of it for dead workers.

        Dask blames every task that a dead worker held, so the job may not be the cause, and it is
        tried again. The case's other jobs on workers are withdrawn, to restart in quarantine too.

        Returns:
            The failure of the job's first replicate if that has used up its tries, or nothing.
        """
        backlog = running.backlog
        job = running.job
        backlog.case = replace(backlog.case, is_quarantined=True)
        for future, other in list(self._running.items()):
            if other.backlog is backlog and other.task and not other.job.case.is_quarantined:
                self._running.pop(future)
                other.task.release()
                self._requeue(backlog, other.job.replicates, other.job.checkpoint)
        first, *others = job.replicates
        backlog.worker_deaths[first] += 1
        if backlog.worker_deaths[first] <= _MAX_WORKER_DEATHS:
            self._requeue(backlog, job.replicates, job.checkpoint)
            return []
        self._requeue(backlog, others, None)
        return [Outcome((*job.case.cell, first), _KILLED)]

    def _requeue(
        self, backlog: _Backlog, replicates: Sequence[int], checkpoint: bytes | None
    ) -> None:
        """Put replicates back at the front of their backlog. The checkpoint is the first one's."""
        if replicates and not backlog.waiting:  # An empty backlog has left its queue.
            self._queue_of(backlog.case).appendleft(backlog)
        backlog.waiting.extendleft(reversed(replicates))
        self._n_waiting += len(replicates)
        if checkpoint:
            backlog.checkpoints[replicates[0]] = checkpoint

    def _check_health(self) -> None:
        """Raise `StoppedError` if the cluster has failed, or if one of the timeouts has passed."""
        now = time.monotonic()
        connection = self._connection
        settings = self._settings
        if connection:
            connection.check()
            if not connection.threads:
                if now > self._last_had_workers + settings.worker_timeout:
                    raise StoppedError(
                        f"The scheduler at {connection.address} had no worker for "
                        f"{settings.worker_timeout:g} s. Start one with `dask worker "
                        f"{connection.address}`, or raise --worker-timeout."
                    )
                self._last_progress = now  # A wait for workers is not a stall.
                return
            self._last_had_workers = now
        last_progress = max(
            self._last_progress,
            self._driver_threads.last_heartbeat,
            connection.last_heartbeat if connection else self._last_progress,
        )
        if now > last_progress + settings.stall_timeout and self._running:
            titles = sorted({running.job.case.title for running in self._running.values()})
            raise StoppedError(
                f"The study made no progress for {settings.stall_timeout:g} s, waiting for "
                f"{'; '.join(titles[:_MAX_TITLES_IN_MESSAGE])}. Look for a model that hangs or a "
                "cluster that is taken, or raise --stall-timeout."
            )
