"""Create a store's template, then fill its cells as results arrive."""

import math
import shutil
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from storage.schema import FORMAT_VERSION, RUNS, SUMMARY, TABLES, Layout, Variable

Cell = tuple[int, ...]

_VALUES_IN_A_CHUNK = 16_384
_ROWS_IN_A_CHUNK = (64, 64, 4)  # Along a table's first, second and third dimension


@dataclass(frozen=True)
class Record:
    """One run: its place in the layout, its values in `RUNS`, and its columns in `TABLES`."""

    cell: Cell
    values: Mapping[str, Any]
    tables: Mapping[str, Mapping[str, NDArray[Any]]] = field(default_factory=dict)


def clear(path: Path) -> None:
    """Remove a store's arrays and groups, and leave whatever else is in its folder."""
    for member in path.iterdir():
        if (member / "zarr.json").exists():
            shutil.rmtree(member)


class Writer:
    """The one writer of a store. Opening creates whatever is missing, and changes no result."""

    def __init__(
        self, path: Path, layout: Layout, attributes: Mapping[str, Any], summary: Sequence[str]
    ) -> None:
        self._layout = layout
        attributes = {"format_version": FORMAT_VERSION, **attributes}
        if (path / "zarr.json").exists():
            self._root = zarr.open_group(path, mode="r+", use_consolidated=False)
            self._root.attrs.put(attributes)
        else:
            self._root = zarr.create_group(path, zarr_format=3, attributes=attributes)
        self._add_coordinates(self._root, layout.coordinates)
        self._runs = {
            name: self._require(self._root, name, variable, layout.coordinates)
            for name, variable in RUNS.items()
        }
        points = {dim: values for dim, values in layout.coordinates.items() if dim != "replicate"}
        group = self._root.require_group("summary")
        self._add_coordinates(group, points)
        self._summary = {
            name: self._require(group, name, SUMMARY[name], points) for name in summary
        }
        self._tables: dict[str, dict[str, zarr.Array]] = {}
        self._table("stages", list(TABLES["stages"]))
        self._consolidate()

    def read_runs(self) -> dict[str, NDArray[Any]]:
        return {name: np.asarray(array[...]) for name, array in self._runs.items()}

    def read_table(self, name: str, cell: Cell) -> dict[str, NDArray[Any]]:
        """Its columns at a cell or the start of one, with their padding. It may have none."""
        if name not in self._root:
            return {}
        return {column: np.asarray(array[cell]) for column, array in self._table(name, []).items()}

    def write_runs(self, records: Sequence[Record]) -> None:
        """Write the status last, so that a reader who sees it finds the values too."""
        for name in sorted({name for record in records for name in record.tables}):
            self._write_table(name, [record for record in records if name in record.tables])
        cells = tuple(np.array([record.cell for record in records]).T)
        for name in sorted(RUNS, key=lambda name: name == "status"):
            values = [record.values.get(name, RUNS[name].fill) for record in records]
            array = self._runs[name]
            array.vindex[cells] = np.array(values, dtype=array.dtype)

    def write_summary(self, summary: Mapping[str, NDArray[Any]]) -> None:
        for name, array in self._summary.items():
            array[...] = summary[name]

    def _write_table(self, name: str, records: Sequence[Record]) -> None:
        columns = {column for record in records for column in record.tables[name]}
        known = len(self._tables.get(name, ()))
        arrays = self._table(name, sorted(columns))
        sizes: dict[str, int] = {}
        for column, array in arrays.items():
            shapes = [r.tables[name][column].shape for r in records if column in r.tables[name]]
            stored = array.shape[len(self._layout.shape) :]
            for dim, *lengths in zip(TABLES[name][column].dims, stored, *shapes, strict=True):
                sizes[dim] = max(sizes.get(dim, 0), *lengths)
        changed = len(arrays) > known
        for column, array in arrays.items():
            shape = (*self._layout.shape, *(sizes[dim] for dim in TABLES[name][column].dims))
            if shape != array.shape:
                array.resize(shape)
                changed = True
        if changed:
            self._consolidate()
        for column in columns:
            parts = [(r.cell, r.tables[name][column]) for r in records if column in r.tables[name]]
            _write_parts(arrays[column], parts)

    def _table(self, name: str, columns: Sequence[str]) -> dict[str, zarr.Array]:
        if name not in self._tables or set(columns) - self._tables[name].keys():
            group = self._root.require_group(name)
            self._add_coordinates(group, self._layout.coordinates)
            self._tables[name] = {
                column: self._require(group, column, variable, self._layout.coordinates)
                for column, variable in TABLES[name].items()
                if column in columns or column in group
            }
        return self._tables[name]

    def _add_coordinates(self, group: zarr.Group, coordinates: Mapping[str, Sequence[Any]]) -> None:
        """Each group has its own copy, so that it can be opened alone."""
        for name, values in coordinates.items():
            data = np.array(values)
            if name not in group:
                group.create_array(
                    name,
                    shape=data.shape,
                    dtype="str" if data.dtype.kind == "U" else data.dtype,
                    dimension_names=[name],
                    attributes={"long_name": name},
                )
            _array(group, name)[...] = data

    def _require(
        self, group: zarr.Group, name: str, variable: Variable, dims: Mapping[str, Sequence[Any]]
    ) -> zarr.Array:
        if name in group:
            return _array(group, name)
        shape = tuple(map(len, dims.values()))
        rows = _ROWS_IN_A_CHUNK[: len(variable.dims)]
        return group.create_array(
            name,
            shape=(*shape, *(0 for _ in rows)),
            chunks=(*_chunks(shape, _VALUES_IN_A_CHUNK // math.prod(rows)), *rows),
            dtype=variable.dtype,
            fill_value=variable.fill,
            dimension_names=[*dims, *variable.dims],
            attributes={"long_name": variable.long_name, **variable.flags},
        )

    def _consolidate(self) -> None:
        with warnings.catch_warnings():
            # xarray warns readers without it, and Zarr warns the writer that it is not standard.
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
            warnings.filterwarnings("ignore", "Object at .* is not recognized")
            zarr.consolidate_metadata(self._root.store)


def _array(group: zarr.Group, name: str) -> zarr.Array:
    member = group[name]
    assert isinstance(member, zarr.Array)
    return member


def _chunks(shape: Cell, cells: int) -> Cell:
    """A chunk of about `cells` cells that is longest along the last dimension."""
    lengths: list[int] = []
    for length in reversed(shape):
        lengths.insert(0, max(1, min(length, cells // math.prod(lengths))))
    return tuple(lengths)


def _write_parts(array: zarr.Array, parts: Sequence[tuple[Cell, NDArray[Any]]]) -> None:
    """Put each part at the start of its cell, reading and writing each chunk once."""
    lengths = array.chunks[: len(parts[0][0])]
    by_chunk: dict[Cell, list[tuple[Cell, NDArray[Any]]]] = {}
    for cell, part in parts:
        corner = tuple(index - index % length for index, length in zip(cell, lengths, strict=True))
        by_chunk.setdefault(corner, []).append((cell, part))
    for corner, members in by_chunk.items():
        region = tuple(slice(a, a + length) for a, length in zip(corner, lengths, strict=True))
        block = np.asarray(array[region])
        for cell, part in members:
            within = tuple(np.subtract(cell, corner))
            block[(*within, *map(slice, part.shape))] = part
        array[region] = block
