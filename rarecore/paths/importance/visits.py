"""The states that paths have visited, and the steps at which those are noted.

A table cuts the time to the horizon into *periods*, and needs some visits in each of them.
"""

from dataclasses import dataclass

import numpy as np

from rarecore.paths.importance.proposal import Coordinate
from rarecore.util.arrays import Floats, Integers

# A period is at most this fraction of the horizon, and of the time that is left. The best law of
# the draws changes fast near the horizon. Shorter periods cost more to tabulate.
_PERIODS_PER_HORIZON = 32
_PERIODS_PER_TIME_LEFT = 4
# Paths are resampled, and their states noted, about this often in a horizon. More takes longer.
_SELECTIONS = 80
_KEPT_STATES = 256  # At one time. It bounds the memory.


@dataclass(frozen=True)
class Visits:
    """Some states of living paths, in the order of their step counts.

    Attributes:
        x: The states.
        steps: The step count of each.
        coordinates: The `Coordinate` of each.
    """

    x: Floats
    steps: Integers
    coordinates: Floats

    @staticmethod
    def of(x: Floats, heights: Floats, step: int) -> "Visits":
        """Return some of these paths, evenly spaced in the order of their coordinates."""
        coordinates = Coordinate()(x, heights)
        ranks = np.linspace(0, len(x) - 1, min(len(x), _KEPT_STATES)).round().astype(int)
        rows = np.argsort(coordinates, kind="stable")[ranks]
        return Visits(x[rows], np.full(len(rows), step), coordinates[rows])

    @staticmethod
    def join(parts: list["Visits"]) -> "Visits":
        """Concatenate the visits of several times."""
        if not parts:
            return Visits(np.empty((0, 1)), np.empty(0, np.int64), np.empty(0))
        columns = ((part.x, part.steps, part.coordinates) for part in parts)
        return Visits(*map(np.concatenate, zip(*columns, strict=True)))

    def between(self, first: int, end: int | None) -> "Visits":
        """Return the visits from step `first` up to, but without, `end`."""
        rows = slice(*np.searchsorted(self.steps, [first, np.inf if end is None else end]))
        return Visits(self.x[rows], self.steps[rows], self.coordinates[rows])


def period_starts(last_step: int | None) -> list[int]:
    """Return the first step of each period. The last step has one of its own."""
    if last_step is None:
        return [0]
    firsts = [last_step]
    while firsts[-1] > 0:
        time_left = last_step - firsts[-1]
        length = min(last_step // _PERIODS_PER_HORIZON, time_left // _PERIODS_PER_TIME_LEFT)
        firsts.append(max(firsts[-1] - max(length, 1), 0))
    return firsts[:0:-1]


class Schedule:
    """Says at which steps paths are resampled and their states noted: in every period, at least."""

    def __init__(self, last_step: int | None) -> None:
        self._last_step = last_step
        self._firsts = set(period_starts(last_step))

    def spacing(self, step: int) -> int:
        """Return the usual gap between two such steps, a power of 2. With no horizon, it grows."""
        wanted = max((self._last_step or step) // _SELECTIONS, 1)
        return 2 ** (wanted.bit_length() - 1)

    def __contains__(self, step: int) -> bool:
        return step in self._firsts or step % self.spacing(step) == 0
