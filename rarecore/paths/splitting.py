"""Splitting at levels that the user gives."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rarecore import validate
from rarecore.errors import InputError
from rarecore.method import Method, Run
from rarecore.paths import system
from rarecore.paths.events import HittingEvent
from rarecore.paths.particles import Leg
from rarecore.paths.system import Climb
from rarecore.problem import Problem
from rarecore.result import Result

GUIDES = ("model", "score")


@dataclass(frozen=True, kw_only=True)
class LevelMethod(Method[HittingEvent, Climb]):
    """What the methods that climb levels share. They differ in how they pick the next one."""

    particles: int = 5000
    importance: str = "model"

    def __post_init__(self) -> None:
        self._set(
            particles=validate.count("particles", self.particles, at_least=2),
            importance=validate.choice("importance", self.importance, GUIDES),
        )

    def _misfit(self, problem: Problem) -> str | None:
        return None if isinstance(problem, HittingEvent) else "it needs a HittingEvent"

    def _start(self, run: Run[HittingEvent]) -> Climb:
        return Climb(system.launch(run, self.particles))

    def _finish(self, run: Run[HittingEvent], state: Climb) -> Result:
        return system.conclude(run.problem, state, self.importance)


@dataclass(frozen=True, kw_only=True)
class Splitting(LevelMethod):
    """Restart the particles that reach each of the given levels.

    Algorithm 3.1 of Jacquemart (2014), with the restarts shared evenly among the survivors.
    Unbiased for any levels, but it dies out when two are too far apart. Entering the event passes
    every level, and a last stage runs to the event itself.

    Attributes:
        levels: Values of the importance function, in the order in which paths reach them.
        particles: N, the number of paths in each stage.
        importance: What the levels measure: "model" (the problem's importance function, or its
            score if it has none) or "score".
    """

    name: ClassVar[str] = "splitting"
    levels: Sequence[float]

    def __post_init__(self) -> None:
        super().__post_init__()
        levels = np.atleast_1d(validate.array("levels", self.levels, max_ndim=1)).tolist()
        if not (_rising(levels) or _rising(levels[::-1])):
            raise InputError(f"levels must be in order, without repeats, not {levels}.")
        self._set(levels=tuple(levels))

    def _misfit(self, problem: Problem) -> str | None:
        if not isinstance(problem, HittingEvent) or _rising(self._heights(problem)):
            return super()._misfit(problem)
        if not problem._guided_by_score(self.importance):
            return (
                "levels measure the model's importance function, so they must rise; "
                'for levels on the score, set importance = "score"'
            )
        return f"levels must {'fall' if problem.below else 'rise'} toward the threshold"

    def _advance(self, run: Run[HittingEvent], state: Climb) -> Climb:
        level = [*self._heights(run.problem), math.inf][state.stage]
        return system.climb(run, state, Leg(level, self.importance))

    def _heights(self, event: HittingEvent) -> list[float]:
        sign = event._sign if event._guided_by_score(self.importance) else 1.0
        return [sign * level for level in self.levels]


def _rising(values: Sequence[float]) -> bool:
    return all(low < high for low, high in itertools.pairwise(values))
