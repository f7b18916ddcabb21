"""Start the flow from the command line, with whichever servers it lacks."""

import contextlib
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from flows import display
from pipelines import cluster
from pipelines.runner import StudyResult
from rarecore.errors import InputError

_COMMAND_DEFAULTS = {
    # The command reports progress and errors itself. The UI still gets the flow's log.
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "PREFECT_SERVER_EPHEMERAL_ENABLED": "true",
    # Keeps the user's own modules, in the working folder, out of the servers' imports.
    "PYTHONSAFEPATH": "1",
}


def run_flow(
    study: Path, out: Path, workers: int | None, scheduler: str | None, fan_out: str
) -> StudyResult:
    for name, value in _COMMAND_DEFAULTS.items():
        os.environ.setdefault(name, value)
    with contextlib.ExitStack() as stack:
        count = 0 if scheduler else cluster.worker_count(workers)
        # Both take seconds to start, so the cluster starts beside the server.
        with ThreadPoolExecutor(1) as beside:
            starting = None
            if count:
                display.say_waiting(workers, scheduler)
                starting = beside.submit(stack.enter_context, cluster.local_cluster(count))
            _reach_prefect()
        if starting:
            workers, scheduler = None, starting.result()
        elif scheduler:
            display.say_waiting(workers, scheduler)

        from flows.study import RunsFailedError, study_flow

        try:
            return study_flow(study, out, workers, scheduler, fan_out)
        except RunsFailedError as error:
            return error.result


def _reach_prefect() -> None:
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
        fix = "Start it, unset PREFECT_API_URL, or pass" if url else "Pass"
        raise InputError(
            f"{what} does not answer ({type(failure).__name__}). {fix} --no-prefect."
        ) from failure
