"""Call a function in a subprocess, where a crash or a hang costs no worker and has one clear cause.

Dask's workers are daemons, which `multiprocessing` allows no children. So the child is started
with `subprocess`, and exchanges pickles with its parent over its standard input and output.
`child.py` is the other side.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

from pipelines.worker import child, heartbeat, model_thread, processes, watchdog
from rarecore.util.errors import ModelError

Output = TypeVar("Output")

_POLL_SECONDS = 0.1  # How often the parent checks for cancellation, and the child's memory
# An older status no longer holds: the child has gone on into code that keeps the GIL.
_STALE_SECONDS = 1.0
_local = threading.local()


class _OutOfMemoryError(ModelError):
    """The child has passed the memory limit."""


def call(function: Callable[..., Output], *arguments: Any, where: str = "") -> Output:
    """Return `function(*arguments)`, computed in this thread's child process.

    The child is held to `watchdog.current_limits`, and its heartbeats count as this thread's.

    Args:
        function: It, its arguments and its output must be picklable.
        arguments: Passed on to the function.
        where: Added to the message about a crash or a stall, such as " at x=[1.0]".

    Raises:
        ModelError: If the function raises one, ends its process, hangs or needs too much memory.
    """
    used: _Child | None = vars(_local).get("child")
    if used and used.is_ready:
        with contextlib.suppress(_OutOfMemoryError):  # Earlier runs may have left it behind.
            return used.call((function, arguments), where)
    if used:
        used.kill()
    _local.child = _Child()
    return _local.child.call((function, arguments), where)


class _Child:
    """A process that answers one request after another. Making one starts it."""

    def __init__(self) -> None:
        # Nothing is ever written to this pipe. It closes when this process ends.
        their_end, self._own_end = os.pipe()
        code = f"import {child.__name__} as c; c.serve({processes.start_method()!r}, {their_end})"
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", code],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,  # So that its programs can be found when it has gone
            pass_fds=[their_end] if sys.platform == "linux" else [],
        )
        os.close(their_end)
        model_thread.spared.add(self._process)
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._messages: queue.SimpleQueue[child.Status | child.Answer | None] = queue.SimpleQueue()
        self._status = child.Status(0, is_loading=True, place="")
        self._last_used = time.monotonic()
        # The exchange blocks, so it gets a thread of its own while the caller's watches the child.
        threading.Thread(target=self._exchange, daemon=True).start()

    @property
    def is_ready(self) -> bool:
        """Whether it is alive, and not about to exit for lack of work."""
        is_recent = time.monotonic() < self._last_used + child.IDLE_SECONDS / 2
        return is_recent and self._process.poll() is None

    def call(self, request: object, where: str) -> Any:
        """Return the answer to a request. Kill the child unless it gives one."""
        try:
            self._requests.put(request)
            output = self._wait(where)
        except BaseException:
            self.kill()
            raise
        self._last_used = time.monotonic()
        self._status = self._status._replace(is_loading=False, place="")
        if isinstance(output, ModelError):
            raise output
        return output

    def kill(self) -> None:
        """End the child and every program that it has started."""
        if self._process.returncode is None:
            processes.kill_tree(self._process.pid)
            self._process.wait()
        self._requests.put(None)

    def _wait(self, where: str) -> Any:
        """Return the child's output, or raise `ModelError` if it ends or passes a limit."""
        limits = watchdog.current_limits()
        clock = watchdog.StallClock()
        last_heard = time.monotonic()
        while True:
            try:
                message = self._messages.get(timeout=_POLL_SECONDS)
                last_heard = time.monotonic()
            except queue.Empty:
                if self._status.beats and time.monotonic() > last_heard + _STALE_SECONDS:
                    self._status = self._status._replace(is_loading=False, place="")
                # If it has ended, its forks may still hold the pipe open.
                message = self._status if self._process.poll() is None else None
            if isinstance(message, child.Answer):
                return message.output
            if message is None:
                raise ModelError(
                    f"The model killed its worker{where}: the process ended with "
                    f"{self._describe_exit()}. Look for a crash or an exit in it, or use less "
                    "memory."
                )
            if message.beats > self._status.beats:
                clock.reset()
                heartbeat.beat()
            self._status = message
            heartbeat.check()
            if processes.resident_bytes(self._process.pid) > limits.memory_bytes:
                raise _OutOfMemoryError(
                    f"The run killed its worker{where}: it needs more than the worker's "
                    f"{limits.memory_bytes / 1e9:.3g} GB of memory. Use fewer particles, or larger "
                    "workers."
                )
            if clock.tick(message.is_loading) > limits.stall_seconds:
                raise ModelError(
                    f"The run {watchdog.stall_cause(limits, where + message.place)}. Look for a "
                    "hang in the model, or raise --stall-timeout."
                )

    def _exchange(self) -> None:
        """Send each request, and queue the messages up to its answer. None says that it ended."""
        assert self._process.stdin
        assert self._process.stdout
        with contextlib.suppress(Exception), self._process.stdin, self._process.stdout:
            while request := self._requests.get():
                pickle.dump(request, self._process.stdin)
                self._process.stdin.flush()
                message = None
                while not isinstance(message, child.Answer):
                    self._messages.put(message := pickle.load(self._process.stdout))
        self._messages.put(None)
        self._process.wait()
        os.close(self._own_end)

    def _describe_exit(self) -> str:
        """Wait for the child to end, and return its signal or its exit status in words."""
        if sys.platform != "win32":  # Its programs have lost their parent, but not their group.
            with contextlib.suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()  # In case it only closed its pipe
        status = self._process.wait()
        return f"signal {signal.Signals(-status).name}" if status < 0 else f"exit status {status}"
