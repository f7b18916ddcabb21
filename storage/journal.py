"""A store's journal: the finished calls of a simulator, in files that are never changed.

An object store cannot append to a file. So calls are written in *segments*, as they finish, and a
run's segments are merged later. A segment is gzipped JSON, whose CRC-32 shows any damage. Its name
is that of its run, and then a digest of its content.
"""

import collections
import gzip
import hashlib
import json
import math
import os
import threading
import zlib
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray

from rarecore.util.errors import InputError
from storage.location import Location
from storage.reader import READ_FIX, stored_attributes
from storage.schema import JOURNAL

_SUFFIX = ".json.gz"
_CONCURRENT_REQUESTS = 16  # At a URL, one at a time would take a round trip for each segment.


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
        return _read(self._location, names)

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


def open_calls(path: str | os.PathLike[str]) -> xarray.Dataset:
    """Return the calls of a simulator that a store's runs have made, finished runs or not.

    Returns:
        Along `call`: `call_input` (and along `coordinate`), `call_score`, which is NaN for a failed
        call, and `failure_message`. Its coordinates are the call's `case` and `replicate`, the
        `score_index` within a union or a system, and `model`, a digest that changes with the
        model's code, arguments and data files.

    Raises:
        InputError: If it is no store.
    """
    location = Location(path)
    with location.failing_as(InputError, "read", READ_FIX):
        if stored_attributes(location) is None:
            raise InputError(
                f"{location} is not a rarecore store. Give the folder that `rarecore run --out` "
                "wrote."
            )
        while True:  # A study that is running merges segments, and removes those that it merged.
            names = segment_names(location)
            segments = _read(location, names)
            if len(segments) == len(names) or set(names) <= set(segment_names(location)):
                break
    found = {}
    for segment in segments.values():
        for score, point, check, order, value, failure, _ in segment.calls:
            if check is None:
                run = (segment.model, segment.case, segment.replicate)
                # One function of a system gives a value for each part.
                for index, each in enumerate(np.atleast_1d(value), score):
                    found[*run, order, index, tuple(point), failure] = each
    rows = sorted(found)
    inputs = np.full((len(rows), max((len(row[5]) for row in rows), default=0)), math.nan)
    for index, row in enumerate(rows):
        inputs[index, : len(row[5])] = row[5]

    def column(place: int, dtype: type) -> tuple[str, Any]:
        return "call", np.array([row[place] for row in rows], dtype)

    variables = {
        "call_input": (("call", "coordinate"), inputs),
        "call_score": ("call", np.array([found[row] for row in rows], float)),
        "failure_message": column(6, object),
    }
    coordinates = {"model": column(0, object), "case": column(1, object)}
    coordinates |= {"replicate": column(2, int), "score_index": column(4, int)}
    return xarray.Dataset(variables, coordinates)


def _read(location: Location, names: Sequence[str]) -> dict[str, Segment]:
    """Return those of the segments that exist and are whole, by their names."""
    with ThreadPoolExecutor(_CONCURRENT_REQUESTS) as threads:
        contents = threads.map(location.read, [f"{JOURNAL}/{name}" for name in names])
    segments = {}
    for name, data in zip(names, contents, strict=True):
        try:
            segments[name] = Segment(**json.loads(gzip.decompress(data or b"")))
        except (OSError, EOFError, zlib.error, ValueError, TypeError):
            continue  # Its calls are made again.
    return segments
