"""The task that runs whole replicates on a worker, many at a time.

A task costs the driver and the scheduler several milliseconds, and a message about a tenth of that.
So a *bundle* of jobs may run for many seconds, and sends its outcomes as messages meanwhile.
"""

import collections
import itertools
import pickle
import time
from collections.abc import Sequence
from dataclasses import dataclass

from distributed import Worker, get_worker
from distributed.utils import sync

from pipelines.cluster import events
from pipelines.worker import heartbeat
from pipelines.worker.jobs import Prepared, run_job
from pipelines.worker.model import Model
from pipelines.worker.work import Job, Outcome

# Tuned: outcomes larger than this end their bundle, and are fetched as its result. The scheduler
# keeps the last thousand messages.
_MAX_MESSAGE_BYTES = 2**17

# On a worker: the drivers' tokens and the names of the latest bundles that are to end early
_ending: collections.deque[tuple[str, str]] = collections.deque(maxlen=1000)


@dataclass(frozen=True)
class Bundle:
    """Jobs that one task runs in turn, as far as there is time.

    Attributes:
        name: What tells it from the driver's other bundles.
        driver_token: Marks what it sends.
        worker: The address of the worker that it is sent to. Dask may move it.
        jobs: The jobs.
        seconds: It starts no replicate after this long.
        checkpoint_seconds: A replicate that has run this long gives a checkpoint.
        report_seconds: It sends its outcomes after this long.
    """

    name: str
    driver_token: str
    worker: str
    jobs: Sequence[Job]
    seconds: float
    checkpoint_seconds: float
    report_seconds: float

    @property
    def is_quarantined(self) -> bool:
        """Whether all its jobs run in subprocesses."""
        return all(job.case.is_quarantined for job in self.jobs)


class WorkerLost(Exception):
    """A bundle's worker has gone, and the driver is to send again what it lacks of it."""


def run_bundle(model: Model, bundle: Bundle, *prepared: Prepared) -> bytes:
    """Run at least one of a bundle's replicates, given the precomputation of each job.

    Returns:
        The outcomes that it has not sent, as one pickle. Dask would send each of their thousands of
        small arrays as a frame of its own.

    Raises:
        WorkerLost: If Dask runs it anew. It would repeat what it had sent, and may be what has
            killed the worker.
    """
    worker = get_worker()
    if bundle.worker != worker.address and not _is_present(bundle.worker, worker):
        raise WorkerLost
    started = last_sent = time.monotonic()
    unsent: list[Outcome] = []
    runs = (
        run_job(model, job, shared, bundle.checkpoint_seconds)
        for job, shared in zip(bundle.jobs, prepared, strict=True)
    )
    n_left = sum(len(job.replicates) for job in bundle.jobs)
    for outcome in itertools.chain.from_iterable(runs):
        unsent.append(outcome)
        n_left -= 1
        now = time.monotonic()
        is_over = now >= started + bundle.seconds or (bundle.driver_token, bundle.name) in _ending
        if is_over or not n_left or not outcome.has_ended:
            break
        if now >= last_sent + bundle.report_seconds:
            if len(packed := _pack(unsent)) > _MAX_MESSAGE_BYTES:
                return packed
            heartbeat.check()
            content = [bundle.name, worker.address, packed]
            events.send(worker, bundle.driver_token, events.Kind.OUTCOMES, content)
            unsent = []
            last_sent = now
    return _pack(unsent)


def end_early(driver_token: str, name: str) -> None:
    """On a worker, have a bundle end after the replicate in hand."""
    _ending.append((driver_token, name))


def _pack(outcomes: list[Outcome]) -> bytes:
    """Return the pickle of some outcomes."""
    return pickle.dumps(outcomes, protocol=4)


def _is_present(address: str, asking: Worker) -> bool:
    """Return whether the scheduler still has the worker at an address."""
    return bool(sync(asking.loop, asking.scheduler.ncores, workers=[address]))
