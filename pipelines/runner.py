"""Run a whole study into its store."""

import contextlib
import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path

import xarray
from distributed.system import MEMORY_LIMIT

from pipelines.cluster.connection import ClusterConnection
from pipelines.cluster.dispatcher import Dispatcher
from pipelines.cluster.start import cluster_class, connect, local_workers
from pipelines.defaults import STALL_TIMEOUT, WORKER_TIMEOUT
from pipelines.results.placement import Placement, place
from pipelines.results.recorder import Recorder
from pipelines.results.rows import failure_lines, summary_of
from pipelines.rounds import fixed_round, rounds_to_precision
from pipelines.study import limits
from pipelines.study.planner import Plan, plan_of
from pipelines.study.settings import Observer, Progress, Settings
from pipelines.study.spec import located, read_study
from rarecore.util import clock
from rarecore.util.errors import InputError
from storage import open_store
from storage.location import Location
from storage.lock import sole_writer


@dataclass(frozen=True)
class StudyResult:
    """What `run_study` returns.

    Attributes:
        store: Where the results are: a `Path` for a folder, and a string for a URL.
        summary: The statistics over replicates, for each method and point of the study.
        failures: One line for each method and point that has failed runs.
    """

    store: Path | str
    summary: xarray.Dataset
    failures: tuple[str, ...]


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
        stall_timeout: Stop after this many seconds in which no batch has ended.
        progress: Called with the number of runs that have ended, and their total. With a
            relative_error, pilots count too, and the total grows as they find it.

    Raises:
        InputError: For bad input, before anything is written.
        StoppedError: If the cluster or the store fails. Running the study again resumes it.
    """
    settings = Settings.among(locals())
    location = Location(out)
    observer = Observer(progress) if progress else Observer()
    return run_plan(prepare(Path(study), location, settings), location, settings, observer)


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
        stack.enter_context(clock.one_blas_thread())
        check_lock = stack.enter_context(sole_writer(out))
        placement = place(plan, out, settings.add_replicates)  # Again, now that no one else writes
        connection = None
        if client := stack.enter_context(connect(settings, plan.study.cluster)):
            connection = ClusterConnection(client, plan.model)
            stack.enter_context(contextlib.closing(connection))
            if dashboard := client.dashboard_link:
                observer.dashboard(dashboard)
        recorder = stack.enter_context(
            contextlib.closing(Recorder(plan, placement, out, check_lock))
        )
        seed = placement.attributes["seed"]
        precision = plan.study.precision
        max_replicates = precision.max_replicates if precision else placement.replicates
        rounds = (
            rounds_to_precision(recorder, precision)
            if precision
            else [fixed_round(recorder, max_replicates)]
        )
        for work, ended, total in rounds:
            observer.progress(ended, total)
            dispatcher = Dispatcher(plan.model, seed, connection, settings, recorder.checkpoint)
            for outcomes in stack.enter_context(contextlib.closing(dispatcher.outcomes(work))):
                recorder.add(outcomes)
                if newly_ended := sum(outcome.has_ended for outcome in outcomes):
                    ended += newly_ended
                    observer.progress(ended, total)
                while connection and not connection.notes.empty():
                    observer.note(connection.notes.get())
                observer.tick()
    return _read_result(out, placement, max_replicates)


def _read_result(out: Location, placement: Placement, replicates: int) -> StudyResult:
    """Read the results of the study's own cases, in its order. The store may hold others too."""
    tree = open_store(out.given)
    runs = tree.to_dataset().isel(placement.places | {"replicate": slice(replicates)})
    return StudyResult(out.given, summary_of(tree).isel(placement.places), failure_lines(runs))
