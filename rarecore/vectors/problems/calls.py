"""Problems whose calls take another way: to a run's map, or to the values of an earlier run."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from rarecore.core.evaluator import Attempt, Evaluator
from rarecore.core.journal.calls import Call
from rarecore.core.run import Map, batch_slices
from rarecore.util.arrays import Floats
from rarecore.util.errors import ModelError
from rarecore.vectors.problems.base import VectorProblem

VectorProblemT = TypeVar("VectorProblemT", bound=VectorProblem)
# Values by the index of their score and the bytes of their inputs. NaN stands for a failed call.
KnownValues = Mapping[tuple[int, bytes], float]


def with_delegate(
    problem: VectorProblemT, delegate: Callable[[int, Evaluator, Floats], Attempt]
) -> VectorProblemT:
    """Return the problem whose evaluators each return `delegate(index, evaluator, x)`."""
    return problem.with_evaluators(
        [
            each.altered(delegate=functools.partial(delegate, index, each))
            for index, each in enumerate(problem.evaluators)
        ]
    )


class MappedCalls:
    """A delegate that sends the calls to a run's map. Each of a simulator's is one batch.

    Attributes:
        count: The calls of a simulator that the run has asked for.
    """

    def __init__(self, map: Map, count: int) -> None:
        self._map = map
        self.count = count

    def __call__(self, index: int, function: Evaluator, x: Floats) -> Attempt:
        if function.vectorized:
            batches = [(index, x[part]) for part in batch_slices(len(x))]
            values, failures = zip(*self._map(_call_on_batch, batches), strict=True)
            return Attempt(np.concatenate(values), next(filter(None, failures), ""))
        points = enumerate(x.tolist(), self.count)
        self.count += len(x)
        calls = self._map(_simulate, [Call(index, tuple(p), order=order) for order, p in points])
        failure = next((call.failure for call in calls if call.failure), "")
        return Attempt(_stack([call.value for call in calls], function), failure)


def with_known_values(problem: VectorProblemT, known: KnownValues) -> VectorProblemT:
    """Return the problem that makes no call whose value is known."""

    def look_up(index: int, function: Evaluator, x: Floats) -> Attempt:
        keys = [(index, point.tobytes()) for point in x]
        values = _stack([known.get(key, math.nan) for key in keys], function)
        is_new = np.array([key not in known for key in keys])
        values[is_new], failure = function.attempt(x[is_new])
        return Attempt(values, failure)

    return with_delegate(problem, look_up) if known else problem


def _stack(values: Sequence[Any], function: Evaluator) -> Floats:
    """Return the values of single calls as an array. A failed call's one NaN fills its row."""
    if not function.columns:
        return np.array(values)
    return np.array([np.broadcast_to(value, function.columns) for value in values])


def _call_on_batch(problem: VectorProblem, batch: tuple[int, Floats]) -> Attempt:
    """Call one of the problem's evaluators, by its index, on a batch."""
    index, x = batch
    return problem.evaluators[index].altered(lenient=problem.allow_failures).attempt(x)


def _simulate(problem: VectorProblem, call: Call) -> Call:
    """Make one call of a simulator. Its failure is an error, unless the problem allows that."""
    function = problem.evaluators[call.score]
    try:
        return call.with_values(function.simulate(np.array(call.point)))
    except ModelError as error:
        if not problem.allow_failures:
            raise
        return call._replace(failure=f"{type(error.__cause__).__name__}: {error.__cause__}")
