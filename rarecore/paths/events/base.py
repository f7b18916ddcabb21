"""An event on paths as methods see it: it starts particles, and simulates them."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from rarecore.core.problem import Event
from rarecore.core.run import Map
from rarecore.core.targets import Quantile, Target
from rarecore.core.user_functions import check_function
from rarecore.paths.events.parts import Parts
from rarecore.paths.processes.base import Process, SteppedProcess, checked_params
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.paths.simulation.importance_table import CommittorTable, Importance, log_committor
from rarecore.paths.simulation.long_horizon import check_horizon
from rarecore.paths.simulation.particles import (
    MAX_HEIGHT,
    NO_STEP_LIMIT,
    JumpParticles,
    Particles,
    Propagated,
    Propagator,
    StageSpec,
)
from rarecore.paths.simulation.propagators import make_propagator, particles_at
from rarecore.paths.simulation.trials import (
    check_mixed_times,
    check_path_functions,
    has_boolean_stop,
)
from rarecore.stats.cautions import Caution
from rarecore.util import clock, validate
from rarecore.util.arrays import Floats, Integers
from rarecore.util.errors import InputError
from rarecore.util.streams import Stream

Function = Callable[..., Any]
# Turns a model's states and step counts into the states and times that users should see.
View = Callable[[Floats, Integers], tuple[Floats, Floats]]

_SMOKE_TEST_PATHS = 11  # The batch that `smoke_test` runs
_TRIAL_STARTS = 3  # The starts that are drawn only to see a shape or a type


class PathEvent(Event):
    """What the events on paths share: their checks, and how their particles start and move.

    `HittingEvent` describes the fields that users give.

    Attributes:
        is_terminal: Whether only the score at the horizon counts.
        for_threshold: Builds the same model for another threshold, with the importance function
            that suits it. Only built-in models have it, from `with_hooks`.
        parts: Divides the event among named parts. Only built-in models have it, from `with_parts`.
    """

    is_terminal: ClassVar[bool] = False
    process: Process
    score: Function
    horizon: float | None
    importance: Function | None
    params: Any
    stop: Function | None = None
    continuous: bool = False
    max_steps: int

    for_threshold: Callable[[float], "PathEvent"] | None = None
    parts: Parts | None = None
    _view: View | None = None
    _has_checked_times: bool = False  # Whether `_check_times` has nothing left to do

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.process, Process):
            raise InputError(
                "process must be a MarkovChain, a Diffusion or a JumpProcess, "
                f"not {self.process!r}."
            )
        check_function("score", self.score, "x, t")
        for name in ("stop", "importance"):
            if getattr(self, name) is not None:
                check_function(name, getattr(self, name), "x, t")
        self._set(
            threshold=validate.number("threshold", self.threshold),
            below=validate.flag("below", self.below),
            max_steps=validate.count("max_steps", self.max_steps),
            params=checked_params(self.params),
        )
        if self.horizon is not None or self.is_terminal:
            self._set(horizon=self.process.checked_horizon(self.horizon))

    def with_hooks(
        self, for_threshold: Callable[[float], "PathEvent"], view: View | None = None
    ) -> Self:
        """Add what a built-in model knows beyond its functions.

        Args:
            for_threshold: Builds the event for another threshold, with the importance function that
                suits it. The search for a quantile uses it.
            view: Turns states and step counts into the states and times that users should see.
        """
        self._set(for_threshold=functools.lru_cache(maxsize=2)(for_threshold), _view=view)
        return self

    def with_parts(self, parts: Parts) -> Self:
        """Have the particle methods and plain Monte Carlo give each part's share of the event."""
        self._set(parts=parts)
        return self.with_labels(event=parts.names)

    def check_target(self, target: Target | None) -> None:
        """Refuse a quantile of paths that never end, since they have no outcome."""
        # A jump process may end by itself, in a state with no way out.
        never_ends = self.horizon is None and self.stop is None and not self.has_jumps
        if isinstance(target, Quantile) and never_ends:
            raise InputError("A quantile needs paths that end. Give the event a horizon or a stop.")
        super().check_target(target)

    @property
    def has_jumps(self) -> bool:
        """Whether the process is a `JumpProcess`, whose steps have no fixed length."""
        return not isinstance(self.process, SteppedProcess)

    @property
    def _time_grid(self) -> tuple[float, int | None]:
        """The time step and the last step."""
        if isinstance(self.process, SteppedProcess):
            return self.process.time_grid(self.horizon)
        return math.nan, None

    @property
    def last_step(self) -> int | None:
        """The number of steps to the horizon, if there is one. A jump process has None."""
        return self._time_grid[1]

    @property
    def time_step(self) -> float:
        """The time that one step takes. A jump process has NaN."""
        return self._time_grid[0]

    def importance_is_score(self, importance: Importance) -> bool:
        """Return whether this choice of importance function comes down to the score."""
        return importance == "score" or (importance == "model" and self.importance is None)

    def event_spec(self, importance: Importance) -> EventSpec:
        """Return what a propagator needs to know, for this choice of importance function."""
        process = self.process
        # If only one of the process and the event has params, they serve both.
        given = [params for params in (process.params, self.params) if params is not None] or [()]
        process_params, event_params = given[0], given[-1]
        importance_function: Function | None
        if isinstance(importance, CommittorTable):
            importance_function = log_committor
            importance_params = importance
        else:
            importance_function = self.importance if importance == "model" else None
            importance_params = event_params
        return EventSpec(
            process=process,
            score=self.score,
            stop=self.stop,
            importance=importance_function,
            sign=self.score_sign,
            threshold=self.signed_threshold,
            dt=self.time_step,
            last_step=self.last_step,
            horizon=self.horizon or math.inf,
            max_steps=self.max_steps,
            continuous=self.continuous and process.has_brownian_noise,
            terminal=self.is_terminal,
            process_params=process_params,
            event_params=event_params,
            importance_params=importance_params,
        )

    @functools.cached_property
    def _propagators(self) -> dict[str, Propagator]:
        """The propagators made so far, for "model" and "score"."""
        return {}

    def propagator(self, importance: Importance) -> Propagator:
        """Return the propagator for this choice of importance function: compiled, if it can be."""
        if isinstance(importance, str) and importance in self._propagators:
            return self._propagators[importance]
        propagator = make_propagator(self.event_spec(importance))
        if isinstance(importance, str):  # A table holds an array, so it cannot be a key.
            return self._propagators.setdefault(importance, propagator)
        return propagator

    def launch(self, size: int, rng: np.random.Generator) -> Particles:
        """Return `size` particles at the start of the process."""
        return self.particles_at(self.process.draw_starts(size, rng))

    def particles_at(self, states: Floats) -> Particles:
        """Return new particles in these states, at time 0."""
        return particles_at(self.process, states)

    def propagate(
        self, particles: Particles, spec: StageSpec, rng: np.random.Generator
    ) -> Propagated:
        """Simulate each particle until `spec` stops it, or it hits the event or dies."""
        if not self._has_checked_times:
            self._check_times(particles, spec)
        return self.propagator(spec.importance)(particles, spec, rng)

    def _check_times(self, particles: Particles, spec: StageSpec) -> None:
        """Check the functions on the first batch in which particles of different times move."""
        if self.propagator(spec.importance).is_sequential:  # Its functions see one time each.
            return
        moves = spec.moves(particles)
        steps = particles.steps[moves]
        if len(steps) and steps.min() < steps.max():
            with clock.uncharged():
                check_mixed_times(self.event_spec(spec.importance), particles[moves])
            self._set(_has_checked_times=True)

    def _check_functions(self, map: Map, uses_importance: bool) -> set[Caution]:
        """Check the process and the event's functions, as one batch."""
        importance: Importance = "model" if uses_importance else "score"
        return map(_check_batch, [importance])[0]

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
            steps: The most steps that a particle takes in this call: jumps, for a jump process.
        """
        max_steps = NO_STEP_LIMIT if steps is None else validate.count("steps", steps)
        return self.propagate(particles, StageSpec(float(level), "model", max_steps), rng)

    def resume(self, hits: Particles, threshold: float) -> Particles:
        """Return particles that have hit, made ready to go on toward a further signed threshold.

        Their heights become their outcomes so far, so the score must rank them from here. Those
        that are past the new threshold have hit again, and the others at the horizon are dead.
        """
        heights = np.minimum(hits.scores, MAX_HEIGHT)
        if isinstance(hits, JumpParticles):
            heights[hits.times >= (self.horizon or math.inf)] = -np.inf
        elif self.last_step is not None:
            heights[hits.steps >= self.last_step] = -np.inf
        heights[hits.scores >= threshold] = np.inf
        return replace(hits, heights=heights)

    def to_display(self, states: Floats, steps: Integers, times: Floats) -> tuple[Floats, Floats]:
        """Return the states and times that users should see, for a table of samples."""
        return self._view(states, steps) if self._view else (states, times)

    def times(self, particles: Particles) -> Floats:
        """Return the present time of each particle, for any kind of process."""
        if isinstance(particles, JumpParticles):
            return particles.times
        return self.times_of(particles.steps)

    def times_of(self, steps: Integers) -> Floats:
        """Return the times at which a chain or a diffusion has taken these numbers of steps."""
        return steps.astype(np.float64) * self.time_step

    def is_certain(self, hits: int, evaluations: int) -> bool:
        """Return whether every path starts in the event: it has one start, and hit with no step."""
        return hits > 0 and evaluations == 0 and not callable(self.process.start)

    def smoke_test(self) -> int:
        """Run a few paths to their ends, so that a model's faults show at once. Return the cost."""
        check_horizon(self.event_spec("model"))
        particles = self.launch(_SMOKE_TEST_PATHS, np.random.default_rng(0))
        spec = StageSpec(level=math.inf, importance="model")
        return self.propagate(particles, spec, Stream.from_seed(0).generator()).evaluations

    @functools.cached_property
    def ndim(self) -> int:
        """The number of coordinates of a state."""
        return self.process.draw_starts(_TRIAL_STARTS, np.random.default_rng(0)).shape[1]

    @functools.cached_property
    def standing_warnings(self) -> tuple[Caution, ...]:
        """`BOOLEAN_STOP`, if `stop` needs the continuity correction but gives only booleans."""
        event_spec = self.event_spec("score")
        if event_spec.continuous and self.stop is not None:
            start = self.process.draw_starts(_TRIAL_STARTS, np.random.default_rng(0))
            if has_boolean_stop(event_spec, start):
                return (Caution.BOOLEAN_STOP,)
        return ()

    def __getstate__(self) -> dict[str, Any]:
        """Return the fields to pickle, without the propagators or the cache of `for_threshold`."""
        state = {name: value for name, value in vars(self).items() if name != "_propagators"}
        return state | {
            "for_threshold": getattr(self.for_threshold, "__wrapped__", self.for_threshold)
        }


def _check_batch(event: PathEvent, importance: Importance) -> set[Caution]:
    """Check an event's functions, wherever a run's `map` has sent this work."""
    return check_path_functions(event.event_spec(importance))
