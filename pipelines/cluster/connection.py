"""The driver's connection to a Dask cluster.

The cluster may die at any time, so the study's thread never waits on it without a limit. Results
come back as futures, and a background thread does the asking about workers.
"""

import asyncio
import concurrent.futures
import contextlib
import functools
import pickle
import pkgutil
import queue
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Coroutine, Iterator, Sequence
from typing import Any, NamedTuple

from distributed import Client, Future

from pipelines.cluster import bundles, events, graph, journal_relay, worker_watch
from pipelines.cluster.task import Task
from pipelines.worker import jobs, processes, versions
from pipelines.worker.journal import Ask
from pipelines.worker.model import Model
from pipelines.worker.work import Outcome
from rarecore.util.errors import InputError, StoppedError

_POLL_SECONDS = 1.0  # Tuned: how soon the driver notices that a worker has joined or left
# Tuned: the longest wait for the first poll, in which every worker has to import rarecore.
_FIRST_POLL_TIMEOUT = 120.0
# Tuned: once one worker has answered it, the others get this long. One of them may be frozen.
_STRAGGLER_SECONDS = 5.0
# A function and its argument that return another process's `versions.HERE`. The function is the
# standard library's, so even a process without rarecore can unpickle the request.
_READ_VERSIONS = (pkgutil.resolve_name, f"{versions.__name__}:HERE")


class Report(NamedTuple):
    """Some outcomes of a bundle that is still under way, with its name and its worker's address."""

    name: str
    worker: str
    outcomes: list[Outcome]


