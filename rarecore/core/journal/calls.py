"""A call of a simulator, and the map that makes only those calls that a journal lacks."""

import collections
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from rarecore.core import file_reads
from rarecore.core.run import Map
from rarecore.util.arrays import Floats


class Call(NamedTuple):
    """One call of a simulator. A map is given it without its outcome, and returns it with that.

    Attributes:
        score: The index of the function among the problem's scores.
        point: The inputs.
        check: Its number among the calls that check the function, or None if it is a run's.
        order: The number of calls that its run had asked for before it.
        value: What the function returned, or NaN if it failed. The scores of several parts of a
            system are a tuple.
        failure: Why it failed, if it did.
        generators: For a call of the check: how it left NumPy's and Python's global generators.
    """

    score: int
    point: tuple[float, ...]
    check: int | None = None
    order: int = 0
    value: float | tuple[float, ...] = math.nan
    failure: str = ""
    generators: str = ""

    @property
    def key(self) -> tuple[Any, ...]:
        """What another call must share with it, to stand in for it."""
        return self.score, self.point, self.check

    def with_values(self, values: Floats) -> "Call":
        """Return the call with the one or more values that the function gave at its point."""
        numbers = tuple(values.ravel().tolist())
        return self._replace(value=numbers if len(numbers) > 1 else numbers[0])


class ReusingMap:
    """A simulator's map that takes calls from a journal, and passes on only the others.

    Each kept call is used once. So a run that returns to a point calls it again, as it would
    without a journal, and a simulator with noise of its own does not repeat one draw.

    Args:
        map: Makes the calls, and sees that they are kept.
        recall: Returns the kept calls that may stand in for a call, or for those that follow it.
            It is asked once for the check's calls, and once for the run's.
        allow_failures: Whether a failed call is reused. Otherwise it is made again.
    """

    def __init__(
        self, map: Map, recall: Callable[[Call], Iterable[Call]], allow_failures: bool
    ) -> None:
        self._map = map
        self._recall = recall
        self._allow_failures = allow_failures
        # By whether they are the check's calls, and then by their keys
        self._kept: dict[bool, dict[Any, collections.deque[Call]]] = {}

    def __call__(self, function: Callable[[Any, Any], Any], batches: Sequence[Any]) -> list[Any]:
        """Return the calls with their outcomes, in order."""
        found = [self._take(call) for call in batches]
        missing = [call for call, kept in zip(batches, found, strict=True) if kept is None]
        made = iter(self._map(function, missing) if missing else ())
        return [kept or next(made) for kept in found]

    def _take(self, call: Call) -> Call | None:
        """Return a kept call that stands in for this one, or None."""
        is_check = call.check is not None
        if is_check not in self._kept:
            by_key = self._kept[is_check] = collections.defaultdict(collections.deque)
            # If a point has both failed and succeeded, the success comes first.
            for kept in sorted(self._recall(call), key=lambda c: (bool(c.failure), c.order)):
                if self._allow_failures or not kept.failure:
                    by_key[kept.key].append(kept)
        waiting = self._kept[is_check].get(call.key)
        return waiting.popleft() if waiting else None


def watch_call(make: Callable[[Call], Call], call: Call) -> tuple[Call, dict[str, str]]:
    """Make a call. Return it, and the digests of the files on which its value may rest.

    A file that changed during the call is left out, since it is most often the call's output.
    """
    with file_reads.watching(is_run=True, is_shared=True) as watch:
        made = make(call)
    return made, {p: digest for p, digest in watch.files.items() if digest != file_reads.CHANGED}
