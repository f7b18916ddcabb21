"""What the problems on a random vector share."""

import copy
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np

from rarecore.core.evaluator import Function
from rarecore.core.method import Map
from rarecore.core.problem import Problem
from rarecore.core.targets import Target
from rarecore.inputs.base import Inputs
from rarecore.inputs.convert import as_inputs
from rarecore.stats.cautions import Caution
from rarecore.util.arrays import Floats

# What a particle's height measures: the score, a better guide to the same event, or the margin of
# one event of a union, by its index.
Gauge = Literal["score", "guide"] | int


class VectorProblem(Problem):
    """`_functions` are the user's scores, or the integrand."""

    inputs: Any
    _inputs: Inputs
    _functions: Sequence[Function] = ()
    _payoff: Function | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(_inputs=as_inputs(self.inputs))

    def _heights(self, latent: Floats, gauge: Gauge) -> Floats:
        """By any gauge, an event is that these reach its `_height`."""
        raise NotImplementedError

    def _log_worth(self, heights: Floats) -> Floats:
        """Of what a point of that height counts for, a payoff aside."""
        raise NotImplementedError

    def _calls(self, gauge: Gauge) -> int:
        """What the height of one point costs."""
        return 1

    def _cost(self, points: int) -> int:
        """What their heights cost, by the gauge for the problem's own answer."""
        return points * self._calls(self._gauge(None))

    def _gauge(self, target: Target | None) -> Gauge:
        return "score"

    @property
    def _dimension(self) -> int:
        return self._inputs._dimension

    @property
    def _warnings(self) -> tuple[Caution, ...]:
        return self._inputs._warnings

    @property
    def _is_simulator(self) -> bool:
        return any(not function.vectorized for function in self._functions)

    def _calling_through(self, map: Map) -> Self:
        indexed = enumerate(self._functions)
        spread = [replace(f, spread=functools.partial(_spread, map, index)) for index, f in indexed]
        return self._with_functions(spread)

    def _with_functions(self, functions: Sequence[Function]) -> Self:
        twin = copy.copy(self)
        twin._set(_functions=functions)
        return twin

    def _try_out(self) -> int:
        size = 1 if self._is_simulator else 11
        self._heights(self._inputs._draw(size, np.random.default_rng(0)), "score")
        return size * self._calls("score")


def _spread(map: Map, index: int, x: Floats) -> Sequence[Floats]:
    return map(_call, [(index, point) for point in x])


def _call(problem: VectorProblem, batch: tuple[int, Floats]) -> Floats:
    index, point = batch
    return problem._functions[index].simulate(point)
