"""Serve a study as a Prefect deployment, through any outage of the server."""

import asyncio
import contextlib
import dataclasses
import zoneinfo
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any
from uuid import UUID

from prefect import get_client
from prefect.client.schemas.responses import DeploymentResponse
from prefect.context import AsyncClientContext
from prefect.exceptions import ObjectNotFound, TerminationSignal
from prefect.runner import Runner
from prefect.schedules import Cron, Schedule
from prefect.settings import get_current_settings
from prefect.types.entrypoint import EntrypointType

from flows import display, names, safe_path, server
from flows.study import study_flow
from pipelines.study.settings import Settings
from pipelines.study.spec import Study
from rarecore.util.errors import InputError
from storage.location import Location

# What Prefect's runner asks of the server: the runs that are due, those that are cancelled, and to
# record a run's start or its crash. After three failures it would exit, and end the run in hand.
_REPEATED_REQUESTS = (
    "get_scheduled_flow_runs_for_deployments",
    "read_flow_runs",
    "set_flow_run_state",
)


def serve_flow(
    study: Study, out: Location, settings: Settings, cron: str, timezone: str, name: str | None
) -> None:
    """Serve the study as a Prefect deployment on a schedule, until interrupted."""
    schedule = _schedule(cron, timezone)
    if not get_current_settings().api.url:
        raise InputError(
            "A schedule needs a Prefect server. Run `prefect server start`, and set "
            "PREFECT_API_URL=http://127.0.0.1:4200/api."
        )
    server.reach()
    path = study.path.absolute()
    place = str(out.folder or out)
    is_dated = not settings.add_replicates
    if name:
        name = Path(name).stem if Path(name).is_file() else name  # As Prefect's own `serve` does
        if (other := _deployment(name)) and _is_anothers(other, path):
            display.say(f"This replaces the schedule of {other.parameters['study']}.")
    else:
        name = free_name(study.name, path)
        if is_dated and name not in (names.slug(study.name), names.ascii_slug(study.name)):
            place += f"/{name}"  # The other study's stores have the same names.
    runner = Runner(
        name=name,
        limit=1,  # A run that is due waits for the last, whose store or cores it would want.
        pause_on_shutdown=False,
    )
    deployment_id: Any = runner.add_flow(
        study_flow,
        name=name,
        schedule=schedule,
        parameters=dataclasses.asdict(settings)
        | {"study": str(path), "out": place, "dated": is_dated},
        description=f"The study {display.not_markdown(study.name)}",
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    display.say(
        f"Serving {path} into {place}. To run it now: "
        f"prefect deployment run '{study_flow.name}/{name}'"
    )
    try:
        with safe_path.while_starting(), contextlib.suppress(KeyboardInterrupt, TerminationSignal):
            asyncio.run(_run_through_outages(runner))
    finally:
        _pause(deployment_id)


def _schedule(cron: str, timezone: str) -> Schedule:
    """Return the schedule, or raise `InputError`."""
    try:
        schedule = Cron(cron, timezone=timezone)
        if timezone not in zoneinfo.available_timezones():
            raise ValueError(f"There is no time zone {timezone!r}")
    except ValueError as error:
        raise InputError(
            f"{str(error).rstrip('.')}. Write --cron like '0 2 * * *' (minute, hour, day, month, "
            "weekday), and --timezone like Europe/Paris."
        ) from None
    return schedule


def free_name(study_name: str, path: Path) -> str:
    """Return the name that this file's deployment has, or else the plainest that no other has."""
    choices = names.deployment_names(study_name, path)
    found = {name: _deployment(name) for name in [*choices, names.ascii_slug(study_name)]}
    for name, deployment in found.items():
        if deployment and _study_file(deployment) == path.resolve():
            return name
    free = (name for name in choices if not ((other := found[name]) and _is_anothers(other, path)))
    return next(free, choices[-1])


def _deployment(name: str) -> DeploymentResponse | None:
    """Return the flow's deployment of that name, if the server has one."""
    with contextlib.suppress(ObjectNotFound), get_client(sync_client=True) as client:
        return client.read_deployment_by_name(f"{study_flow.name}/{name}")
    return None


def _study_file(deployment: DeploymentResponse) -> Path:
    """Return the study file that a deployment runs."""
    return Path(deployment.parameters.get("study", "")).resolve()


def _is_anothers(deployment: DeploymentResponse, path: Path) -> bool:
    """Tell whether a deployment is another study's. One that is paused may be of a moved file."""
    file = _study_file(deployment)
    return file != path.resolve() and (file.is_file() or not deployment.paused)


async def _run_through_outages(runner: Runner) -> None:
    """Run the runner with a client whose requests wait while the server is down."""
    is_down = False

    def keep_trying(request: Callable[..., Awaitable[Any]]) -> Callable[..., Awaitable[Any]]:
        async def until_answered(*arguments: Any, **keywords: Any) -> Any:
            nonlocal is_down
            while True:
                try:
                    answer = await request(*arguments, **keywords)
                except Exception as error:
                    if runner.stopping or not server.is_outage(error):
                        raise
                    if not is_down:
                        display.say("The Prefect server is down. The schedule waits for it.")
                    is_down = True
                    await asyncio.sleep(server.RETRY_SECONDS)
                else:
                    if is_down:
                        display.say("The Prefect server answers again.")
                    is_down = False
                    return answer

        return until_answered

    async with AsyncClientContext() as context:  # The runner takes its client from here.
        for name in _REPEATED_REQUESTS:
            setattr(context.client, name, keep_trying(getattr(context.client, name)))
        await runner.start()


def _pause(deployment_id: UUID) -> None:
    """Pause the schedule, since nothing is left to make its runs."""
    try:
        with get_client(sync_client=True) as client:
            client.pause_deployment(deployment_id)
    except Exception as error:
        display.say(f"The schedule could not be paused in Prefect ({type(error).__name__}).")
