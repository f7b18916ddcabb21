"""What a worker is asked to do: some seconds of whole replicates, or some batches of one stage.

A replicate's random numbers depend only on the seed, its case's key and its index. So its result is
the same bit for bit in any job, on any worker, and after any number of checkpoints.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pipelines.defaults import MEAN_TIME
from pipelines.worker import heartbeat, isolation, journal
from pipelines.worker.baseline_cost import with_baseline_cost
from pipelines.worker.model import Model
from pipelines.worker.user_code import describe
from rarecore.core import file_reads
from rarecore.core.journal.calls import Call
from rarecore.core.method import Method, Precomputed
from rarecore.core.result import Result
from rarecore.core.run import Map
from rarecore.core.targets import Target
from rarecore.driver import charge_precomputation, precompute, run_stages
from rarecore.monte_carlo import MonteCarlo
from rarecore.paths.smc.base import ParticleMethod
from rarecore.util import clock
from rarecore.util.arrays import Table
from rarecore.util.blas import one_blas_thread
from rarecore.util.errors import ModelError
from rarecore.util.streams import Stream

# Tuned: a replicate that resumes from a large checkpoint runs a second for each so many bytes of
# it, so that sending and saving checkpoints cost little beside the work.
_CHECKPOINT_BYTES_PER_SECOND = 1e6
# The least that a particle on a path takes in a checkpoint. So the first one waits as the rest do.
_BYTES_PER_PARTICLE = 48


@dataclass(frozen=True)
class Case:
    """One method at one point of the sweep.

    Attributes:
        cell: The index of the method, then of the value on each axis.
        key: The method's label and the point's values, which name its random streams.
        title: The same, as messages show it.
        arguments: The arguments of the model's builder at this point.
        method: The method, with its options at this point.
        target: What is asked of the problem, or None for its probability or expectation.
        quantity: What its estimate is, such as "probability", "mean time" or the target's name.
        ceiling: The most that the true value can be.
        sample_cost: The evaluations of one sample of plain Monte Carlo. It is NaN on paths, where
            the first replicate measures it.
        is_simulator: Whether its model takes one point at a time.
        allow_failures: Whether its problem has that option.
        failure: If set, its replicates are not run, and fail with this message. It comes from a
            builder that raised, or from a pilot that failed.
        calls: The table "bounds" that the store holds from a smaller budget, for its calls.
        is_quarantined: Whether it runs in a subprocess, since it may hang or end its process.
    """

    cell: tuple[int, ...]
    key: str
    title: str
    arguments: Mapping[str, Any]
    method: Method
    target: Target | None
    quantity: str = ""
    ceiling: float = 1.0
    sample_cost: float = math.nan
    is_simulator: bool = False
    allow_failures: bool = False
    failure: str | None = None
    calls: Table | None = None
    is_quarantined: bool = False

    @property
    def gives_bounds(self) -> bool:
        """Whether its method gives bounds, which more replicates do not narrow."""
        return self.method.gives_bounds

    @property
    def averages_inverses(self) -> bool:
        """Whether its runs give mean times as ratios, so that their inverses are to be averaged."""
        return self.quantity == MEAN_TIME and not isinstance(self.method, MonteCarlo)


@dataclass(frozen=True)
class Job:
    """Some replicates of one case, to be run in turn.

    Attributes:
        case: The case.
        seed: The study's seed.
        replicates: Their indices. Those of pilots are negative: see `pilot_replicate`.
        checkpoint: The saved state of the first of them, if it has begun.
    """

    case: Case
    seed: int
    replicates: Sequence[int]
    checkpoint: bytes | None = None


@dataclass(frozen=True)
class Outcome:
    """What a job reports about one replicate.

    Attributes:
        cell: The case's cell, then the replicate's index.
        result: Its result, the message of its failure, or its checkpoint if it is unfinished.
        files_read: The digests of the files that the model read during the run, by absolute path.
        seconds: The wall time that it took in this job.
    """

    cell: tuple[int, ...]
    result: Result | str | bytes
    files_read: Mapping[str, str] = field(default_factory=dict)
    seconds: float = 0.0

    @property
    def has_ended(self) -> bool:
        """Whether the replicate has finished or failed."""
        return not isinstance(self.result, bytes)


# What a case's replicates share, if anything, or the message of the failure to compute it.
Prepared = Precomputed | str | None

_root_stream = functools.lru_cache(Stream.from_seed)


def pilot_replicate(index: int) -> int:
    """Return the replicate index under which a pilot runs. The function is its own inverse.

    The pilots 0, 1, ... run as the replicates -1, -2, ..., and so have streams of their own.
    """
    return -1 - index


def prepare_case(model: Model, case: Case, seed: int) -> Prepared:
    """Return the precomputation that a case's replicates share, or the message of its failure."""
    stream = _root_stream(seed).child(case.key)
    try:
        if case.is_quarantined:
            return _in_subprocess(prepare_case, model, case, seed)
        return precompute(model.problem(case.arguments), case.method, stream)
    except (Exception, SystemExit) as error:
        return describe(error)


