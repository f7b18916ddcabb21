"""The subprocess of `isolation.py`: answer the parent's requests, and say how each gets on."""

import contextlib
import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
import time
from typing import Any, BinaryIO, NamedTuple

from pipelines.worker import heartbeat, processes, watchdog
from rarecore.util.errors import ModelError

# Tuned: a child exits after this long without a request. Starting another takes seconds.
IDLE_SECONDS = 60.0


class Status(NamedTuple):
    """What the child sends at each tick of a call.

    Attributes:
        beats: The number of its heartbeats so far.
        is_loading: Whether it imports or compiles.
        place: Where it is in the user's code, or "".
    """

    beats: int
    is_loading: bool
    place: str


class Answer(NamedTuple):
    """What ends a call: the function's output, or the `ModelError` that it raised."""

    output: Any


def serve(start_method: str, parents_pipe: int) -> None:
    """Answer requests until the parent goes or stops asking.

    Args:
        start_method: How `multiprocessing` starts a process in the parent.
        parents_pipe: On Linux, the descriptor of a pipe that closes when the parent ends.
    """
    _end_with(parents_pipe)
    multiprocessing.set_start_method(start_method, force=True)
    # The pipes move to new descriptors, so that a model that reads or prints cannot corrupt them.
    server = _Server(os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb"))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    server.run()


class _Server:
    """The child's side of the pipes."""

    def __init__(self, from_parent: BinaryIO, to_parent: BinaryIO) -> None:
        self._from_parent = from_parent
        self._to_parent = to_parent
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._sending = threading.Lock()
        self._beats = 0
        self._is_calling = False

    def run(self) -> None:
        """Make the calls in this thread, and never return."""
        for target in (self._listen, self._report):
            threading.Thread(target=target, daemon=True).start()
        with contextlib.suppress(queue.Empty), heartbeat.monitored(lambda: True, self._count_beat):
            while True:
                self._answer(*self._requests.get(timeout=IDLE_SECONDS))
        processes.kill_tree(os.getpid())

    def _answer(self, function: Any, arguments: tuple[Any, ...]) -> None:
        """Make one call, and send its answer."""
        if not self._beats:  # It has started, even if a call keeps `_report` from saying so.
            self._count_beat()
            self._send(Status(self._beats, is_loading=False, place=""))
        self._is_calling = True
        try:
            output = function(*arguments)
        except ModelError as error:
            output = error
        self._is_calling = False
        self._send(Answer(output))

    def _count_beat(self) -> None:
        """Note a heartbeat, for the next status."""
        self._beats += 1

    def _send(self, message: Status | Answer) -> None:
        """Send the parent a message, from any thread."""
        with self._sending:
            pickle.dump(message, self._to_parent)
            self._to_parent.flush()

    def _listen(self) -> None:
        """Queue the requests, and end the process if the pipe closes, even during a call."""
        try:
            while True:
                self._requests.put(pickle.load(self._from_parent))
        finally:  # The worker has gone.
            processes.kill_tree(os.getpid())

    def _report(self) -> None:
        """Send the status at each tick of a call. Code that holds the GIL keeps this from it."""
        with contextlib.suppress(OSError):  # The worker has gone.
            while True:
                time.sleep(watchdog.TICK_SECONDS)
                if self._is_calling:
                    self._send(Status(self._beats, *watchdog.locate(threading.main_thread())))


def _end_with(pipe: int) -> None:
    """Have Linux kill this process group when a pipe closes, even while a model holds the GIL."""
    if sys.platform == "linux":
        import fcntl

        fcntl.fcntl(pipe, fcntl.F_SETOWN, -os.getpgrp())
        fcntl.fcntl(pipe, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)
