"""What a worker is asked to do: whole replicates, or some batches of one stage."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pipelines.model import Model
from pipelines.user_code import describe
from rarecore import clock
from rarecore.driver import charged, prepare, walk
from rarecore.errors import ModelError
from rarecore.method import Map, Method, Shared
from rarecore.result import Result, Table
from rarecore.streams import Stream
from rarecore.targets import Target


@dataclass(frozen=True)
class Case:
    """One method at one point of the sweep.

    Attributes:
        cell: The index of the method, then of the value on each axis.
        key: The label and the point's values, which name its random streams.
        title: The same, for people.
        ceiling: The most that the true value can be.
        is_simulator: Whether its model takes one point at a time.
        calls: Those that the store holds from a smaller budget.
    """

    cell: tuple[int, ...]
    key: str
    title: str
    arguments: Mapping[str, Any]
    method: Method
    target: Target | None
    ceiling: float
    is_simulator: bool
    calls: Table | None = None


@dataclass(frozen=True)
class Outcome:
    """A replicate's result, or the message of its failure."""

    cell: tuple[int, ...]
    result: Result | str


# What a case's replicates share, if anything, or the message of the failure to compute it.
Prepared = Shared | str | None


def prepare_case(model: Model, case: Case, seed: int) -> Prepared:
    stream = Stream.from_seed(seed).child(case.key)
    try:
        return prepare(model.problem(case.arguments), case.method, stream)
    except (Exception, SystemExit) as error:
        return describe(error)


def run_replicate(
    model: Model, case: Case, seed: int, shared: Prepared, replicate: int, map: Map | None = None
) -> Outcome:
    cell = (*case.cell, replicate)
    if isinstance(shared, str):
        return Outcome(cell, shared)
    stream = Stream.from_seed(seed).child(case.key, replicate)
    try:
        problem = model.problem(case.arguments)
        result = walk(problem, case.method, stream, map, case.target, shared, case.calls)
        # The first pays for all, so that the costs add up however many replicates there are.
        return Outcome(cell, charged(result, shared) if replicate == 0 else result)
    except (Exception, SystemExit) as error:
        return Outcome(cell, describe(error))


def run_replicates(
    model: Model, case: Case, seed: int, shared: Prepared, replicates: Sequence[int]
) -> list[Outcome]:
    return [run_replicate(model, case, seed, shared, replicate) for replicate in replicates]


def run_batches(
    model: Model, case: Case, function: Callable[[Any, Any], Any], batches: Sequence[Any]
) -> tuple[list[Any], float, float]:
    """The outputs, their processor time, and the time by the clock."""
    try:
        problem = model.problem(case.arguments)
        with clock.one_blas_thread():
            started, began = clock.cpu_seconds(), time.perf_counter()
            outputs = [function(problem, batch) for batch in batches]
            return outputs, clock.cpu_seconds() - started, time.perf_counter() - began
    except (Exception, SystemExit) as error:
        message = describe(error)
    # With no cause attached: one of the model's own classes cannot be unpickled elsewhere.
    raise ModelError(message)


def keep(model: Model) -> Model:
    """As a task, this sends the model once and, unlike `scatter`, outlives a dead worker."""
    return model
