"""What surrounds a study's task on a Dask worker: a version check, a watchdog, the journal."""

import contextlib
import functools
import math
import multiprocessing
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from distributed import Reschedule, Worker, get_worker
from distributed.utils import thread_state
from threadpoolctl import threadpool_limits

from pipelines.cluster import events, journal_relay
from pipelines.worker import heartbeat, processes, versions, watchdog
from rarecore.util.errors import StoppedError

# Tuned: an event for every short batch would flood the scheduler. The driver waits twice as long
# for one, beyond the stall timeout.
HEARTBEAT_SECONDS = 30.0
_RESTART_SECONDS = 1.0  # A worker that is to restart first has this long to send its messages.

# The tokens of the drivers for which this process has abandoned a run. That run may have left the
# model with a lock that is held or a solver that is dead, which would fail the others.
_abandoned_for: set[str] = set()


@dataclass(frozen=True)
class Task:
    """A function that runs on a worker, under a watchdog, and stops when Dask cancels it.

    Attributes:
        function: What is called. It runs the model only if one of its arguments is a case or a
            bundle, whose `is_quarantined` says where.
        driver_token: Marks what it sends, since several studies may share a cluster.
        driver_version: The driver's rarecore, which the worker's must equal.
        stall_seconds: The longest time for which a run may show no progress.
        start_method: How `multiprocessing` starts a process in the driver, and so in `check`.
        is_own_worker: Whether the driver has started the cluster.
    """

    function: Callable[..., Any]
    driver_token: str
    driver_version: str
    stall_seconds: float
    start_method: str
    is_own_worker: bool

    def __call__(self, *arguments: Any) -> Any:
        """Call the function.

        Raises:
            StoppedError: If this worker has another rarecore.
            Interrupted: If the work must be done again in a subprocess.
        """
        worker = get_worker()
        version = versions.HERE["rarecore"]
        # A worker that has just joined may get work before the driver has checked it.
        if version != self.driver_version:
            who = f"The worker {worker.address}"
            raise StoppedError(versions.mismatch_message(who, version, self.driver_version))
        flags = [each.is_quarantined for each in arguments if hasattr(each, "is_quarantined")]
        if not flags:
            return self.function(*arguments)
        if worker.state.nthreads > 1 or not worker.nanny:  # Workers may share a process too.
            _limit_blas_threads_permanently()
        self._allow_multiprocessing()
        try:
            return self._watch(worker, arguments, is_quarantined=all(flags))
        except heartbeat.Cancelled:
            # Dask drops the task, or runs it anew if someone has asked for it again meanwhile.
            raise Reschedule from None

    def _watch(self, worker: Worker, arguments: tuple[Any, ...], is_quarantined: bool) -> Any:
        """Call the function under the watchdog."""
        token = self.driver_token
        task_state = worker.state.tasks[worker.get_current_task()]
        dask_state = vars(thread_state).copy()  # By which `get_worker` finds it
        last_sent = time.monotonic()

        def check_trust() -> None:
            if token in _abandoned_for and not is_quarantined:
                raise watchdog.Interrupted("shared its process with one that was abandoned")

        def is_wanted() -> bool:
            is_trusted = is_quarantined or token not in _abandoned_for
            return is_trusted and task_state.state != "cancelled"

        def send_heartbeat() -> None:
            nonlocal last_sent
            if time.monotonic() > last_sent + HEARTBEAT_SECONDS:
                events.send(worker, token, events.Kind.HEARTBEAT)
                last_sent = time.monotonic()

        def work() -> Any:
            vars(thread_state).update(dask_state)
            return self.function(*arguments)

        check_trust()
        try:
            output = watchdog.call(
                work,
                watchdog.Limits(self.stall_seconds, worker.memory_manager.memory_limit or math.inf),
                is_wanted,
                send_heartbeat,
                functools.partial(journal_relay.ask_driver, worker, token),
                checks_memory=not worker.nanny and not is_quarantined,  # A nanny does it itself.
                on_interruption=lambda: _abandoned_for.add(token),
            )
        except watchdog.Interrupted as interrupted:
            events.send(
                worker, token, events.Kind.HANG, f"On {worker.address}, a run {interrupted}."
            )
            if interrupted.is_busy and worker.nanny:  # Only a restart frees the processor.
                arguments = (_RESTART_SECONDS, processes.kill_tree, os.getpid())
                worker.loop.add_callback(worker.loop.call_later, *arguments)
            raise
        except (Exception, heartbeat.Cancelled):
            check_trust()
            raise
        check_trust()
        return output

    def _allow_multiprocessing(self) -> None:
        """Let a model start processes as it does in the driver, unless the operator forbids it."""
        if self.is_own_worker:
            multiprocessing.current_process().daemon = False
        # Only a fork has the model's modules, and a nanny has chosen "spawn".
        with contextlib.suppress(ValueError):  # This system has no such method.
            multiprocessing.set_start_method(self.start_method, force=True)


@functools.cache
def _limit_blas_threads_permanently() -> None:
    """Give BLAS one thread for the rest of this process's life, as Dask's nanny does too.

    The limit is the whole process's. A task that set it only for itself would lift it on leaving,
    and so change the order of sums in the tasks that run beside it.
    """
    threadpool_limits(limits=1)
