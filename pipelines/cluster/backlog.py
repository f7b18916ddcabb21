"""The replicates that wait or are under way, and how many of them one task is given."""

import collections
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from pipelines.cluster.batch_map import TASK_SECONDS
from pipelines.cluster.bundles import Bundle
from pipelines.cluster.executors import CaseCache, Started
from pipelines.worker.work import Case, Job

# These are tuned, and benchmarks/sweep_overhead.py measures what they cost.
# A bundle holds at least this many runs, so that each bears a small part of the task's cost.
_MIN_RUNS = 12
# The whole cluster returns about this many checkpoints a second, and sends about this many reports
# of outcomes. With more, a large cluster would wait for the driver.
_CHECKPOINTS_PER_SECOND = 4.0
_REPORTS_PER_SECOND = 20.0
# A worker that dies, or Ctrl-C, loses the runs since the last report and the work since the last
# checkpoint. These bound both times.
_MIN_INTERVAL_SECONDS = 2.0
_MAX_REPORT_SECONDS = 10.0
_MAX_CHECKPOINT_SECONDS = 30.0
_MAX_BUNDLE_SECONDS = 120.0  # Longer ones would save next to nothing.
# A bundle gets at most this part of a thread's share of the work that waits. With more, a poor
# guess at its time would leave one worker far behind. With less, a round's end takes more tasks.
_MAX_FRACTION_OF_SHARE = 0.8
# A bundle may take this many times what its runs should, before it hands back the rest.
_OVERRUN = 1.5
_MIN_REPLICATE_SECONDS = 1e-4  # A measured duration of 0 would read as "not measured".


@dataclass(frozen=True)
class Pace:
    """How long a task works between its exchanges with the driver, on a cluster of some size."""

    n_threads: int

    @property
    def bundle_seconds(self) -> float:
        """The work that a bundle of quick runs holds. A cluster of any size ends few a second."""
        return min(TASK_SECONDS * max(self.n_threads - 1, 1), _MAX_BUNDLE_SECONDS)

    @property
    def report_seconds(self) -> float:
        """The time after which a bundle sends its outcomes."""
        seconds = self.n_threads / _REPORTS_PER_SECOND
        return min(max(seconds, _MIN_INTERVAL_SECONDS), _MAX_REPORT_SECONDS)

    @property
    def checkpoint_seconds(self) -> float:
        """The time after which a replicate returns a checkpoint, at the end of its stage."""
        seconds = self.n_threads / _CHECKPOINTS_PER_SECOND
        return min(max(seconds, _MIN_INTERVAL_SECONDS), _MAX_CHECKPOINT_SECONDS)

    def bundle(self, name: str, token: str, worker: str, jobs: list[Job], seconds: float) -> Bundle:
        """Return the bundle of some jobs that are expected to take this long."""
        limit = max(_OVERRUN * seconds, _MIN_INTERVAL_SECONDS)
        return Bundle(
            name, token, worker, jobs, limit, self.checkpoint_seconds, self.report_seconds
        )


@dataclass(eq=False)
class Backlog:
    """What remains to be dispatched of one case.

    Attributes:
        case: The case. It is replaced by a quarantined copy if need be.
        is_wide: Whether a stage of it can occupy several workers.
        waiting: The indices of the replicates that are in no job.
        checkpoints: The saved states of those among them that have begun.
        cache: What the case's jobs share.
        replicate_seconds: The wall time per replicate of its latest runs, if any have returned.
        is_suspect: Whether it has had a fault in quarantine, so that each run gets its own task.
        stays_whole: Whether its stages must not run in the driver, where one has hung.
    """

    case: Case
    is_wide: bool
    waiting: collections.deque[int] = field(default_factory=collections.deque)
    checkpoints: dict[int, bytes] = field(default_factory=dict)
    cache: CaseCache = field(default_factory=CaseCache)
    replicate_seconds: float | None = None
    is_suspect: bool = False
    stays_whole: bool = False


@dataclass(eq=False)
class Running:
    """Jobs that have been dispatched together, and have not yet ended.

    Attributes:
        jobs: Each with the backlog that its unfinished replicates go back to.
        started: Their future, and the means to stop them.
        worker: The address of their worker, or None if they run in the driver.
        seconds: The time that they were expected to take.
        pending: The backlog of each replicate that has given no outcome yet, by its cell.
        is_ending: Whether they have been asked to end early.
    """

    jobs: Sequence[tuple[Backlog, Job]]
    started: Started
    worker: str | None
    seconds: float
    pending: dict[tuple[int, ...], Backlog] = field(init=False)
    is_ending: bool = False

    def __post_init__(self) -> None:
        self.pending = {(*j.case.cell, index): b for b, j in self.jobs for index in j.replicates}

    @property
    def is_quarantined(self) -> bool:
        """Whether they all run in subprocesses."""
        return all(job.case.is_quarantined for _, job in self.jobs)


