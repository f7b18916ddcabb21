"""Create or extend a store's template, then fill its cells as results arrive.

Nothing is atomic across files, so the order of the writes carries the promises. A run's status
follows its values. Readers go by the root's consolidated metadata, which follows the arrays' own.
The attributes, by which the next writer goes, follow both. `manifest.py` keeps its own order.
"""

import collections
import json
import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from storage.location import Location
from storage.manifest import ManifestStore
from storage.names import stored_name
from storage.schema import (
    ENDED,
    FORMAT_VERSION,
    GROUPS,
    IN_STATED_UNITS,
    METHOD_NAME,
    RUNS,
    TABLES,
    UNIT_SYMBOLS,
    Layout,
    Status,
    Variable,
)

Cell = tuple[int, ...]
Coordinates = Mapping[str, Sequence[Any]]

_VALUES_IN_A_CHUNK = 16_384
_VALUES_IN_A_TABLES_CHUNK = 131_072  # Much of it is padding, which compresses to nothing.
# Along a table's own dimensions, near their usual lengths
_ROWS_IN_A_CHUNK = {"stage": 16, "tail_point": 16, "pilot_run": 16, "coordinate": 16, "call": 512}
_OTHER_ROWS_IN_A_CHUNK = 64
# A chunk has room for this many, however few the study starts with.
_REPLICATES_IN_A_CHUNK = 32


@dataclass(frozen=True)
class Record:
    """One run: its place in the layout, its values in `RUNS`, and its columns in `TABLES`."""

    cell: Cell
    values: Mapping[str, Any]
    tables: Mapping[str, Mapping[str, NDArray[Any]]] = field(default_factory=dict)


