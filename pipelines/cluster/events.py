"""What workers and the scheduler tell a driver while its tasks run.

Each message is a Dask event that holds the driver's token, a kind and a content. The token marks it
since several studies may share a cluster.
"""

from enum import StrEnum
from typing import Any

TOPIC = "rarecore-progress"


class Kind(StrEnum):
    """The kinds of message."""

    HEARTBEAT = "heartbeat"  # A task has shown progress.
    OUTCOMES = "outcomes"  # A bundle's name, its worker, and a pickle of some of its outcomes
    NOTE = "note"  # A sentence for the operator
    HANG = "hang"  # The same, about a run that has hung a worker or filled its memory


def send(server: Any, token: str, kind: Kind, content: Any = None) -> None:
    """Send a message from a Dask worker or scheduler to the driver that has this token."""
    server.log_event(TOPIC, [token, kind.value, content])
