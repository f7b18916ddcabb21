"""Carry a task's requests to the driver's journal, and the answers back.

A request travels as a Dask event, and its answer by `Client.run`. Both pass through the scheduler,
so a worker needs no way of its own to the driver or to the store.
"""

import asyncio
import contextlib
import pickle
import uuid
import weakref
from concurrent.futures import Future
from typing import Any

from distributed import Client, Worker

from pipelines.worker.journal import Ask, Keep, Recall

_TOPIC = "rarecore-journal"
# An answer that is lost would leave its task waiting until the study's stall timeout.
_DELIVERY_TRIES = 3

# On a worker: the answers that its tasks wait for, by the requests' tickets
_awaited: weakref.WeakValueDictionary[str, Future[Any]] = weakref.WeakValueDictionary()


def ask_driver(worker: Worker, token: str, request: Recall | Keep) -> Future[Any]:
    """Send a request to the driver that has this token, and return the future of its answer."""
    ticket = uuid.uuid4().hex
    answer = _awaited[ticket] = Future()
    worker.log_event(_TOPIC, [token, worker.address, ticket, pickle.dumps(request)])
    return answer


def serve(client: Client, token: str, ask: Ask) -> None:
    """Have `ask` answer the requests that carry this token, for as long as the client is open."""

    async def send(address: str, ticket: str, answer: bytes) -> None:
        for _ in range(_DELIVERY_TRIES):
            # If the worker has died, Dask runs its task again.
            with contextlib.suppress(Exception):
                await client.run(_deliver, ticket, answer, workers=[address])
                return

    def receive(event: tuple[float, Any]) -> None:
        """Pass on a request. It runs in the client's event loop, so it must not wait."""
        sender, address, ticket, request = event[1]
        loop = asyncio.get_running_loop()

        def reply(answer: Future[Any]) -> None:
            data = pickle.dumps(answer.result())
            asyncio.run_coroutine_threadsafe(send(address, ticket, data), loop)

        if sender == token:
            ask(pickle.loads(request)).add_done_callback(reply)

    client.subscribe_topic(_TOPIC, receive)


def _deliver(ticket: str, answer: bytes) -> None:
    """On a worker, hand an answer to the task that waits for it, if it still does."""
    if future := _awaited.pop(ticket, None):
        future.set_result(pickle.loads(answer))
