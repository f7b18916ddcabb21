"""Run a whole study into its store."""

import contextlib
import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path

import xarray
from distributed.system import MEMORY_LIMIT

from pipelines.cluster import start as cluster
from pipelines.cluster.connection import Link
from pipelines.cluster.dispatcher import Dealer
from pipelines.defaults import STALL_TIMEOUT, WORKER_TIMEOUT
from pipelines.results.placement import Placement, place
from pipelines.results.recorder import Recorder
from pipelines.results.rows import failure_lines, summary_of
from pipelines.rounds import fixed_round, precise_rounds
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
    """Where a study's results are, their summary, and one line for each kind of failure.

    `store` is a `Path` for a folder, and a text for a URL.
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
    location, observer = Location(out), Observer(progress) if progress else Observer()
    return run_plan(prepare(Path(study), location, settings), location, settings, observer)


def prepare(path: Path, out: Location | None, settings: Settings) -> Plan:
    """Make every check that needs no server."""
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
    is_here = cluster.local_workers(settings, study.cluster) is not None
    if study.cluster and not is_here and not settings.scheduler:
        with located(path):
            cluster.cluster_class(study.cluster)
    plan = plan_of(study, MEMORY_LIMIT if is_here else limits.RUN_BYTES)
    if out:
        place(plan, out, settings.add_replicates)
    return plan


def run_plan(plan: Plan, out: Location, settings: Settings, observer: Observer) -> StudyResult:
    with contextlib.ExitStack() as stack:
        stack.enter_context(clock.one_blas_thread())
        check_lock = stack.enter_context(sole_writer(out))
        placement = place(plan, out, settings.add_replicates)  # Again, now that no one else writes
        link = None
        if client := stack.enter_context(cluster.connect(settings, plan.study.cluster)):
            link = stack.enter_context(contextlib.closing(Link(client, plan.model)))
            if dashboard := client.dashboard_link:
                observer.dashboard(dashboard)
        recorder = stack.enter_context(
            contextlib.closing(Recorder(plan, placement, out, check_lock))
        )
        seed, precision = placement.attributes["seed"], plan.study.precision
        most = precision.max_replicates if precision else placement.replicates
        rounds = precise_rounds(recorder, precision) if precision else [fixed_round(recorder, most)]
        for work, ended, total in rounds:
            observer.progress(ended, total)
            dealer = Dealer(plan.model, seed, link, settings, recorder.checkpoint)
            for outcomes in stack.enter_context(contextlib.closing(dealer.outcomes(work))):
                recorder.add(outcomes)
                if more := sum(outcome.has_ended for outcome in outcomes):
                    observer.progress(ended := ended + more, total)
                while link and not link.notes.empty():
                    observer.note(link.notes.get())
                observer.tick()
    return _result(out, placement, most)


def _result(out: Location, placement: Placement, replicates: int) -> StudyResult:
    """Of the study's own points, in its order."""
    tree = open_store(out.given)
    runs = tree.to_dataset().isel(placement.places | {"replicate": slice(replicates)})
    return StudyResult(out.given, summary_of(tree).isel(placement.places), failure_lines(runs))
