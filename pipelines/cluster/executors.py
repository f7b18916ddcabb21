"""The two places where a job runs: whole on a worker, or in a thread of the driver."""

import concurrent.futures
import pickle
import threading
import time
from dataclasses import dataclass, field
from typing import Any

from distributed import Future

from pipelines.cluster.batch_map import ClusterFault, ClusterMap
from pipelines.cluster.connection import Link
from pipelines.worker import heartbeat as pulse
from pipelines.worker import jobs as worker
from pipelines.worker.jobs import Job, Outcome
from pipelines.worker.model import Model

# How long a stopping study waits for its threads. One that hangs is left behind.
_PARTING_SECONDS = 2.0

Answer = concurrent.futures.Future[tuple[list[Outcome], float]]


@dataclass
class Memory:
    """What the jobs of one case leave for each other, for as long as it has any."""

    shared_task: Future | None = None
    shared: worker.Prepared = None
    batch_seconds: dict[Any, float] = field(default_factory=dict)


def on_worker(link: Link, job: Job, memory: Memory) -> tuple[Answer, Future]:
    if job.case.method.needs_precomputation and (
        not memory.shared_task or memory.shared_task.status == "error"
    ):
        memory.shared_task = link.submit(worker.prepare_case, job.case, job.seed)
    task = link.submit(worker.run_job_packed, job, memory.shared_task)
    return link.fetch(task, pickle.loads), task


class DriverThreads:
    """They leave the study's own thread free to store results, and to notice a stall.

    With a link, a job's batches go to the workers.

    Attributes:
        heard: When a job last showed progress, by `time.monotonic`.
    """

    def __init__(self, model: Model, link: Link | None) -> None:
        self._model, self._link = model, link
        self._is_open, self._answers = True, set[Answer]()
        self.heard = -float("inf")

    def start(self, job: Job, memory: Memory) -> Answer:
        answer = Answer()
        self._answers.add(answer)
        answer.add_done_callback(self._answers.discard)
        threading.Thread(target=self._run, args=[job, memory, answer], daemon=True).start()
        return answer

    def close(self) -> None:
        self._is_open = False
        concurrent.futures.wait(self._answers.copy(), _PARTING_SECONDS)

    def _run(self, job: Job, memory: Memory, answer: Answer) -> None:
        try:
            with pulse.attended(lambda: self._is_open, self._hear):
                if job.case.method.needs_precomputation and memory.shared is None:
                    memory.shared = worker.prepare_case(self._model, job.case, job.seed)
                link = self._link
                spread = ClusterMap(link, job.case, memory.batch_seconds) if link else None
                answer.set_result(worker.run_job(self._model, job, memory.shared, spread))
        except ClusterFault as fault:
            answer.set_exception(fault.__cause__)
        except BaseException as error:
            answer.set_exception(error)

    def _hear(self) -> None:
        self.heard = time.monotonic()
