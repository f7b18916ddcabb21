"""A union of events whose model draws the samples itself, since no general method could."""

from dataclasses import dataclass

import numpy as np

from rarecore.core.problem import Problem
from rarecore.core.targets import Target
from rarecore.util.arrays import Floats, Integers
from rarecore.util.errors import InputError

_SMOKE_TEST_DRAWS = 11


@dataclass(frozen=True)
class UnionHits:
    """Those of some independent draws that lie in the union.

    Attributes:
        rows: Which of the draws they are.
        points: The inputs of each.
        log_weights: Over all the draws, the weights have the union's probability as their mean.
        hit_of, event_of: An entry for each hit and each event that holds there: the hit's index
            among the hits, and the event's.
    """

    rows: Integers
    points: Floats
    log_weights: Floats
    hit_of: Integers
    event_of: Integers


class SampledUnion(Problem):
    """The base of a built-in model that can draw its inputs given that one of its events holds.

    It has no score, so only ALOE and plain Monte Carlo fit it. That is meant: its events may be
    so thin that a method which searches for them would miss some, and not know.
    """

    @property
    def n_events(self) -> int:
        """The number of events."""
        raise NotImplementedError

    @property
    def is_impossible(self) -> bool:
        """Whether no inputs lie in the union."""
        return self.n_events == 0

    @property
    def block_size(self) -> int:
        """The most draws to ask for at once, so that they fit in memory."""
        raise NotImplementedError

    def draw(self, size: int, rng: np.random.Generator, conditional: bool) -> UnionHits:
        """Make independent draws: within a random one of the events, or else plain ones."""
        raise NotImplementedError

    def check_target(self, target: Target | None) -> None:
        """Refuse every target, since all of them concern a score."""
        if target:
            raise InputError(
                f"This model has no score, and so no {target.name}. Remove the target, and sweep "
                "one of the model's arguments instead."
            )

    def smoke_test(self) -> int:
        """Make a few draws, and return their number."""
        if self.is_impossible:
            return 0
        self.draw(_SMOKE_TEST_DRAWS, np.random.default_rng(0), conditional=True)
        return _SMOKE_TEST_DRAWS
