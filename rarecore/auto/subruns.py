"""One run of another method within `auto`'s, a stage at a time."""

import math
from dataclasses import dataclass, replace
from typing import Any

from rarecore.core.method import Method
from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import Bracketed

# These tell of too small a run, and the others of something that no size mends.
OF_SIZE = frozenset(
    {
        Caution.NO_HITS,
        Caution.FEW_HITS,
        Caution.EXTINCT,
        Caution.FEW_ANCESTORS,
        Caution.HEAVY_WEIGHTS,
        Caution.SHORT_PILOT,
        Caution.OUT_OF_REACH,
        Caution.TUNING_LIMIT,
    }
)
# A trial's variance is worth comparing from about 30 effective samples or ancestors on.
_TELLING = 0.18


@dataclass(frozen=True)
class Finished:
    """`method` has what the run learned, and would take `cost` evaluations at its size."""

    method: Method
    result: Result
    cost: int

    @property
    def work_variance(self) -> float:
        return self.result.relative_error**2 * max(self.cost, 1)

    @property
    def is_telling(self) -> bool:
        result = self.result
        is_sharp = result.relative_error < _TELLING or not result.log_estimate > -math.inf
        is_sharp |= isinstance(result.error_bar, Bracketed)
        return is_sharp and not OF_SIZE & set(result.warnings)

    def has_collapsed(self, trial: "Finished") -> bool:
        """Whether it lost the event that the same method's trial held, and not by being small.

        The more particles, the likelier one whose guide runs away from the event, and whose copies
        crowd out the rest. Such a run gives nearly nothing, with nearly no error.
        """
        mine, tried = self.result, trial.result
        if not trial.is_telling or not {Caution.FEW_ANCESTORS, Caution.EXTINCT} & {*mine.warnings}:
            return False
        is_low = mine.log_estimate < tried.log_estimate - 2 * tried.relative_error
        return (
            is_low and self.method.sample_size >= 2 * trial.method.sample_size
        ) or tried.exceeds(mine, 4.5)


@dataclass(frozen=True)
class Attempt:
    """`number` names its stream."""

    method: Method
    number: int
    state: Any = None

    @property
    def evaluations(self) -> int:
        """So far. A method whose cost follows from its size need not tell."""
        return getattr(self.state, "evaluations", 0)

    def advanced(self, run: Run[Any]) -> "Attempt | Finished":
        run = replace(run, stream=run.stream.child(self.number))
        machine = self.method.stepper_for(run.target)
        state = machine.init(run) if self.state is None else self.state
        state = state if state.done else machine.step(run, state)
        if not state.done:
            return replace(self, state=state)
        result = machine.finalize(run, state)
        method, saved = (
            self.method.with_tuning(state) if machine is self.method else (self.method, 0)
        )
        return Finished(method, result, result.evaluations - saved)
