"""Start a Dask cluster, on loopback or as a study file says, or connect to one that is running."""

import contextlib
import importlib.machinery
import ipaddress
import logging
import pkgutil
import sys
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import urlsplit

import dask.config
import dask.system
from distributed import Client, LocalCluster

from pipelines.study.settings import Settings
from pipelines.study.spec import Use
from rarecore.util import validate
from rarecore.util.errors import InputError
from storage.credentials import is_secret, redacted

_CONNECT_SECONDS = 10  # The longest wait for a scheduler, both to connect and to close
# Dask's settings for what the driver starts. At its defaults, watching itself takes a tenth of a
# small cluster's processor time.
LIGHT_MONITORING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.gil.enabled": False,
}
# Dask's settings for a cluster on this machine
_LOCAL_CONFIG = {
    # A task that has seen two workers die goes on in a subprocess, so more tries gain nothing.
    "distributed.scheduler.allowed-failures": 1,
    # After this time Dask would forget a dead worker, and stop the nanny that is restarting it.
    "distributed.deploy.lost-worker-timeout": "365d",
    "distributed.worker.memory.monitor-interval": "500ms",
    **LIGHT_MONITORING,
}


def local_workers(settings: Settings, cluster: Use | None) -> int | None:
    """Return the number of workers to start here, or None if the work goes to another cluster."""
    if settings.workers is None and not settings.scheduler and not cluster:
        return dask.system.CPU_COUNT
    return settings.workers


@contextlib.contextmanager
def connect(settings: Settings, cluster: Use | None) -> Iterator[Client | None]:
    """Yield a Dask client, or None to work in this process. Close what it started afterwards.

    Args:
        settings: Its `workers` or `scheduler`, if given, overrule the study's cluster.
        cluster: The study's [cluster] table, if it has one.

    Raises:
        InputError: If the study's cluster does not start, or no scheduler answers.
    """
    workers = local_workers(settings, cluster)
    if workers == 0:
        yield None
        return
    # If the scheduler dies during a send, Dask notes it with a traceback. The run says it plainly.
    logging.getLogger("distributed.batched").setLevel(logging.WARNING)
    with contextlib.ExitStack() as stack:
        place: Any = settings.scheduler
        if workers:
            place = stack.enter_context(local_cluster(workers))
        elif cluster and not place:
            place = stack.enter_context(_study_cluster(cluster))
        try:
            client = Client(place, timeout=_CONNECT_SECONDS, set_as_default=False)
        except Exception as error:
            raise InputError(
                f"No Dask scheduler answers at {place} ({error}). Check the address, such as "
                "tcp://127.0.0.1:8786, and for tls:// the certificates in Dask's settings. Or "
                "leave it out, to use this machine's cores."
            ) from None
        stack.callback(_close, client)
        yield client


@contextlib.contextmanager
def local_cluster(workers: int) -> Iterator[str]:
    """Start worker processes of one thread each, on loopback, and yield the scheduler's address."""
    with (
        _without_main(),
        dask.config.set(_LOCAL_CONFIG),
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


def cluster_class(cluster: Use) -> Callable[..., Any]:
    """Check a study's [cluster] table, and return the class that it names."""
    if "scale" in cluster.arguments:
        validate.count("[cluster]: scale", cluster.arguments["scale"])
    try:
        return pkgutil.resolve_name(cluster.name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"[cluster]: there is no class {cluster.name!r} ({error}). Install its package, and "
            'name it like "dask_jobqueue:SLURMCluster".'
        ) from None


@contextlib.contextmanager
def _study_cluster(cluster: Use) -> Iterator[Any]:
    """Start and yield the cluster of a [cluster] table. An error shows none of its secrets."""
    kind = cluster_class(cluster)
    arguments = dict(cluster.arguments)
    scale = arguments.pop("scale", None)
    with _without_main(), dask.config.set(LIGHT_MONITORING), contextlib.ExitStack() as stack:
        try:
            started = stack.enter_context(kind(**arguments))
            if scale:
                started.scale(scale)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}".rstrip(".")
            for secret in _secrets(arguments):
                cause = cause.replace(secret, "***")
            raise InputError(
                f"[cluster]: {cluster.name} did not start. {redacted(cause)}. Correct its keys."
            ) from None
        if is_exposed(address := getattr(started, "scheduler_address", "")):
            logging.getLogger("rarecore").warning(
                "[cluster]: the scheduler at %s has no authentication, so anyone who can reach it "
                "can run code as you. Add security = true to the table, for TLS.",
                redacted(address),
            )
        yield started


def is_exposed(address: str) -> bool:
    """Return whether a scheduler at this address takes anyone's connection from another machine."""
    parts = urlsplit(address)
    if parts.scheme not in ("tcp", "ws", "ucx"):
        return False
    try:
        return not ipaddress.ip_address(parts.hostname or "").is_loopback
    except ValueError:
        return parts.hostname != "localhost"


def _secrets(value: Any, is_hidden: bool = False) -> Iterator[str]:
    """Yield, as text, each value that lies at any depth under a key whose name marks a secret."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _secrets(item, is_hidden or is_secret(key))
    elif is_hidden and value:
        yield str(value)


def _close(client: Client) -> None:
    """Close a client without the traceback that Dask logs if its scheduler has gone."""
    log = logging.getLogger("distributed.client")
    was_disabled = log.disabled
    log.disabled = True
    try:
        with contextlib.suppress(OSError):
            client.close(timeout=_CONNECT_SECONDS)
    finally:
        log.disabled = was_disabled


@contextlib.contextmanager
def _without_main() -> Iterator[None]:
    """Keep spawned workers from running the caller's script, which they have no use for."""
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    # multiprocessing does not import a main module whose spec has this name.
    main.__spec__ = importlib.machinery.ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec
