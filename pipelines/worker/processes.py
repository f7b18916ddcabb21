"""Look at a process of this machine, or end it with the programs that it has started.

A nanny loads this module too, so it imports nothing of rarecore.
"""

import contextlib
import multiprocessing
import os

import psutil


def kill_tree(pid: int) -> None:
    """Kill a process and its descendants, if it still exists."""
    with contextlib.suppress(psutil.Error):
        parent = psutil.Process(pid)
        children = parent.children(recursive=True)
        # The parent goes first if it can, or it would report the others' deaths as its failure.
        for process in [*children, parent] if pid == os.getpid() else [parent, *children]:
            with contextlib.suppress(psutil.Error):
                process.kill()


def start_method() -> str:
    """Return how `multiprocessing` starts a process here, without fixing that choice."""
    chosen = multiprocessing.get_start_method(allow_none=True)
    return chosen or multiprocessing.get_all_start_methods()[0]


def is_stopped(pid: int) -> bool:
    """Return whether a signal or a debugger has stopped a process."""
    with contextlib.suppress(psutil.Error):
        return psutil.Process(pid).status() in (psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP)
    return False


def resident_bytes(pid: int) -> int:
    """Return the memory that a process holds, which is 0 once it has ended."""
    with contextlib.suppress(psutil.Error):
        return psutil.Process(pid).memory_info().rss
    return 0
