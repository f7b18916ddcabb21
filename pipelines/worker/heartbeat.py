"""Between batches, a run shows that it makes progress and learns whether it is cancelled.

Nothing can stop a thread from outside: Dask cancels a running task only by ignoring its result. So
the run itself has to ask. Outside a `monitored` block, `check` and `beat` do nothing.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator

_local = threading.local()


class Cancelled(BaseException):
    """No one waits for this work any more. Not an `Exception`, which would count as the model's."""


@contextlib.contextmanager
def monitored(is_wanted: Callable[[], bool], on_progress: Callable[[], None]) -> Iterator[None]:
    """Within the block, have this thread's `check` and `beat` call these. Blocks do not nest."""
    _local.hooks = is_wanted, on_progress
    try:
        yield
    finally:
        del _local.hooks


def check() -> None:
    """Raise `Cancelled` if this thread's work is no longer wanted."""
    if hasattr(_local, "hooks"):
        is_wanted, _ = _local.hooks
        if not is_wanted():
            raise Cancelled


def beat() -> None:
    """Report progress, or raise `Cancelled` if this thread's work is no longer wanted."""
    check()
    if hasattr(_local, "hooks"):
        _, on_progress = _local.hooks
        on_progress()
