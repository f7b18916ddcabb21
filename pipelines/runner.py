"""Run a whole study into its store."""

import contextlib
import dataclasses
import os
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import xarray
from distributed.system import MEMORY_LIMIT

from pipelines.cluster.connection import ClusterConnection
from pipelines.cluster.dispatcher import Dispatcher
from pipelines.cluster.start import cluster_class, connect, local_workers
from pipelines.defaults import PROBABILITY, STALL_TIMEOUT, WORKER_TIMEOUT
from pipelines.results.journal import StoreJournal
from pipelines.results.placement import place
from pipelines.results.recorder import Recorder
from pipelines.results.rows import Row, read_cases
from pipelines.results.text import FAILED_RUNS, SUGGESTED_STEP
from pipelines.rounds import fixed_round, rounds_to_precision
from pipelines.study import limits
from pipelines.study.plan import Plan
from pipelines.study.planner import plan_of
from pipelines.study.settings import Observer, Progress, Settings
from pipelines.study.spec import located, read_study
from rarecore.core.problem import NEARLY_CERTAIN, NEARLY_CERTAIN_ADVICE
from rarecore.util.blas import one_blas_thread
from rarecore.util.errors import InputError
from storage.location import Location
from storage.lock import sole_writer
from storage.reader import describe_doubts, open_unchecked


@dataclass(frozen=True)
class StudyResult:
    """What `run_study` returns.

    Attributes:
        store: Where the results are: a `Path` for a folder, and a string for a URL.
        summary: The statistics over replicates, for each method and point of the study.
        failures: One line for each method and point that has failed runs.
        rows: The summary as `rarecore show --json` gives it, with the warnings by their names.
    """

    store: Path | str
    summary: xarray.Dataset
    failures: tuple[str, ...]
    rows: list[Row] = field(default_factory=list, repr=False)


def run_study(
    study: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    fan_out: str = "auto",
    seed: int | None = None,
    replicates: int | None = None,
    add_replicates: int = 0,
    worker_timeout: float = WORKER_TIMEOUT,
    stall_timeout: float = STALL_TIMEOUT,
    progress: Progress | None = None,
) -> StudyResult:
    """Run a study file, or what its store still lacks. A run that fails does not stop the rest.

    Args:
        study: The study file. It runs the Python that it names.
        out: The store's folder, or its fsspec URL.
        workers: Worker processes to start here, and 0 works in this process. By default the
            study's [cluster], or else one a core.
        scheduler: The address of a running Dask scheduler to use instead.
        fan_out: What workers get: "replicates", each stage's "batches", or by "auto" either.
            The numbers are the same.
        seed: In place of the study file's.
        replicates: In place of the study file's, or of its relative_error.
        add_replicates: If the store exists, give each point this many more than it has.
        worker_timeout: Stop after this many seconds without a worker.
        stall_timeout: A run fails if no batch, stage or call of it ends for this many seconds.
        progress: Called with the number of runs that have ended, and their total. With a
            relative_error, pilots count too, and the total grows as they find it.

    Raises:
        InputError: For bad input, before anything is written.
        StoppedError: If the cluster or the store fails. Running the study again resumes it.

    Warns:
        UserWarning: If some run warned or failed.
    """
    _check_types(study, scheduler, progress)
    settings = Settings.among(locals())
    location = Location(out)
    observer = Observer(progress) if progress else Observer()
    result = run_plan(prepare(Path(study), location, settings), location, settings, observer)
    failed = sum(row[FAILED_RUNS] for row in result.rows)
    steps = [row[SUGGESTED_STEP] for row in result.rows if SUGGESTED_STEP in row]
    if doubts := describe_doubts(location, result.summary["warnings"].values, failed, steps):
        warnings.warn(f"rarecore: {doubts}", stacklevel=2)
    return result


def _check_types(study: object, scheduler: object, progress: object) -> None:
    """Raise `InputError` for those arguments of `run_study` that are of the wrong kind."""
    is_content = isinstance(study, str) and "\n" in study and "[model]" in study
    if is_content or not isinstance(study, str | os.PathLike):
        given = "its text" if is_content else f"a value of the type {type(study).__name__}"
        raise InputError(
            f"A study is given as the path of a TOML file, and not as {given}. Write it to a file, "
            "and call run_study('study.toml', 'results.zarr'). To run a problem that is built in "
            "Python, call rarecore.estimate."
        )
    if scheduler is not None and not isinstance(scheduler, str):
        raise InputError(
            f"scheduler must be an address, and not a value of the type {type(scheduler).__name__}."
            " Give a Client's `scheduler.address`, or a cluster's `scheduler_address`."
        )
    if progress and not callable(progress):
        raise InputError(
            f"progress must be a function such as `lambda ended, total: ...`, not {progress!r}."
        )


