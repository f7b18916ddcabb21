"""Between batches a run shows that it moves, and learns whether it is still wanted.

Nothing can stop a thread from outside: Dask cancels a running task only by ignoring its result.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator

_local = threading.local()


class Abandoned(BaseException):
    """No one waits for this work any more. Not an `Exception`, which would count as the model's."""


@contextlib.contextmanager
def attended(is_wanted: Callable[[], bool], on_progress: Callable[[], None]) -> Iterator[None]:
    _local.hooks = is_wanted, on_progress
    try:
        yield
    finally:
        del _local.hooks


def check() -> None:
    if hasattr(_local, "hooks") and not _local.hooks[0]():
        raise Abandoned


def beat() -> None:
    check()
    if hasattr(_local, "hooks"):
        _local.hooks[1]()
