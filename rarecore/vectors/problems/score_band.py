"""An event between other levels of a score, so that a quantile or a band is like any event."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from rarecore.core.evaluator import Function
from rarecore.core.method import Run, on_twin
from rarecore.core.targets import Band, Quantile
from rarecore.util.arrays import Floats
from rarecore.vectors.problems.base import Gauge
from rarecore.vectors.problems.events import VectorEvent


class _Slice(VectorEvent):
    _event: VectorEvent
    _ends: tuple[float, float]

    def __init__(self, ends: tuple[float, float], event: VectorEvent) -> None:
        self._set(_event=event, _ends=ends, _inputs=event._inputs, _functions=event._functions)

    @property
    def _height(self) -> float:
        return self._ends[0]

    def _heights(self, latent: Floats, gauge: Gauge) -> Floats:
        return self._event._heights(latent, "score")

    def _log_worth(self, heights: Floats) -> Floats:
        low, high = self._ends
        inside = (heights >= low) & ((heights < high) | (high == math.inf))
        return np.where(inside, 0.0, -np.inf)

    def _calls(self, gauge: Gauge) -> int:
        return self._event._calls("score")

    def _with_functions(self, functions: Sequence[Function]) -> Self:
        return type(self)(self._ends, self._event._with_functions(functions))


def aimed(run: Run[Any], height: float, beyond: bool = False) -> Run[Any]:
    """The run on the event that its target is about, from that height on.

    With `beyond`, a band has no end.
    """
    end = run.target._end(height) if isinstance(run.target, Band) and not beyond else math.inf
    return on_twin(run, functools.partial(_Slice, (height, end))) if run.target else run


def counted(run: Run[Any]) -> Run[Any]:
    """The run on an event in which just those samples count that the target needs."""
    if isinstance(run.target, Quantile):
        return aimed(run, -math.inf)
    return aimed(run, run.problem._height) if run.target else run
