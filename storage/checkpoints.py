"""The last stages of unfinished runs, kept beside the results until those runs end."""

import contextlib
import hashlib
import io
import zipfile
from collections.abc import Iterable

from storage.location import Location
from storage.schema import WORK

_SUFFIX = ".npz"


def checkpoint_names(location: Location) -> set[str]:
    """Return the file names of a store's checkpoints."""
    return {name for name in location.names(WORK) if name.endswith(_SUFFIX)}


class Checkpoints:
    """A store's checkpoints. Each has a key: a text that holds all that decides a run's numbers."""

    def __init__(self, location: Location) -> None:
        self._location = location
        self._names = checkpoint_names(location)

    def __bool__(self) -> bool:
        return bool(self._names)

    def read(self, key: str) -> bytes | None:
        """Return the checkpoint, or None if it is missing or damaged, so that the run restarts."""
        name = _name(key)
        data = self._location.read(f"{WORK}/{name}") if name in self._names else None
        with contextlib.suppress(zipfile.BadZipFile):
            if data and not zipfile.ZipFile(io.BytesIO(data)).testzip():
                return data
        return None

    def write(self, key: str, data: bytes) -> None:
        """Save a checkpoint, in place of the key's last."""
        self._location.write(f"{WORK}/{_name(key)}", data)
        self._names.add(_name(key))

    def remove(self, keys: Iterable[str]) -> None:
        """Remove the checkpoints of those keys that have one."""
        self._remove(self._names.intersection(map(_name, keys)))

    def clear(self) -> None:
        """Remove every checkpoint."""
        self._remove(set(self._names))

    def _remove(self, names: set[str]) -> None:
        """Remove the checkpoints with these file names."""
        for name in names:
            self._location.remove(f"{WORK}/{name}")
            self._names.remove(name)


def _name(key: str) -> str:
    """Return the file name of a key's checkpoint."""
    return hashlib.sha256(key.encode()).hexdigest()[:32] + _SUFFIX