def prepare(path: Path, out: Location | None, settings: Settings) -> Plan:
    """Read and plan a study, with every check that needs no cluster. Nothing is written.

    Args:
        path: The study file.
        out: If given, check too that the study can start or continue a store there.
        settings: Its seed and its replicates override the file's.
    """
    study = read_study(path)
    study = dataclasses.replace(
        study,
        seed=study.seed if settings.seed is None else int(settings.seed),
        replicates=int(settings.replicates or study.replicates),
        precision=None if settings.replicates else study.precision,
    )
    if study.precision and settings.add_replicates:
        raise InputError(
            f"{path}: its relative_error sets the number of replicates, so --add-replicates "
            "cannot. Lower relative_error, or give --replicates too."
        )
    is_local = local_workers(settings, study.cluster) is not None
    if study.cluster and not is_local and not settings.scheduler:
        with located(path):
            cluster_class(study.cluster)
    plan = plan_of(study, MEMORY_LIMIT if is_local else limits.RUN_BYTES)
    if out:
        place(plan, out, settings.add_replicates)
    return plan


def run_plan(plan: Plan, out: Location, settings: Settings, observer: Observer) -> StudyResult:
    """Lock the store, connect to the cluster, and run the replicates that the store lacks."""
    # The stack unwinds in reverse. So even after an error the jobs are cancelled first, then the
    # outcomes that have arrived are stored, and the lock is released after that.
    with contextlib.ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        check_lock = stack.enter_context(sole_writer(out))
        placement = place(plan, out, settings.add_replicates)  # Again, now that no one else writes
        connection = None
        if client := stack.enter_context(connect(settings, plan.study.cluster)):
            is_own = not settings.scheduler
            connection = ClusterConnection(client, plan.model, settings.stall_timeout, is_own)
            stack.enter_context(contextlib.closing(connection))
            if dashboard := client.dashboard_link:
                observer.dashboard(dashboard)
        recorder = stack.enter_context(
            contextlib.closing(Recorder(plan, placement, out, check_lock))
        )
        if recorder.repairs:
            observer.note(recorder.repairs)
        journal = stack.enter_context(contextlib.closing(StoreJournal(plan, placement, out)))
        if connection:
            connection.serve_journal(journal.ask)
        seed = placement.attributes["seed"]
        precision = plan.study.precision
        max_replicates = precision.max_replicates if precision else placement.replicates
        rounds = (
            rounds_to_precision(recorder, precision)
            if precision
            else [fixed_round(recorder, max_replicates)]
        )
        dispatcher = Dispatcher(
            plan.model, seed, connection, settings, recorder.checkpoint, journal.ask, observer.note
        )
        for work, ended, total in rounds:
            observer.progress(ended, total)
            for outcomes in stack.enter_context(contextlib.closing(dispatcher.outcomes(work))):
                recorder.add(outcomes)
                journal.add(outcomes)
                if newly_ended := sum(outcome.has_ended for outcome in outcomes):
                    ended += newly_ended
                    observer.progress(ended, total)
                observer.tick()
    # The store may hold other cases and further replicates, which are not this study's.
    replicates = max([max_replicates, *recorder.lost.values()])
    result = StudyResult(out.given, *read_cases(open_unchecked(out), placement.places, replicates))
    _note_nearly_certain(plan, result, observer)
    return result


def _note_nearly_certain(plan: Plan, result: StudyResult, observer: Observer) -> None:
    """Say so if a case's probability is so high that the event may have the wrong direction."""
    means = result.summary["mean"].values
    probabilities = [case for case in plan.cases if case.quantity == PROBABILITY]
    titles = [case.title for case in probabilities if means[case.cell] > NEARLY_CERTAIN]
    if titles:
        others = f" and {len(titles) - 1} more" if titles[1:] else ""
        observer.note(f"For {titles[0]}{others}, the event is {NEARLY_CERTAIN_ADVICE}")
