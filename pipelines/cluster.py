"""Start a Dask cluster on loopback, or connect to one that is running."""

import contextlib
import importlib.machinery
import logging
import sys
from collections.abc import Iterator

import dask.system
from distributed import Client, LocalCluster

from rarecore import validate
from rarecore.errors import InputError

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 600


def check_choice(workers: int | None, scheduler: str | None) -> None:
    if workers is not None:
        validate.count("workers", workers, at_least=0)
        if scheduler is not None:
            raise InputError(
                "Give either workers or scheduler: a running cluster has its own size."
            )


def worker_count(workers: int | None) -> int:
    return dask.system.CPU_COUNT if workers is None else workers


@contextlib.contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Client | None]:
    """A client with at least one worker, or None to work in this process."""
    if scheduler is None and worker_count(workers) == 0:
        yield None
        return
    with contextlib.ExitStack() as stack:
        address = scheduler or stack.enter_context(local_cluster(worker_count(workers)))
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address} ({error}). Check the address, such as "
                "tcp://127.0.0.1:8786, or leave it out to use this machine's cores."
            ) from None
        stack.callback(client.close)
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(
                f"The scheduler at {address} had no worker for {_WORKER_SECONDS} s. "
                f"Start one with: dask worker {address} --nthreads 1"
            ) from None
        yield client


@contextlib.contextmanager
def local_cluster(workers: int) -> Iterator[str]:
    """Worker processes of one thread each. Yields the scheduler's address."""
    with (
        _without_main(),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster.scheduler_address


@contextlib.contextmanager
def _without_main() -> Iterator[None]:
    """Keep spawned workers from running the caller's script, which they have no use for."""
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = importlib.machinery.ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec
