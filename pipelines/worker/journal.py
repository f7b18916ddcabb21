"""How a run reaches the store's journal: it asks the driver, which alone sees the store.

A run asks for the kept calls when it needs them, and does not bring them along. For Dask runs a
dead worker's task again as it was first sent, and the task must then learn what it had finished.
Outside a `connected` block there is no journal.
"""

import concurrent.futures
import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pipelines.worker import heartbeat
from rarecore.core import file_reads
from rarecore.core.journal.calls import Call, ReusingMap, watch_call
from rarecore.core.run import Map

# Tuned: a call that takes this long is stored before the next one starts. That takes some 6 ms on
# a cluster, which would be most of the time of quicker calls. benchmarks/journal.py measures it.
_COSTLY_CALL_SECONDS = 0.004
# Tuned: quicker calls are stored together after this long, which bounds what a kill loses of them.
_GATHERING_SECONDS = 0.1
_POLL_SECONDS = 0.2  # How often a run that waits for the driver looks for cancellation

_local = threading.local()


@dataclass(frozen=True)
class Recall:
    """Asks for a run's kept calls, or for those of its check, and for the files that they read.

    Attributes:
        cell: The case's cell, then the replicate's index.
        is_check: Whether the check's calls are wanted.
        first: The least `order` that is wanted. A checkpoint holds what came of the earlier ones.
        last: The greatest.
    """

    cell: tuple[int, ...]
    is_check: bool
    first: int
    last: float


@dataclass(frozen=True)
class Keep:
    """Asks for some finished calls to be stored. They are all a run's, or all its check's.

    Attributes:
        cell: The case's cell, then the replicate's index.
        calls: The calls.
        files: The digests of the files that they read, by absolute path.
    """

    cell: tuple[int, ...]
    calls: Sequence[Call]
    files: dict[str, str]


# Returns the future of the driver's answer. If the store fails, none comes, and the study stops.
Ask = Callable[[Recall | Keep], concurrent.futures.Future[Any]]


@contextlib.contextmanager
def connected(ask: Ask) -> Iterator[None]:
    """Within the block, this thread's runs reach the journal by `ask`. Blocks do not nest."""
    _local.ask = ask
    try:
        yield
    finally:
        del _local.ask


def reusing(map: Map, cell: tuple[int, ...], allow_failures: bool, last: float = math.inf) -> Map:
    """Return the map that passes on only the calls that the journal lacks of this run."""

    def recall(call: Call) -> list[Call]:
        calls, files = _ask(Recall(cell, call.check is not None, call.order, last))
        file_reads.report(files)
        return calls

    return ReusingMap(map, recall, allow_failures) if hasattr(_local, "ask") else map


class KeepingMap:
    """A simulator's map that makes each call in turn, and has it stored. Flush it at the end.

    Args:
        make: Returns `function(problem, call)` for a function and a call.
        cell: The case's cell, then the replicate's index.
    """

    def __init__(self, make: Callable[[Any, Call], Call], cell: tuple[int, ...]) -> None:
        self._make = make
        self._cell = cell
        self._calls: list[Call] = []
        self._files: dict[str, str] = {}
        self._last_flush = time.monotonic()

    def __call__(self, function: Callable[[Any, Any], Any], batches: Sequence[Any]) -> list[Any]:
        """Return the calls with their outcomes. A heartbeat follows each."""
        make = functools.partial(self._make, function)
        made = []
        for call in batches:
            started = time.monotonic()
            call, files = watch_call(make, call)
            made.append(call)
            self._calls.append(call)
            file_reads.merge(self._files, files)
            now = time.monotonic()
            is_costly = now - started >= _COSTLY_CALL_SECONDS
            if is_costly or now - self._last_flush >= _GATHERING_SECONDS:
                self.flush()
            heartbeat.beat()
        if made and made[0].check is not None:
            self.flush()
        return made

    def flush(self) -> None:
        """Have the calls that wait stored, and return once they are."""
        request = Keep(self._cell, self._calls, self._files)
        self._calls = []
        self._files = {}
        if request.calls and hasattr(_local, "ask"):
            _ask(request)
        self._last_flush = time.monotonic()


def _ask(request: Recall | Keep) -> Any:
    """Return the driver's answer, or raise `Cancelled` once the work is no longer wanted."""
    answer = _local.ask(request)
    while not concurrent.futures.wait([answer], _POLL_SECONDS).done:
        heartbeat.check()
    return answer.result()
