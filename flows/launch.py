"""Start the flow from the command line, with whichever servers it lacks."""

import contextlib
import dataclasses
import os
from concurrent.futures import ThreadPoolExecutor

from flows import display, safe_path
from pipelines.cluster import start as cluster
from pipelines.runner import StudyResult
from pipelines.study.settings import Settings
from pipelines.study.spec import Study
from rarecore.util.errors import StoppedError
from storage.location import Location

_RUN_DEFAULTS = {
    # The command reports progress and errors itself. The UI still gets the flow's log.
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "PREFECT_SERVER_EPHEMERAL_ENABLED": "true",
}


def run_flow(study: Study, out: Location, settings: Settings) -> StudyResult:
    """Run the study's flow in this process, after starting the servers that it needs."""
    for name, value in _RUN_DEFAULTS.items():
        os.environ.setdefault(name, value)
    display.say_waiting(settings, study.cluster)
    with contextlib.ExitStack() as stack:
        count = cluster.local_workers(settings, study.cluster)
        # Both take seconds to start, so the cluster starts beside the server.
        with safe_path.while_starting(), ThreadPoolExecutor(1) as beside:
            if count:
                starting = beside.submit(stack.enter_context, cluster.local_cluster(count))
            from flows import server

            server.reach(", or pass --no-prefect")
        if count:
            settings = dataclasses.replace(settings, workers=None, scheduler=starting.result())

        from prefect.exceptions import CancelledRun

        from flows.study import RunsFailedError, study_flow

        try:
            return study_flow(study.path, str(out), **dataclasses.asdict(settings))
        except RunsFailedError as error:
            return error.result
        except CancelledRun:
            raise StoppedError("The run was cancelled in Prefect.") from None
        except Exception as error:
            if not server.is_outage(error):
                raise
            raise StoppedError(
                "The Prefect server is down, and has not recorded the end of this run. Start it "
                "again, or pass --no-prefect."
            ) from None
