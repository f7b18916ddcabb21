"""Run replicates in this process, whole on workers, or stage by stage across workers."""

import collections
import dataclasses
import itertools
import math
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from queue import Empty, SimpleQueue
from typing import Any

import dask
from distributed import Client, Future, KilledWorker

from pipelines import worker
from pipelines.model import Model
from pipelines.worker import Case, Outcome
from rarecore.errors import ModelError
from rarecore.method import equal_slices

FAN_OUTS = ("auto", "replicates", "batches")
# A round trip to a worker takes tens of milliseconds.
_TASK_SECONDS = 0.5
_MOST_TASKS_A_THREAD = 64
_ASK_SECONDS = 2.0
_KILLED = "The run killed its worker several times. Look for a crash, or use fewer particles."

Work = Sequence[tuple[Case, Sequence[int]]]


def execute(
    model: Model, work: Work, seed: int, client: Client | None, fan_out: str
) -> Iterator[list[Outcome]]:
    """Yield outcomes as they arrive, and an empty list now and then while none do."""
    if client is None:
        for case, replicates in work:
            shared = worker.prepare_case(model, case, seed)
            for replicate in replicates:
                yield [worker.run_replicate(model, case, seed, shared, replicate)]
        return
    sent = client.submit(worker.keep, model, pure=False)
    few = sum(len(replicates) for _, replicates in work) < 2 * _threads(client)

    def is_split(case: Case) -> bool:
        wide = case.is_simulator or case.method._is_wide
        return fan_out == "batches" or (fan_out == "auto" and few and wide)

    yield from _by_replicates(client, sent, [item for item in work if not is_split(item[0])], seed)
    for case, replicates in work:
        if is_split(case):
            shared = worker.prepare_case(model, case, seed)
            for replicate in replicates:
                spread = _ClusterMap(client, sent, case)
                outcome = worker.run_replicate(model, case, seed, shared, replicate, spread)
                yield [spread.charge(outcome)]


def _threads(client: Client) -> int:
    return max(sum(client.nthreads().values()), 1)


def _by_replicates(client: Client, model: Future, work: Work, seed: int) -> Iterator[list[Outcome]]:
    """Keep each thread two tasks deep, and size the tasks by what their case has cost so far."""
    queue = collections.deque((case, collections.deque(replicates)) for case, replicates in work)
    remaining = sum(len(replicates) for _, replicates in work)
    seconds: dict[Any, float] = {}  # Of one replicate: by case, and for a new case by method.
    running: dict[Future, tuple[Case, list[int]]] = {}
    finished: SimpleQueue[Future] = SimpleQueue()
    shared: Future | None = None  # For the case at the head of the queue
    depth = 2 * _threads(client)
    try:
        while queue or running:
            while queue and len(running) < depth:
                case, waiting = queue[0]
                cost = seconds.get(case.cell, seconds.get(case.method, _TASK_SECONDS))
                size = max(1, min(int(_TASK_SECONDS / cost), len(waiting), remaining // depth))
                replicates = [waiting.popleft() for _ in range(size)]
                remaining -= size
                if shared is None and case.method._shares:
                    shared = client.submit(worker.prepare_case, model, case, seed, pure=False)
                task = client.submit(
                    worker.run_replicates, model, case, seed, shared, replicates, pure=False
                )
                if not waiting:
                    queue.popleft()
                    shared = None
                running[task] = case, replicates
                task.add_done_callback(finished.put)
            try:
                task = finished.get(timeout=1)
            except Empty:
                depth = 2 * _threads(client)  # The cluster may have grown.
                yield []
                continue
            case, replicates = running.pop(task)
            try:
                outcomes = task.result()
            except KilledWorker:
                outcomes = [Outcome((*case.cell, index), _KILLED) for index in replicates]
            costs = [o.result.cpu_seconds for o in outcomes if not isinstance(o.result, str)]
            if costs:
                seconds[case.cell] = seconds[case.method] = max(*costs, 1e-4)
            yield outcomes
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


class _ClusterMap:
    """The `Map` of one replicate whose stages the driver walks."""

    def __init__(self, client: Client, model: Future, case: Case) -> None:
        self._client, self._model = client, model
        self._case = dataclasses.replace(case, calls=None)  # Only the driver needs those.
        self._cpu_seconds, self._asked, self._addresses = 0.0, -math.inf, list[str]()
        self._seconds: dict[Any, float] = {}  # Of one batch, by function

    def __call__(self, function: Callable[[Any, Any], Any], batches: Sequence[Any]) -> list[Any]:
        # Every thread gets as many tasks. Long work is cut finer, in case its batches are uneven.
        threads = self._threads()
        seconds = self._seconds.get(function, _TASK_SECONDS) * len(batches)
        each = min(max(int(seconds / len(threads) / _TASK_SECONDS), 1), _MOST_TASKS_A_THREAD)
        parts = equal_slices(len(batches), min(each * len(threads), len(batches)))
        keys = [f"run_batches-{uuid.uuid4().hex}" for _ in parts]
        # Dask would pile them on the worker that holds the model. This is a wish, not an order.
        places = dict(zip(keys, itertools.cycle(threads)))
        with dask.annotate(workers=places.get, allow_other_workers=True):
            tasks = self._client.map(
                worker.run_batches,
                *([fixed] * len(parts) for fixed in (self._model, self._case, function)),
                [batches[part] for part in parts],
                key=keys,
            )
        try:
            answers = self._client.gather(tasks)  # It raises at the first failure.
        except KilledWorker:
            raise ModelError(_KILLED) from None
        finally:
            for task in tasks:
                task.release()
        outputs, cpu_seconds, seconds_each = zip(*answers, strict=True)
        self._cpu_seconds += sum(cpu_seconds)
        self._seconds[function] = sum(seconds_each) / len(batches)
        return [output for part in outputs for output in part]

    def _threads(self) -> Sequence[str | None]:
        """The address of each thread's worker. The cluster may change, so it is asked at times."""
        if time.monotonic() >= self._asked + _ASK_SECONDS:
            counts, self._asked = self._client.nthreads(), time.monotonic()
            turns = range(max(counts.values(), default=0))
            self._addresses = [name for turn in turns for name in counts if turn < counts[name]]
        return self._addresses or [None]

    def charge(self, outcome: Outcome) -> Outcome:
        """Add the workers' processor time to the driver's."""
        if isinstance(outcome.result, str):
            return outcome
        total = outcome.result.cpu_seconds + self._cpu_seconds
        return Outcome(outcome.cell, dataclasses.replace(outcome.result, cpu_seconds=total))
