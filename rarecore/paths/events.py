"""Events on paths."""

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np

from rarecore.core.problem import Event
from rarecore.core.targets import Quantile, Target
from rarecore.core.user_functions import check_function
from rarecore.jit.compiling import is_compiled
from rarecore.paths.processes.base import Process, checked_params
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.paths.simulation.importance_table import CommittorTable, Guide, log_committor
from rarecore.paths.simulation.numba_propagator import NumbaPropagator
from rarecore.paths.simulation.numpy_propagator import NumpyPropagator
from rarecore.paths.simulation.particles import (
    HIGHEST,
    NEVER,
    Particles,
    Propagated,
    Propagator,
    StageSpec,
)
from rarecore.paths.simulation.rng_check import refuse_shared_draws
from rarecore.stats.cautions import Caution
from rarecore.util import validate
from rarecore.util.arrays import Floats, Integers
from rarecore.util.errors import InputError
from rarecore.util.streams import Stream

Function = Callable[..., Any]
View = Callable[[Floats, Integers], tuple[Floats, Floats]]


class PathEvent(Event):
    """What the events on paths share: their checks, and how their particles start and move."""

    # Whether only the score at the horizon counts
    is_terminal: ClassVar[bool] = False
    process: Process
    score: Function
    horizon: float | None
    importance: Function | None
    params: Any
    stop: Function | None = None
    continuous: bool = False
    max_steps: int = 0

    for_threshold: Callable[[float], "PathEvent"] | None = None
    _view: View | None = None
    _has_own_draws: bool = False  # Whether that has been checked

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.process, Process):
            raise InputError(f"process must be a MarkovChain or a Diffusion, not {self.process!r}.")
        check_function("score", self.score, "x, t")
        for name in ("stop", "importance"):
            if getattr(self, name) is not None:
                check_function(name, getattr(self, name), "x, t")
        self._set(
            threshold=validate.number("threshold", self.threshold),
            below=validate.flag("below", self.below),
            params=checked_params(self.params),
        )
        if self.horizon is not None or self.is_terminal:
            self._set(horizon=self.process.checked_horizon(self.horizon))

    def with_hooks(self, aim: Callable[[float], "PathEvent"], view: View | None = None) -> Self:
        """Add what a built-in model knows beyond its functions.

        Args:
            aim: Builds the event for another threshold, with the importance that suits it.
            view: Turns states and step counts into the states and times that users should see.
        """
        self._set(for_threshold=functools.lru_cache(maxsize=2)(aim), _view=view)
        return self

    def check_target(self, target: Target | None) -> None:
        if isinstance(target, Quantile) and self.horizon is None and self.stop is None:
            raise InputError("A quantile needs paths that end. Give the event a horizon or a stop.")
        super().check_target(target)

    @property
    def last_step(self) -> int | None:
        """The number of steps to the horizon, if there is one."""
        return self.process.time_grid(self.horizon)[1]

    @property
    def time_step(self) -> float:
        """The time that one step takes."""
        return self.process.time_grid(self.horizon)[0]

    def is_guided_by_score(self, guide: Guide) -> bool:
        return guide == "score" or (guide == "model" and self.importance is None)

    def event_spec(self, guide: Guide) -> EventSpec:
        process = self.process
        given = [params for params in (process.params, self.params) if params is not None] or [()]
        importance, guide_params = self.importance if guide == "model" else None, given[-1]
        if isinstance(guide, CommittorTable):
            importance, guide_params = log_committor, guide
        return EventSpec(
            process=process,
            score=self.score,
            stop=self.stop,
            importance=importance,
            sign=self.score_sign,
            threshold=self.signed_threshold,
            dt=self.time_step,
            last_step=self.last_step,
            max_steps=self.max_steps,
            continuous=self.continuous and process.has_brownian_noise,
            terminal=self.is_terminal,
            process_params=given[0],
            event_params=given[-1],
            guide_params=guide_params,
        )

    @functools.cached_property
    def _propagators(self) -> dict[str, Propagator]:
        return {}

    def propagator(self, guide: Guide) -> Propagator:
        if isinstance(guide, str) and guide in self._propagators:
            return self._propagators[guide]
        event_spec = self.event_spec(guide)
        mover: Propagator = (
            NumbaPropagator(event_spec) if event_spec.fusable else NumpyPropagator(event_spec)
        )
        return self._propagators.setdefault(guide, mover) if isinstance(guide, str) else mover

    def launch(self, size: int, rng: np.random.Generator) -> Particles:
        return Particles.at(self.process.draw_starts(size, rng))

    def propagate(
        self, particles: Particles, leg: StageSpec, rng: np.random.Generator
    ) -> Propagated:
        moved = self.propagator(leg.guide)(particles, leg, rng)
        if moved.evaluations and not self._has_own_draws:
            step = getattr(self.process, "step", None)
            if step and not is_compiled(step):
                start = self.process.draw_starts(1, np.random.default_rng(0))[0]
                refuse_shared_draws(self.event_spec("score"), start)
            self._set(_has_own_draws=True)
        return moved

    def advance(
        self,
        particles: Particles,
        rng: np.random.Generator,
        *,
        level: float = math.inf,
        steps: int | None = None,
    ) -> Propagated:
        """Simulate each particle until it reaches the level, hits the event or dies.

        This is `propagate` for a user's own method, which needs no `StageSpec`.

        Args:
            particles: From `launch`, or from an earlier call. They are left as they are.
            rng: The source of the random steps.
            level: The height at which a particle waits. By default, each path runs to its end.
            steps: The most steps that a particle takes in this call.
        """
        most = NEVER if steps is None else validate.count("steps", steps)
        return self.propagate(particles, StageSpec(float(level), "model", most), rng)

    def resume(self, hits: Particles, threshold: float) -> Particles:
        """Particles that have hit, made ready to go on by the score toward a further threshold."""
        heights = np.minimum(hits.scores, HIGHEST)
        if self.last_step is not None:
            heights[hits.steps >= self.last_step] = -np.inf
        heights[hits.scores >= threshold] = np.inf
        return Particles(hits.states, hits.steps, heights, hits.scores)

    def to_display(self, states: Floats, steps: Integers) -> tuple[Floats, Floats]:
        return self._view(states, steps) if self._view else (states, self.times_of(steps))

    def times_of(self, steps: Integers) -> Floats:
        return steps.astype(np.float64) * self.time_step

    def is_certain(self, hits: int, evaluations: int) -> bool:
        """Whether every path starts in the event, going by a run's counts."""
        return hits > 0 and evaluations == 0 and not callable(self.process.start)

    def smoke_test(self) -> int:
        particles = self.launch(11, np.random.default_rng(0))
        leg = StageSpec(level=math.inf, guide="model")
        return self.propagate(particles, leg, Stream.from_seed(0).generator()).evaluations

    @functools.cached_property
    def ndim(self) -> int:
        return self.process.draw_starts(3, np.random.default_rng(0)).shape[1]

    @functools.cached_property
    def standing_warnings(self) -> tuple[Caution, ...]:
        event_spec = self.event_spec("score")
        if event_spec.continuous and self.stop is not None:
            start = self.process.draw_starts(3, np.random.default_rng(0))
            if NumpyPropagator(event_spec).stop_is_boolean(start):
                return (Caution.BOOLEAN_STOP,)
        return ()

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_propagators"}
        return state | {
            "for_threshold": getattr(self.for_threshold, "__wrapped__", self.for_threshold)
        }


