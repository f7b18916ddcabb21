"""The manifest: the size and checksum of each of a store's chunks.

Zarr leaves out a chunk that holds only the fill value, and reads a missing chunk as such. So
without a list of the chunks, a lost file of `warnings` would read as "no run warned".

The manifest cannot change atomically with the chunks. But wherever a writer dies:

- every chunk that it lists exists, since a name is added after its file and dropped before it;
- it lists every chunk that a status vouches for, since it is saved before a status is;
- its checksums are current unless it says that it is `writing`.
"""

import asyncio
import contextlib
import json
import threading
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from zarr.abc.store import Store
from zarr.core.buffer import Buffer
from zarr.storage import WrapperStore

from storage.location import Location

# Within an array's folder, since Zarr warns of any file in a group's that it does not know.
MANIFEST = "status/manifest.json"


class Entry(NamedTuple):
    """A chunk's length in bytes, and its CRC-32 if that is known."""

    size: int
    checksum: int | None

    @classmethod
    def of(cls, data: bytes) -> "Entry":
        """Return the entry of a chunk with this content."""
        return cls(len(data), zlib.crc32(data))


# No file matches this entry, so a damaged chunk stays known as such while a store is repaired.
LOST = Entry(-1, None)


@dataclass
class Manifest:
    """The content of a store's manifest.

    Attributes:
        chunks: The entry of each chunk, by its file's name.
        writing: Whether a write has begun and not ended, so that chunks may differ from entries.
    """

    chunks: dict[str, Entry] = field(default_factory=dict)
    writing: bool = False

    @classmethod
    def parse(cls, data: bytes | None) -> Self | None:
        """Return the manifest in a file, or None if the file is missing or damaged."""
        try:
            content = json.loads(data or b"")
            chunks = {name: Entry(*entry) for name, entry in content["chunks"].items()}
            manifest = cls(chunks, content["writing"])
            return manifest if json.loads(manifest.to_bytes()) == content else None
        except (ValueError, KeyError, TypeError, AttributeError):
            return None

    def to_bytes(self) -> bytes:
        """Return the file's content. It has a checksum too, or its damage would blame a chunk."""
        content = {"writing": self.writing, "chunks": dict(self.chunks)}
        checksum = zlib.crc32(json.dumps(content, sort_keys=True).encode())
        return json.dumps(content | {"checksum": checksum}, sort_keys=True).encode()


class ManifestStore(WrapperStore[Store]):
    """A writable Zarr store that keeps its manifest true. Write to it only within `writing`."""

    def __init__(self, location: Location) -> None:
        super().__init__(location.zarr_store())
        self._location = location
        self._manifest = Manifest.parse(location.read(MANIFEST)) or Manifest()
        self._has_unsaved_names = False
        self._saving = threading.Lock()

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Mark the manifest as `writing` meanwhile, and for good after an error. It may nest."""
        if self._manifest.writing:
            yield
            return
        self._manifest.writing = True
        self._save()
        yield
        self._manifest.writing = False
        self._save()

    async def set(self, key: str, value: Buffer) -> None:
        """Write a file, and list it if it is a chunk."""
        if self._has_unsaved_names and "status" in key.split("/")[:2] and is_chunk(key):
            await asyncio.to_thread(self._save)
        await super().set(key, value)
        if is_chunk(key):
            is_new = key not in self._manifest.chunks
            self._manifest.chunks[key] = Entry.of(value.to_bytes())
            self._has_unsaved_names |= is_new

    async def delete(self, key: str) -> None:
        """Remove a file, once the saved manifest no longer lists it."""
        if self._manifest.chunks.pop(key, None):
            await asyncio.to_thread(self._save)
        await super().delete(key)

    def forget(self, key: str) -> None:
        """Stop listing a chunk that has been lost, unless it has been written again."""
        if self._manifest.chunks.get(key) == LOST:
            del self._manifest.chunks[key]

    def _save(self) -> None:
        """Write the manifest as it is now."""
        with self._saving:
            self._location.write(MANIFEST, self._manifest.to_bytes())
            self._has_unsaved_names = False


def is_chunk(name: str) -> bool:
    """Tell whether a file is a chunk, such as "summary/mean/c/0/0", by its name."""
    _, separator, indices = name.rpartition("/c/")
    return bool(separator) and all(index.isdecimal() for index in indices.split("/"))
