"""Find the files that a store has lost, or that are not what was written."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from storage import consistency
from storage.contents import METADATA, Contents
from storage.location import Location
from storage.manifest import MANIFEST, is_chunk
from storage.schema import METHOD_NAME, RUNS, Status

_LISTED_FILES = 5
_STATUSES = ("status/", "pilots/status/")


@dataclass(frozen=True)
class Damage:
    """What is wrong with a store's files. It is false if nothing is.

    Attributes:
        contents: The files, as they were read.
        files: For each damaged file, what is wrong with it, such as "is missing".
    """

    contents: Contents
    files: dict[str, str]

    def __bool__(self) -> bool:
        return bool(self.files)

    def __str__(self) -> str:
        listed = [f"{name} {fault}" for name, fault in self.files.items()][:_LISTED_FILES]
        more = len(self.files) - len(listed)
        return "; ".join([*listed, f"and so on for {more:,} more"] if more else listed)

    @property
    def chunks(self) -> list[str]:
        """The damaged files that held values. The others can be made again from the rest."""
        return [name for name in self.files if is_chunk(name)]

    @property
    def groups(self) -> set[str]:
        """The groups that have lost values. The root is ""."""
        return {split(name)[0] for name in self.chunks}

    def lost(self, *groups: str) -> NDArray[np.bool_]:
        """Return whether each run has lost a value in any of these groups."""
        lost = np.zeros(self.contents.nodes["status"]["shape"], bool)
        for name in self.chunks:
            group, variable = split(name)
            if group in groups and variable in self.contents.variables[group]:
                cells = (self.contents.region(name) or ())[: lost.ndim]
                if group == "summary":  # It has no replicates, but may have a dimension of its own.
                    cells = cells[: lost.ndim - 1]
                if variable == "failure_message":  # The other runs have none to lose.
                    status = self.contents.values(f"{group}/status".lstrip("/"))
                    lost[cells] |= status[cells] == Status.FAILED
                else:
                    lost[cells] = True
        return lost

    @property
    def lost_runs(self) -> NDArray[np.bool_]:
        """Whether each run has lost a value of its own, in the root or in a table."""
        return self.lost("", *(group for group in self.contents.tables if group != "pilots"))

    @property
    def runs_to_repeat(self) -> NDArray[np.bool_]:
        """Whether each run is lost and was in use, so that a repair makes it pending."""
        return self.lost_runs & (self.contents.values("status") != Status.UNUSED)

    @property
    def lost_summaries(self) -> NDArray[np.bool_]:
        """Whether each case has lost its summary, or a run that this counts."""
        return np.asarray((self.lost_runs | self.lost("summary")).any(axis=-1))


def split(chunk: str) -> tuple[str, str]:
    """Return the names of the group and of the array that a chunk belongs to."""
    group, _, array = chunk.rpartition("/c/")[0].rpartition("/")
    return group, array


def find_damage(location: Location) -> Damage:
    """Check the files of a store, whose root's metadata must be sound. Nothing is written."""
    contents = Contents(location)
    files: dict[str, str] = {}
    # Until the first consolidation a store is still being made, and may lack anything.
    if contents.is_consolidated or _has_all_variables(contents):
        for name in _damaged_files(contents):
            files[name] = "is corrupt or out of date" if name in contents.sizes else "is missing"
    return Damage(contents, dict(sorted(files.items())))


def _damaged_files(contents: Contents) -> Iterator[str]:
    """Yield the names of the damaged files, some of them more than once."""
    yield from _damaged_metadata(contents)
    manifest = contents.manifest
    listed = manifest.chunks if manifest else {}
    if not manifest and MANIFEST in contents.sizes:
        yield MANIFEST
    chunks = [name for name in {*listed, *contents.sizes} if _is_ours(contents, name)]
    yield from (name for name in chunks if name not in contents.sizes)
    changed = [n for n in chunks if n in contents.sizes and not _is_as_listed(contents, n)]
    statuses = [name for name in changed if name.startswith(_STATUSES)]
    # A status that has moved on shows a writer that keeps no manifest, such as an earlier release.
    has_moved_on = any(_is_readable(contents, name) for name in statuses)
    if manifest and not manifest.writing and not has_moved_on:
        yield from changed
        return
    yield from (name for name in changed if not _is_readable(contents, name))
    if _has_all_variables(contents):
        yield from consistency.outdated_chunks(contents)
        if not manifest:
            yield from consistency.missing_chunks(contents)


def _damaged_metadata(contents: Contents) -> Iterator[str]:
    """Yield the files of metadata that are unreadable, or that contradict the root's copy."""
    for path, node in contents.nodes.items():
        own = contents.own_metadata(path) or {}
        keys = ("node_type", "data_type", "chunk_grid", "fill_value", "codecs", "dimension_names")
        if any(own.get(key) != node.get(key) for key in keys):
            yield f"{path}/{METADATA}"


def _has_all_variables(contents: Contents) -> bool:
    """Tell whether the root has every variable of a run, and the store's arrays have one extent."""
    if any(name not in contents.nodes for name in RUNS):
        return False
    shape = contents.nodes["status"]["shape"]
    return all(
        node["shape"][: len(shape)] == shape[: len(node["shape"])]
        for path, node in contents.nodes.items()
        if contents.has_variable(path)
    )


def _is_ours(contents: Contents, name: str) -> bool:
    """Tell whether a file is a chunk that readers see, and of no array that a user has added."""
    if not is_chunk(name) or not contents.region(name):
        return False
    group, array = split(name)
    variables = contents.variables.get(group)
    return variables is not None and array in (METHOD_NAME, *contents.dims, *variables)


def _is_as_listed(contents: Contents, name: str) -> bool:
    """Tell whether a chunk agrees with the manifest, as far as both are known."""
    listed = contents.manifest.chunks.get(name) if contents.manifest else None
    found = contents.entry(name)
    if listed and None in (listed.checksum, found.checksum):
        return listed.size == found.size
    return listed == found


def _is_readable(contents: Contents, name: str) -> bool:
    """Tell whether a chunk can be decoded. One that was too large to read is taken on trust."""
    if name not in contents.data:
        return True
    values = contents.decode(name)
    return values is not None and not (name.startswith(_STATUSES) and values.max() > max(Status))
