"""The scores of an event that each get a Gaussian process, and how their margins give the event's.

The parts of a union or a system are smoother than their greatest or least.
"""

from dataclasses import dataclass

import numpy as np

from rarecore.util.arrays import Floats
from rarecore.vectors.problems.base import ScoreKind
from rarecore.vectors.problems.events import Union, VectorEvent
from rarecore.vectors.problems.system_event import SystemEvent

# Tuned for speed: an event of more parts gets one process, for its own height.
_MAX_PROCESSES = 30


@dataclass(frozen=True)
class Scores:
    """An event, as the surrogate sees it."""

    event: VectorEvent

    @property
    def _system(self) -> SystemEvent | None:
        """The event, if it is a system whose parts each get a process."""
        if isinstance(self.event, SystemEvent) and self.event.structure.n_parts <= _MAX_PROCESSES:
            return self.event
        return None

    @property
    def _kinds(self) -> list[ScoreKind]:
        """The kinds of height that each get a process, for any other event."""
        if isinstance(self.event, Union) and self.event.n_events <= _MAX_PROCESSES:
            return list(range(self.event.n_events))
        return ["score"]

    @property
    def count(self) -> int:
        """The number of scores."""
        return self._system.structure.n_parts if self._system else len(self._kinds)

    @property
    def calls_per_point(self) -> int:
        """The evaluations that all the margins at one point cost."""
        if self._system:
            return self._system.calls_per_point("score")
        return sum(map(self.event.calls_per_point, self._kinds))

    def margins(self, latent: Floats) -> Floats:
        """Call the model, and return a column of margins for each score."""
        if self._system:
            return self._system.part_margins(latent)
        heights = np.column_stack([self.event.heights(latent, kind) for kind in self._kinds])
        return heights - self.event.signed_threshold

    def combine(self, margins: Floats) -> Floats:
        """Return the margin that decides each row, which is at least 0 in the event."""
        return self._system.structure.heights(margins) if self._system else margins.max(axis=1)
