"""Splitting at levels that pilot runs choose."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from rarecore.core.method import Stepper
from rarecore.core.run import Run
from rarecore.core.targets import Quantile, Target
from rarecore.paths.events import PathEvent
from rarecore.paths.simulation.particles import StageSpec
from rarecore.paths.smc import system
from rarecore.paths.smc.system import SMCState
from rarecore.paths.splitting.fixed import PathSplittingBase
from rarecore.paths.splitting.quantile import QuantileSearch
from rarecore.stats.cautions import Caution
from rarecore.stats.resampling import next_level
from rarecore.stats.tail_curve import TailCurve
from rarecore.util import validate

# Where in a stage the tail curve has its points, as powers of the share that succeeds.
_TAIL_POINTS = np.array([0.25, 0.5, 0.75, 1.0])


@dataclass(frozen=True, kw_only=True)
class AdaptiveSplitting(PathSplittingBase):
    """Splitting that finds its own levels: a pilot picks each, and fresh paths estimate the stage.

    Algorithm 4.1 of Jacquemart (2014). It is unbiased, since a level is fixed before the paths
    that try it are drawn. Its variance depends on the importance function: with a poor one, few
    ancestors remain and the run warns. When the score guides, it gives the whole tail curve too.

    Attributes:
        pilot: The number of paths that pick each level. By default a tenth of `particles`, from
            50 to 1,000.
        success: p, the share of particles that should reach each level.
        max_stages: After this many, the last stage runs to the event and the run warns.
    """

    name: ClassVar[str] = "adaptive_splitting"
    pilot: int | None = None
    success: float = 0.5
    max_stages: int = 2000

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            pilot=None if self.pilot is None else validate.count("pilot", self.pilot, at_least=2),
            success=validate.number("success", self.success, above=0, below=1),
            max_stages=validate.count("max_stages", self.max_stages),
        )

    @property
    def _finds_quantiles(self) -> bool:
        return True

    def stepper_for(self, target: Target | None) -> Stepper[PathEvent, Any]:
        if not isinstance(target, Quantile):
            return self
        return QuantileSearch(self._rise, self.particles, self.importance, target.probability)

    def init(self, run: Run[PathEvent]) -> SMCState:
        # Any other guide neglects the paths that reach a lower score the easy way. The curve would
        # be far too low there, with nothing in the run to show it.
        has_tail = run.problem.is_guided_by_score(self.importance)
        return replace(self._launch(run), tail=TailCurve() if has_tail else None)

    def step(self, run: Run[PathEvent], state: SMCState) -> SMCState:
        return self._rise(run, state, StageSpec(math.inf, self._guide(run)))

    def _rise(self, run: Run[PathEvent], state: SMCState, whole_way: StageSpec) -> SMCState:
        """One stage, to a level that a pilot picks after going the whole way."""
        event, population = run.problem, state.population
        stream = run.stream.child(state.stage, "pilot")
        size = self.pilot or min(max(len(population) // 10, 50), 1000)
        chosen = stream.generator().integers(len(population), size=size)
        pilot = system.move(run, population.particles[chosen], whole_way, stream)
        same_way = state.stage > 0 and state.legs[-1].threshold == whole_way.threshold
        floor = state.legs[-1].level if same_way else -math.inf
        level = next_level(pilot.peaks, floor, self.success)
        if level < math.inf and state.stage + 1 >= self.max_stages:
            level = math.inf
            state = replace(state, warnings=(*state.warnings, Caution.STAGE_LIMIT))
        if state.tail and event.is_guided_by_score(whole_way.guide):
            end = event.signed_threshold if whole_way.threshold is None else whole_way.threshold
            points = np.quantile(pilot.peaks, 1 - self.success**_TAIL_POINTS, method="higher")
            points = np.append(np.minimum(points, end), end)
            state = replace(state, tail=state.tail.asking(points[points > floor]))
        leg = replace(whole_way, level=level)
        return system.climb(run, state, leg, self._potential(event), pilot.evaluations)
