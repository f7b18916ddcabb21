"""The files that a user's code read on the driver, to which every other process is held."""

import socket
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from rarecore.core.file_reads import WRITTEN, merge
from rarecore.util.errors import InputError, ModelError


@dataclass(frozen=True)
class ExpectedFiles:
    """The digests of those files, by their absolute paths on the driver.

    A worker may have a file at another path, so one with a known digest is always accepted.

    Attributes:
        digests: Of the files that were read at any point of the sweep.
        always_read: The paths of those that were read at every point.
        time: When the driver had read them all, by `time.time`.
        also_read: The digests of other files that may be read, such as at a point that failed.
    """

    digests: Mapping[str, str]
    always_read: frozenset[str]
    time: float
    also_read: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, files_by_point: Sequence[Mapping[str, str]], time: float) -> "ExpectedFiles":
        """Join the files of each point. Raise `InputError` if one was edited between two."""
        digests: dict[str, str] = {}
        for files in files_by_point:
            for path, digest in files.items():
                if digest != WRITTEN and digests.get(path) not in (None, WRITTEN, digest):
                    raise InputError(
                        f"{path} changed while the model read it. Run the study again."
                    )
            merge(digests, files)
        always_read = frozenset(digests).intersection(*files_by_point)
        return cls(digests, always_read, time)

    def check(self, files: Mapping[str, str]) -> None:
        """Raise `ModelError` if this process has read a file that the driver did not."""
        known = {*self.digests.values(), *self.also_read.values()}
        for path, digest in files.items():
            if path in self.digests:
                is_same = digest == self.digests[path] or WRITTEN in (digest, self.digests[path])
            else:
                is_same = digest in known or digest == WRITTEN or self._is_output(Path(path))
            if not is_same:
                raise _mismatch(f"{path} has changed, or differs from what the driver read")

    def check_none_missing(self, files: Mapping[str, str]) -> None:
        """Raise `ModelError` if a builder has done without a file that the driver's always read."""
        read = {WRITTEN, *files.values()}
        for path in sorted(self.always_read):
            if self.digests[path] not in read and not Path(path).exists():
                raise _mismatch(f"{path} is missing, which the model read on the driver")

    def _is_output(self, path: Path) -> bool:
        """Return whether a file that the driver did not read has been made since, as by a run."""
        return path.suffix != ".py" and path.exists() and path.stat().st_ctime > self.time


def _mismatch(cause: str) -> ModelError:
    """Return the error for a process whose files are not the driver's."""
    return ModelError(
        f"On {socket.gethostname()}, {cause}. Give the driver and every worker the same files, and "
        "leave them alone while a study runs. A builder's argument annotated Path is sent to them."
    )
