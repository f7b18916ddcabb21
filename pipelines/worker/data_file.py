"""A file that a builder's argument names, which travels to the workers with the model."""

import functools
import tempfile
from dataclasses import dataclass
from pathlib import Path

from pipelines.worker.user_code import fingerprint


@dataclass(frozen=True)
class DataFile:
    """A file that a builder reads: its path on the driver, and its content."""

    original: str
    data: bytes

    def path(self) -> Path:
        """Return the original's path if this process sees it unchanged, and otherwise a copy's."""
        original = Path(self.original)
        try:
            if original.stat().st_size == len(self.data) and original.read_bytes() == self.data:
                return original
        except OSError:
            pass
        copy = Path(_scratch().name, fingerprint(self.data), original.name)
        if not copy.exists():
            copy.parent.mkdir(exist_ok=True)
            copy.write_bytes(self.data)
        return copy


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """Return this process's folder for copies of data files, which goes when the process ends."""
    return tempfile.TemporaryDirectory(prefix="rarecore-")
