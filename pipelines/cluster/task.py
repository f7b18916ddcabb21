"""What surrounds a study's task on a Dask worker: a version check, heartbeats, the journal."""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from distributed import Reschedule, get_worker
from threadpoolctl import threadpool_limits

from pipelines.cluster import journal_relay
from pipelines.worker import heartbeat, journal, versions
from rarecore.util.errors import StoppedError

HEARTBEAT_TOPIC = "rarecore-progress"  # Of the Dask events that carry heartbeats to the driver
# Tuned: an event for every short batch would flood the scheduler.
_MIN_SECONDS_BETWEEN_HEARTBEATS = 1.0


@dataclass(frozen=True)
class Task:
    """A function that runs on a worker, sends heartbeats, and stops when Dask cancels it.

    Attributes:
        function: What is called.
        driver_token: Marks what it sends, since several studies may share a cluster.
        driver_version: The driver's rarecore, which the worker's must equal.
    """

    function: Callable[..., Any]
    driver_token: str
    driver_version: str

    def __call__(self, *arguments: Any) -> Any:
        """Call the function. Raise `StoppedError` if this worker has another rarecore."""
        worker = get_worker()
        version = versions.HERE["rarecore"]
        # A worker that has just joined may get work before the driver has checked it.
        if version != self.driver_version:
            who = f"The worker {worker.address}"
            raise StoppedError(versions.mismatch_message(who, version, self.driver_version))
        if worker.state.nthreads > 1:
            _limit_blas_threads_permanently()
        task_state = worker.state.tasks[worker.get_current_task()]
        last_sent = time.monotonic()

        def send_heartbeat() -> None:
            nonlocal last_sent
            if time.monotonic() > last_sent + _MIN_SECONDS_BETWEEN_HEARTBEATS:
                worker.log_event(HEARTBEAT_TOPIC, self.driver_token)
                last_sent = time.monotonic()

        ask = functools.partial(journal_relay.ask_driver, worker, self.driver_token)
        try:
            with (
                heartbeat.monitored(lambda: task_state.state != "cancelled", send_heartbeat),
                journal.connected(ask),
            ):
                return self.function(*arguments)
        except heartbeat.Cancelled:
            # Dask drops the task, or runs it anew if someone has asked for it again meanwhile.
            raise Reschedule from None


@functools.cache
def _limit_blas_threads_permanently() -> None:
    """Give BLAS one thread for the rest of this process's life, as Dask's nanny does too.

    The limit is the whole process's. A task that set it only for itself would lift it on leaving,
    and so change the order of sums in the tasks that run beside it.
    """
    threadpool_limits(limits=1)
