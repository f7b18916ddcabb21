"""Dispatch a study's replicates, and dispatch again what comes back unfinished.

All of the dispatcher's state belongs to the thread that runs the study. Other threads only put
what arrives on a queue.
"""

import collections
import concurrent.futures
import itertools
import time
import weakref
from collections.abc import Callable, Generator, Sequence
from queue import Empty, SimpleQueue

from distributed import KilledWorker

from pipelines.cluster.backlog import Backlog, Pace, Queue, Running
from pipelines.cluster.bundles import WorkerLost
from pipelines.cluster.connection import ClusterConnection, Report
from pipelines.cluster.executors import DriverStalled, DriverThreads, start_on_workers
from pipelines.cluster.health import Health
from pipelines.cluster.placing import Loads, driver_capacity, is_wide, spreads_batches
from pipelines.cluster.quarantine import Quarantine
from pipelines.study.settings import Settings
from pipelines.worker.imports import Imports
from pipelines.worker.journal import Ask
from pipelines.worker.model import Model
from pipelines.worker.watchdog import Interrupted
from pipelines.worker.work import Case, Outcome
from rarecore.util.errors import StoppedError

# Tuned: the longest wait for a job, after which the caller can store results or stop the study.
_TICK_SECONDS = 0.25
_KILLED = "The run killed its worker several times. Look for a crash, or use fewer particles."
_STALL_FIX = "Look for a hang in the model, or raise --stall-timeout."

# Cases, each with the indices of the replicates that are to be run
Work = Sequence[tuple[Case, Sequence[int]]]


