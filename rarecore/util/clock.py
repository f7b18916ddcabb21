"""The processor time that a run is charged for."""

import contextlib
import threading
import time
from collections.abc import Iterator

# For each thread, `uncharged` is the seconds to subtract from its clock.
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