def run_job(
    model: Model,
    job: Job,
    prepared: Prepared,
    checkpoint_seconds: float = math.inf,
    map: Map | None = None,
) -> Iterator[Outcome]:
    """Run a job's replicates in turn, and yield the outcome of each.

    One that has run for `checkpoint_seconds` gives a checkpoint at the end of its stage.
    """
    checkpoint = job.checkpoint
    method = job.case.method
    n_particles = method.particles if isinstance(method, ParticleMethod) else 0
    for replicate in job.replicates:
        heartbeat.check()
        started = time.monotonic()
        size = len(checkpoint) if checkpoint else _BYTES_PER_PARTICLE * n_particles
        seconds = max(checkpoint_seconds, size / _CHECKPOINT_BYTES_PER_SECOND)
        arguments = (job.seed, prepared, replicate, checkpoint, seconds, map)
        with one_blas_thread():
            result, files = watched(run_replicate, model, job.case, *arguments)
        # A run that fails gives no number, and may be mended by an edit of what it read.
        files = {} if isinstance(result, str) else files
        yield Outcome((*job.case.cell, replicate), result, files, time.monotonic() - started)
        checkpoint = None


def run_replicate(
    model: Model,
    case: Case,
    seed: int,
    prepared: Prepared,
    replicate: int,
    checkpoint: bytes | None,
    seconds: float,
    map: Map | None = None,
) -> Result | str | bytes:
    """Run one replicate, and return its result, the message of its failure, or a checkpoint.

    Args:
        model: The builder of the problem.
        case: The method and the point.
        seed: The study's seed.
        prepared: What `prepare_case` returned.
        replicate: The replicate's index.
        checkpoint: The state to resume from, or None to start.
        seconds: After this long, an unfinished run returns a checkpoint at the end of its stage.
        map: Where its batches go. By default they are computed here.
    """
    if isinstance(prepared, str):
        return prepared
    stream = _root_stream(seed).child(case.key, replicate)
    try:
        # With a map the batches go to workers, where `run_batches` sees to the quarantine. A
        # simulator's calls go to the subprocess one by one, so that this process can keep each.
        if case.is_quarantined and not map and not case.is_simulator:
            return _in_subprocess(
                run_replicate, model, case, seed, prepared, replicate, checkpoint, seconds
            )
        problem = model.problem(case.arguments)
        arguments = (case.target, prepared, case.calls, checkpoint, seconds)
        if case.is_simulator:
            with _simulator_map(model, case, replicate, map) as map:
                result = run_stages(problem, case.method, stream, map, *arguments)
        else:
            map = map or functools.partial(_map_here, problem)
            result = run_stages(problem, case.method, stream, map, *arguments)
    except (Exception, SystemExit) as error:
        return describe(error)
    if isinstance(result, Result) and case.method.reuses_calls and not case.gives_bounds:
        budget = {"allowed_calls": np.array(case.method.sample_size)}  # So that it can be raised
        result = replace(result, tables={**result.tables, "budget": budget})
    if replicate != 0 or not isinstance(result, Result):
        return result
    if case.ceiling < math.inf:  # Without a ceiling, no gain over plain Monte Carlo is reported.
        result = with_baseline_cost(result, problem, case.method, case.target, stream, map)
    # The first replicate pays for all, so that the costs add up however many there are.
    return charge_precomputation(result, prepared)


