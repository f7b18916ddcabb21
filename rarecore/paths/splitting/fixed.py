"""Splitting at levels that the user gives."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.core.targets import Target
from rarecore.paths.events import PathEvent
from rarecore.paths.simulation.particles import StageSpec
from rarecore.paths.smc import system
from rarecore.paths.smc.base import ParticleMethod
from rarecore.paths.smc.system import Potential, SMCState
from rarecore.util import validate
from rarecore.util.errors import InputError


@dataclass(frozen=True, kw_only=True)
class PathSplittingBase(ParticleMethod[SMCState]):
    """What the methods that climb levels share. They differ in how they pick the next one."""

    def _potential(self, event: PathEvent) -> Potential:
        return system.survival

    def init(self, run: Run[PathEvent]) -> SMCState:
        return self._launch(run)

    def finalize(self, run: Run[PathEvent], state: SMCState) -> Result:
        return self._conclude(run, state, self._potential(run.problem))


@dataclass(frozen=True, kw_only=True)
class Splitting(PathSplittingBase):
    """Restart the particles that reach each of the given levels.

    Algorithm 3.1 of Jacquemart (2014), with the restarts shared evenly among the survivors.
    Unbiased for any levels, but it dies out when two are too far apart. Entering the event passes
    every level, and a last stage runs to the event itself.

    Attributes:
        levels: Values of what `importance` names, in the order in which paths reach them.
    """

    name: ClassVar[str] = "splitting"
    levels: Sequence[float]

    def __post_init__(self) -> None:
        super().__post_init__()
        levels = np.atleast_1d(validate.array("levels", self.levels, max_ndim=1)).tolist()
        if not (_rising(levels) or _rising(levels[::-1])):
            raise InputError(f"levels must be in order, without repeats, not {levels}.")
        self._set(levels=tuple(levels))

    def unsupported_reason(self, problem: PathEvent, target: Target | None) -> str | None:
        if _rising(self._heights(problem)):
            return super().unsupported_reason(problem, target)
        if not problem.is_guided_by_score(self.importance):
            return (
                "levels measure the importance function, so they must rise; "
                'for levels on the score, set importance = "score"'
            )
        return f"levels must {'fall' if problem.below else 'rise'} toward the threshold"

    def step(self, run: Run[PathEvent], state: SMCState) -> SMCState:
        return system.climb(run, state, self._leg(run, state), self._potential(run.problem))

    def _leg(self, run: Run[PathEvent], state: SMCState) -> StageSpec:
        return StageSpec([*self._heights(run.problem), math.inf][state.stage], self._guide(run))

    def _heights(self, event: PathEvent) -> list[float]:
        sign = event.score_sign if event.is_guided_by_score(self.importance) else 1.0
        return [sign * level for level in self.levels]


def _rising(values: Sequence[float]) -> bool:
    return all(low < high for low, high in itertools.pairwise(values))
