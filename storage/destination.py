"""Decide whether a study may write to a folder, and keep other writers out of it."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from rarecore.errors import InputError
from storage.reader import stored_attributes
from storage.schema import FINISHED


def results_at(path: Path) -> dict[str, Any] | None:
    """The attributes of the store at `path` if it holds results, or None if the place is free.

    Anything else there is an error. Nothing is written.
    """
    existing = next(place for place in (path, *path.absolute().parents) if os.path.lexists(place))
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, but a store is a folder. Choose another --out.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"The folder {existing} is not writable. Choose another --out.")
    if existing != path or not any(path.iterdir()):
        return None
    attributes = stored_attributes(path)
    if attributes is None:
        raise InputError(
            f"{path} holds something other than a rarecore store, and has been left alone. "
            "Give --out a new or empty folder."
        )
    if not (path / "status" / "zarr.json").exists():
        return None
    status = zarr.open_array(path / "status", mode="r")[...]
    has_calls = (path / "bounds" / "zarr.json").exists()  # They outlive a rerun that fails.
    return attributes if np.isin(status, FINISHED).any() or has_calls else None


@contextlib.contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Two writers to one chunk lose values. The system frees this lock when its holder dies."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create {path}: {error.strerror}. Choose another --out.") from None
    if sys.platform == "win32":  # It cannot lock a folder.
        yield
        return
    import fcntl

    folder = os.open(path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"Another process is writing to {path}. Wait for it, or choose another --out."
            ) from None
        except OSError:  # Nor can some network file systems.
            pass
        yield
    finally:
        os.close(folder)