class Writer:
    """The one writer of a store. Opening brings it to the layout, and changes no result.

    The layout must start with the stored one along each dimension: a cell never moves, or a reader
    who has the store open would find it under another's label.
    """

    def __init__(
        self,
        location: Location,
        layout: Layout,
        attributes: Mapping[str, Any],
        summary: Sequence[str],
        has_pilots: bool = False,
    ) -> None:
        self._layout = layout
        self._store = ManifestStore(location)
        self._attributes = attributes = {"format_version": FORMAT_VERSION, **attributes}
        if not location.is_file("status/zarr.json"):
            # In one write, where Zarr would either keep the old metadata or empty the folder.
            metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
            location.write("zarr.json", json.dumps(metadata).encode())
        self._root = zarr.open_group(self._store, mode="r+", use_consolidated=False)
        self._groups: dict[str, dict[str, zarr.Array]] = {}
        with self.writing():
            self._require("", list(RUNS))
            self._require("summary", summary)
            for name in TABLES:
                is_whole = name == "stages" or (name == "pilots" and has_pilots)
                if is_whole or location.is_file(f"{stored_name(name, layout.axes)}/zarr.json"):
                    self._require(name, list(TABLES[name]) if is_whole or name == "pilots" else [])
                    self._grow_table(name, [])
            self._consolidate(attributes)

    def writing(self) -> AbstractContextManager[None]:
        """Return a context whose writes share one update of the manifest."""
        return self._store.writing()

    def read(self, group: str, cell: Cell = (), leave_out: str = "") -> dict[str, NDArray[Any]]:
        """Return a group's variables, whole or at the leading indices `cell`. It may have none."""
        arrays = self._groups.get(group, {}).items()
        return {name: np.asarray(array[cell]) for name, array in arrays if name != leave_out}

    def widen(self, replicates: int) -> None:
        """Make room for that many replicates in all. The new cells are unused."""
        before = self._layout.replicates
        self._layout = replace(self._layout, replicates=replicates)
        with self.writing():
            for name in list(self._groups):
                self._require(name, [])
            self._groups[""]["status"][..., before:] = Status.UNUSED.value
            self._consolidate(self.attributes)

    @property
    def attributes(self) -> Mapping[str, Any]:
        """The root's attributes."""
        study = self._attributes["study"] | {"replicates": self._layout.replicates}
        return self._attributes | {"study": study}

    def write_attributes(self, changed: Mapping[str, Any]) -> None:
        """Add or replace some of the root's attributes."""
        self._attributes |= changed
        with self.writing():
            self._consolidate(self.attributes)

    def write_status(self, status: NDArray[np.uint8]) -> None:
        """Write every run's status. Only a pending or unused one may differ from the store's."""
        with self.writing():
            self._groups[""]["status"][...] = status

    def write_runs(self, records: Sequence[Record], group: str = "") -> None:
        """Write runs into the root or into "pilots", each status after its values."""
        runs = self._groups[group]
        cells = tuple(np.array([record.cell for record in records]).T)
        with self.writing():
            # No status vouches for values that are changing.
            if np.isin(runs["status"].vindex[cells], ENDED).any():
                runs["status"].vindex[cells] = np.full(len(records), Status.PENDING, np.uint8)
            names = sorted({name for record in records for name in record.tables})
            by_table = {name: [r for r in records if name in r.tables] for name in names}
            has_changed = [self._make_room(name, rows) for name, rows in by_table.items()]
            if any(has_changed):
                self._consolidate()
            for name, rows in by_table.items():
                self._write_table(name, rows)
            for name in sorted(RUNS, key=lambda name: name == "status"):
                values = [record.values.get(name, RUNS[name].fill) for record in records]
                runs[name].vindex[cells] = np.array(values, dtype=runs[name].dtype)

    def write_summary(self, summary: Mapping[str, NDArray[Any]]) -> None:
        """Replace the summary's variables. The count of replicates goes last, as a status does."""
        arrays = self._groups["summary"]
        with self.writing():
            has_changed = [_resize(arrays[name], summary[name].shape) for name in arrays]
            if any(has_changed):
                self._consolidate()
            for name in sorted(arrays, key=lambda name: name == "replicates"):
                arrays[name][...] = summary[name]

    def _make_room(self, name: str, records: Sequence[Record]) -> bool:
        """Create or grow a table's columns for the records' rows. Return whether any changed."""
        tables = [record.tables[name] for record in records]
        columns = {column for table in tables for column in table}
        is_new = not columns <= self._groups.get(name, {}).keys()
        if is_new:
            self._require(name, sorted(columns))
        return self._grow_table(name, tables) or is_new

    def _write_table(self, name: str, records: Sequence[Record]) -> None:
        """Write the records' rows of one table, which has room for them."""
        tables = [record.tables[name] for record in records]
        cells = np.array([record.cell for record in records])
        for column in {column for table in tables for column in table}:
            parts = [table[column] for table in tables if column in table]
            _write_parts(self._groups[name][column], cells[[column in t for t in tables]], parts)

    def _grow_table(self, name: str, tables: Sequence[Mapping[str, NDArray[Any]]]) -> bool:
        """Give a table's columns room for these rows, and one length. Return whether any grew."""
        arrays = self._groups[name]
        sizes: dict[str, int] = {}
        grew = False
        for column, array in arrays.items():
            shapes = {table[column].shape for table in tables if column in table}
            stored = array.shape[len(self._layout.shape) :]
            for dim, *lengths in zip(TABLES[name][column].dims, stored, *shapes, strict=True):
                sizes[dim] = max(sizes.get(dim, 0), *lengths)
        for column, array in arrays.items():
            rows = [sizes[dim] for dim in TABLES[name][column].dims]
            grew |= _resize(array, (*self._layout.shape, *rows))
        return grew

    def _require(self, name: str, wanted: Sequence[str]) -> None:
        """Open a group with the variables that it has and those that are wanted, at full size."""
        axes = self._layout.axes
        group = self._root.require_group(stored_name(name, axes)) if name else self._root
        coordinates = self._layout.coordinates
        if name == "summary":
            del coordinates["replicate"]
        shape = tuple(map(len, coordinates.values()))
        arrays = {}
        _set_coordinates(group, coordinates)
        for column, variable in GROUPS[name].items():
            if isinstance(array := group.get(stored_name(column, axes)), zarr.Array):
                _resize(array, (*shape, *array.shape[len(shape) :]))
                if any(array.attrs.get(key) != flags for key, flags in variable.flags.items()):
                    array.attrs.update(variable.flags)  # An earlier release knew fewer.
                arrays[column] = array
            elif column in wanted:
                arrays[column] = _create(group, column, variable, coordinates)
        if name in ("", "pilots", "summary"):
            for column in arrays.keys() & IN_STATED_UNITS:
                _set_units(arrays[column], self._attributes.get("study", {}).get("units"))
        self._groups[name] = arrays

    def _consolidate(self, attributes: Mapping[str, Any] | None = None) -> None:
        """Gather all the metadata in the root, and then write the root's attributes if given."""
        # xarray warns readers without it, and Zarr warns the writer that it is not standard. The
        # filters stay, since `catch_warnings` would undo those of other threads.
        for message in ("Consolidated metadata is currently not", "Object at .* of a Zarr"):
            warnings.filterwarnings("ignore", message)
        root = zarr.consolidate_metadata(self._store)
        if attributes and root.attrs.asdict() != attributes:
            root.attrs.put(dict(attributes))


