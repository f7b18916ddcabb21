"""A study as a Prefect flow.

The tasks are coarse and stay in the flow's process, and a plain Dask client does the fan-out: a
Prefect task on a worker costs fifty times a Dask task, and every worker would need the API.
"""

import re
import time
from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger, task
from prefect.artifacts import (
    create_progress_artifact,
    create_table_artifact,
    update_progress_artifact,
)
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run
from prefect.utilities.annotations import quote

from flows import display
from pipelines.planner import Plan
from pipelines.rows import summary_rows
from pipelines.runner import StudyResult, prepare, run_plan
from pipelines.study import read_study
from rarecore.errors import InputError, RarecoreError

_SECONDS_BETWEEN_UPDATES = 2.0
_ROWS_IN_THE_UI = 1000


class RunsFailedError(RarecoreError):
    """Some runs failed, which fails the flow. The others are stored, and `result` says where."""

    def __init__(self, result: StudyResult) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return "\n".join(self.result.failures)


def _run_name() -> str:
    path = Path(flow_run.parameters["study"])
    try:
        return read_study(path).name
    except InputError:  # The first task reports it.
        return path.stem


@flow(name="rarecore-study", flow_run_name=_run_name, persist_result=False)
def study_flow(
    study: Path,
    out: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    fan_out: str = "auto",
) -> StudyResult:
    """Run a study file, or what its store still lacks. The arguments are `run_study`'s."""
    plan = _plan(Path(study), Path(out), workers, scheduler, fan_out)
    quoted: Any = quote(plan)  # Or Prefect would search every case for futures.
    result = _estimate(quoted, Path(out), workers, scheduler, fan_out)
    _publish(plan.study.name, display.text_rows(summary_rows(result.summary)[:_ROWS_IN_THE_UI]))
    if result.failures:
        raise RunsFailedError(result)
    return result


@task(name="Check and plan", cache_policy=NO_CACHE)
def _plan(study: Path, out: Path, workers: int | None, scheduler: str | None, fan_out: str) -> Plan:
    plan = prepare(study, out, workers, scheduler, fan_out)
    get_run_logger().info("%s: %s, into %s", plan.study.name, display.extent(plan), out)
    return plan


@task(name="Estimate", cache_policy=NO_CACHE)
def _estimate(
    plan: Plan, out: Path, workers: int | None, scheduler: str | None, fan_out: str
) -> StudyResult:
    artifact: Any = create_progress_artifact(0.0, description=f"Runs of {plan.study.name}")
    updated = time.monotonic()
    with display.progress_bar(plan.study.name) as show:

        def progress(ended: int, total: int) -> None:
            nonlocal updated
            show(ended, total)
            if ended == total or time.monotonic() > updated + _SECONDS_BETWEEN_UPDATES:
                update_progress_artifact(artifact, 100 * ended / total)
                updated = time.monotonic()

        return run_plan(plan, out, workers, scheduler, fan_out, progress)


@task(name="Publish the summary", cache_policy=NO_CACHE)
def _publish(name: str, rows: list[dict[str, str]]) -> None:
    key = "-".join([*re.findall("[a-z0-9]+", name.lower()), "summary"])
    create_table_artifact(rows, key=key, description=f"Summary of {name}")
