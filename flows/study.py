"""A study as a Prefect flow.

The tasks are coarse and stay in the flow's process, and a plain Dask client does the fan-out: a
Prefect task on a worker costs fifty times a Dask task, and every worker would need the API.
"""

import logging
import math
from datetime import UTC
from pathlib import Path
from typing import Annotated, Any

from prefect import Flow, get_run_logger, task
from prefect.artifacts import create_image_artifact, create_table_artifact
from prefect.cache_policies import NO_CACHE
from prefect.context import get_run_context
from prefect.runtime import deployment, flow_run
from prefect.states import Cancelled, Completed
from prefect.utilities.annotations import quote
from pydantic import Field

from flows import display, names, safe_path, server
from flows.monitor import CancelledInPrefect, Monitor
from pipelines.defaults import STALL_TIMEOUT, WORKER_TIMEOUT
from pipelines.results.rows import Row
from pipelines.results.text import AGAINST_LIMIT, advice_on_runs, remarks, text_rows, title
from pipelines.runner import StudyResult, prepare, run_plan
from pipelines.study.plan import Plan
from pipelines.study.settings import Settings
from pipelines.study.spec import read_study
from rarecore.util.errors import InputError, RarecoreError
from storage.credentials import redacted, without_url_credentials
from storage.location import Location

_ROWS_IN_THE_UI = 1000
_CASES_IN_THE_LOG = 20
# How long a run that someone is waiting for waits, at its end, for a server that is down
_OUTAGE_SECONDS = 600.0
# So that the server refuses a URL with a password or a query, before it records the run.
_Address = Annotated[
    str,
    Field(
        json_schema_extra={"pattern": r"^(?!.*://(?:.*:.*@|.*\?)|.*(?:https?|s3|tcp|tls)://[^/]*@)"}
    ),
]


class RunsFailedError(RarecoreError):
    """Some runs failed, which fails the flow. The others are stored, and `result` says where."""

    def __init__(self, result: StudyResult) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return "\n".join(self.result.failures)

    def __repr__(self) -> str:
        """Prefect logs this, which by default would print the whole summary."""
        return f"{type(self).__name__}({str(self)!r})"


class _RedactingFlow(Flow[..., StudyResult]):
    """A flow that masks credentials, since Prefect records its parameters before it can refuse."""

    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        plain = super().serialize_parameters(parameters).items()
        return {k: without_url_credentials(v) if isinstance(v, str) else v for k, v in plain}


def _study(
    study: Path,
    out: _Address,
    workers: int | None = None,
    scheduler: _Address | None = None,
    fan_out: str = "auto",
    seed: int | None = None,
    replicates: int | None = None,
    add_replicates: int = 0,
    dated: bool = False,
    worker_timeout: float = WORKER_TIMEOUT,
    stall_timeout: float = STALL_TIMEOUT,
) -> Any:
    """Run a study file, or what its store still lacks.

    Args:
        study: The study file. It runs the Python that it names.
        out: The store's folder or URL, without credentials.
        workers: Worker processes to start, and 0 works in the flow's. By default the study's
            [cluster], or else one a core.
        scheduler: The address of a running Dask scheduler to use instead.
        fan_out: What workers get: replicates, batches or auto.
        seed: In place of the study file's.
        replicates: In place of the study file's, or of its relative_error.
        add_replicates: If the store exists, give each point this many more than it has.
        dated: Write a new store within out, named by the study and the run's scheduled time.
        worker_timeout: Stop after this many seconds without a worker.
        stall_timeout: A run fails if no batch, stage or call of it ends for this many seconds.
    """
    settings = Settings.among(locals())
    safe_path.end()
    location = Location(out)
    if dated:  # By the schedule and not the clock, so that a retry resumes the same store.
        when = flow_run.scheduled_start_time.astimezone(UTC)
        stem = names.store_stem(_run_name(), deployment.name)
        location = Location(f"{location}/{stem}-{when:%Y-%m-%dT%H%M%SZ}.zarr")
    # Quoted, or Prefect would search every case for futures.
    run: Any = quote((location, settings))
    try:
        plan: Any = quote(_plan(Path(study), run))
        result = _estimate(plan, run)
    except Exception:
        _wait_for_server()
        raise
    _wait_for_server()
    if result is None:
        return Cancelled(message=f"Cancelled. Running it again resumes {location}.")
    _log_doubts(result)
    if verdict := display.describe_verdicts(result.rows):
        get_run_logger().info("%s", verdict)
    _publish(_run_name(), _table(result.rows))
    if result.summary["replicates"].any():
        _publish_plot(_run_name(), str(location))
    if result.failures:
        raise RunsFailedError(result)
    warned = display.describe_warnings(result.rows)
    if message := f"{warned} {verdict}".strip():
        # Of the type COMPLETED, since a retry would give the same numbers and the same warnings.
        return Completed(name="Warned" if warned else "Completed", message=message, data=result)
    return result


