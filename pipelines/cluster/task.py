"""What surrounds each of a study's tasks on a Dask worker."""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from distributed import Reschedule, get_worker
from threadpoolctl import threadpool_limits

from pipelines.worker import heartbeat as pulse
from pipelines.worker import versions
from rarecore.util.errors import StoppedError

TOPIC = "rarecore-progress"
_SECONDS_BETWEEN_BEATS = 1.0


@dataclass(frozen=True)
class Task:
    """Calls the function, for the driver that has this token and this rarecore."""

    function: Callable[..., Any]
    token: str
    code: str

    def __call__(self, *arguments: Any) -> Any:
        worker, own = get_worker(), versions.HERE["rarecore"]
        if own != self.code:  # A worker that has just joined may get work before it is asked.
            raise StoppedError(versions.mismatch(f"The worker {worker.address}", own, self.code))
        if worker.state.nthreads > 1:
            _one_blas_thread_for_good()
        state, told = worker.state.tasks[worker.get_current_task()], time.monotonic()

        def tell() -> None:
            nonlocal told
            if time.monotonic() > told + _SECONDS_BETWEEN_BEATS:
                worker.log_event(TOPIC, self.token)
                told = time.monotonic()

        try:
            with pulse.attended(lambda: state.state != "cancelled", tell):
                return self.function(*arguments)
        except pulse.Abandoned:
            raise Reschedule from None  # Which does nothing, unless it is wanted again by now


@functools.cache
def _one_blas_thread_for_good() -> None:
    """As Dask's nanny sets it too."""
    threadpool_limits(limits=1)
