"""What a worker is asked to do: some seconds of whole replicates, or some batches of one stage."""

import functools
import math
import pickle
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pipelines.worker import heartbeat as pulse
from pipelines.worker import isolation
from pipelines.worker.baseline_cost import with_plain_cost
from pipelines.worker.model import Model
from pipelines.worker.user_code import describe
from rarecore.core.method import Method, Precomputed
from rarecore.core.result import Result
from rarecore.core.run import Map
from rarecore.core.targets import Target
from rarecore.driver import charge_precomputation, precompute, run_stages
from rarecore.util import clock
from rarecore.util.arrays import Table
from rarecore.util.errors import ModelError
from rarecore.util.streams import Stream

# A job returns after this long, with a checkpoint if a replicate is under way: later if that is
# large, so that sending and saving it cost little beside the work.
_JOB_SECONDS = 2.0
_CHECKPOINT_BYTES_A_SECOND = 1e6


@dataclass(frozen=True)
class Case:
    """One method at one point of the sweep.

    Attributes:
        cell: The index of the method, then of the value on each axis.
        key: The label and the point's values, which name its random streams.
        title: The same, for people.
        ceiling: The most that the true value can be.
        sample_cost: The evaluations of one sample of plain Monte Carlo. On paths it is measured.
        is_simulator: Whether its model takes one point at a time.
        failure: The message of its builder, if that raised.
        calls: Those that the store holds from a smaller budget.
        is_suspect: Whether it was there when workers died, and so runs in a child process.
    """

    cell: tuple[int, ...]
    key: str
    title: str
    arguments: Mapping[str, Any]
    method: Method
    target: Target | None
    ceiling: float = 1.0
    sample_cost: float = math.nan
    is_simulator: bool = False
    failure: str | None = None
    calls: Table | None = None
    is_suspect: bool = False

    @property
    def gives_bounds(self) -> bool:
        """Which more replicates do not narrow."""
        return self.method.gives_bounds


@dataclass(frozen=True)
class Job:
    """Replicates of one case. `checkpoint` is where the first of them stands."""

    case: Case
    seed: int
    replicates: Sequence[int]
    checkpoint: bytes | None = None


@dataclass(frozen=True)
class Outcome:
    """A replicate's result, the message of its failure, or its checkpoint."""

    cell: tuple[int, ...]
    result: Result | str | bytes

    @property
    def has_ended(self) -> bool:
        return not isinstance(self.result, bytes)


# What a case's replicates share, if anything, or the message of the failure to compute it.
Prepared = Precomputed | str | None

_root = functools.lru_cache(Stream.from_seed)


def pilot_replicate(index: int) -> int:
    """Pilots travel as the replicates -1, -2 and so on, and so have streams of their own.

    This is its own inverse.
    """
    return -1 - index


def prepare_case(model: Model, case: Case, seed: int) -> Prepared:
    stream = _root(seed).child(case.key)
    try:
        if case.is_suspect:
            return _apart(prepare_case, model, case, seed)
        return precompute(model.problem(case.arguments), case.method, stream)
    except (Exception, SystemExit) as error:
        return describe(error)


@clock.one_blas_thread()
def run_job(
    model: Model, job: Job, shared: Prepared, map: Map | None = None
) -> tuple[list[Outcome], float]:
    """The outcomes of as many replicates as there was time for, and the seconds that they took."""
    outcomes, began, checkpoint = [], time.monotonic(), job.checkpoint
    for replicate in job.replicates:
        seconds = max(_JOB_SECONDS, len(checkpoint or b"") / _CHECKPOINT_BYTES_A_SECOND)
        result = run_replicate(
            model, job.case, job.seed, shared, replicate, checkpoint, seconds, map
        )
        outcomes.append(Outcome((*job.case.cell, replicate), result))
        checkpoint = None
        if time.monotonic() >= began + _JOB_SECONDS:
            break
    return outcomes, time.monotonic() - began


def run_job_packed(model: Model, job: Job, shared: Prepared) -> bytes:
    """Dask would send each of the results' thousands of small arrays as a frame of its own."""
    return pickle.dumps(run_job(model, job, shared), protocol=4)


def run_replicate(
    model: Model,
    case: Case,
    seed: int,
    shared: Prepared,
    replicate: int,
    checkpoint: bytes | None,
    seconds: float,
    map: Map | None = None,
) -> Result | str | bytes:
    if isinstance(shared, str):
        return shared
    stream = _root(seed).child(case.key, replicate)
    try:
        if case.is_suspect and not map:
            return _apart(run_replicate, model, case, seed, shared, replicate, checkpoint, seconds)
        problem = model.problem(case.arguments)
        map = map or functools.partial(_map_here, problem)
        result = run_stages(
            problem, case.method, stream, map, case.target, shared, case.calls, checkpoint, seconds
        )
    except (Exception, SystemExit) as error:
        return describe(error)
    if replicate != 0 or not isinstance(result, Result):
        return result
    if case.ceiling < math.inf:
        result = with_plain_cost(result, problem, case.method, case.target, stream, map)
    # The first pays for all, so that the costs add up however many replicates there are.
    return charge_precomputation(result, shared)


def run_batches(
    model: Model, case: Case, function: Callable[[Any, Any], Any], batches: Sequence[Any]
) -> tuple[list[Any], float, float]:
    """The outputs, their processor time, and the time by the clock."""
    if case.is_suspect:
        parts = []
        for batch in batches:
            where = f" at x={batch[1].tolist()}" if case.is_simulator else ""
            parts.append(_apart(run_batches, model, case, function, [batch], where=where))
            pulse.beat()
        singles, cpu_seconds, seconds = zip(*parts, strict=True)
        return [output for [output] in singles], sum(cpu_seconds), sum(seconds)
    try:
        problem = model.problem(case.arguments)
        with clock.one_blas_thread():
            started, began = clock.cpu_seconds(), time.perf_counter()
            outputs = _map_here(problem, function, batches)
            return outputs, clock.cpu_seconds() - started, time.perf_counter() - began
    except (Exception, SystemExit) as error:
        message = describe(error)
    # With no cause attached: one of the model's own classes cannot be unpickled elsewhere.
    raise ModelError(message)


def keep(model: Model) -> Model:
    """As a task, this sends the model once and, unlike `scatter`, outlives a dead worker."""
    return model


def _map_here(problem: Any, function: Callable[[Any, Any], Any], batches: Sequence[Any]) -> list:
    outputs = []
    for batch in batches:
        outputs.append(function(problem, batch))
        pulse.beat()
    return outputs


def _apart(
    function: Callable[..., Any], model: Model, case: Case, *rest: Any, where: str = ""
) -> Any:
    return isolation.call(function, model, replace(case, is_suspect=False), *rest, where=where)
