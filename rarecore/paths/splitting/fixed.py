"""Multilevel splitting at levels that the user gives."""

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
    """The base class of the splitting methods. A subclass's `step` chooses the next level."""

    def potential(self, event: PathEvent) -> Potential:
        """Return the potential of the selections. By default, all survivors are treated alike."""
        return system.survival_potential

    def init(self, run: Run[PathEvent]) -> SMCState:
        """Start N particles of equal weight."""
        return self.initial_state(run)

    def finalize(self, run: Run[PathEvent], state: SMCState) -> Result:
        """Return the total weight of the particles that have hit, with its error bar."""
        return self.make_result(run, state, self.potential(run.problem))


@dataclass(frozen=True, kw_only=True)
class Splitting(PathSplittingBase):
    """Fixed-effort multilevel splitting, at levels that you give, for an event on paths.

    This is algorithm 3.1 of Jacquemart (2014). In stage k, each of N paths runs until its
    importance function reaches the k-th level, or until it ends. The S_k paths that succeed are
    copied, as evenly as possible, to make N again. A last stage runs to the event itself, and

        estimate = prod_k (S_k / N)

    A path that enters the event passes every level. The estimate is unbiased for any levels, but
    the particles die out if two are too far apart. Use it when you know levels that each pass a
    fair fraction of the paths. Otherwise use `adaptive_splitting`.

    Attributes:
        particles: N, the number of paths in each stage.
        importance: The importance function, which ranks the particles: "model" (the problem's own,
            or its score if it has none), "score", or the logarithm of the event's probability from
            each state and time, tabulated by "pde" or "grid".
        event_samples: How many weighted samples of the event to keep, at most.
        path_points: With `event_samples`, keep each sample's path at up to this many times, which
            runs the stages twice. 0 keeps only where and when it enters the event.
        levels: Values of what `importance` names, in the order in which paths reach them.

    Example:
        >>> event = rc.models.tandem_queue(capacity=8)
        >>> result = rc.estimate(event, rc.Splitting(levels=[2, 3, 4, 5, 6, 7]), rng=1)
        >>> print(f"{result.estimate:.1e}")  # the exact value is 5.6e-06
        5.5e-06
    """

    name: ClassVar[str] = "splitting"
    levels: Sequence[float]

    def __post_init__(self) -> None:
        super().__post_init__()
        levels = np.atleast_1d(validate.array("levels", self.levels, max_ndim=1)).tolist()
        if not (_is_increasing(levels) or _is_increasing(levels[::-1])):
            raise InputError(f"levels must be in order, without repeats, not {levels}.")
        self._set(levels=tuple(levels))

    def unsupported_reason(self, problem: PathEvent, target: Target | None) -> str | None:
        """Refuse levels that lead away from the event."""
        if _is_increasing(self._signed_levels(problem)):
            return super().unsupported_reason(problem, target)
        if not problem.importance_is_score(self.importance):
            return (
                "levels measure the importance function, so they must rise; "
                'for levels on the score, set importance = "score"'
            )
        return f"levels must {'fall' if problem.below else 'rise'} toward the threshold"

    def step(self, run: Run[PathEvent], state: SMCState) -> SMCState:
        """Run the stage to the next level."""
        return system.step(run, state, self.next_stage(run, state), self.potential(run.problem))

    def next_stage(self, run: Run[PathEvent], state: SMCState) -> StageSpec:
        """Return where the next stage stops. After the last level, each path runs to its end."""
        levels = [*self._signed_levels(run.problem), math.inf]
        return StageSpec(levels[state.stage], self.importance_for(run))

    def _signed_levels(self, event: PathEvent) -> list[float]:
        """Return the levels as heights: those on the score of a `below` event change sign."""
        sign = event.score_sign if event.importance_is_score(self.importance) else 1.0
        return [sign * level for level in self.levels]


def _is_increasing(values: Sequence[float]) -> bool:
    """Return whether each value is strictly above the one before."""
    return all(low < high for low, high in itertools.pairwise(values))