def _set_coordinates(group: zarr.Group, coordinates: Coordinates) -> None:
    """Write a group's coordinates. Each group has a copy, so that it can be opened alone."""
    # An axis of the sweep may have the second name already, and then keeps it.
    for name, values in {METHOD_NAME: coordinates["method"], **coordinates}.items():
        data = np.array(values)
        is_dim = name in coordinates
        if not isinstance(array := group.get(name), zarr.Array):
            array = group.create_array(
                name,
                shape=data.shape,
                chunks=(max(len(data), 1024),),
                dtype="str" if data.dtype.kind == "U" else data.dtype,
                dimension_names=[name if is_dim else "method"],
                # Without the attribute "coordinates", xarray would take it for a result.
                attributes={"long_name": name, **({} if is_dim else {"coordinates": name})},
            )
        _resize(array, data.shape)
        array[...] = data


def _create(group: zarr.Group, name: str, variable: Variable, dims: Coordinates) -> zarr.Array:
    """Create a variable's array, with no rows yet along its own dimensions."""
    shape = tuple(map(len, dims.values()))
    room = (*shape[:-1], max(shape[-1], _REPLICATES_IN_A_CHUNK))
    rows = [_ROWS_IN_A_CHUNK.get(dim, _OTHER_ROWS_IN_A_CHUNK) for dim in variable.dims]
    values = _VALUES_IN_A_TABLES_CHUNK if rows else _VALUES_IN_A_CHUNK
    return group.create_array(
        stored_name(name, dims),
        shape=(*shape, *(0 for _ in rows)),
        chunks=(*_chunks(room, values // math.prod(rows)), *rows),
        dtype=variable.dtype,
        fill_value=variable.fill,
        dimension_names=[*dims, *(stored_name(dim, dims) for dim in variable.dims)],
        attributes={"long_name": variable.long_name, **variable.flags},
    )


def _set_units(array: zarr.Array, units: str | None) -> None:
    """Give the array these units, or none."""
    if units is None and "units" in array.attrs:
        del array.attrs["units"]
    elif units is not None and array.attrs.get("units") != UNIT_SYMBOLS.get(units, units):
        array.attrs["units"] = UNIT_SYMBOLS.get(units, units)


def _resize(array: zarr.Array, shape: Cell) -> bool:
    """Give the array that shape, and return whether it changed."""
    if changes := shape != array.shape:
        array.resize(shape)
    return changes


def _chunks(shape: Cell, cells: int) -> Cell:
    """Return the shape of a chunk of about `cells` cells, longest along the last dimension."""
    lengths: list[int] = []
    for length in reversed(shape):
        lengths.insert(0, max(1, min(length, cells // math.prod(lengths))))
    return tuple(lengths)


def _write_parts(array: zarr.Array, cells: NDArray[Any], parts: Sequence[NDArray[Any]]) -> None:
    """Put each part at the start of its cell, reading and writing each chunk once."""
    lengths = array.chunks[: len(cells[0])]
    fill = array.fill_value
    corners, offsets = np.divmod(cells, lengths)
    chunks = np.ravel_multi_index(corners.T, array.shape[: len(lengths)])
    for chunk in np.unique(chunks):
        members = np.flatnonzero(chunks == chunk)
        corner = corners[members[0]] * lengths
        region = tuple(slice(a, a + length) for a, length in zip(corner, lengths, strict=True))
        block = np.asarray(array[region])
        block[tuple(offsets[members].T)] = fill
        by_shape = collections.defaultdict(list)
        for index in members.tolist():
            by_shape[parts[index].shape].append(index)
        for shape, indices in by_shape.items():
            block[(*offsets[indices].T, *map(slice, shape))] = [parts[i] for i in indices]
        array[region] = block