class Dispatcher:
    """Runs the rounds of a study, and keeps every thread of the cluster supplied with jobs.

    Args:
        model: The builder of the study's problems.
        seed: The study's seed.
        connection: The cluster, or None to work in this process.
        settings: Its `fan_out` and its timeouts apply here.
        read_checkpoint: Returns the stored checkpoint of a case's replicate, or None.
        ask_journal: Answers the requests of the runs in the driver.
        note: Tells the operator something, though the study goes on.
    """

    def __init__(
        self,
        model: Model,
        seed: int,
        connection: ClusterConnection | None,
        settings: Settings,
        read_checkpoint: Callable[[Case, int], bytes | None],
        ask_journal: Ask,
        note: Callable[[str], None],
    ) -> None:
        self._model = model
        self._connection = connection
        self._fan_out = settings.fan_out
        self._note = note
        self._threads = DriverThreads(model, connection, ask_journal, settings.stall_timeout)
        self._health = Health(connection, self._threads, settings)
        self._queue = Queue(seed, read_checkpoint)
        self._quarantine = Quarantine()
        self._backlogs = weakref.WeakSet[Backlog]()  # One that is done frees its precomputation.
        self._n_runs = 0
        self._running: dict[str, Running] = {}  # By name
        self._names = map(str, itertools.count())
        # The reports of bundles that are under way, and the names of jobs that have ended
        self._arrived: SimpleQueue[Report | str] = SimpleQueue()
        if connection:
            connection.on_report = self._arrived.put

    def outcomes(self, work: Work) -> Generator[list[Outcome], None, None]:
        """Run one round's work, and yield its outcomes as they arrive.

        While none arrive it yields an empty list at each tick, so that the caller stays responsive.
        Closing the generator cancels the jobs that still run.

        Raises:
            StoppedError: If the cluster is lost, has no worker for too long, or makes no progress.
        """
        for case, replicates in work:
            if case.failure:
                yield [Outcome((*case.cell, index), case.failure) for index in replicates]
            else:
                wide = bool(self._connection) and is_wide(case)
                self._backlogs.add(self._queue.add(case, wide, replicates))
        self._quarantine.apply(self._backlogs)
        self._n_runs = len(self._queue)
        self._health.note_progress()
        next_check = 0.0
        try:
            while self._queue or self._running:
                # Results that have arrived come before any fault.
                if self._arrived.empty() and time.monotonic() >= next_check:
                    self._tend_cluster()
                    next_check = time.monotonic() + _TICK_SECONDS
                self._dispatch()
                try:
                    yield self._collect(self._arrived.get(timeout=_TICK_SECONDS))
                except Empty:
                    yield []
                for _ in range(self._arrived.qsize()):  # Their workers then get work together.
                    yield self._collect(self._arrived.get())
        finally:
            for running in self._running.values():
                running.started.cancel()
            self._threads.wait()

    def _tend_cluster(self) -> None:
        """Check the cluster's health, pass on its news, and find work for idle workers."""
        self._health.check(job.case for each in self._running.values() for _, job in each.jobs)
        if not (connection := self._connection):
            return
        while not connection.notes.empty():
            self._note(connection.notes.get())
        if connection.has_hung:
            self._quarantine_all()
        if not self._queue and any(self._loads(connection.threads).idle()):
            pace = Pace(len(connection.threads))
            for name, running in self._running.items():
                costs = [self._queue.cost(backlog) or 0 for backlog in running.pending.values()]
                # Some of them may have ended, and the one in hand cannot be handed back.
                is_long = sum(costs[1:]) > pace.report_seconds
                if is_long and running.worker and not running.is_ending:
                    running.is_ending = True
                    connection.end_early(name, running.worker)

    def _loads(self, threads: Sequence[str]) -> Loads:
        """Return the bundles that each worker has."""
        loads = Loads(threads)
        for running in self._running.values():
            if running.worker:
                loads.add(running.worker, running.seconds)
        return loads

    def _dispatch(self) -> None:
        """Start jobs until the workers and the driver are full, or no replicate waits."""
        connection = self._connection
        threads = connection.threads if connection else []
        if not self._queue or (connection and not threads):
            return
        pace = Pace(len(threads))
        loads = self._loads(threads)
        places = loads.with_room()
        bundles = []
        for wide in (False, True):
            while backlog := self._queue.first(wide):
                if not connection or spreads_batches(
                    backlog, self._fan_out, self._n_runs, len(threads)
                ):
                    if not self._start_in_driver(backlog, pace):
                        break
                elif worker := next(places, None):
                    jobs, seconds = self._queue.take_bundle(wide, pace)
                    loads.add(worker, seconds)
                    arguments = (connection.token, worker, [job for _, job in jobs], seconds)
                    bundles.append((pace.bundle(next(self._names), *arguments), jobs, seconds))
                else:
                    break
        if connection and bundles:
            cached = [(bundle, [b.cache for b, _ in jobs]) for bundle, jobs, _ in bundles]
            all_started = start_on_workers(connection, cached)
            for (bundle, jobs, seconds), started in zip(bundles, all_started, strict=True):
                self._track(bundle.name, Running(jobs, started, bundle.worker, seconds))

    def _start_in_driver(self, backlog: Backlog, pace: Pace) -> bool:
        """Start a case's next replicate in the driver if that has room, and return whether."""
        n_running = sum(running.worker is None for running in self._running.values())
        if has_room := n_running < driver_capacity(backlog, pace.n_threads):
            job = self._queue.take_job(backlog, 1)
            started = self._threads.start(job, backlog.cache, Pace(1).checkpoint_seconds)
            self._track(next(self._names), Running([(backlog, job)], started, None, 0.0))
        return has_room

    def _track(self, name: str, running: Running) -> None:
        """Wait for jobs that have been started."""
        self._running[name] = running
        running.started.future.add_done_callback(lambda _: self._arrived.put(name))

    def _collect(self, arrived: Report | str) -> list[Outcome]:
        """Return the outcomes of a report or of ended jobs, and requeue what those left undone."""
        name = arrived.name if isinstance(arrived, Report) else arrived
        if not (running := self._running.get(name)):  # It has been withdrawn.
            return []
        self._health.note_progress()
        if isinstance(arrived, Report):
            running.worker = arrived.worker
            return self._accept(name, arrived.outcomes, is_last=False)
        try:
            outcomes = running.started.future.result()
        except (KilledWorker, WorkerLost, Interrupted) as fault:
            return self._recover(name, fault)
        except (concurrent.futures.CancelledError, OSError) as error:
            raise self._connection.lost_error() if self._connection else error from None
        return self._accept(name, outcomes, is_last=True)

    def _accept(self, name: str, outcomes: list[Outcome], is_last: bool) -> list[Outcome]:
        """Return those outcomes that are new. After the last, requeue what is unfinished."""
        pending = self._running[name].pending
        new = [(pending.pop(each.cell), each) for each in outcomes if each.cell in pending]
        if is_last:
            self._withdraw(name)
        seconds = collections.defaultdict(list)
        for backlog, outcome in new:
            self._quarantine.note_progress(outcome.cell)
            if isinstance(outcome.result, bytes):  # It goes ahead of those that have not begun.
                self._queue.put(backlog, outcome.cell[-1:], outcome.result)
            if isinstance(outcome.result, str):  # Its next run may take a whole timeout to fail.
                self._queue.defer(backlog)
            seconds[backlog].append(outcome.seconds)
        for backlog, times in seconds.items():
            self._queue.note_times(backlog, times)
        return [outcome for _, outcome in new]

    def _withdraw(self, name: str) -> None:
        """Stop waiting for some jobs, and requeue their replicates that have given no outcome."""
        running = self._running.pop(name)
        running.started.cancel()
        for backlog, job in reversed(running.jobs):
            left = [i for i in job.replicates if (*job.case.cell, i) in running.pending]
            self._queue.put(backlog, left, job.checkpoint)

    def _recover(self, name: str, fault: Exception) -> list[Outcome]:
        """Requeue the jobs of a lost worker or an abandoned thread, as `quarantine.py` decides.

        Returns:
            The failure of a run that has used up its tries, or nothing.
        """
        running = self._running[name]
        is_stall = isinstance(fault, Interrupted)
        backlogs = list(dict.fromkeys(running.pending.values()))
        failures = []
        # A run is blamed only if no run outside quarantine can have been the cause.
        if len(running.pending) == 1 and all(r.is_quarantined for r in self._running.values()):
            [cell] = running.pending
            if self._quarantine.blame(cell, is_stall):
                running.pending.clear()
                failures = [
                    Outcome(cell, f"The run {fault}. {_STALL_FIX}" if is_stall else _KILLED)
                ]
        self._withdraw(name)
        lost = running.worker if isinstance(fault, WorkerLost) else None
        if lost and self._connection:
            self._connection.forget(lost)
        for backlog in backlogs:
            backlog.is_suspect |= running.is_quarantined
            # The driver cannot put the loop over stages in a subprocess, and a worker can.
            backlog.stays_whole |= isinstance(fault, DriverStalled)
            if not is_stall:
                self._quarantine.note_loss(backlog, lost)
        if isinstance(fault, DriverStalled):
            self._report_stall(running.jobs[0][1].case, fault)
        if is_stall:
            self._quarantine_all()
        self._withdraw_unquarantined()
        for backlog in backlogs:
            if backlog.case.is_quarantined:
                self._queue.defer(backlog)
        return failures

    def _report_stall(self, case: Case, fault: Exception) -> None:
        """Note a run that was abandoned in the driver, or stop if no subprocess can redo it."""
        message = f"A run of {case.title} {fault}."
        if not self._connection and Imports.of(self._model.study).has_borrowed:
            raise StoppedError(
                f"{message} It cannot go on in a subprocess, which would lack what this program "
                f"has set in the model's modules. {_STALL_FIX} With workers, it would fail alone."
            )
        self._note(message)

    def _quarantine_all(self) -> None:
        """Move the whole study into subprocesses, since a run has hung or filled the memory."""
        if not self._quarantine.holds_all:
            self._note("The study goes on in subprocesses, where such a run fails alone.")
            self._health.note_progress()
            self._quarantine.holds_all = True
            self._quarantine.apply(self._backlogs)
            self._withdraw_unquarantined()

    def _withdraw_unquarantined(self) -> None:
        """Withdraw the jobs whose cases have been quarantined since they started."""
        for name, running in list(self._running.items()):
            if any(b.case.is_quarantined != job.case.is_quarantined for b, job in running.jobs):
                self._withdraw(name)
