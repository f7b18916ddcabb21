"""Keep a second writer out of a store, since two writers to one chunk lose values.

Object stores and network disks have no lock that dies with its holder. So each writer leaves a file
of its own and then looks for others: of two that start at once, at least one sees the other. The
file's name tells whether its process lives, if that is on this machine. Otherwise, or in any doubt,
the file must change within the lease, which takes no clock in common.
"""

import contextlib
import hashlib
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil

from rarecore.util.errors import InputError, StoppedError
from storage.location import Location
from storage.schema import WORK

# A lock from another machine that has not changed for this long is a dead writer's.
LEASE_SECONDS = 60.0
_RENEWALS_IN_A_LEASE = 20

_held: set[str] = set()  # By this process


@contextlib.contextmanager
def sole_writer(location: Location) -> Iterator[Callable[[], None]]:
    """Hold the store's lock, or raise `InputError` if another writer has it.

    It yields a check to call before writing, since a frozen writer may have been taken for dead.
    """
    name = "_".join([*_this_writer(location), uuid.uuid4().hex]) + ".lock"
    path = f"{WORK}/{name}"
    released = threading.Event()

    def sign() -> None:
        location.write(path, f"{socket.gethostname()} {time.time()}".encode())

    def check() -> None:
        if not location.is_file(path):
            raise StoppedError(
                f"This run has lost its lock on {location}: another writer took it for dead, or "
                "the store was removed. Run the study again."
            )

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / _RENEWALS_IN_A_LEASE):
            with contextlib.suppress(Exception):  # The next write reports it.
                check()
                sign()

    renewal = threading.Thread(target=renew, daemon=True)
    with _leaving_no_empty_folder(location):
        try:
            _held.add(name)
            renewal.start()
            with location.failing_as(InputError, "write to", "Fix that, or choose another --out."):
                sign()
                for other in location.names(WORK):
                    if other.endswith(".lock") and other != name:
                        _remove_if_dead(location, other)
            yield check
        finally:
            released.set()
            renewal.join()
            _held.remove(name)
            with contextlib.suppress(Exception):  # Left behind, it blocks no one.
                location.remove(path)


def _this_writer(location: Location) -> list[str]:
    """Return what names this writer: its machine, the store, its process id and its start time."""
    machine = [socket.gethostname()]
    with contextlib.suppress(OSError):  # Containers and cloned machines may share a name.
        machine.append(str(Path("/proc/self/ns/pid").readlink()))
        machine.append(Path("/proc/sys/kernel/random/boot_id").read_text())
    address = location.folder.resolve() if location.folder else str(location)
    digests = [hashlib.sha256(repr(part).encode()).hexdigest()[:12] for part in (machine, address)]
    return [*digests, str(os.getpid()), str(_start_of(os.getpid()))]


def _start_of(process_id: int) -> int | None:
    """Return when a process started, or None if that cannot be read.

    The time is in hundredths of a second since the machine started. On Windows two readings may
    differ, so equal times show that a process is the same, and unequal ones show nothing.
    """
    try:
        return round(100 * (psutil.Process(process_id).create_time() - psutil.boot_time()))
    except psutil.Error:
        return None


def _has_ended(process_id: int) -> bool:
    """Tell whether no live process has this id. One that may not be inspected counts as live."""
    try:
        return psutil.Process(process_id).status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        return not psutil.pid_exists(process_id)


def _remove_if_dead(location: Location, name: str) -> None:
    """Remove another writer's lock if that writer is dead, and otherwise raise `InputError`."""
    path = f"{WORK}/{name}"
    here, address, this_process, _ = _this_writer(location)
    machine, store, process, started, _ = name.split("_")
    signature = location.read(path)
    is_here = (machine, store) == (here, address)
    if machine == here and _has_ended(int(process)):
        is_alive = False
    elif is_here and process == this_process:
        is_alive = name in _held
    elif is_here and str(_start_of(int(process))) == started:
        is_alive = True
    else:
        deadline = time.monotonic() + LEASE_SECONDS
        while (latest := location.read(path)) and latest == signature:
            if time.monotonic() > deadline:
                break
            time.sleep(LEASE_SECONDS / 100)
        is_alive = latest not in (signature, None)
    if is_alive and signature:
        raise InputError(
            f"Another process is writing to {location}: process {process} on "
            f"{signature.decode().split()[0]}. Wait for it, or choose another --out."
        )
    location.remove(path)


@contextlib.contextmanager
def _leaving_no_empty_folder(location: Location) -> Iterator[None]:
    """On exit, remove the folders that were made for the lock, if they are empty."""
    folders = []
    if location.folder:
        work = location.folder / WORK
        folders = [work, *(folder for folder in work.parents if not os.path.lexists(folder))]
    try:
        yield
    finally:
        for folder in folders:
            with contextlib.suppress(OSError):
                folder.rmdir()
