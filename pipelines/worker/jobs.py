"""Run what a worker is given: some seconds of whole replicates, or some batches of one stage.

A replicate's random numbers depend only on the seed, its case's key and its index. So its result is
the same bit for bit in any job, on any worker, and after any number of checkpoints.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pipelines.worker import heartbeat, isolation, journal
from pipelines.worker.baseline_cost import with_baseline_cost
from pipelines.worker.model import Model
from pipelines.worker.tracebacks import describe
from pipelines.worker.work import Case, Job, Outcome
from rarecore.core import file_reads
from rarecore.core.journal.calls import Call
from rarecore.core.method import Precomputed
from rarecore.core.result import Result
from rarecore.core.run import Map
from rarecore.driver import charge_precomputation, precompute, run_stages
from rarecore.paths.smc.base import ParticleMethod
from rarecore.util import clock
from rarecore.util.blas import one_blas_thread
from rarecore.util.errors import ModelError
from rarecore.util.streams import Stream

# Tuned: a replicate that resumes from a large checkpoint runs a second for each so many bytes of
# it, so that sending and saving checkpoints cost little beside the work.
_CHECKPOINT_BYTES_PER_SECOND = 1e6
# The least that a particle on a path takes in a checkpoint. So the first one waits as the rest do.
_BYTES_PER_PARTICLE = 48


# What a case's replicates share, if anything, or the message of the failure to compute it.
Prepared = Precomputed | str | None

_root_stream = functools.lru_cache(Stream.from_seed)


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
            result, files = call_watching_files(run_replicate, model, job.case, *arguments)
        # A run that fails gives no number, and may be fixed by an edit of what it read.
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
                outputs = _map_here(None, lambda _, b: _isolate(model, case, function, b), batches)
            else:
                outputs = _map_here(model.problem(case.arguments), function, batches)
            return outputs, clock.cpu_seconds() - cpu_start, time.perf_counter() - wall_start
    except (Exception, SystemExit) as error:
        message = describe(error)
    # With no cause attached: one of the model's own classes cannot be unpickled elsewhere.
    raise ModelError(message)


def call_watching_files(
    function: Callable[..., Any], model: Model, *rest: Any
) -> tuple[Any, dict[str, str]]:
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
        return function(problem, call) if problem else _isolate(model, case, function, call)

    keeping = journal.KeepingMap(make, cell)
    try:
        yield journal.reusing(map or keeping, cell, case.allow_failures, last)
    finally:
        keeping.flush()


def _isolate(model: Model, case: Case, function: Callable[[Any, Any], Any], batch: Any) -> Any:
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
    output, files = isolation.call(call_watching_files, function, model, case, *rest, where=where)
    file_reads.report(files)
    return output
