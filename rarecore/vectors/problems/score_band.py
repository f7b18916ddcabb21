"""An event between other levels of a score, so that a quantile or a band is like any event."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from rarecore.core.evaluator import Evaluator
from rarecore.core.run import Run, with_problem
from rarecore.core.targets import Band, Quantile
from rarecore.util.arrays import Floats
from rarecore.vectors.problems.base import ScoreKind
from rarecore.vectors.problems.events import VectorEvent


class _Slice(VectorEvent):
    _event: VectorEvent
    _ends: tuple[float, float]

    def __init__(self, ends: tuple[float, float], event: VectorEvent) -> None:
        self._set(
            _event=event, _ends=ends, distribution=event.distribution, evaluators=event.evaluators
        )

    @property
    def signed_threshold(self) -> float:
        return self._ends[0]

    def heights(self, latent: Floats, score_kind: ScoreKind = "score") -> Floats:
        return self._event.heights(latent, "score")

    def log_potential(self, heights: Floats) -> Floats:
        low, high = self._ends
        inside = (heights >= low) & ((heights < high) | (high == math.inf))
        return np.where(inside, 0.0, -np.inf)

    def calls_per_point(self, score_kind: ScoreKind) -> int:
        return self._event.calls_per_point("score")

    def with_evaluators(self, functions: Sequence[Evaluator]) -> Self:
        return type(self)(self._ends, self._event.with_evaluators(functions))


def run_above(run: Run[Any], height: float, beyond: bool = False) -> Run[Any]:
    """The run on the event that its target is about, from that height on.

    With `beyond`, a band has no end.
    """
    end = run.target.end(height) if isinstance(run.target, Band) and not beyond else math.inf
    return with_problem(run, functools.partial(_Slice, (height, end))) if run.target else run


def run_on_target(run: Run[Any]) -> Run[Any]:
    """The run on an event in which just those samples count that the target needs."""
    if isinstance(run.target, Quantile):
        return run_above(run, -math.inf)
    return run_above(run, run.problem.signed_threshold) if run.target else run
