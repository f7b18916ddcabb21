"""A store's journal: the finished calls of a simulator, in files that are never changed.

An object store cannot append to a file. So calls are written in *segments*, as they finish, and a
run's segments are merged later. A segment is gzipped JSON, whose CRC-32 shows any damage. Its name
is that of its run, and then a digest of its content.
"""

import collections
import gzip
import hashlib
import json
import threading
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from storage.location import Location
from storage.schema import JOURNAL

_SUFFIX = ".json.gz"


@dataclass(frozen=True)
class Segment:
    """Some calls of one run.

    Attributes:
        model: A digest of the model's code, arguments and data files.
        case: The method and the point of the sweep, as messages name them.
        replicate: The run's index, or None for the calls that check the simulator.
        files: The digests of the files that the run's calls had read by then, by their names.
        calls: For each, the fields of a `rarecore.core.journal.calls.Call`.
    """

    model: str
    case: str
    replicate: int | None
    files: dict[str, str]
    calls: Sequence[Sequence[Any]]


def segment_names(location: Location) -> list[str]:
    """Return the file names of a store's segments."""
    return sorted(name for name in location.names(JOURNAL) if name.endswith(_SUFFIX))


class Segments:
    """The files of a store's journal. Several threads may use it at once."""

    def __init__(self, location: Location) -> None:
        self._location = location
        self._lock = threading.Lock()
        self._names: dict[str, set[str]] = collections.defaultdict(set)
        for name in segment_names(location):
            self._names[name.partition(".")[0]].add(name)

    def read(self, run: str) -> dict[str, Segment]:
        """Return a run's segments by their names, but for any that is damaged."""
        with self._lock:
            names = sorted(self._names[run])
        return read_segments(self._location, names)

    def write(self, run: str, segment: Segment) -> str:
        """Add a segment to a run, and return its name."""
        text = json.dumps(vars(segment), sort_keys=True).encode()
        name = f"{run}.{hashlib.sha256(text).hexdigest()[:16]}{_SUFFIX}"
        self._location.write(f"{JOURNAL}/{name}", gzip.compress(text, compresslevel=1, mtime=0))
        with self._lock:
            self._names[run].add(name)
        return name

    def remove(self, run: str, names: Iterable[str]) -> None:
        """Remove segments whose calls another now holds."""
        for name in names:
            with self._lock:
                self._names[run].discard(name)
            self._location.remove(f"{JOURNAL}/{name}")


def read_segments(location: Location, names: Sequence[str]) -> dict[str, Segment]:
    """Return those of the segments that exist and are whole, by their names."""
    contents = location.read_many([f"{JOURNAL}/{name}" for name in names])
    segments = {}
    for name, data in zip(names, contents, strict=True):
        try:
            segments[name] = Segment(**json.loads(gzip.decompress(data or b"")))
        except (OSError, EOFError, zlib.error, ValueError, TypeError):
            continue  # Its calls are made again.
    return segments
