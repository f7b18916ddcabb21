"""Hold the linear algebra libraries to one thread."""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

# For each thread, `is_limited` says whether it is within `one_blas_thread`.
_local = threading.local()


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
