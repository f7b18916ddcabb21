"""The processor time that a run is charged for, and the one BLAS thread that it runs on."""

import contextlib
import functools
import threading
import time
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

# For each thread: `uncharged`, the seconds to subtract from its clock, and `is_limited`
_local = threading.local()


def cpu_seconds() -> float:
    """Return this thread's processor time, less its `uncharged` blocks, plus its `charge`s."""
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
    """Add to this thread's time the seconds of work that was done for it elsewhere."""
    _local.uncharged = getattr(_local, "uncharged", 0.0) - seconds


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, so that a run is reproducible bit for bit.

    The number of threads changes the order of sums, and so their rounding. With most libraries the
    limit is the whole process's, and the first thread to leave this block lifts it. So a caller
    that runs methods in several threads must hold it around them all.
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
    """Return the loaded BLAS libraries' controller, cached as finding them takes milliseconds."""
    return ThreadpoolController()
