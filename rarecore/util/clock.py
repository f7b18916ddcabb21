"""The processor time that a run is charged for, and the one BLAS thread that it runs on."""

import contextlib
import functools
import threading
import time
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_local = threading.local()


def cpu_seconds() -> float:
    """This thread's processor time, less what it spent in `uncharged` blocks."""
    return time.thread_time() - getattr(_local, "uncharged", 0.0)


@contextlib.contextmanager
def uncharged() -> Iterator[None]:
    """Keep one-off work, such as compilation, out of the cost of the run that meets it."""
    before = cpu_seconds()
    try:
        yield
    finally:
        _local.uncharged = time.thread_time() - before


def charge(seconds: float) -> None:
    """Count work that was done elsewhere for this thread."""
    _local.uncharged = getattr(_local, "uncharged", 0.0) - seconds


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The number of threads changes the order of sums, and with it the bits.

    With most libraries the limit is the whole process's, and the first thread to leave lifts it.
    So whoever runs methods in several threads holds it around them all.
    """
    if getattr(_local, "is_limited", False):  # Setting it again would take 0.1 ms.
        yield
        return
    with _controller().limit(limits=1):
        _local.is_limited = True
        try:
            yield
        finally:
            _local.is_limited = False


@functools.cache
def _controller() -> ThreadpoolController:
    """Finding the libraries takes milliseconds: too long for each run."""
    return ThreadpoolController()
