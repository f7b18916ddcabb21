"""Submit calls that depend on each other as one Dask graph.

Each submission costs the driver and the scheduler some milliseconds, and Dask's client holds a
message back for 10 ms after the one before. A stage of a particle method waits for all of that.
"""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
from dask.task_spec import Task, TaskRef
from distributed import Client, Future


@dataclass(frozen=True, eq=False)
class Call:
    """A task that is yet to be submitted.

    Attributes:
        name: What Dask's dashboard calls it.
        function: What a worker calls.
        arguments: For a `Future` or another `Call` among them, the function gets its result.
        worker: Where it should run. That is only a preference, so that it can still run if the
            worker dies. With None, Dask runs it beside the results that it needs.
        is_urgent: Whether it goes ahead of the other tasks on its worker.
    """

    name: str
    function: Callable[..., Any]
    arguments: Sequence[Any]
    worker: str | None = None
    is_urgent: bool = False


def submit(client: Client, calls: Sequence[Call]) -> list[Future]:
    """Submit the calls with all that they depend on, and return a future for each."""
    keys: dict[Call, str] = {}
    graph: dict[str, Task] = {}

    def refer_to(value: Any) -> Any:
        if isinstance(value, Future):
            return TaskRef(value.key)
        if not isinstance(value, Call):
            return value
        if value not in keys:
            key = keys[value] = f"{value.name}-{uuid.uuid4().hex}"
            graph[key] = Task(key, value.function, *map(refer_to, value.arguments))
        return TaskRef(keys[value])

    wanted = [refer_to(call).key for call in calls]
    workers = {key: [call.worker] if call.worker else [] for call, key in keys.items()}
    priorities = {key: int(call.is_urgent) for call, key in keys.items()}
    with dask.annotate(workers=workers.get, allow_other_workers=True, priority=priorities.get):
        return client.get(graph, wanted, sync=False)
