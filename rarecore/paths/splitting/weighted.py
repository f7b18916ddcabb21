"""Splitting that favours some of a level's survivors: I2S."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from rarecore.core.method import USER_FUNCTION
from rarecore.core.run import Run
from rarecore.core.targets import Target
from rarecore.core.user_functions import check_function
from rarecore.jit.compiling import is_compiled
from rarecore.paths.events import PathEvent
from rarecore.paths.simulation.particles import Particles
from rarecore.paths.smc import system
from rarecore.paths.smc.system import Population, Potential, SMCState
from rarecore.paths.splitting.adaptive import AdaptiveSplitting
from rarecore.paths.splitting.fixed import Splitting
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError, ModelError


@dataclass(frozen=True, kw_only=True)
class WeightedSplitting(AdaptiveSplitting):
    """Splitting that gives more restarts to the particles that reach a level early.

    Algorithm 6.1 of Jacquemart (2014), I2S. The particles' weights undo the favour, so it is
    unbiased. It helps when the guide ignores the time that is left, as a score does.

    Attributes:
        levels: As for `splitting`. By default pilots pick them, as in `adaptive_splitting`.
        alpha: A survivor's restarts go as t^-alpha, for its time t of arrival. The favour
            compounds from level to level, so more than about 0.15 does harm.
        weight: A NumPy function `weight(x, t)` of positive numbers, in place of t^-alpha. In a
            study file, "my_model.py:weight".
    """

    name: ClassVar[str] = "weighted_splitting"
    levels: Sequence[float] | None = None
    alpha: float = 0.05
    weight: Callable[..., Any] | None = field(default=None, metadata={USER_FUNCTION: "x, t"})

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            levels=self._fixed and self._fixed.levels,
            alpha=validate.number("alpha", self.alpha, at_least=0),
        )
        if is_compiled(self.weight):
            raise InputError(
                "weight takes a whole batch with NumPy, as weight(x, t): drop @compiled."
            )
        if self.weight is not None:
            check_function("weight", self.weight, "x, t")

    @functools.cached_property
    def _fixed(self) -> Splitting | None:
        if self.levels is None:
            return None
        return Splitting(levels=self.levels, importance=self.importance)

    @property
    def _finds_quantiles(self) -> bool:
        return self.levels is None

    def unsupported_reason(self, problem: PathEvent, target: Target | None) -> str | None:
        reason = super().unsupported_reason(problem, target)
        return reason or (self._fixed.unsupported_reason(problem, target) if self._fixed else None)

    def step(self, run: Run[PathEvent], state: SMCState) -> SMCState:
        if self._fixed is None:
            return super().step(run, state)
        return system.climb(run, state, self._fixed._leg(run, state), self._potential(run.problem))

    def _potential(self, event: PathEvent) -> Potential:
        def favour(population: Population) -> Floats:
            potentials = system.survival(population)
            survived = potentials == 0
            # The restarts go by the favour alone, whatever weight a particle has gathered.
            potentials[survived] = self._log_favour(event, population.particles[survived])
            return potentials - population.log_weights

        return favour

    def _log_favour(self, event: PathEvent, survivors: Particles) -> Floats:
        if self.weight is None:
            return -self.alpha * np.log(np.maximum(survivors.steps, 1))
        x, t = survivors.states, survivors.steps * event.time_step
        with np.errstate(all="ignore"):
            values = np.asarray(self.weight(x.copy(), t.copy()), dtype=np.float64)
        if values.shape not in ((len(x),), (len(x), 1)):
            raise ModelError(f"weight returned shape {values.shape}, but must return ({len(x)},).")
        values = values.reshape(len(x))
        if len(bad := np.flatnonzero(~(np.isfinite(values) & (values > 0)))):
            raise ModelError(
                f"weight returned {values[bad[0]]} at x={x[bad[0]].tolist()}, t={t[bad[0]]:g}. "
                "It must be positive and finite for every state and time, t=0 included."
            )
        return np.log(values)
