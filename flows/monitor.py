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
_PARTING_SECONDS = 30.0


class CancelledInPrefect(Exception):
    """Prefect ends a deployment's process itself, but only marks a run that it did not start."""


class Monitor:
    """It has a thread of its own, so that a server that is down cannot stop a study."""

    def __init__(self, name: str, bar: Progress) -> None:
        self._name, self._bar, self._run_id = name, bar, flow_run.id
        self._percent, self._links = 0.0, queue.SimpleQueue[str]()
        self._ended, self._is_cancelled = threading.Event(), False
        context = contextvars.copy_context()  # By which artifacts find their run
        self._thread = threading.Thread(target=context.run, args=[self._report], daemon=True)

    def __enter__(self) -> Observer:
        self._thread.start()
        return Observer(self._progress, self._dashboard, self._note, self._tick)

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._thread.join(_PARTING_SECONDS)

    def _progress(self, ended: int, total: int) -> None:
        self._bar(ended, total)
        self._percent = 100 * ended / total

    def _dashboard(self, link: str) -> None:
        display.say_dashboard(link)
        self._links.put(link)

    def _note(self, message: str) -> None:
        display.say(message)
        get_run_logger().warning("%s", message)

    def _tick(self) -> None:
        if self._is_cancelled:
            raise CancelledInPrefect

    def _report(self) -> None:
        artifact: Any = None
        shown, is_last = 0.0, False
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
                self._is_cancelled |= self._is_marked()
            except Exception:
                is_last = self._ended.wait(_SECONDS_BETWEEN_UPDATES)

    def _is_marked(self) -> bool:
        with get_client(sync_client=True) as client:
            state = client.read_flow_run(self._run_id).state
        return bool(state and (state.is_cancelling() or state.is_cancelled()))
