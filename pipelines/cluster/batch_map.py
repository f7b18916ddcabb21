"""Spread the batches of one replicate's stages over a cluster."""

import concurrent.futures
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from pipelines.cluster.connection import Link
from pipelines.cluster.serialize import Parcel
from pipelines.worker import heartbeat as pulse
from pipelines.worker import jobs as worker
from pipelines.worker.jobs import Case
from pipelines.worker.model import Model
from rarecore.core.run import equal_slices
from rarecore.util import clock
from rarecore.util.errors import ModelError

# A round trip to a worker takes tens of milliseconds.
TASK_SECONDS = 0.5
_MOST_TASKS_A_THREAD = 64


class ClusterFault(BaseException):
    """Carries a fault of the cluster past the code that stores any `Exception` as the model's."""


class ClusterMap:
    """The `Map` of a replicate whose stages the driver walks.

    `seconds` holds what one batch of each function took, for all the maps of a case.
    """

    def __init__(self, link: Link, case: Case, seconds: dict[Any, float]) -> None:
        self._link, self._seconds = link, seconds
        self._case = dataclasses.replace(case, calls=None)  # Only the driver needs those.

    def __call__(self, function: Callable[[Any, Any], Any], batches: Sequence[Any]) -> list[Any]:
        # Every thread gets as many tasks. Long work is cut finer, in case its batches are uneven.
        threads = max(len(self._link.threads), 1)
        seconds = self._seconds.get(function, TASK_SECONDS) * len(batches)
        each = min(max(int(seconds / threads / TASK_SECONDS), 1), _MOST_TASKS_A_THREAD)
        parts = equal_slices(len(batches), min(each * threads, len(batches)))
        try:
            answers = self._gather(function, [Parcel.of(batches[part]) for part in parts])
        except ModelError:
            raise
        except (Exception, concurrent.futures.CancelledError) as error:
            raise ClusterFault from error
        outputs, cpu_seconds, seconds_each = zip(*answers, strict=True)
        clock.charge(sum(cpu_seconds))
        pulse.beat()
        self._seconds[function] = sum(seconds_each) / len(batches)
        return [output for part in outputs for output in part]

    def _gather(self, function: Callable[[Any, Any], Any], parts: list[Parcel]) -> list[Any]:
        tasks = self._link.spread(run_batches, self._case, function, parts=parts)
        try:
            answers, ended = self._link.fetch(tasks), 0
            while not concurrent.futures.wait([answers], timeout=0.2).done:
                before, ended = ended, sum(task.done() for task in tasks)
                pulse.beat() if ended > before else pulse.check()
            return [answer.open() for answer in answers.result()]
        finally:
            for task in tasks:
                task.release()


def run_batches(
    model: Model, case: Case, function: Callable[[Any, Any], Any], batches: Parcel
) -> Parcel:
    return Parcel.of(worker.run_batches(model, case, function, batches.open()))