@dataclass(frozen=True, eq=False)
class HittingEvent(PathEvent):
    """`score(x, t)` reaches the threshold by the horizon, and before `stop(x, t) >= 0`.

    Attributes:
        process: A `MarkovChain` or a `Diffusion`.
        score: One number for each particle. Infinite scores are legal; NaN is an error.
        threshold: The event is `score >= threshold`.
        horizon: The last time that counts: a number of steps, for a chain.
        stop: Ends a path without the event, even at a step that also reaches the threshold.
        importance: Guides the particles, and never changes the event. Higher means nearer to the
            event, also with `below`. By default the score guides.
        below: The event is `score <= threshold`.
        continuous: On a diffusion, count crossings between the steps too.
        max_steps: Without a horizon, a path this long is an error.
        params: The last argument of `@compiled` functions. By default, the process's.
    """

    process: Process
    score: Function
    threshold: float
    horizon: float | None = None
    stop: Function | None = None
    importance: Function | None = None
    _: KW_ONLY
    below: bool = False
    continuous: bool = True
    max_steps: int = 100_000
    params: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            continuous=validate.flag("continuous", self.continuous),
            max_steps=validate.count("max_steps", self.max_steps),
        )


@dataclass(frozen=True, eq=False)
class TerminalEvent(PathEvent):
    """`score(x, t)` is at or past the threshold at the horizon, whatever it was before.

    The attributes are those of `HittingEvent`.
    """

    is_terminal: ClassVar[bool] = True
    process: Process
    score: Function
    threshold: float
    horizon: float
    importance: Function | None = None
    _: KW_ONLY
    below: bool = False
    params: Any = None
