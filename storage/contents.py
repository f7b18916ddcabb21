"""A store's files, read once into memory so that they can be checked against each other."""

import functools
import json
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.core.buffer import cpu
from zarr.storage import MemoryStore, StorePath

from storage.location import Location
from storage.manifest import MANIFEST, Entry, Manifest, is_chunk
from storage.names import schema_name, stored_name
from storage.schema import GROUPS, TABLES

Region = tuple[slice, ...]

METADATA = "zarr.json"
# Tuned: the tables' chunks are read up to this many bytes, the smallest first, and the rest are
# known by their sizes alone. Otherwise opening a store at a URL might download gigabytes of paths.
_MAX_TABLE_BYTES = 100e6
_MAX_KEPT_BYTES = 10_000  # A chunk this small is decoded only once. Larger ones would fill memory.


class Contents:
    """A copy of a store's files. A study may be writing to the store meanwhile.

    They are read against the order of writing: the summary, then the status, then the rest. So
    whatever one of them counts as done is in those that follow, unless the store is damaged.

    Attributes:
        attributes: The root's attributes.
        nodes: The metadata of each group and array but the root, by its path.
        is_consolidated: Whether `nodes` are from the root's copy, which a new store still lacks.
        manifest: The chunks that were listed throughout the reading, if the store has a manifest.
        sizes: The length of each file that exists.
        data: The content of those that were read.
    """

    def __init__(self, location: Location) -> None:
        self._location = location
        self.sizes: dict[str, int] = {}
        self.data: dict[str, bytes] = {}
        self._small_chunks: dict[str, NDArray[Any]] = {}
        self._values: dict[str, NDArray[Any]] = {}
        first_manifest = location.read(MANIFEST)
        root = json.loads(location.read(METADATA) or b"")
        for folder in ("summary", "status", "pilots/status"):
            self._read([name for name in location.sizes(folder) if _is_zarr_file(name)])
        rest = {name: size for name, size in location.sizes().items() if _is_zarr_file(name)}
        earlier = ("summary/", "status/", "pilots/status/")
        self._read_within_limit({n: size for n, size in rest.items() if not n.startswith(earlier)})
        self._read([MANIFEST])

        self.manifest = Manifest.parse(first_manifest)
        if self.manifest and self.data.get(MANIFEST) != first_manifest:
            later = Manifest.parse(self.data.get(MANIFEST)) or Manifest()
            kept = {n: entry for n, entry in self.manifest.chunks.items() if n in later.chunks}
            self.manifest = Manifest(kept, writing=True)
        self.attributes: dict[str, Any] = root["attributes"]
        self.is_consolidated = bool(root.get("consolidated_metadata"))
        self.nodes: dict[str, dict[str, Any]]
        if self.is_consolidated:
            self.nodes = root["consolidated_metadata"]["metadata"]
        else:
            paths = [n.rpartition("/")[0] for n in self.data if n.endswith(f"/{METADATA}")]
            self.nodes = {path: node for path in paths if (node := self.own_metadata(path))}

    @functools.cached_property
    def dims(self) -> list[str]:
        """The dimensions of the runs: the method, the sweep's axes and the replicate."""
        return self.nodes.get("status", {}).get("dimension_names", [])

    @functools.cached_property
    def variables(self) -> dict[str, list[str]]:
        """Each group that the store may have, with its variables, by their stored names."""
        return {
            stored_name(group, self.dims): [stored_name(name, self.dims) for name in names]
            for group, names in GROUPS.items()
        }

    @property
    def tables(self) -> list[str]:
        """The stored names of the tables that the store may have."""
        return [stored_name(group, self.dims) for group in TABLES]

    def has_variable(self, path: str) -> bool:
        """Tell whether the schema has a variable at this path. A coordinate is none."""
        group, _, name = path.rpartition("/")
        return name in self.variables.get(group, ())

    def own_metadata(self, path: str) -> dict[str, Any] | None:
        """Return the metadata in a group's or an array's own file, or None if that is damaged."""
        try:
            metadata = json.loads(self.data[f"{path}/{METADATA}"])
            return metadata if metadata["node_type"] else None
        except (ValueError, KeyError, TypeError):
            return None

    def entry(self, name: str) -> Entry:
        """Return the manifest's entry for a file as it is."""
        return Entry.of(self.data[name]) if name in self.data else Entry(self.sizes[name], None)

    def chunk_shape(self, path: str) -> list[int]:
        """Return the shape of an array's chunks."""
        return self.nodes[path]["chunk_grid"]["configuration"]["chunk_shape"]

    def region(self, name: str) -> Region | None:
        """Return the part of its array that a chunk holds, or None if readers see none of it."""
        path, _, position = name.rpartition("/c/")
        shape = self.nodes.get(path, {}).get("shape", ())
        indices = [int(index) for index in position.split("/")]
        if len(indices) != len(shape):
            return None
        lengths = zip(indices, self.chunk_shape(path), shape, strict=True)
        region = tuple(slice(i * step, min((i + 1) * step, end)) for i, step, end in lengths)
        return region if all(part.start < part.stop for part in region) else None

    def chunks_at(self, path: str, mask: NDArray[np.bool_]) -> list[str]:
        """Return the names of the chunks that hold the marked cells of an array.

        The mask may lack the array's last dimensions. Along those, the first chunk is taken.
        """
        steps = self.chunk_shape(path)
        corners = np.unique(np.argwhere(mask) // steps[: mask.ndim], axis=0).tolist()
        rest = [0] * (len(steps) - mask.ndim)
        return ["/".join([path, "c", *map(str, corner + rest)]) for corner in corners]

    def chunks_of(self, path: str) -> list[str]:
        """Return the names of an array's chunks that exist."""
        return [name for name in self.sizes if name.startswith(f"{path}/c/") and self.region(name)]

    def decode(self, name: str) -> NDArray[Any] | None:
        """Return the values in a chunk that has been read, or None if they cannot be decoded."""
        if name in self._small_chunks:
            return self._small_chunks[name]
        path = name.rpartition("/c/")[0]
        files: dict[str, Any] = {name: cpu.Buffer.from_bytes(self.data[name])}
        array = zarr.Array.from_dict(StorePath(MemoryStore(files), path), self.nodes[path])
        try:
            values = np.asarray(array[self.region(name) or ()])
        except Exception:  # Each codec has errors of its own.
            return None
        if values.nbytes <= _MAX_KEPT_BYTES:
            self._small_chunks[name] = values
        return values

    def values(self, path: str) -> NDArray[Any]:
        """Return a whole array, with its fill value wherever a chunk is missing or unreadable."""
        if path not in self._values:
            empty = zarr.Array.from_dict(StorePath(MemoryStore(), path), self.nodes[path])
            values = np.full(empty.shape, empty.fill_value, empty.dtype)
            for name in self.chunks_of(path):
                if name in self.data and (block := self.decode(name)) is not None:
                    values[self.region(name)] = block
            self._values[path] = values
        return self._values[path]

    def _read_within_limit(self, sizes: dict[str, int]) -> None:
        """Read these files, but for the largest chunks of the tables if those are too much."""
        wanted = []
        table_bytes = 0
        for name in sorted(sizes, key=sizes.__getitem__):
            group = schema_name(name.partition("/")[0])
            is_in_table = is_chunk(name) and group in TABLES and group != "pilots"
            if is_in_table:
                table_bytes += sizes[name]
            if is_in_table and table_bytes > _MAX_TABLE_BYTES:
                self.sizes[name] = sizes[name]
            else:
                wanted.append(name)
        self._read(wanted)

    def _read(self, names: list[str]) -> None:
        """Read those of the files that exist."""
        for name, data in zip(names, self._location.read_many(names), strict=True):
            if data is not None:
                self.data[name] = data
                self.sizes[name] = len(data)


def _is_zarr_file(name: str) -> bool:
    """Tell whether a file is a chunk, or the metadata of a group or an array below the root."""
    return is_chunk(name) or name.endswith(f"/{METADATA}")
