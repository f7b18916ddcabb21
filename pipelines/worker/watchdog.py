"""Watch a run from another thread, and abandon it if it hangs or takes too much memory.

A run that shares its process may not be the cause: it may wait for a lock that another holds. So
the watchdog fails no run. It has the work done again in a subprocess, where the cause is clear.
"""

import concurrent.futures
import math
import os
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from types import FrameType
from typing import Any, TypeVar

from pipelines.worker import heartbeat, journal, processes
from pipelines.worker.model_thread import ModelThread
from pipelines.worker.tracebacks import place_in_user_code

Output = TypeVar("Output")

TICK_SECONDS = 0.25  # How often a run is looked at
# Tuned: the most that one tick counts for. Without it, a process that is stopped and continued
# would find that its run had stalled meanwhile. tests/pipelines/test_watchdog.py checks it.
_MAX_TICK_SECONDS = 1.0
# Tuned: a second of importing or compiling counts for this much. With 1, a short timeout would
# fail whichever run is the first in its process. With 0, an import could hang for ever.
_LOADING_WEIGHT = 0.05
_LOADING_FILES = ("<frozen importlib._bootstrap>", "compiler_lock.py")  # The second is numba's.

_local = threading.local()


@dataclass(frozen=True)
class Limits:
    """What a run may take.

    Attributes:
        stall_seconds: The longest time without progress.
        memory_bytes: The most memory that its process may hold.
    """

    stall_seconds: float = math.inf
    memory_bytes: float = math.inf


class Interrupted(Exception):
    """A run has been abandoned, and must be done again in a subprocess.

    Args:
        cause: What it did, as the end of a sentence whose subject is the run.
        is_busy: Whether its thread still keeps a processor busy.
    """

    def __init__(self, cause: str, is_busy: bool = False) -> None:
        super().__init__(cause)
        self.is_busy = is_busy


class StallClock:
    """The time since a run last showed progress, as far as its watcher was awake to see it."""

    def __init__(self) -> None:
        self._seconds = 0.0
        self._last_tick = time.monotonic()

    def reset(self) -> None:
        """Note that the run has shown progress."""
        self._seconds = 0.0
        self._last_tick = time.monotonic()

    def tick(self, is_loading: bool) -> float:
        """Count the time since the last call, and return the total."""
        now = time.monotonic()
        elapsed = min(now - self._last_tick, _MAX_TICK_SECONDS)
        self._last_tick = now
        self._seconds += _LOADING_WEIGHT * elapsed if is_loading else elapsed
        return self._seconds


def call(
    function: Callable[[], Output],
    limits: Limits,
    is_wanted: Callable[[], bool],
    on_progress: Callable[[], None],
    ask: journal.Ask,
    checks_memory: bool,
    on_interruption: Callable[[], None] = lambda: None,
) -> Output:
    """Return `function()`, computed in a `ModelThread` with heartbeats and a journal.

    A run that calls `heartbeat.check` is not stalled: it waits for a worker or a subprocess, which
    is watched in its turn.

    Args:
        function: The work.
        limits: They hold here, and in any subprocess that it starts by `isolation.call`.
        is_wanted: As in `heartbeat.monitored`.
        on_progress: The same.
        ask: As in `journal.connected`.
        checks_memory: Whether this process is held to the memory limit too.
        on_interruption: Called before the run's programs are killed, which other runs may notice.

    Raises:
        Interrupted: If the run passes a limit.
    """
    thread = ModelThread.take()
    clock = StallClock()

    def is_still_wanted() -> bool:
        clock.reset()
        return not thread.is_abandoned and is_wanted()

    def ask_unless_abandoned(request: Any) -> concurrent.futures.Future[Any]:
        if thread.is_abandoned:  # The call in hand may have failed by our doing.
            raise heartbeat.Cancelled
        return ask(request)

    def work() -> Output:
        _local.limits = limits
        with (
            heartbeat.monitored(is_still_wanted, on_progress),
            journal.connected(ask_unless_abandoned),
        ):
            return function()

    checks_memory = checks_memory and limits.memory_bytes < math.inf
    future = thread.submit(work)
    while not concurrent.futures.wait([future], TICK_SECONDS).done:
        is_loading, place = locate(thread)
        if clock.tick(is_loading) > limits.stall_seconds:
            cause = stall_cause(limits, place)
        elif checks_memory and processes.resident_bytes(os.getpid()) > limits.memory_bytes:
            cause = f"took its process beyond {limits.memory_bytes / 1e9:.3g} GB of memory"
        else:
            continue
        on_interruption()
        raise Interrupted(cause, thread.abandon())
    thread.release()
    return future.result()


def current_limits() -> Limits:
    """Return the limits of this thread's run. Outside `call` there are none."""
    return getattr(_local, "limits", Limits())


def stall_cause(limits: Limits, place: str) -> str:
    """Return the words for a stall at a place that `locate` gave."""
    return f"made no progress for {limits.stall_seconds:g} s{place}"


def locate(thread: threading.Thread) -> tuple[bool, str]:
    """Return whether a thread imports or compiles, and its place in the user's code, or ""."""
    frame: FrameType | None = sys._current_frames().get(thread.ident or 0)
    lines = []
    while frame:
        lines.append((frame.f_code.co_filename, frame.f_lineno))
        frame = frame.f_back
    is_loading = any(file.endswith(_LOADING_FILES) for file, _ in lines)
    return is_loading, place_in_user_code(lines[::-1])
