"""Events on paths."""

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from rarecore import validate
from rarecore.cautions import Caution
from rarecore.errors import InputError
from rarecore.paths.fused_mover import FusedMover
from rarecore.paths.numpy_mover import NumpyMover
from rarecore.paths.particles import Leg, Moved, Mover, Particles
from rarecore.paths.processes import (
    Diffusion,
    MarkovChain,
    Process,
    check_function,
    checked_params,
    draw_starts,
)
from rarecore.paths.rules import Rules
from rarecore.problem import Problem


@dataclass(frozen=True, eq=False)
class HittingEvent(Problem):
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
    score: Callable[..., Any]
    threshold: float
    horizon: float | None = None
    stop: Callable[..., Any] | None = None
    importance: Callable[..., Any] | None = None
    _: KW_ONLY
    below: bool = False
    continuous: bool = True
    max_steps: int = 100_000
    params: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.process, MarkovChain | Diffusion):
            raise InputError(f"process must be a MarkovChain or a Diffusion, not {self.process!r}.")
        check_function("score", self.score, "x, t")
        for name in ("stop", "importance"):
            if getattr(self, name) is not None:
                check_function(name, getattr(self, name), "x, t")
        self._set(
            threshold=validate.number("threshold", self.threshold),
            below=validate.flag("below", self.below),
            continuous=validate.flag("continuous", self.continuous),
            max_steps=validate.count("max_steps", self.max_steps),
            params=checked_params(self.params),
        )
        if self.horizon is None:
            return
        if isinstance(self.process, MarkovChain):
            self._set(horizon=validate.count("horizon, in steps of a chain,", self.horizon))
        else:
            self._set(horizon=validate.number("horizon", self.horizon, above=0))

    def _rules(self, guide: str) -> Rules:
        process = self.process
        dt: float = process.dt if isinstance(process, Diffusion) else 1
        last_step = None
        if self.horizon is not None:
            last_step = max(1, math.ceil(self.horizon / dt * (1 - 1e-12)))
            dt = self.horizon / last_step if isinstance(process, Diffusion) else 1
        given = [params for params in (process.params, self.params) if params is not None] or [()]
        return Rules(
            process=process,
            score=self.score,
            stop=self.stop,
            importance=self.importance if guide == "model" else None,
            sign=self._sign,
            threshold=self._sign * self.threshold,
            dt=dt,
            last_step=last_step,
            max_steps=self.max_steps,
            continuous=self.continuous and isinstance(process, Diffusion),
            process_params=given[0],
            event_params=given[-1],
        )

    @property
    def _sign(self) -> float:
        return -1.0 if self.below else 1.0

    def _guided_by_score(self, guide: str) -> bool:
        return guide == "score" or self.importance is None

    @functools.cached_property
    def _movers(self) -> dict[str, Mover]:
        return {}

    def _launch(self, size: int, rng: np.random.Generator) -> Particles:
        states = draw_starts(self.process, size, rng)
        return Particles(states, np.zeros(size, np.int64), np.full(size, np.nan))

    def _move(self, particles: Particles, leg: Leg, rng: np.random.Generator) -> Moved:
        if leg.guide not in self._movers:
            rules = self._rules(leg.guide)
            self._movers[leg.guide] = FusedMover(rules) if rules.fusable else NumpyMover(rules)
        return self._movers[leg.guide](particles, leg, rng)

    def _is_certain(self, hits: int, evaluations: int) -> bool:
        """Whether every path starts in the event, going by a run's counts."""
        return hits > 0 and evaluations == 0 and not callable(self.process.start)

    def _try_out(self) -> None:
        rng = np.random.default_rng(0)
        self._move(self._launch(11, rng), Leg(level=math.inf, guide="model"), rng)

    @functools.cached_property
    def _warnings(self) -> tuple[Caution, ...]:
        rules = self._rules("score")
        if rules.continuous and self.stop is not None:
            start = draw_starts(self.process, 3, np.random.default_rng(0))
            if NumpyMover(rules).stop_is_boolean(start):
                return (Caution.BOOLEAN_STOP,)
        return ()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_movers"}
