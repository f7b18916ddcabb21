"""Deal a study's replicates out as jobs, and deal again what comes back unfinished."""

import collections
import concurrent.futures
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from queue import Empty, SimpleQueue

from distributed import Future, KilledWorker

from pipelines.cluster import executors as lanes
from pipelines.cluster.batch_map import TASK_SECONDS
from pipelines.cluster.connection import Link
from pipelines.study.settings import Settings
from pipelines.worker.jobs import Case, Job, Outcome
from pipelines.worker.model import Model
from rarecore.util.errors import StoppedError

_TICK_SECONDS = 0.25
# A simulator's stages leave most of the driver idle, so several replicates may walk side by side.
_SIMULATORS_AT_ONCE = 4
# Even in a child process, a run may stand beside another that kills workers.
_MOST_KILLINGS = 3
_KILLED = "The run killed its worker several times. Look for a crash, or use fewer particles."

Work = Sequence[tuple[Case, Sequence[int]]]


@dataclass(eq=False)
class _Backlog:
    """A case, its replicates that wait, and the checkpoints of those among them that have begun."""

    case: Case
    waiting: collections.deque[int]
    begun: dict[int, bytes] = field(default_factory=dict)
    memory: lanes.Memory = field(default_factory=lanes.Memory)
    seconds: float | None = None
    killings: collections.Counter[int] = field(default_factory=collections.Counter)


@dataclass(frozen=True)
class _Running:
    """`task` is None for a job in the driver."""

    backlog: _Backlog
    job: Job
    task: Future | None


