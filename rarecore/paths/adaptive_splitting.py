"""Splitting at levels that pilot runs choose."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rarecore import validate
from rarecore.cautions import Caution
from rarecore.method import Run
from rarecore.paths import system
from rarecore.paths.events import HittingEvent
from rarecore.paths.particles import Floats, Leg
from rarecore.paths.splitting import LevelMethod
from rarecore.paths.system import Climb


@dataclass(frozen=True, kw_only=True)
class AdaptiveSplitting(LevelMethod):
    """Splitting that finds its own levels: a pilot picks each, and fresh paths estimate the stage.

    Algorithm 4.1 of Jacquemart (2014). It is unbiased, since a level is fixed before the paths
    that try it are drawn. Its variance depends on the importance function: with a poor one, few
    ancestors remain and the run warns.

    Attributes:
        particles: N, the number of paths in each stage.
        importance: What guides the particles: "model" (the problem's importance function, or its
            score if it has none) or "score".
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

    def _advance(self, run: Run[HittingEvent], state: Climb) -> Climb:
        stream = run.stream.child(state.stage, "pilot")
        size = self.pilot or min(max(self.particles // 10, 50), 1000)
        chosen = stream.generator().integers(self.particles, size=size)
        to_the_end = Leg(math.inf, self.importance)
        pilot = system.move(run, state.population.particles[chosen], to_the_end, stream)
        level = next_level(
            pilot.peaks, state.levels[-1] if state.stage else -math.inf, self.success
        )
        if level < math.inf and state.stage + 1 >= self.max_stages:
            level, state = math.inf, replace(state, warnings=(Caution.STAGE_LIMIT,))
        return system.climb(run, state, Leg(level, self.importance), pilot.evaluations)


def next_level(peaks: Floats, level: float, success: float) -> float:
    """The height that the share `success` of the peaks reach, and in any case above `level`."""
    ranked = np.sort(peaks)[::-1]
    higher = ranked[ranked > level]
    if not len(higher):
        return math.nextafter(level, math.inf)
    return float(higher[min(math.ceil(success * len(peaks)), len(higher)) - 1])
