"""Show a running study in the Prefect UI, and hear of its being cancelled there."""

import contextvars
import queue
import threading
from typing import Any

from prefect import get_client, get_run_logger
from prefect.artifacts import (
    create_link_artifact,
    create_progress_artifact,
    update_progress_artifact,
)
from prefect.runtime import flow_run

from flows import display
from pipelines.study.settings import Observer, Progress

_SECONDS_BETWEEN_UPDATES = 2.0
_LAST_UPDATE_TIMEOUT = 30.0


class CancelledInPrefect(Exception):
    """The flow run was cancelled in Prefect.

    Prefect ends a deployment's process itself, but only marks a run that it did not start.
    """


class Monitor:
    """Reports to Prefect from a thread of its own, so a server that is down cannot stop a study."""

    def __init__(self, name: str, bar: Progress) -> None:
        self._name = name
        self._bar = bar
        self._run_id = flow_run.id
        self._percent = 0.0
        self._links = queue.SimpleQueue[str]()
        self._ended = threading.Event()
        self._is_cancelled = False
        context = contextvars.copy_context()  # By which artifacts find their run
        self._thread = threading.Thread(target=context.run, args=[self._report], daemon=True)

    def __enter__(self) -> Observer:
        self._thread.start()
        return Observer(self._progress, self._dashboard, self._note, self._tick)

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._thread.join(_LAST_UPDATE_TIMEOUT)

    def _progress(self, ended: int, total: int) -> None:
        """Show the progress in the terminal, and keep it for the next report."""
        self._bar(ended, total)
        self._percent = 100 * ended / total

    def _dashboard(self, link: str) -> None:
        """Print the Dask dashboard's link, and queue it for the UI."""
        display.say_dashboard(link)
        self._links.put(link)

    def _note(self, message: str) -> None:
        """Print a message, and put it in the flow's log."""
        display.say(message)
        get_run_logger().warning("%s", message)

    def _tick(self) -> None:
        """Raise in the study's own thread if the run has been cancelled."""
        if self._is_cancelled:
            raise CancelledInPrefect

    def _report(self) -> None:
        """Update the UI and look for a cancellation, again and again until the study ends."""
        artifact: Any = None
        shown = 0.0
        is_last = False
        while not is_last:
            is_last = artifact is not None and self._ended.wait(_SECONDS_BETWEEN_UPDATES)
            try:
                description = f"Runs of {display.not_markdown(self._name)}"
                artifact = artifact or create_progress_artifact(0.0, description=description)
                if not self._links.empty():
                    link = self._links.get()
                    create_link_artifact(link, "Dask dashboard", description="Dask dashboard")
                if (percent := self._percent) != shown:
                    update_progress_artifact(artifact, percent, description=description)
                    shown = percent
                self._is_cancelled |= self._is_cancelled_on_server()
            except Exception:
                is_last = self._ended.wait(_SECONDS_BETWEEN_UPDATES)

    def _is_cancelled_on_server(self) -> bool:
        """Ask the server whether the flow run is marked as cancelled."""
        with get_client(sync_client=True) as client:
            state = client.read_flow_run(self._run_id).state
        return bool(state and (state.is_cancelling() or state.is_cancelled()))
