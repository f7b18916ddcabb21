"""A lock that is held while a user's code runs, and can be taken from a thread that hangs there."""

import threading
import weakref

_all: weakref.WeakSet["RevocableLock"] = weakref.WeakSet()


class RevocableLock:
    """A reentrant lock for `with` blocks, which `revoke_locks` frees."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._holders: list[int] = []  # The holding thread's identifier, once for each entry
        _all.add(self)

    def __enter__(self) -> None:
        own = threading.get_ident()
        with self._changed:
            self._changed.wait_for(lambda: not self._holders or own in self._holders)
            self._holders.append(own)

    def __exit__(self, *_: object) -> None:
        with self._changed:
            if threading.get_ident() in self._holders:
                self._holders.pop()
                self._changed.notify_all()

    def revoke(self, thread_id: int) -> None:
        """Free the lock if this thread holds it."""
        with self._changed:
            if thread_id in self._holders:
                self._holders.clear()
                self._changed.notify_all()


def revoke_locks(thread_id: int) -> None:
    """Free every such lock that an abandoned thread holds, or its process could run no model."""
    for lock in list(_all):
        lock.revoke(thread_id)