def run_batches(
    model: Model,
    case: Case,
    replicate: int,
    function: Callable[[Any, Any], Any],
    batches: Sequence[Any],
) -> tuple[list[Any], float, float]:
    """Return `function(problem, batch)` for each batch, their processor time and their wall time.

    Raises:
        ModelError: For any failure of the builder or the function.
    """
    try:
        if not case.is_quarantined:
            model.problem(case.arguments)  # Its building is not timed.
        with one_blas_thread():
            cpu_start = clock.cpu_seconds()
            wall_start = time.perf_counter()
            if case.is_simulator:
                with _simulator_map(model, case, replicate, None, batches[-1].order) as map:
                    outputs = map(function, batches)
            elif case.is_quarantined:
                outputs = _map_here(None, lambda _, b: _isolated(model, case, function, b), batches)
            else:
                outputs = _map_here(model.problem(case.arguments), function, batches)
            return outputs, clock.cpu_seconds() - cpu_start, time.perf_counter() - wall_start
    except (Exception, SystemExit) as error:
        message = describe(error)
    # With no cause attached: one of the model's own classes cannot be unpickled elsewhere.
    raise ModelError(message)


def watched(function: Callable[..., Any], model: Model, *rest: Any) -> tuple[Any, dict[str, str]]:
    """Return `function(model, *rest)`, and the files that it reads but for those that travel."""
    with file_reads.watching(is_run=True) as watch:
        output = function(model, *rest)
    return output, model.without_data_files(watch.files)


def keep(model: Model) -> Model:
    """Return the model, so that a task can hold it on the cluster for other tasks.

    That sends the model once. Unlike scattered data, a task's result is rebuilt if its worker dies.
    """
    return model


def _map_here(problem: Any, function: Callable[[Any, Any], Any], batches: Sequence[Any]) -> list:
    """Compute the batches in this thread, with a heartbeat after each."""
    outputs = []
    for batch in batches:
        outputs.append(function(problem, batch))
        heartbeat.beat()
    return outputs


@contextlib.contextmanager
def _simulator_map(
    model: Model, case: Case, replicate: int, map: Map | None, last: float = math.inf
) -> Iterator[Map]:
    """Yield the map that reuses a run's kept calls, up to the order `last`, and keeps the others.

    Those are made here, unless a map is given, whose workers then keep them.
    """
    cell = (*case.cell, replicate)
    problem = None if case.is_quarantined else model.problem(case.arguments)

    def make(function: Callable[[Any, Call], Call], call: Call) -> Call:
        return function(problem, call) if problem else _isolated(model, case, function, call)

    keeping = journal.KeepingMap(make, cell)
    try:
        yield journal.reusing(map or keeping, cell, case.allow_failures, last)
    finally:
        keeping.flush()


def _isolated(model: Model, case: Case, function: Callable[[Any, Any], Any], batch: Any) -> Any:
    """Compute one batch in a subprocess. A crash names a simulator's input, and fails that call."""
    where = f" at x={list(batch.point)}" if case.is_simulator else ""
    # The subprocess has no journal, so the replicate does not matter.
    arguments = (model, case, 0, function, [batch])
    try:
        [output], cpu_seconds, _ = _in_subprocess(run_batches, *arguments, where=where)
    except ModelError as error:
        if not (case.is_simulator and case.allow_failures):
            raise
        return batch._replace(failure=str(error))
    clock.charge(cpu_seconds)
    return output


def _in_subprocess(
    function: Callable[..., Any], model: Model, case: Case, *rest: Any, where: str = ""
) -> Any:
    """Call a function of this module in a subprocess, which must not start another in its turn."""
    case = replace(case, is_quarantined=False)
    output, files = isolation.call(watched, function, model, case, *rest, where=where)
    file_reads.report(files)
    return output
