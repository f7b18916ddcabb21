"""What the problems on a random vector share."""

import copy
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np

from rarecore.core.evaluator import Evaluator
from rarecore.core.problem import Problem
from rarecore.core.run import Map
from rarecore.core.targets import Target
from rarecore.inputs.base import Inputs
from rarecore.inputs.convert import as_inputs
from rarecore.stats.cautions import Caution
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError

# What a particle's height measures: the score, a better guide to the same event, or the margin of
# one event of a union, by its index.
ScoreKind = Literal["score", "guide"] | int


class VectorProblem(Problem):
    """`evaluators` are the user's scores, or the integrand."""

    inputs: Any
    distribution: Inputs
    evaluators: Sequence[Evaluator] = ()
    payoff_function: Evaluator | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(distribution=as_inputs(self.inputs))

    def heights(self, latent: Floats, score_kind: ScoreKind = "score") -> Floats:
        """By any gauge, an event is that these reach its `signed_threshold`."""
        raise NotImplementedError

    def log_potential(self, heights: Floats) -> Floats:
        """Of what a point of that height counts for, a payoff aside."""
        raise NotImplementedError

    def calls_per_point(self, score_kind: ScoreKind) -> int:
        """What the height of one point costs."""
        return 1

    def evaluation_cost(self, points: int) -> int:
        """What their heights cost, by the gauge for the problem's own answer."""
        return points * self.calls_per_point(self.score_kind_for(None))

    def score_kind_for(self, target: Target | None) -> ScoreKind:
        return "score"

    @property
    def ndim(self) -> int:
        return self.distribution.ndim

    @property
    def normal_dimension(self) -> int:
        """The number of independent standard normals of which the inputs are a function.

        A user's own method draws its points in that space, and passes them to `heights`.

        Raises:
            InputError: For a `Density`, which is no such function.
        """
        if not self.distribution.is_normal:
            raise InputError(
                "A Density is no function of standard normals, which this method needs. Use "
                "subset_simulation, or give the inputs in another form."
            )
        return self.distribution.latent_ndim

    @property
    def standing_warnings(self) -> tuple[Caution, ...]:
        return self.distribution.standing_warnings

    @property
    def is_simulator(self) -> bool:
        return any(not function.vectorized for function in self.evaluators)

    def with_mapped_calls(self, map: Map) -> Self:
        indexed = enumerate(self.evaluators)
        spread = [replace(f, spread=functools.partial(_spread, map, index)) for index, f in indexed]
        return self.with_evaluators(spread)

    def with_evaluators(self, functions: Sequence[Evaluator]) -> Self:
        twin = copy.copy(self)
        twin._set(evaluators=functions)
        return twin

    def smoke_test(self) -> int:
        size = 1 if self.is_simulator else 11
        self.heights(self.distribution.draw_latent(size, np.random.default_rng(0)), "score")
        return size * self.calls_per_point("score")


def _spread(map: Map, index: int, x: Floats) -> Sequence[Floats]:
    return map(_call, [(index, point) for point in x])


def _call(problem: VectorProblem, batch: tuple[int, Floats]) -> Floats:
    index, point = batch
    return problem.evaluators[index].simulate(point)
