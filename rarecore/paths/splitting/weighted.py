"""I2S: multilevel splitting in which some of a level's survivors get more copies than others."""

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
from rarecore.util.arrays import Flags, Floats
from rarecore.util.errors import InputError, ModelError


@dataclass(frozen=True, kw_only=True)
class WeightedSplitting(AdaptiveSplitting):
    """I2S: splitting that gives more copies to the paths that reach a level early.

    This is algorithm 6.1 of Jacquemart (2014), which combines importance sampling with splitting.
    A path that reaches a level at time t is copied in proportion to its selection weight
    a = t^-alpha. Each path also carries a weight w, at first 1 / N, that undoes this preference:

        w of a copy of path i = w_i * (sum of the survivors' a) / (N * a_i)

    The estimate is the total w of the paths that enter the event, and is unbiased. Use it when the
    importance function ignores the time that is left, as a score does.

    Attributes:
        particles: N, the number of paths in each stage.
        importance: The importance function, which ranks the particles: "model" (the problem's own,
            or its score if it has none), "score", or the logarithm of the event's probability from
            each state and time, tabulated by "pde" or "grid".
        event_samples: How many weighted samples of the event to keep, at most.
        path_points: With `event_samples`, keep each sample's path at up to this many times, which
            runs the stages twice. 0 keeps only where and when it enters the event.
        pilot: The number of paths that pick each level. By default a tenth of `particles`, from
            50 to 1,000.
        success: p, the fraction of the particles that should reach each level.
        max_stages: The most stages. If they do not suffice, the last runs to the event and the run
            warns.
        levels: As for `splitting`. By default pilots pick them, as in `adaptive_splitting`.
        alpha: A survivor's copies go as t^-alpha, for its time t of arrival. The preference
            compounds from level to level, so more than about 0.15 does harm.
        weight: A NumPy function `weight(x, t)` of positive numbers, in place of t^-alpha. In a
            study file, "my_model.py:weight".

    Example:
        >>> event = rc.models.drifted_brownian(threshold=5.0)
        >>> result = rc.estimate(event, rc.WeightedSplitting(importance="score"), rng=1)
        >>> print(f"{result.estimate:.1e}")  # the exact value is 2.7e-05
        2.9e-05
    """

    name: ClassVar[str] = "weighted_splitting"
    levels: Sequence[float] | None = None
    alpha: float = 0.05
    weight: Callable[..., Any] | None = field(default=None, metadata={USER_FUNCTION: "x, t"})

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            levels=None if self._fixed is None else self._fixed.levels,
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
        """The plain method that checks and supplies the user's levels, if there are any."""
        if self.levels is None:
            return None
        return Splitting(levels=self.levels, importance=self.importance)

    @property
    def finds_quantiles(self) -> bool:
        """Whether pilots choose the levels."""
        return self.levels is None

    def unsupported_reason(self, problem: PathEvent, target: Target | None) -> str | None:
        """Refuse what adaptive splitting does and, with given levels, what `Splitting` does."""
        reason = super().unsupported_reason(problem, target)
        if reason or self._fixed is None:
            return reason
        return self._fixed.unsupported_reason(problem, target)

    def step(self, run: Run[PathEvent], state: SMCState) -> SMCState:
        """Run the stage to the next level, which is the user's or a pilot's."""
        if self._fixed is None:
            return super().step(run, state)
        spec = self._fixed.next_stage(run, state)
        return system.step(run, state, spec, self.potential(run.problem))

    def potential(self, event: PathEvent) -> Potential:
        """Return G = a / w. Selection goes by w * G, so the copies then go by a alone."""

        def log_potentials(population: Population) -> Floats:
            """Return log(a / w) for the survivors, and -inf for the dead."""
            log_a = system.survival_potential(population)
            survived = log_a == 0
            log_a[survived] = self._log_selection_weights(event, population.particles, survived)
            return log_a - population.log_weights

        return log_potentials

    def _log_selection_weights(
        self, event: PathEvent, particles: Particles, survived: Flags
    ) -> Floats:
        """Return log a of the survivors, up to a constant: from their times, or from `weight`."""
        # A particle that starts above the level is at time 0, and 0^-alpha is infinite. It counts
        # as one that has taken a step or, with jumps, as the earliest of the others.
        if self.weight is None and not event.has_jumps:
            return -self.alpha * np.log(np.maximum(particles.steps[survived], 1))
        t = event.times(particles)[survived]
        if self.weight is None:
            return -self.alpha * np.log(np.maximum(t, t[t > 0].min() if t.any() else 1.0))
        x = particles.states[survived]
        with np.errstate(all="ignore"):
            values = np.asarray(self.weight(x.copy(), t.copy()), dtype=np.float64)
        if values.shape not in ((len(x),), (len(x), 1)):
            raise ModelError(f"weight returned shape {values.shape}, but must return ({len(x)},).")
        values = values.reshape(len(x))
        is_valid = np.isfinite(values) & (values > 0)
        if not is_valid.all():
            row = np.flatnonzero(~is_valid)[0]
            raise ModelError(
                f"weight returned {values[row]} at x={x[row].tolist()}, t={t[row]:g}. "
                "It must be positive and finite for every state and time, t=0 included."
            )
        return np.log(values)
