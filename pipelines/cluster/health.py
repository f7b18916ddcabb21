"""Stop a study whose cluster has failed, has no worker, or runs none of its tasks."""

import time
from collections.abc import Iterable

from pipelines.cluster.connection import ClusterConnection
from pipelines.cluster.executors import DriverThreads
from pipelines.cluster.task import HEARTBEAT_SECONDS
from pipelines.study.settings import Settings
from pipelines.worker.watchdog import StallClock
from pipelines.worker.work import Case
from rarecore.util.errors import StoppedError

# A run that hangs takes one stall timeout to be noticed, and another to fail in quarantine. The
# study waits for both, and for the time that a heartbeat may be held back.
_STALL_TIMEOUTS = 2
_GRACE_SECONDS = 2 * HEARTBEAT_SECONDS
_MAX_TITLES_IN_MESSAGE = 3


class Health:
    """The times since a study last had a worker, and last showed progress."""

    def __init__(
        self, connection: ClusterConnection | None, threads: DriverThreads, settings: Settings
    ) -> None:
        self._connection = connection
        self._threads = threads
        self._settings = settings
        self._clock = StallClock()
        self._last_checked = self._last_had_workers = time.monotonic()

    def note_progress(self) -> None:
        """Note that something has arrived, or that a round has begun."""
        self._clock.reset()

    def check(self, running: Iterable[Case]) -> None:
        """Raise `StoppedError` if the cluster has failed, or if one of the timeouts has passed.

        Without a cluster nothing can, since the watchdog sees to each run.
        """
        if not (connection := self._connection):
            return
        connection.check()
        now = time.monotonic()
        settings = self._settings
        if connection.threads:
            self._last_had_workers = now
        elif now > self._last_had_workers + settings.worker_timeout:
            raise StoppedError(
                f"The scheduler at {connection.address} had no worker for "
                f"{settings.worker_timeout:g} s. Start one with `dask worker "
                f"{connection.address}`, or raise --worker-timeout."
            )
        last_heartbeat = max(self._threads.last_heartbeat, connection.last_heartbeat)
        # A wait for workers is not a stall.
        if last_heartbeat >= self._last_checked or not connection.threads:
            self._clock.reset()
        self._last_checked = now
        limit = _STALL_TIMEOUTS * settings.stall_timeout + _GRACE_SECONDS
        if self._clock.tick(is_loading=False) > limit:
            titles = sorted({case.title for case in running})
            raise StoppedError(
                f"The study made no progress for {limit:g} s, waiting for "
                f"{'; '.join(titles[:_MAX_TITLES_IN_MESSAGE])}. Look for other work that has taken "
                "the cluster, or raise --stall-timeout."
            )
