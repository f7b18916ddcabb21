"""Run any method on an event whose calls may fail, and count those calls each way.

With E the event among the calls that succeed, and F the inputs at which a call fails, the truth
lies between P(E) and P(E) + P(F). There are three phases:

1. The method runs with each failed call at the height -inf. That gives P(E).
2. If a call failed, it runs again with those at +inf, on the same random numbers, and reuses the
   first run's calls of a simulator. That gives P(E) + P(F), as far as the score leads to F.
3. `failing_region.py` estimates P(F) without the score.

The last two are each too low if they miss a part of F. `EitherWay` combines them.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rarecore.core.evaluator import Attempt, Evaluator
from rarecore.core.method import Stepper
from rarecore.core.problem import Problem
from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.stats.cautions import Caution
from rarecore.stats.either_way import EitherWay
from rarecore.util.arrays import Floats, Table
from rarecore.util.errors import InputError
from rarecore.vectors.diagnostics.failing_region import RegionSearch
from rarecore.vectors.problems.calls import KnownValues, with_delegate, with_known_values
from rarecore.vectors.problems.events import VectorEvent

_MAX_KEPT_INPUTS = 1000  # Of failed calls. A vectorised score may fail at millions.
_MAX_MESSAGE_LENGTH = 500
# The warnings about P(F) count if it may be this part of the answer. Otherwise a region far out,
# which is hard to sample and does not matter, would cast doubt on a sound estimate.
_NOTABLE_SHARE = 0.01


@dataclass
class _Log:
    """What some calls have shown.

    Attributes:
        n_calls: Their number.
        n_failed: The number that failed.
        failed_inputs: The inputs of the first of those.
        failure: Why the first failed.
        values: If they are to be reused: the score's index, the inputs and the values, by batch.
    """

    n_calls: int = 0
    n_failed: int = 0
    failed_inputs: Floats | None = None
    failure: str = ""
    values: list[tuple[int, Floats, Floats]] = field(default_factory=list)

    def add(self, later: "_Log") -> None:
        """Add what later calls have shown."""
        self.n_calls += later.n_calls
        self.n_failed += later.n_failed
        self.failure = self.failure or later.failure
        self.values += later.values
        if later.n_failed:
            parts = [part for part in (self.failed_inputs, later.failed_inputs) if part is not None]
            self.failed_inputs = np.concatenate(parts)[:_MAX_KEPT_INPUTS].copy()


@dataclass(frozen=True)
class _State:
    """Where the run stands among its phases.

    Attributes:
        log: Of all the calls so far.
        running: The method's own state, in the first two phases.
        results: The results of those phases that have ended.
        n_first_calls: The calls of the first phase, once it has ended.
        search: The third phase, once it has begun.
    """

    log: _Log
    running: Any = None
    results: tuple[Result, ...] = ()
    n_first_calls: int = 0
    search: RegionSearch | None = None

    @property
    def done(self) -> bool:
        """Whether the last phase has ended."""
        return self.search is not None and self.search.error_bar is not None


@dataclass(frozen=True)
class _Counting:
    """How one phase counts a failed call.

    Attributes:
        height: The height that it gets.
        known: The values that need no call.
    """

    height: float
    known: KnownValues = field(default_factory=dict, compare=False)

    def apply(self, event: VectorEvent, log: _Log) -> VectorEvent:
        """Return the event that counts failed calls so, and adds its calls to the log."""

        def observe(index: int, function: Evaluator, x: Floats) -> Attempt:
            values, failure = attempt = function.altered(lenient=True).attempt(x)
            failed = x[np.isnan(values).reshape(len(x), -1).any(axis=1)]
            is_reused = self.height < 0 and not function.vectorized
            kept = [(index, x.copy(), values.copy())] if is_reused else []
            log.add(_Log(len(x), len(failed), failed, failure, kept))
            return attempt

        def fill(index: int, function: Evaluator, x: Floats) -> Attempt:
            values = function(x)
            score = event.score_signs[index] * self.height
            return Attempt(np.where(np.isnan(values), score, values))

        return with_delegate(with_known_values(with_delegate(event, observe), self.known), fill)

    def run(self, run: Run[VectorEvent], log: _Log) -> Run[Any]:
        """Return the run on that event, here and wherever its batches go."""

        def map_counting(function: Callable[[Any, Any], Any], batches: Sequence[Any]) -> list[Any]:
            outputs = run.map(_CountingBatch(self, function), batches)
            for _, part in outputs:
                log.add(part)
            return [output for output, _ in outputs]

        return replace(run, problem=self.apply(run.problem, log), map=map_counting)


@dataclass(frozen=True)
class _CountingBatch:
    """Computes a batch with failed calls counted one way, and returns its log with its output."""

    counting: _Counting
    function: Callable[[Any, Any], Any]

    def __call__(self, event: VectorEvent, batch: Any) -> tuple[Any, _Log]:
        log = _Log()
        return self.function(self.counting.apply(event, log), batch), log


class AllowingFailures(Stepper[VectorEvent, _State]):
    """The stages of one run of a method on an event with `allow_failures`."""

    def __init__(self, method: Stepper[Any, Any]) -> None:
        self._method = method
        self._known: KnownValues | None = None

    def init(self, run: Run[VectorEvent]) -> _State:
        return _State(_Log())

    def step(self, run: Run[VectorEvent], state: _State) -> _State:
        """Take one stage of the current phase. It adds to the state's log."""
        log = state.log
        if state.search:
            return replace(state, search=state.search.step(_Counting(math.nan).run(run, log)))
        counting = _Counting(-math.inf)
        if state.results:
            counting = _Counting(math.inf, self._first_values(log))
        counted = counting.run(run, log)
        if state.running is None:
            return replace(state, running=self._method.init(counted))
        if not state.running.done:
            return replace(state, running=self._method.step(counted, state.running))
        results = (*state.results, self._method.finalize(counted, state.running))
        state = _State(log, None, results, state.n_first_calls if state.results else log.n_calls)
        if log.n_failed and len(results) == 1:
            return state
        # The smaller answer decides how rare a region may matter. Without a hit, its bound does.
        first = results[0]
        probability = first.estimate or first.interval()[1]
        budget = getattr(self._method, "max_evaluations", None) or math.inf
        limit = budget / run.problem.evaluation_cost(1)
        search = RegionSearch.start(run.problem, probability, first.evaluations, limit)
        return replace(state, log=replace(log, values=[]), search=search)

    def finalize(self, run: Run[VectorEvent], state: _State) -> Result:
        """Return the first phase's result, with an interval that spans both ways to count."""
        log = state.log
        first = state.results[0]
        assert state.search is not None
        assert state.search.error_bar is not None
        bar = EitherWay(first.error_bar, state.results[-1].error_bar, state.search.error_bar)
        result = replace(
            first,
            evaluations=first.evaluations + log.n_calls - state.n_first_calls,
            tables={**first.tables, "failed_calls": _table(bar, log, run.problem.ndim)},
        )
        if not log.n_failed:
            return result
        counted = state.results if bar.counts_in_event else [first]
        warnings = [warning for each in counted for warning in each.warnings]
        if not 0 < bar.failing.interval(0.95)[1] < _NOTABLE_SHARE * bar.estimate:
            warnings += state.search.warnings
        warnings.append(Caution.FAILED_CALLS)
        return replace(result, error_bar=bar, warnings=tuple(dict.fromkeys(warnings)))

    def _first_values(self, log: _Log) -> KnownValues:
        """Return the values of the first phase's calls of a simulator."""
        if self._known is None:
            self._known = {
                (index, point.tobytes()): value
                for index, x, values in log.values
                for point, value in zip(x, values, strict=True)
            }
        return self._known


def allowing_failures(problem: Problem) -> Problem:
    """Return the same event with `allow_failures`, or raise `InputError` if it cannot have that."""
    if not isinstance(problem, VectorEvent) or not problem.evaluators:
        raise InputError(
            "allow_failures is for a StaticEvent, a UnionEvent or a SystemEvent, but the model's "
            f"problem is of the class {type(problem).__name__}. Remove it."
        )
    event = copy.copy(problem)
    event._set(allow_failures=True)
    return event


def _table(bar: EitherWay, log: _Log, ndim: int) -> Table:
    """Return the table "failed_calls"."""
    return {
        "probability_if_safe": np.array(bar.safe.estimate),
        "probability_if_safe_error": np.array(bar.safe.std_error),
        "probability_if_event": np.array(bar.estimate),
        "probability_if_event_error": np.array(bar.std_error),
        "failed_count": np.array(log.n_failed),
        "failed_input": np.empty((0, ndim)) if log.failed_inputs is None else log.failed_inputs,
        "first_failure": np.array(log.failure[:_MAX_MESSAGE_LENGTH]),
    }
