"""On the scheduler: free a study's tasks from workers that are frozen, or paused for good.

Dask drops a silent worker only after five to ten minutes, and never resumes one whose memory stays
high. This watch ends with the study's client, so it tidies up after a driver that is killed too.
"""

import asyncio
import contextlib
import pickle
import time
from collections.abc import Callable
from typing import Any

from distributed import Scheduler, Worker
from distributed.core import Status
from distributed.protocol import deserialize
from distributed.scheduler import TaskState, WorkerState, heartbeat_interval

from pipelines.cluster import events
from pipelines.worker import processes
from pipelines.worker.model import forget_all

_POLL_SECONDS = 1.0
# These are tuned, and tests/system/test_faults.py checks them.
_SILENT_SECONDS = 5.0  # A worker is looked into once its heartbeat is this late.
# A process that takes this long to answer is frozen, and a worker is never called hung sooner. With
# less, a busy machine would lose sound workers.
_ANSWER_SECONDS = 15.0
# Dask resumes a worker by itself if it can spill or collect enough, which takes seconds.
_PAUSED_SECONDS = 3.0
_MAX_SPILLABLE_SHARE = 0.1  # Of its memory limit. A worker that can spill more is left to Dask.


async def watch(client: str, token: str, stall_seconds: float, dask_scheduler: Scheduler) -> None:
    """Look after the workers that have a client's tasks, for as long as it is connected.

    Args:
        client: The client's id.
        token: Marks the messages to its driver.
        stall_seconds: A worker that is silent because it computes is left alone for this long.
        dask_scheduler: Dask supplies it.
    """
    watcher = _Watcher(dask_scheduler, client, token, stall_seconds)
    while client in dask_scheduler.clients:
        await watcher.poll()
    for address, fraction in watcher.pause_fractions.items():
        with contextlib.suppress(Exception):  # It has gone.
            await watcher.call(address, _restore_pausing, fraction)


