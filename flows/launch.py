"""Start or schedule the flow from the command line, with whichever servers it lacks."""

import contextlib
import dataclasses
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from flows import display
from pipelines.cluster import start as cluster
from pipelines.runner import StudyResult
from pipelines.study.settings import Settings
from pipelines.study.spec import Study
from rarecore.util.errors import InputError, StoppedError
from storage.location import Location

# Keeps the user's own modules, in the working folder, out of the servers' imports.
_SAFE_PATH = {"PYTHONSAFEPATH": "1"}
_RUN_DEFAULTS = {
    # The command reports progress and errors itself. The UI still gets the flow's log.
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "PREFECT_SERVER_EPHEMERAL_ENABLED": "true",
}


def run_flow(study: Study, out: Location, settings: Settings) -> StudyResult:
    """Run the study's flow in this process, after starting the servers that it needs."""
    _set_defaults(_SAFE_PATH | _RUN_DEFAULTS)
    display.say_waiting(settings, study.cluster)
    with contextlib.ExitStack() as stack:
        count = cluster.local_workers(settings, study.cluster)
        # Both take seconds to start, so the cluster starts beside the server.
        with ThreadPoolExecutor(1) as beside:
            starting = count and beside.submit(stack.enter_context, cluster.local_cluster(count))
            _reach_prefect(", or pass --no-prefect")
        if starting:
            settings = dataclasses.replace(settings, workers=None, scheduler=starting.result())

        from prefect.exceptions import CancelledRun

        from flows.study import RunsFailedError, study_flow

        try:
            return study_flow(study.path, str(out), **dataclasses.asdict(settings))
        except RunsFailedError as error:
            return error.result
        except CancelledRun:
            raise StoppedError("The run was cancelled in Prefect.") from None


def serve_flow(
    study: Study, out: Location, settings: Settings, cron: str, timezone: str, name: str | None
) -> None:
    """Serve the study as a Prefect deployment on a schedule, until interrupted."""
    _set_defaults(_SAFE_PATH)
    from prefect.schedules import Cron
    from prefect.settings import get_current_settings
    from prefect.types.entrypoint import EntrypointType

    from flows.study import slug, study_flow

    try:
        schedule = Cron(cron, timezone=timezone)
        _check_timezone(timezone)
    except ValueError as error:
        raise InputError(
            f"{str(error).rstrip('.')}. Write --cron like '0 2 * * *' (minute, hour, day, month, "
            "weekday), and --timezone like Europe/Paris."
        ) from None
    if not get_current_settings().api.url:
        raise InputError(
            "A schedule needs a Prefect server. Run `prefect server start`, and set "
            "PREFECT_API_URL=http://127.0.0.1:4200/api."
        )
    _reach_prefect("")
    parameters: dict[str, Any] = {
        **dataclasses.asdict(settings),
        "study": str(study.path.absolute()),
        "out": str(out.folder or out),
        "dated": not settings.add_replicates,
    }
    study_flow.serve(
        name=name or slug(study.name),
        schedule=schedule,
        parameters=parameters,
        description=f"The study {display.not_markdown(study.name)}",
        limit=1,  # A run that is due waits for the last, whose store or cores it would want.
        entrypoint_type=EntrypointType.MODULE_PATH,
    )


def _check_timezone(name: str) -> None:
    """Raise `ValueError` if there is no time zone of that name."""
    import zoneinfo

    if name not in zoneinfo.available_timezones():
        raise ValueError(f"There is no time zone {name!r}")


def _set_defaults(values: dict[str, str]) -> None:
    """Set those environment variables that the user has not set."""
    for name, value in values.items():
        os.environ.setdefault(name, value)


def _reach_prefect(other_fix: str) -> None:
    """Connect to the Prefect server or start a temporary one, or raise `InputError`."""
    from prefect import get_client
    from prefect.settings import get_current_settings

    url = get_current_settings().api.url
    if url:
        display.say("Connecting to the Prefect server that PREFECT_API_URL names")
    else:
        display.say("Starting Prefect's temporary server (up to a minute; --no-prefect skips it)")
    try:
        with get_client(sync_client=True) as client:
            failure = client.api_healthcheck()
    except Exception as error:
        failure = error
    if failure:
        what = "The server that PREFECT_API_URL names" if url else "Prefect's temporary server"
        fix = "Start it, correct PREFECT_API_URL" if url else "Try again"
        raise InputError(
            f"{what} does not answer ({type(failure).__name__}). {fix}{other_fix}."
        ) from failure
