"""The threads in which a model runs, so that its caller can abandon it if it hangs.

Threads are reused, since a model may keep what belongs to one thread, such as an SQLite connection.
"""

import collections
import contextlib
import contextvars
import ctypes
import functools
import os
import queue
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import psutil

from pipelines.worker import heartbeat, processes
from rarecore.util.locks import revoke_locks

# Python's audit events (PEP 578) that come just before it starts a program
_LAUNCH_EVENTS = frozenset(("subprocess.Popen", "os.system", "os.fork", "os.posix_spawn"))
_KEPT_LAUNCHES = 1000
# A process counts as a thread's if it began within this time of such an event. The system gives
# that time only to the second.
_LAUNCH_SECONDS = 1.5
_UNWINDING_SECONDS = 1.0  # How long an abandoned thread is given to end
_LOWEST_PRIORITY = 19

# The processes that no abandoned thread takes with it, whenever they began
spared: weakref.WeakSet[subprocess.Popen[bytes]] = weakref.WeakSet()
_idle: list["ModelThread"] = []


class ModelThread(threading.Thread):
    """A thread that calls one function after another. Get one by `take`, and `release` it.

    It is a daemon, so that a model that hangs cannot keep the process from ending.

    Attributes:
        is_abandoned: Whether its work is no longer waited for, and must have no further effect.
        launches: When it has started programs, by `time.time`.
    """

    def __init__(self) -> None:
        super().__init__(name="rarecore-model", daemon=True)
        self.is_abandoned = False
        self.launches: collections.deque[float] = collections.deque(maxlen=_KEPT_LAUNCHES)
        self._calls: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]
        self._calls = queue.SimpleQueue()

    @classmethod
    def take(cls) -> "ModelThread":
        """Return the thread that was released last, or else a new one."""
        _install_hook()
        with contextlib.suppress(IndexError):
            return _idle.pop()
        thread = cls()
        thread.start()
        return thread

    @classmethod
    def count(cls) -> int:
        """Return the number of these threads that are at work."""
        threads = [thread for thread in threading.enumerate() if isinstance(thread, cls)]
        return sum(not thread.is_abandoned for thread in threads) - len(_idle)

    @staticmethod
    def end_idle() -> None:
        """End the threads that are not in use, and so free what they hold."""
        with contextlib.suppress(IndexError):
            while thread := _idle.pop():
                thread._calls.put(None)
                thread.join()

    def release(self) -> None:
        """Offer the thread for reuse, once its call has ended."""
        _idle.append(self)

    def submit(self, function: Callable[[], Any]) -> Future[Any]:
        """Call a function in this thread and in the caller's context. Return its future."""
        future: Future[Any] = Future()
        self._calls.put((functools.partial(contextvars.copy_context().run, function), future))
        return future

    def abandon(self) -> bool:
        """End the thread if that is possible, and kill the programs that it has started.

        It gets an exception as soon as it runs Python again, so a loop ends, and so does a wait for
        one of those programs. One that sleeps or stays in compiled code is left behind.

        Returns:
            Whether it still keeps a processor busy.
        """
        assert self.ident
        assert self.native_id
        self.is_abandoned = True
        self._calls.put(None)
        exception = ctypes.py_object(heartbeat.Cancelled)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(self.ident), exception)
        self._kill_programs()
        before = self._cpu_seconds()
        self.join(_UNWINDING_SECONDS)
        if self.is_alive():
            revoke_locks(self.ident)
        is_busy = self._cpu_seconds() > before
        if is_busy and sys.platform == "linux":  # Elsewhere a priority is the whole process's.
            with contextlib.suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, self.native_id, _LOWEST_PRIORITY)
        return is_busy

    def run(self) -> None:
        """Make the calls, until the thread is abandoned."""
        with contextlib.suppress(heartbeat.Cancelled):
            while call := self._calls.get():
                function, future = call
                try:
                    future.set_result(function())
                except BaseException as error:
                    if not self.is_abandoned:
                        future.set_exception(error)
                del call, function, future  # They may hold much memory.

    def _kill_programs(self) -> None:
        """Kill the children of this process that began when this thread started a program."""
        launches = self.launches.copy()
        others = {process.pid for process in spared}
        for child in psutil.Process().children():
            with contextlib.suppress(psutil.Error):
                began = child.create_time()
                is_own = any(abs(began - launch) < _LAUNCH_SECONDS for launch in launches)
                if is_own and child.pid not in others:
                    processes.kill_tree(child.pid)

    def _cpu_seconds(self) -> float:
        """Return the thread's processor time, which is 0 once it has ended."""
        threads = psutil.Process().threads()
        return sum(t.user_time + t.system_time for t in threads if t.id == self.native_id)


@functools.cache
def _install_hook() -> None:
    """Have each thread note when it starts a program. A forked process inherits no threads."""

    def note_launch(event: str, _: Any) -> None:
        if event in _LAUNCH_EVENTS and isinstance(own := threading.current_thread(), ModelThread):
            own.launches.append(time.time())

    sys.addaudithook(note_launch)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_idle.clear)