class _Watcher:
    """What `watch` knows of the workers.

    Attributes:
        pause_fractions: Dask's setting for each worker on which pausing has been turned off.
    """

    def __init__(self, scheduler: Scheduler, client: str, token: str, stall_seconds: float) -> None:
        self._scheduler = scheduler
        self._client = client
        self._token = token
        self._stall_seconds = stall_seconds
        self._awake_since = time.time()
        self._paused_since: dict[str, float] = {}
        self._has_told_of_silence = False
        self._visits: dict[str, asyncio.Task[None]] = {}
        self.pause_fractions: dict[str, float] = {}

    async def poll(self) -> None:
        """Wait a moment, and start to see to each worker that needs it."""
        before = time.time()
        await asyncio.sleep(_POLL_SECONDS)
        now = time.time()
        if now > before + _SILENT_SECONDS:  # The scheduler itself was frozen, and heard no one.
            self._awake_since = now
        workers = self._scheduler.workers
        self._visits = {key: visit for key, visit in self._visits.items() if not visit.done()}
        self._paused_since = {
            address: self._paused_since.get(address, now)
            for address, worker in workers.items()
            if worker.status == Status.paused
        }
        for address, worker in workers.items():
            if address in self._visits:
                continue
            if self._is_silent(worker):
                if any(map(self._is_ours, (*worker.processing, *worker.has_what))):
                    self._visits[address] = asyncio.create_task(self._see_to_silent(worker))
            elif now > self._paused_since.get(address, now) + _PAUSED_SECONDS:
                self._visits[address] = asyncio.create_task(self._resume(worker))

    async def call(
        self, address: str, function: Callable[..., Any], *arguments: Any, nanny: bool = False
    ) -> Any:
        """Return `function(*arguments)` from a worker or its nanny, as `Client.run` does."""
        request = {"op": "run", "function": pickle.dumps(function), "args": pickle.dumps(arguments)}
        asked = self._scheduler.broadcast(msg=request, workers=[address], nanny=nanny)
        answer = (await asyncio.wait_for(asked, _ANSWER_SECONDS))[address]
        # The scheduler leaves what it receives serialised.
        return deserialize(answer["result"].header, answer["result"].frames)

    def _silence(self, worker: WorkerState) -> float:
        """Return the seconds since a worker's last heartbeat."""
        return time.time() - max(worker.last_seen, self._awake_since)

    def _is_silent(self, worker: WorkerState) -> bool:
        """Return whether a worker's heartbeat is late."""
        interval = heartbeat_interval(len(self._scheduler.workers))
        return self._silence(worker) > interval + _SILENT_SECONDS

    def _is_ours(self, task: TaskState) -> bool:
        """Return whether the client waits for a task, or for one that depends on it."""
        wanted = (task, *task.dependents)
        return any(each.client_key == self._client for t in wanted for each in t.who_wants or ())

    def _tell(self, message: str, kind: events.Kind = events.Kind.NOTE) -> None:
        """Send the driver a message for the operator."""
        events.send(self._scheduler, self._token, kind, message)

    async def _see_to_silent(self, worker: WorkerState) -> None:
        """Drop a silent worker if it is frozen, or once it has been silent for a stall's time.

        A model that holds the GIL silences its worker too, and may well come to an end.
        """
        is_frozen = await self._is_frozen(worker)
        if not self._is_silent(worker):
            return
        seconds = self._silence(worker)
        limit = max(self._stall_seconds, _ANSWER_SECONDS)
        silent = f"The worker {worker.address} has been silent for {seconds:.0f} s"
        if is_frozen:
            self._tell(f"{silent}, and is frozen. Its work goes elsewhere.")
        elif seconds > limit:
            self._tell(f"{silent}, and may be hung. Its work goes elsewhere.", events.Kind.HANG)
        else:
            if seconds > _ANSWER_SECONDS and not self._has_told_of_silence:
                self._has_told_of_silence = True
                self._tell(f"{silent}. It may be computing, so it is given --stall-timeout.")
            await asyncio.sleep(min(_SILENT_SECONDS, limit - seconds))
            return
        await asyncio.sleep(_POLL_SECONDS)  # The driver withdraws what would hang the next worker.
        if worker.nanny:  # It starts a new worker, unless it is frozen too.
            with contextlib.suppress(Exception):
                await self.call(worker.address, processes.kill_tree, worker.pid, nanny=True)
                await asyncio.sleep(_POLL_SECONDS)
        if self._scheduler.workers.get(worker.address) is worker:
            await self._scheduler.remove_worker(worker.address, stimulus_id="rarecore-silent")

    async def _is_frozen(self, worker: WorkerState) -> bool:
        """Ask a silent worker's nanny, or else a worker on its machine, whether it is stopped."""
        answering = [w for w in self._scheduler.workers.values() if not self._is_silent(w)]
        neighbours = [other for other in answering if other.host == worker.host]
        if not worker.nanny and not neighbours:
            return False
        asked = worker if worker.nanny else neighbours[0]
        try:
            arguments = (processes.is_stopped, worker.pid)
            return await self.call(asked.address, *arguments, nanny=bool(worker.nanny))
        except Exception:
            # Its whole job or machine is frozen. If all are, they may be continued together.
            return bool(worker.nanny) and not all(
                map(self._is_silent, self._scheduler.workers.values())
            )

    async def _resume(self, worker: WorkerState) -> None:
        """Turn pausing off on a worker, unless its memory can be spilled or is another client's."""
        can_spill = worker.memory.managed > _MAX_SPILLABLE_SHARE * worker.memory_limit
        if can_spill or not all(map(self._is_ours, worker.processing)):
            return
        with contextlib.suppress(Exception):  # It has gone.
            if fraction := await self.call(worker.address, _stop_pausing):
                self.pause_fractions[worker.address] = fraction
                self._tell(
                    f"Dask paused the worker {worker.address}, which holds "
                    f"{worker.memory.process / 1e9:.3g} GB of its {worker.memory_limit / 1e9:.3g} "
                    "GB of memory. It has been resumed, but the model may need larger workers."
                )


def _stop_pausing(dask_worker: Worker) -> float:
    """On a worker, turn pausing off and resume it. Return the setting that it had, or else 0."""
    manager = dask_worker.memory_manager
    fraction = manager.memory_pause_fraction
    if not fraction or dask_worker.status != Status.paused:
        return 0.0
    manager.memory_pause_fraction = False
    dask_worker.status = Status.running
    return fraction


async def _restore_pausing(fraction: float, dask_worker: Worker) -> None:
    """On a worker, free the memory of the models and turn pausing on again."""
    if not dask_worker.state.executing_count:  # Or another study may be using them.
        await asyncio.to_thread(forget_all)
    dask_worker.memory_manager.memory_pause_fraction = fraction