class Queue:
    """The backlogs of a round, in the order in which they are dispatched.

    Args:
        seed: The study's seed.
        read_checkpoint: Returns the stored checkpoint of a case's replicate, or None.
    """

    def __init__(self, seed: int, read_checkpoint: Callable[[Case, int], bytes | None]) -> None:
        self._seed = seed
        self._read_checkpoint = read_checkpoint
        # Ordered sets of the backlogs in which replicates wait, by whether they are wide
        self._lines = {wide: collections.OrderedDict[Backlog, None]() for wide in (False, True)}
        self._n_waiting: collections.Counter[int] = collections.Counter()  # By method
        # The latest time per replicate of each method, as a guess for a case that has not run yet
        self._seconds_by_method: dict[int, float] = {}

    def __len__(self) -> int:
        """Return the number of replicates that wait."""
        return self._n_waiting.total()

    def first(self, is_wide: bool) -> Backlog | None:
        """Return the next backlog among the wide ones or among the others, or None."""
        return next(iter(self._lines[is_wide]), None)

    def add(self, case: Case, is_wide: bool, replicates: Sequence[int]) -> Backlog:
        """Put a case's replicates behind all others, and return their backlog."""
        backlog = Backlog(case, is_wide)
        self.put(backlog, replicates, None)
        self.defer(backlog)
        return backlog

    def put(self, backlog: Backlog, replicates: Sequence[int], checkpoint: bytes | None) -> None:
        """Put replicates ahead of their case's others. The checkpoint is the first one's."""
        if not replicates:
            return
        line = self._lines[backlog.is_wide]
        if backlog not in line:
            line[backlog] = None
            line.move_to_end(backlog, last=False)
        backlog.waiting.extendleft(reversed(replicates))
        self._n_waiting[backlog.case.cell[0]] += len(replicates)
        if checkpoint:
            backlog.checkpoints[replicates[0]] = checkpoint

    def defer(self, backlog: Backlog) -> None:
        """Let all the other cases go ahead of one."""
        if backlog.waiting:
            self._lines[backlog.is_wide].move_to_end(backlog)

    def note_times(self, backlog: Backlog, seconds: Sequence[float]) -> None:
        """Take the wall times of a case's latest runs as the measure of its others."""
        backlog.replicate_seconds = max(sum(seconds) / len(seconds), _MIN_REPLICATE_SECONDS)
        self._seconds_by_method[backlog.case.cell[0]] = backlog.replicate_seconds

    def cost(self, backlog: Backlog) -> float | None:
        """Return the wall time that one of a case's replicates should take, if that is known."""
        return backlog.replicate_seconds or self._seconds_by_method.get(backlog.case.cell[0])

    def take_bundle(self, is_wide: bool, pace: Pace) -> tuple[list[tuple[Backlog, Job]], float]:
        """Take the jobs of one bundle. Return them, and their expected time, or infinity.

        It gets less than a thread's share of the work that waits. So bundles shrink toward the end
        of a round, and the workers finish together. That is guided self-scheduling.
        """
        costs = self._seconds_by_method
        waiting_seconds = sum(n * costs.get(method, 0) for method, n in self._n_waiting.items())
        share = _MAX_FRACTION_OF_SHARE * waiting_seconds / pace.n_threads
        jobs: list[tuple[Backlog, Job]] = []
        n_runs = 0
        seconds = 0.0
        while backlog := self.first(is_wide):
            cost = self.cost(backlog)
            # A precomputation takes a time that is not known, so a bundle waits for only one.
            begins_bundle = backlog.case.method.needs_precomputation or backlog.is_suspect
            if jobs and (begins_bundle or not cost):
                break
            if not cost or backlog.is_suspect:
                return [(backlog, self.take_job(backlog, 1))], cost or math.inf
            wanted = max((pace.bundle_seconds - seconds) / cost, _MIN_RUNS - n_runs)
            size = int(min(wanted, (min(share, _MAX_BUNDLE_SECONDS) - seconds) / cost))
            if jobs and size < 1:
                break
            job = self.take_job(backlog, max(size, 1))
            jobs.append((backlog, job))
            n_runs += len(job.replicates)
            seconds += cost * len(job.replicates)
            if job.checkpoint:  # It will most likely end the bundle with another.
                break
        return jobs, seconds

    def take_job(self, backlog: Backlog, size: int) -> Job:
        """Take up to `size` replicates of a case. One with a checkpoint gets a job of its own."""
        case = backlog.case
        waiting = backlog.waiting
        replicates: list[int] = []
        while waiting and len(replicates) < size:
            index = waiting[0]
            if checkpoint := backlog.checkpoints.get(index) or self._read_checkpoint(case, index):
                backlog.checkpoints[index] = checkpoint
                if replicates:
                    break
                size = 1
            replicates.append(waiting.popleft())
        self._n_waiting[case.cell[0]] -= len(replicates)
        if not waiting:
            del self._lines[backlog.is_wide][backlog]
        return Job(case, self._seed, replicates, backlog.checkpoints.pop(replicates[0], None))