class ClusterConnection:
    """Submits a study's tasks, and keeps track of which workers can take them.

    It checks the versions of the scheduler and the workers at once, and raises `InputError` if one
    has another rarecore. After that, it checks each worker that joins.

    Args:
        client: The client.
        model: What every task is given.
        stall_seconds: The longest time for which a run may show no progress.
        is_own: Whether the driver has started the cluster.

    Attributes:
        address: The scheduler's address.
        token: Marks what the cluster sends to this driver.
        threads: For each thread of a checked worker, that worker's address. It takes the workers in
            turn, so that a few tasks go to different workers.
        last_heartbeat: When a running task last showed progress, by `time.monotonic`.
        notes: Messages for the operator, such as about a worker that is frozen.
        has_hung: Whether a run has hung a worker, or filled its memory.
        on_report: Called with each `Report`, in the client's thread.
    """

    def __init__(self, client: Client, model: Model, stall_seconds: float, is_own: bool) -> None:
        self._client = client
        self._stall_seconds = stall_seconds
        self._is_own = is_own
        self._model = model
        self._model_task: Future | None = None
        self.address = client.scheduler.address if client.scheduler else ""
        self.threads: list[str] = []
        self.last_heartbeat = -float("inf")
        self.notes: queue.SimpleQueue[str] = queue.SimpleQueue()
        self.has_hung = False
        self.on_report: Callable[[Report], None] = lambda _: None
        self.token = uuid.uuid4().hex
        self._lock = threading.Lock()
        self._checked_addresses: set[str] = set()
        self._answers: dict[str, concurrent.futures.Future[Any]] = {}  # Of the unchecked workers
        self._noted_libraries: set[str] = set()
        self._mismatch = ""  # The message, once a process turns out to have another rarecore
        self._closed = threading.Event()
        polled = threading.Event()
        # Dask advises scattering large arguments, but scattered data are lost with their worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        client.subscribe_topic(events.TOPIC, self._receive)
        threading.Thread(target=self._watch, args=[polled], daemon=True).start()
        polled.wait(_FIRST_POLL_TIMEOUT)
        if self._mismatch:
            raise InputError(self._mismatch)
        # An adaptive cluster starts no worker until there is a task.
        self._wake_up_task = None if self.threads else client.submit(int, pure=False)

    def close(self) -> None:
        """Stop polling. The client stays open."""
        self._closed.set()

    def serve_journal(self, ask: Ask) -> None:
        """Have `ask` answer what this driver's tasks ask of the journal."""
        journal_relay.serve(self._client, self.token, ask)

    def check(self) -> None:
        """Raise `StoppedError` if a process has another rarecore, or the scheduler has gone."""
        if self._mismatch:
            raise StoppedError(self._mismatch)
        if self._client.status != "running":
            raise self.lost_error()

    def lost_error(self) -> StoppedError:
        """Return the error that says that the scheduler has gone."""
        return StoppedError(f"The Dask scheduler at {self.address} has gone. Start it again.")

    def submit(
        self, function: Callable[..., Any], *arguments: Any, worker: str | None = None
    ) -> Future:
        """Have a worker call `function(model, *arguments)`, and if possible this one."""
        return self._submit(function, self._send_model(), *arguments, worker=worker)

    def end_early(self, name: str, worker: str) -> None:
        """Ask the bundle of this name to hand back the replicates that it has not begun."""
        self._run_on(worker, bundles.end_early, self.token, name)

    def forget(self, worker: str) -> None:
        """Leave a worker that has gone out of `threads`, ahead of the next poll."""
        self.threads = [address for address in self.threads if address != worker]

    def call(self, function: Callable[..., Any], *arguments: Any, worker: str | None) -> graph.Call:
        """Return what `submit` would send, for `submit_graph`."""
        arguments = (self._send_model(), *arguments)
        return graph.Call(function.__name__, self._as_task(function), arguments, worker)

    def submit_graph(self, calls: Sequence[graph.Call]) -> list[Future]:
        """Submit the calls in one message, with all that they depend on."""
        with self._sending():
            return graph.submit(self._client, calls)

    def fetch(
        self, tasks: Any, unpack: Callable[[Any], Any] = list
    ) -> concurrent.futures.Future[Any]:
        """Return a future of `unpack(result)` for a task or a list of them, or of their failure."""

        async def gather() -> Any:
            return unpack(await self._client.gather(tasks, asynchronous=True))

        with self._sending():
            return self._in_loop(gather())

    def _run_on(
        self, worker: str, function: Callable[..., Any], *arguments: Any
    ) -> concurrent.futures.Future[Any]:
        """Return a future of what a function returns or raises on a worker, outside any task."""

        async def run() -> Any:
            asked = self._client.run(function, *arguments, workers=[worker], on_error="return")
            return (await asked)[worker]

        return self._in_loop(run())

    def _in_loop(self, coroutine: Coroutine[Any, Any, Any]) -> concurrent.futures.Future[Any]:
        """Start a coroutine in the client's event loop, and return its future."""
        return asyncio.run_coroutine_threadsafe(coroutine, self._client.loop.asyncio_loop)  # type: ignore[union-attr]

    def _submit(
        self, function: Callable[..., Any], *arguments: Any, worker: str | None = None
    ) -> Future:
        """Submit a call under a random key, which spares Dask from hashing the arguments."""
        key = f"{function.__name__}-{uuid.uuid4().hex}"
        # The place is only a preference, so that an idle worker can take the task over.
        place: dict[str, Any] = {"workers": [worker], "allow_other_workers": True} if worker else {}
        with self._sending():
            return self._client.submit(self._as_task(function), *arguments, key=key, **place)

    def _as_task(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a function in a `Task` for this driver."""
        settings = (self._stall_seconds, processes.start_method(), self._is_own)
        return functools.partial(Task(function, self.token, versions.HERE["rarecore"], *settings))

    def _send_model(self) -> Future:
        """Send the model unless the cluster has it, and return the task that holds it."""
        # That task cannot raise. It is in error only if Dask has blamed it for dead workers.
        if self._model_task is None or self._model_task.status == "error":
            self._model_task = self._submit(jobs.keep, self._model)
        return self._model_task

    @contextlib.contextmanager
    def _sending(self) -> Iterator[None]:
        """Let one thread at a time use the client, and report a lost cluster in our own words."""
        try:
            with self._lock:
                yield
        except Exception:
            self.check()
            raise

    def _receive(self, event: tuple[float, Any]) -> None:
        """Take a Dask event, which is a time and a message, if it is for this driver."""
        token, kind, content = event[1]
        if token != self.token:
            return
        self.last_heartbeat = time.monotonic()
        if kind == events.Kind.OUTCOMES:
            name, worker, packed = content
            self.on_report(Report(name, worker, pickle.loads(packed)))
        elif kind != events.Kind.HEARTBEAT:
            self.notes.put(content)
            self.has_hung |= kind == events.Kind.HANG

    def _watch(self, polled: threading.Event) -> None:
        """Poll until closed, or until versions differ. Set the event after the first attempt."""
        while not self._mismatch and not self._closed.is_set():
            with contextlib.suppress(Exception):  # `check` reports a lost scheduler.
                self._poll(is_first=not polled.is_set())
            polled.set()
            self._closed.wait(_POLL_SECONDS)

    def _poll(self, is_first: bool) -> None:
        """Check the versions of the processes that are new, and update `threads`."""
        checked = self._checked_addresses
        if not checked:
            try:
                theirs = self._client.run_on_scheduler(*_READ_VERSIONS)
                self._compare_versions("The scheduler", theirs)
            except (ImportError, AttributeError) as error:
                self._compare_versions("The scheduler", error)
            if not self._mismatch:
                arguments = (self._client.id, self.token, self._stall_seconds)
                self._client.run_on_scheduler(worker_watch.watch, *arguments, wait=False)
            checked.add(self.address)
        counts = self._client.nthreads()
        self._answers = {
            address: self._answers.get(address) or self._run_on(address, *_READ_VERSIONS)
            for address in sorted(counts.keys() - checked)
        }
        answers = self._answers.values()
        if is_first:
            concurrent.futures.wait(answers, _FIRST_POLL_TIMEOUT, "FIRST_COMPLETED")
        concurrent.futures.wait(answers, _STRAGGLER_SECONDS if is_first else _POLL_SECONDS)
        for address in [address for address, answer in self._answers.items() if answer.done()]:
            theirs = self._answers.pop(address).result()
            # Any other error means that the worker has just died.
            if isinstance(theirs, dict | ImportError | AttributeError):
                self._compare_versions(f"The worker {address}", theirs)
                checked.add(address)
        counts = {address: count for address, count in counts.items() if address in checked}
        turns = range(max(counts.values(), default=0))
        self.threads = [address for turn in turns for address in counts if turn < counts[address]]

    def _compare_versions(self, who: str, theirs: dict[str, str] | Exception) -> None:
        """Record another rarecore as a mismatch, and note each other library that differs, once.

        Args:
            who: The process, as a message names it.
            theirs: Its `versions.HERE`, or the error that importing that raised.
        """
        ours = versions.HERE
        if isinstance(theirs, Exception):
            theirs = {"rarecore": f"missing, or of another version ({theirs})"}
        if theirs["rarecore"] != ours["rarecore"]:
            self._mismatch = versions.mismatch_message(who, theirs["rarecore"], ours["rarecore"])
            return
        for name in ours.keys() - self._noted_libraries:
            if theirs[name] != ours[name]:
                self._noted_libraries.add(name)
                self.notes.put(
                    f"{who} has {name} {theirs[name]}, and the driver {ours[name]}. The numbers "
                    "are sound, but may not repeat bit for bit."
                )