class Dealer:
    """Keeps each of the cluster's threads two jobs deep. Without a link it works in this process.

    `checkpoint` finds a replicate's stored one.
    """

    def __init__(
        self,
        model: Model,
        seed: int,
        link: Link | None,
        settings: Settings,
        checkpoint: Callable[[Case, int], bytes | None],
    ) -> None:
        self._seed, self._link, self._settings, self._checkpoint = seed, link, settings, checkpoint
        self._threads = lanes.DriverThreads(model, link)
        # By whether the stages of their cases are worth spreading
        self._queues = {wide: collections.deque[_Backlog]() for wide in (False, True)}
        self._running: dict[lanes.Answer, _Running] = {}
        self._finished: SimpleQueue[lanes.Answer] = SimpleQueue()
        self._seconds: dict[int, float] = {}  # Of a replicate, by method: a guess for a new case
        self._runs = self._waiting = 0
        self._moved = self._staffed = time.monotonic()

    def outcomes(self, work: Work) -> Generator[list[Outcome], None, None]:
        """Yield them as they arrive, and an empty list now and then while none do."""
        for case, replicates in work:
            if case.failure:
                yield [Outcome((*case.cell, index), case.failure) for index in replicates]
            else:
                self._queue_of(case).append(_Backlog(case, collections.deque(replicates)))
                self._runs = self._waiting = self._waiting + len(replicates)
        try:
            while self._waiting or self._running:
                if self._finished.empty():
                    self._check()
                self._deal()
                try:
                    answer = self._finished.get(timeout=_TICK_SECONDS)
                except Empty:
                    yield []
                else:
                    yield self._collect(answer) if answer in self._running else []
        finally:
            for running in self._running.values():
                if running.task:
                    running.task.release()
            self._threads.close()

    def _queue_of(self, case: Case) -> collections.deque[_Backlog]:
        return self._queues[
            bool(self._link) and (case.is_simulator or case.method.has_many_batches)
        ]

    def _deal(self) -> None:
        depth = 2 * len(self._link.threads) if self._link else 1
        fan_out = self._settings.fan_out
        for is_wide, queue in self._queues.items():
            is_split = fan_out == "batches" or (
                fan_out == "auto" and is_wide and self._runs < depth
            )
            link = None if is_split else self._link
            while queue and depth:
                backlog = queue[0]
                side_by_side = _SIMULATORS_AT_ONCE if is_wide and backlog.case.is_simulator else 1
                beside = sum((r.task is None) == (link is None) for r in self._running.values())
                if beside >= (depth if link else side_by_side):
                    break
                job = self._take(backlog, max(self._waiting // depth, 1) if link else 1)
                if not backlog.waiting:
                    queue.popleft()
                if link:
                    answer, task = lanes.on_worker(link, job, backlog.memory)
                else:
                    answer, task = self._threads.start(job, backlog.memory), None
                self._running[answer] = _Running(backlog, job, task)
                answer.add_done_callback(self._finished.put)

    def _take(self, backlog: _Backlog, most: int) -> Job:
        """Enough replicates to fill a task, by their cost so far. One that has begun goes alone."""
        case, waiting = backlog.case, backlog.waiting
        cost = backlog.seconds or self._seconds.get(case.cell[0], TASK_SECONDS)
        tasks = max(int(len(waiting) * cost / TASK_SECONDS), 1)
        size, replicates = min(-(-len(waiting) // tasks), most), list[int]()
        while waiting and (not replicates or len(replicates) < size):
            index = waiting[0]
            if checkpoint := backlog.begun.get(index) or self._checkpoint(case, index):
                backlog.begun[index] = checkpoint
                if replicates:
                    break
                size = 1
            replicates.append(waiting.popleft())
        self._waiting -= len(replicates)
        return Job(case, self._seed, replicates, backlog.begun.pop(replicates[0], None))

    def _collect(self, answer: lanes.Answer) -> list[Outcome]:
        running, self._moved = self._running.pop(answer), time.monotonic()
        backlog, job = running.backlog, running.job
        try:
            outcomes, seconds = answer.result()
        except KilledWorker:
            return self._suspect(running)
        except (concurrent.futures.CancelledError, OSError) as error:
            raise self._link.lost() if self._link else error from None
        backlog.seconds = self._seconds[job.case.cell[0]] = max(seconds / len(outcomes), 1e-4)
        self._put_back(backlog, job.replicates[len(outcomes) :], None)
        for outcome in outcomes:
            if isinstance(outcome.result, bytes):
                self._put_back(backlog, outcome.cell[-1:], outcome.result)
        return outcomes

    def _suspect(self, running: _Running) -> list[Outcome]:
        """Dask blames every task that a dead worker held, so this one may be innocent."""
        backlog, job = running.backlog, running.job
        backlog.case = replace(backlog.case, is_suspect=True)
        for answer, other in list(self._running.items()):
            if other.backlog is backlog and other.task and not other.job.case.is_suspect:
                self._running.pop(answer)
                other.task.release()
                self._put_back(backlog, other.job.replicates, other.job.checkpoint)
        first, *others = job.replicates
        backlog.killings[first] += 1
        if backlog.killings[first] <= _MOST_KILLINGS:
            self._put_back(backlog, job.replicates, job.checkpoint)
            return []
        self._put_back(backlog, others, None)
        return [Outcome((*job.case.cell, first), _KILLED)]

    def _put_back(
        self, backlog: _Backlog, replicates: Sequence[int], checkpoint: bytes | None
    ) -> None:
        if replicates and not backlog.waiting:
            self._queue_of(backlog.case).appendleft(backlog)
        backlog.waiting.extendleft(reversed(replicates))
        self._waiting += len(replicates)
        if checkpoint:
            backlog.begun[replicates[0]] = checkpoint

    def _check(self) -> None:
        now, link, settings = time.monotonic(), self._link, self._settings
        if link:
            link.check()
            if not link.threads:
                if now > self._staffed + settings.worker_timeout:
                    raise StoppedError(
                        f"The scheduler at {link.address} had no worker for "
                        f"{settings.worker_timeout:g} s. Start one with `dask worker "
                        f"{link.address}`, or raise --worker-timeout."
                    )
                self._moved = now
                return
            self._staffed = now
        moved = max(self._moved, self._threads.heard, link.heard if link else self._moved)
        if now > moved + settings.stall_timeout and self._running:
            titles = sorted({running.job.case.title for running in self._running.values()})
            raise StoppedError(
                f"The study made no progress for {settings.stall_timeout:g} s, waiting for "
                f"{'; '.join(titles[:3])}. Look for a model that hangs or a cluster that is taken, "
                "or raise --stall-timeout."
            )
