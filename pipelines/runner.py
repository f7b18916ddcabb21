"""Run a whole study into its store."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import xarray

from pipelines import cluster
from pipelines.fan_out import FAN_OUTS, execute
from pipelines.planner import Plan, plan_study
from pipelines.provenance import attributes_for
from pipelines.recorder import Recorder, summary_variables
from pipelines.rows import failure_lines, summary_of
from rarecore import validate
from storage import open_store
from storage.destination import sole_writer
from storage.writer import Writer, clear

Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class StudyResult:
    """Where a study's results are, their summary, and one line for each kind of failure."""

    store: Path
    summary: xarray.Dataset
    failures: tuple[str, ...]


def run_study(
    study: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    fan_out: str = "auto",
    progress: Progress | None = None,
) -> StudyResult:
    """Run a study file, or what its store still lacks. A run that fails does not stop the rest.

    Args:
        study: The study file. It runs the Python that it names.
        out: The store's folder.
        workers: Worker processes to start: by default one a core, and 0 works in this process.
        scheduler: The address of a running Dask scheduler to use instead.
        fan_out: What workers get: "replicates", each stage's "batches", or by "auto" either.
            The numbers are the same.
        progress: Called with the number of runs that have ended, and their total.

    Raises:
        InputError: For bad input, before anything is written.
    """
    plan = prepare(Path(study), Path(out), workers, scheduler, fan_out)
    return run_plan(plan, Path(out), workers, scheduler, fan_out, progress)


def prepare(
    study: Path, out: Path, workers: int | None, scheduler: str | None, fan_out: str
) -> Plan:
    """Make every check that needs no server."""
    cluster.check_choice(workers, scheduler)
    validate.choice("fan_out", fan_out, FAN_OUTS)
    plan = plan_study(study)
    attributes_for(plan, out)
    return plan


def run_plan(
    plan: Plan,
    out: Path,
    workers: int | None,
    scheduler: str | None,
    fan_out: str,
    progress: Progress | None,
) -> StudyResult:
    with cluster.connect(workers, scheduler) as client, sole_writer(out):
        attributes, continues = attributes_for(plan, out)  # Again, now that no one else can write.
        if not continues:
            clear(out)
        recorder = Recorder(plan, Writer(out, plan.layout, attributes, summary_variables(plan)))
        work = [(case, left) for case, left in map(recorder.unfinished, plan.cases) if left]
        ended = plan.runs - sum(len(left) for _, left in work)
        report = progress or (lambda ended, total: None)
        report(ended, plan.runs)
        try:
            for outcomes in execute(plan.model, work, attributes["seed"], client, fan_out):
                recorder.add(outcomes)
                ended += len(outcomes)
                report(ended, plan.runs)
        finally:
            recorder.flush()
    tree = open_store(out)
    return StudyResult(out, summary_of(tree), failure_lines(tree))
