"""Read from a store what a plot needs, and no more."""

import functools
import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
import xarray
from numpy.typing import NDArray

from pipelines.defaults import LONG_RUNS, PROBABILITY
from pipelines.results.limit import has_unlike_quantities
from pipelines.results.provenance import ESTIMAND
from pipelines.results.rankings import default_name
from pipelines.results.rows import Columns, summary_columns, summary_of
from pipelines.results.text import QUANTITY, label, shorten
from rarecore.util import validate
from rarecore.util.errors import InputError
from storage.labels import names_along
from storage.location import Location
from storage.names import schema_name
from storage.reader import read_store
from storage.schema import FINISHED, TABLES, Status

# Positions in the store. A case has one for the method and each axis, and a point lacks the first.
Cell = tuple[int, ...]
Item = TypeVar("Item")

_MAX_NAME_LENGTH = 60


def spread(items: Sequence[Item], limit: int) -> list[Item]:
    """Return at most `limit` items, evenly spaced from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(limit, len(items)))
    return [items[round(place)] for place in places]


@dataclass(frozen=True)
class Results:
    """A store, or a part of it.

    Attributes:
        tree: The store, read lazily.
        summary: The summary's variables.
        status: Each run's status.
        labels: The values along `method` and each axis, as stored.
        order: The positions along each that are to be shown, with numbers ascending.
        doubtful: For each case, whether a run of it warned or failed.
        damage: A message on the store's damaged files, or else "".
    """

    tree: xarray.DataTree
    summary: Columns
    status: NDArray[np.uint8]
    labels: dict[str, list[Any]]
    order: dict[str, list[int]]
    doubtful: NDArray[np.bool_]
    damage: str = ""

    @classmethod
    def open(cls, store: str | os.PathLike[str]) -> Self:
        """Open a store, with all its cases to be shown."""
        return cls.of(*read_store(Location(store)))

    @classmethod
    def of(cls, tree: xarray.DataTree, damage: str = "") -> Self:
        """Take a store that is open, with all its cases to be shown."""
        dataset, status = summary_of(tree), tree.dataset["status"].values
        summary = summary_columns(dataset)
        labels = {str(dim): dataset[dim].values.tolist() for dim in dataset["mean"].dims}
        order = {
            dim: list(range(len(values)) if isinstance(values[0], str) else np.argsort(values))
            for dim, values in labels.items()
        }
        doubtful = (summary["warnings"] != 0) | (status == Status.FAILED).any(axis=-1)
        return cls(tree, summary, status, labels, order, doubtful, damage)

    def at(self, wanted: Mapping[str, Any]) -> Self:
        """Return the part with the wanted values along some dimensions."""
        validate.known_names(wanted, self.labels, "The store", "dimension")
        order = dict(self.order)
        for dim, given in wanted.items():
            values = list(given) if np.ndim(given) else [given]
            if not values or any(value not in self.labels[dim] for value in values):
                known = shorten(", ".join(map(repr, self.labels[dim])), 300)
                raise InputError(f"The store has no {dim} {given!r}. Choose among {known}.")
            order[dim] = [place for place in order[dim] if self.labels[dim][place] in values]
        return replace(self, order=order)

    @property
    def study(self) -> dict[str, Any]:
        """The study, as the store records it."""
        return self.tree.attrs["study"]

    def quantities(self, cases: Sequence[Cell]) -> set[str]:
        """Return what these cases estimate. Only a store with a long run says so."""
        named = self.summary.get(QUANTITY)
        return set() if named is None else {named.item(case) for case in cases} - {""}

    def quantity(self, cases: Sequence[Cell]) -> str:
        """Return the label for these cases' estimates, such as "mean time" or the target's name."""
        if len(quantities := self.quantities(cases)) == 1:
            return quantities.pop()
        if self.tree.attrs.get(ESTIMAND, "").startswith(f"the {PROBABILITY} "):
            return PROBABILITY
        return self.study.get("target", {}).get("quantity", "estimate")

    @functools.cached_property
    def units(self) -> str:
        """The study's units, or "" if earlier studies left other kinds of answer in the store."""
        return "" if has_unlike_quantities(self.tree) else self.study.get("units", "")

    @functools.cached_property
    def has_only_long_runs(self) -> bool:
        """Whether every case is a mean time or a long-run share."""
        quantities = self.quantities(self.cases)
        return bool(quantities) and quantities <= set(LONG_RUNS)

    @property
    def axes(self) -> list[str]:
        """The names of the sweep's axes."""
        return list(self.labels)[1:]

    @property
    def swept_axes(self) -> list[str]:
        """The axes with several values to compare, the longest numeric one first."""
        axes = [axis for axis in self.axes if len(self.order[axis]) > 1]
        axes = [axis for axis in axes if not self._changes_quantity(axis)]
        return sorted(axes, key=lambda axis: (not self.is_numeric(axis), -len(self.order[axis])))

    def _changes_quantity(self, axis: str) -> bool:
        """Tell whether a plot along this axis would put, say, a time and a share on one scale."""
        if QUANTITY not in self.summary:
            return False
        shown = self.summary[QUANTITY][np.ix_(*self.order.values())]
        lines = np.moveaxis(shown, list(self.order).index(axis), -1)
        return any(len(set(line) - {""}) > 1 for line in lines.reshape(-1, lines.shape[-1]))

    def is_numeric(self, axis: str) -> bool:
        """Tell whether all of an axis's values are numbers."""
        return all(isinstance(value, float) for value in self.labels[axis])

    @property
    def points(self) -> list[Cell]:
        """The points of the sweep that are to be shown."""
        return list(itertools.product(*(self.order[axis] for axis in self.axes)))

    @property
    def cases(self) -> list[Cell]:
        """The cases that are to be shown."""
        return list(itertools.product(*self.order.values()))

    def row(self, case: Cell) -> dict[str, Any]:
        """Return a case's variables of the summary."""
        return {name: values.item(case) for name, values in self.summary.items()}

    def name(self, dim: str, place: int) -> str:
        """Return the label at a position along a dimension."""
        return shorten(label(self.labels[dim][place]), _MAX_NAME_LENGTH)

    def input_name(self, case: Cell, column: int) -> str:
        """Return the user's name for one of a case's inputs, or else one such as "x[0]"."""
        names = self.names("coordinate", case)
        return names[column] if column < len(names) else default_name("coordinate", column)

    def names(self, dim: str, case: Cell) -> list[str]:
        """Return the user's names of a case's inputs or flights, or none if the store has none."""
        names = self._names[dim]
        return [] if names is None else [name for name in names.values[case] if name]

    @functools.cached_property
    def _names(self) -> dict[str, xarray.DataArray | None]:
        """Every case's names along each of those two dimensions."""
        return {dim: names_along(self.tree, dim) for dim in ("coordinate", "flight")}

    def point_title(self, point: Cell, without: str | None = None) -> str:
        """Return a text such as "threshold = 4, dt = 0.1", leaving out the axis `without`."""
        places = zip(self.axes, point, strict=True)
        return ", ".join(f"{axis} = {self.name(axis, i)}" for axis, i in places if axis != without)

    def case_title(self, case: Cell, joint: str = " at ") -> str:
        """Return the case's method and point, with `joint` between them."""
        return joint.join(filter(None, [self.name("method", case[0]), self.point_title(case[1:])]))

    @property
    def finished(self) -> NDArray[np.bool_]:
        """Whether each run has finished."""
        return np.isin(self.status, FINISHED)

    def runs_with(self, group: str, column: str) -> dict[Cell, list[int]]:
        """Return, for each case that has any, the finished replicates that gave this column."""
        if group not in self.tree.children or column not in self.tree[group].data_vars:
            return {}
        variable = self.tree[group].dataset[column].variable
        if not variable.size:
            return {}
        first_rows = variable[(..., *(0 for _ in variable.dims[self.status.ndim :]))].values
        values = _unpadded(first_rows, group, column)
        present = self.finished & (np.isfinite(values) if values.dtype == float else values != "")
        return {
            case: np.flatnonzero(present[case]).tolist()
            for case in self.cases
            if present[case].any()
        }

    def read(self, group: str, index: tuple[Any, ...], *columns: str) -> Columns:
        """Return those of the columns that the group has, with NaN as padding. The root is "/"."""
        table = self.tree[group].dataset
        return {
            column: _unpadded(table[column].variable[index].values, group, column)
            for column in columns
            if column in table.data_vars
        }


def _unpadded(values: NDArray[Any], group: str, column: str) -> NDArray[Any]:
    """Return the values with NaN in place of an integer column's padding."""
    if values.dtype.kind != "i":
        return values
    variable = TABLES.get(schema_name(group), {}).get(schema_name(column))
    return np.where(values == (variable.fill if variable else -1), np.nan, values)
