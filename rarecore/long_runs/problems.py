"""The questions about a process that runs for ever: `MeanHittingTime` and `LongRunShare`."""

import functools
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from rarecore.core.independence import check
from rarecore.core.problem import Problem
from rarecore.core.run import Map
from rarecore.core.targets import Target
from rarecore.core.user_functions import check_function
from rarecore.long_runs.ageing import role_that_uses_time
from rarecore.long_runs.user_home import UserHome
from rarecore.long_runs.walker import Walker
from rarecore.paths.events import Function, HittingEvent
from rarecore.paths.processes.base import Process
from rarecore.paths.simulation.particles import NO_STEP_LIMIT
from rarecore.stats.cautions import Caution
from rarecore.util import clock, validate
from rarecore.util.arrays import Flags, Floats
from rarecore.util.errors import InputError, ModelError
from rarecore.util.streams import Stream

_TRIAL_STEPS = 8  # The steps of the few paths on which the functions are tried
_SMOKE_TEST_PATHS = 11


@dataclass(frozen=True, eq=False)
class LongRun(Problem):
    """What the two questions share. `MeanHittingTime` describes the fields."""

    process: Process
    score: Function
    threshold: float
    _: KW_ONLY
    below: bool = False
    importance: Function | None = None
    home: Function | None = None
    params: Any = None

    def __post_init__(self) -> None:
        if self.reference is not None:
            self._set(reference=validate.number("reference", self.reference, at_least=0))
        if self.home is not None:
            check_function("home", self.home, "x")
        event = self.event  # It checks the other fields.
        self._set(threshold=event.threshold, below=event.below, params=event.params)

    @functools.cached_property
    def event(self) -> HittingEvent:
        """The event that the score reaches the threshold at all, which holds the functions."""
        return HittingEvent(
            self.process,
            self.score,
            self.threshold,
            importance=self.importance,
            below=self.below,
            continuous=self.counts_crossings,
            max_steps=NO_STEP_LIMIT,
            params=self.params,
        )

    @property
    def counts_crossings(self) -> bool:
        """Whether a diffusion that crosses the threshold between two steps is in the event."""
        return False

    @property
    def is_probability(self) -> bool:
        """False, since neither answer is the probability of an event in one trial."""
        return False

    @property
    def ndim(self) -> int:
        """The number of coordinates of a state."""
        return self.event.ndim

    @property
    def time_step(self) -> float:
        """The time that one step of a chain or a diffusion takes."""
        return self.event.time_step

    @functools.cached_property
    def walker(self) -> Walker:
        """The process and the event, as plain runs step through them."""
        return Walker(self.event)

    @functools.cached_property
    def user_home(self) -> UserHome:
        """The function `home`, which must be given, as methods call it."""
        assert self.home is not None
        return UserHome(self.home, self.event)

    @functools.cached_property
    def role_that_uses_time(self) -> str | None:
        """The name of a function that is seen to change with t, or None if none is."""
        with clock.uncharged():
            return role_that_uses_time(self.event)

    def check_target(self, target: Target | None) -> None:
        """Refuse any target, since targets concern the outcome of a path that ends."""
        if target is not None:
            raise InputError(
                f"A {type(self).__name__} has no {target.name}. Remove the target, or ask it of a "
                "HittingEvent with a horizon."
            )

    def home_flags(self, x: Floats) -> Flags:
        """Return for each row of `x` whether the user's `home` holds there."""
        return self.user_home.flags(x)

    def smoke_test(self) -> int:
        """Take a few steps of a few paths, so that a model's faults show. Return the cost."""
        x = self._trial_states(_SMOKE_TEST_PATHS)
        if len(x):
            self.walker.heights(x)
            if self.home is not None:
                self.home_flags(x)
        return _SMOKE_TEST_PATHS * _TRIAL_STEPS

    def _trial_states(self, size: int) -> Floats:
        """Return the states outside the event that some paths visit in their first steps."""
        rng = Stream.from_seed(0).generator()
        x, t = self.walker.start(size, rng)
        visited = []
        for step in range(_TRIAL_STEPS):
            goes_on = ~self.walker.is_in_event(x, t, at_start=not step)
            x, t = x[goes_on], t[goes_on]
            visited.append(x)
            if not len(x):
                break
            x, durations = self.walker.step(x, t, rng)
            t = t + durations
        return np.concatenate(visited)

    def _check_functions(self, map: Map, uses_importance: bool) -> set[Caution]:
        """Check the process, the event's functions and `home`, as one batch."""
        return map(_check_batch, [uses_importance])[0]

    def check_here(self, uses_importance: bool) -> set[Caution]:
        """Check the functions in this process, and return the warnings."""
        event = self.event
        found = event.function_warnings(lambda call, work: [call(event, *work)], uses_importance)
        if self.home is None:
            return found
        return found | self.user_home.warnings(self._trial_states(check.N_ROWS))

    def __getstate__(self) -> dict[str, Any]:
        """Return the fields to pickle, without what is built from them."""
        built = ("event", "walker", "user_home")
        return {name: value for name, value in vars(self).items() if name not in built}


