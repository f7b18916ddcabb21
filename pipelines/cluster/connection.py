"""The driver's line to a Dask cluster. No call here waits on it, since it may die at any time."""

import asyncio
import concurrent.futures
import contextlib
import functools
import itertools
import pkgutil
import queue
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask
from distributed import Client, Future

from pipelines.cluster.task import TOPIC, Task
from pipelines.worker import jobs as worker
from pipelines.worker import versions
from pipelines.worker.model import Model
from rarecore.util.errors import InputError, StoppedError

_ASK_SECONDS = 1.0
_FIRST_ANSWER_SECONDS = 120.0
_VERSIONS = (pkgutil.resolve_name, f"{versions.__name__}:HERE")  # Needs nothing of ours to be sent


class Link:
    """Checks the cluster's versions at once, then keeps asking which workers it has.

    Attributes:
        threads: The address of each thread's worker, taking the workers in turn.
        heard: When a running task last showed progress, by `time.monotonic`.
        notes: For the operator.
    """

    def __init__(self, client: Client, model: Model) -> None:
        self._client, self._model = client, model
        self._sent: Future | None = None
        self.address = client.scheduler.address if client.scheduler else ""
        self.threads: list[str] = []
        self.heard = -float("inf")
        self.notes: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._token, self._lock = uuid.uuid4().hex, threading.Lock()
        self._checked, self._noted, self._fault = set[str](), set[str](), ""
        self._closed, asked = threading.Event(), threading.Event()
        warnings.filterwarnings("ignore", "Sending large graph")  # Scattered data would be lost.
        client.subscribe_topic(TOPIC, self._hear)
        threading.Thread(target=self._watch, args=[asked], daemon=True).start()
        asked.wait(_FIRST_ANSWER_SECONDS)
        if self._fault:
            raise InputError(self._fault)
        # An adaptive cluster starts no worker until there is a task.
        self._demand = None if self.threads else client.submit(int, pure=False)

    def close(self) -> None:
        self._closed.set()

    def check(self) -> None:
        if self._fault:
            raise StoppedError(self._fault)
        if self._client.status != "running":
            raise self.lost()

    def lost(self) -> StoppedError:
        return StoppedError(f"The Dask scheduler at {self.address} has gone. Start it again.")

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        """Have a worker call `function(model, *arguments)`."""
        return self._submit(function, self._sent_model(), *arguments)

    def spread(self, function: Callable[..., Any], *fixed: Any, parts: Sequence[Any]) -> list[Any]:
        """One task for each part, as the last argument, dealt evenly among the threads."""
        keys = [f"{function.__name__}-{uuid.uuid4().hex}" for _ in parts]
        # Dask would pile them on the worker that holds the model. This is a wish, not an order.
        places = dict(zip(keys, itertools.cycle(self.threads)))
        columns = ([argument] * len(parts) for argument in (self._sent_model(), *fixed))
        with self._sending(), dask.annotate(workers=places.get, allow_other_workers=True):
            return self._client.map(self._task(function), *columns, parts, key=keys)

    def fetch(
        self, tasks: Any, unpack: Callable[[Any], Any] = list
    ) -> concurrent.futures.Future[Any]:
        """The result of a task or a list of them, or the first failure."""

        async def gather() -> Any:
            return unpack(await self._client.gather(tasks, asynchronous=True))

        with self._sending():
            return asyncio.run_coroutine_threadsafe(gather(), self._client.loop.asyncio_loop)  # type: ignore[union-attr]

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        key = f"{function.__name__}-{uuid.uuid4().hex}"
        with self._sending():
            return self._client.submit(self._task(function), *arguments, key=key)

    def _task(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return functools.partial(Task(function, self._token, versions.HERE["rarecore"]))

    def _sent_model(self) -> Future:
        if self._sent is None or self._sent.status == "error":  # Dask blamed it for dead workers.
            self._sent = self._submit(worker.keep, self._model)
        return self._sent

    @contextlib.contextmanager
    def _sending(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except Exception:
            self.check()
            raise

    def _hear(self, event: tuple[float, Any]) -> None:
        if event[1] == self._token:
            self.heard = time.monotonic()

    def _watch(self, asked: threading.Event) -> None:
        while not self._fault and not self._closed.is_set():
            with contextlib.suppress(Exception):  # `check` reports a lost scheduler.
                self._ask()
            asked.set()
            self._closed.wait(_ASK_SECONDS)

    def _ask(self) -> None:
        if not self._checked:
            try:
                self._compare("The scheduler", self._client.run_on_scheduler(*_VERSIONS))
            except (ImportError, AttributeError) as error:
                self._compare("The scheduler", error)
            self._checked.add(self.address)
        counts = self._client.nthreads()
        if new := sorted(counts.keys() - self._checked):
            answers = self._client.run(*_VERSIONS, workers=new, on_error="return")
            for address, answer in answers.items():
                if isinstance(answer, dict | ImportError | AttributeError):  # Or it has just died.
                    self._compare(f"The worker {address}", answer)
                    self._checked.add(address)
        counts = {address: count for address, count in counts.items() if address in self._checked}
        turns = range(max(counts.values(), default=0))
        self.threads = [address for turn in turns for address in counts if turn < counts[address]]

    def _compare(self, who: str, theirs: dict[str, str] | Exception) -> None:
        ours = versions.HERE
        if isinstance(theirs, Exception):
            theirs = {"rarecore": f"missing, or of another version ({theirs})"}
        if theirs["rarecore"] != ours["rarecore"]:
            self._fault = versions.mismatch(who, theirs["rarecore"], ours["rarecore"])
            return
        for name in ours.keys() - self._noted:
            if theirs[name] != ours[name]:
                self._noted.add(name)
                self.notes.put(
                    f"{who} has {name} {theirs[name]}, and the driver {ours[name]}. The numbers "
                    "are sound, but may not repeat bit for bit."
                )