def _wait_for_server() -> None:
    """Wait out an outage. Prefect gives up after a minute, and the run would stay Running."""
    context: Any = get_run_context()  # It knows the deployment without asking the server.
    server.wait_while_down(math.inf if context.flow_run.deployment_id else _OUTAGE_SECONDS)


def _log_doubts(result: StudyResult) -> None:
    """Put the failures in the flow's log as errors, and the warnings as warnings."""
    log = get_run_logger()
    for line in result.failures[:_CASES_IN_THE_LOG]:
        log.error("%s", line)
    if warned := display.describe_warnings(result.rows):
        log.warning("%s", warned)
    rows = [row for row in result.rows if row["warnings"]]
    for name in display.warning_names(rows):
        log.warning("%s: %s", name, advice_on_runs(name))
    for row in rows[:_CASES_IN_THE_LOG]:
        log.warning("%s: %s", title(row), remarks(row))


def _table(rows: list[Row]) -> list[dict[str, str]]:
    """Return the summary for the UI. Doubts and verdicts go first, to be on screen."""
    texts = text_rows(sorted(rows, key=lambda row: not remarks(row))[:_ROWS_IN_THE_UI])
    first = [name for name in ("warnings", AGAINST_LIMIT) if name in texts[0]]
    return [{name: text[name] for name in first} | text for text in texts]


def _run_name() -> str:
    """Return the name of the flow run, which is its study's."""
    path = Path(flow_run.parameters["study"])
    try:
        return read_study(path).name
    except InputError:  # The first task reports it.
        return path.stem


_study.__name__ = _study.__qualname__ = "study_flow"  # By which a deployment finds it
study_flow = _RedactingFlow(
    _study,
    name="rarecore-study",
    flow_run_name=_run_name,
    persist_result=False,
    validate_parameters=False,  # The study's own checks say more, and quote no credentials.
)


@task(name="Check and plan", task_run_name="Check and plan", cache_policy=NO_CACHE)
def _plan(study: Path, run: tuple[Location, Settings]) -> Plan:
    """Check the study against its store, and return its plan."""
    plan = prepare(study, *run)
    get_run_logger().info("%s: %s, into %s", plan.study.name, display.extent(plan), run[0])
    for note in display.listed_notes(plan.notes):
        get_run_logger().info("%s", note)
    return plan


@task(name="Estimate", task_run_name="Estimate", cache_policy=NO_CACHE)
def _estimate(plan: Plan, run: tuple[Location, Settings]) -> StudyResult | None:
    """Run the plan. Return None if the flow run was cancelled."""
    logging.getLogger("distributed").setLevel(logging.WARNING)  # Prefect would print it all.
    try:
        with (
            display.progress_bar(plan.study.name) as bar,
            Monitor(plan.study.name, bar) as observer,
        ):
            return run_plan(plan, *run, observer)
    except CancelledInPrefect:
        return None


@task(name="Publish the summary", task_run_name="Publish the summary", cache_policy=NO_CACHE)
def _publish(name: str, rows: list[dict[str, str]]) -> None:
    """Show the summary as a table in the Prefect UI."""
    description = f"Summary of {display.not_markdown(name)}"
    # The older of Prefect's two UIs reads each cell as Markdown.
    rows = [{name: display.not_markdown(cell) for name, cell in row.items()} for row in rows]
    create_table_artifact(rows, key=f"{names.artifact_key(name)}-summary", description=description)


@task(name="Publish the plot", task_run_name="Publish the plot", cache_policy=NO_CACHE)
def _publish_plot(name: str, store: str) -> None:
    """Show the estimates' plot in the UI. It is in the artifact, so the UI needs no store."""
    try:
        from pipelines.report.figure import data_url
        from pipelines.report.plots import plot

        description = f"Estimates of {display.not_markdown(name)}"
        key = f"{names.artifact_key(name)}-estimates"
        create_image_artifact(data_url(plot(store)), key, description)
    except Exception as error:  # The results are stored, and matter more than their picture.
        message = redacted(f"No plot for the Prefect UI ({type(error).__name__}: {error}).")
        display.say(message)
        get_run_logger().warning("%s", message)