def _check_batch(problem: LongRun, uses_importance: bool) -> set[Caution]:
    """Check a problem's functions, wherever a run's `map` has sent this work."""
    return problem.check_here(uses_importance)


@dataclass(frozen=True, eq=False)
class MeanHittingTime(LongRun):
    """The mean time from the start until `score(x, t)` first reaches the threshold.

    It is the mean time to failure of reliability theory, and the mean first passage time of
    chemistry. A chain counts it in steps. The functions are called as for a `HittingEvent`. If one
    of them changes with t, only direct simulation can answer, so the event must not be rare.
    `result.tables["cycles"]` has the rate at which the event comes from the ordinary states.

    Attributes:
        process: A `MarkovChain`, a `Diffusion` or a `JumpProcess`.
        score: One number for each particle. Infinite scores are legal; NaN is an error.
        threshold: The event is `score >= threshold`.
        below: The event is `score <= threshold`.
        importance: The importance function `importance(x, t)`, which is higher nearer to the event.
            It changes only the cost.
        home: `home(x)` is true, or at least 0, in ordinary states to which the process keeps coming
            back. By default they are found from a plain run. If `@compiled`, it takes `params` too.
        params: The last argument of `@compiled` functions. By default, the process's.
        continuous: On a diffusion, count crossings between the steps too.
        reference: The true mean time, if it is known. No method looks at it.

    Example:
        A queue gains a customer in a step with probability 0.3, and otherwise loses one:

        >>> def step(x, t, rng):
        ...     return np.maximum(x + np.where(rng.random(x.shape) < 0.3, 1, -1), 0)
        >>> problem = rc.MeanHittingTime(rc.MarkovChain(0, step), lambda x, t: x[:, 0], 20)
        >>> result = rc.estimate(problem, rng=1)
        >>> print(f"{result.estimate:.0e}")  # the exact value is 1.0e+08
        1e+08
    """

    _: KW_ONLY
    continuous: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(continuous=self.event.continuous)

    @property
    def counts_crossings(self) -> bool:
        """The field `continuous`."""
        return self.continuous

    def ceiling(self, target: Target | None) -> float:
        """Return infinity, since a time has no bound."""
        return math.inf


@dataclass(frozen=True, eq=False)
class LongRunShare(LongRun):
    """The long-run share of the time in which `score(x, t)` is at or past the threshold.

    It is the steady-state unavailability of reliability theory, and the stationary probability of
    the event. The process goes on through the event, and no function may change with t. On a
    diffusion, the times of the steps count. `result.tables["cycles"]` has the rate at which the
    event is entered.

    Attributes:
        process: A `MarkovChain`, a `Diffusion` or a `JumpProcess`.
        score: One number for each particle. Infinite scores are legal; NaN is an error.
        threshold: The event is `score >= threshold`.
        below: The event is `score <= threshold`.
        importance: The importance function `importance(x, t)`, which is higher nearer to the event.
            It changes only the cost.
        home: `home(x)` is true, or at least 0, in ordinary states to which the process keeps coming
            back. By default they are found from a plain run. If `@compiled`, it takes `params` too.
        params: The last argument of `@compiled` functions. By default, the process's.
        reference: The true share, if it is known. No method looks at it.

    Example:
        A queue gains a customer in a step with probability 0.3, and otherwise loses one:

        >>> def step(x, t, rng):
        ...     return np.maximum(x + np.where(rng.random(x.shape) < 0.3, 1, -1), 0)
        >>> problem = rc.LongRunShare(rc.MarkovChain(0, step), lambda x, t: x[:, 0], 20)
        >>> result = rc.estimate(problem, rng=1)
        >>> print(f"{result.estimate:.0e}")  # the exact value is 4.4e-08
        4e-08
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reference is not None:
            validate.number("reference", self.reference, at_most=1)

    def ceiling(self, target: Target | None) -> float:
        """Return 1, the greatest share."""
        return 1.0

    def smoke_test(self) -> int:
        """Take a few steps, and refuse functions that change with t. Return the cost."""
        cost = super().smoke_test()
        self._refuse_ageing()
        return cost

    def check_here(self, uses_importance: bool) -> set[Caution]:
        """Check the functions in this process, and refuse any that changes with t."""
        found = super().check_here(uses_importance)
        self._refuse_ageing()
        return found

    def _refuse_ageing(self) -> None:
        """Raise `ModelError` if the process or the event changes with time."""
        if role := self.role_that_uses_time:
            raise ModelError(
                f"{self.event.event_spec('score').describe(role)} changes with t, but a "
                "LongRunShare needs a model that is the same at all times. Keep the phase of a "
                "period in the state, or ask a TerminalEvent for the probability at one time."
            )
