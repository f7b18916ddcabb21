"""A derived event between two heights, through which a quantile or a band is like any event."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from rarecore.core.evaluator import Evaluator
from rarecore.core.run import Run, with_problem
from rarecore.util.arrays import Floats
from rarecore.vectors.problems.base import ScoreKind
from rarecore.vectors.problems.events import VectorEvent


class _ScoreBand(VectorEvent):
    """The event `low <= height < high`, on the inputs and the score of another event.

    Args:
        ends: The pair (low, high). If `high` is infinite, an infinite height counts too.
        event: The event whose score is used. Its threshold plays no part.
    """

    _event: VectorEvent
    _ends: tuple[float, float]

    def __init__(self, ends: tuple[float, float], event: VectorEvent) -> None:
        self._set(
            _event=event, _ends=ends, distribution=event.distribution, evaluators=event.evaluators
        )

    @property
    def signed_threshold(self) -> float:
        """The band's lower end."""
        return self._ends[0]

    def heights(self, latent: Floats, score_kind: ScoreKind = "score") -> Floats:
        """Return the heights by the user's own score, in whose units the ends are."""
        return self._event.heights(latent, "score")

    def log_potential(self, heights: Floats) -> Floats:
        """Return the logarithm of the band's indicator."""
        low, high = self._ends
        inside = (heights >= low) & ((heights < high) | (high == math.inf))
        return np.where(inside, 0.0, -np.inf)

    def calls_per_point(self, score_kind: ScoreKind) -> int:
        return self._event.calls_per_point("score")

    def with_evaluators(self, functions: Sequence[Evaluator]) -> Self:
        return type(self)(self._ends, self._event.with_evaluators(functions))


def restrict_above(run: Run[Any], level: float, open_ended: bool = False) -> Run[Any]:
    """Return the run on the event `height >= level`, or the run itself if it has no target.

    If the target is a band, the event ends where a band from that level does, unless `open_ended`.
    """
    if not run.target:
        return run
    end = run.band.end(level) if run.band and not open_ended else math.inf
    return with_problem(run, functools.partial(_ScoreBand, (level, end)))


def restrict_to_target(run: Run[Any]) -> Run[Any]:
    """Return the run on an event whose hits are just the samples that the target needs.

    Those are all the samples for a quantile, and those within the band for a band.
    """
    if run.quantile:
        return restrict_above(run, -math.inf)
    return restrict_above(run, run.problem.signed_threshold) if run.target else run
