"""One result of `rarecore.estimate`, in the form that a store gives to a study's runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray

from pipelines.results.records import run_values
from rarecore.core.result import Result
from rarecore.util.errors import InputError
from storage.labels import with_names_as_coordinates
from storage.schema import RUNS, SUMMARY, TABLES, Variable

_RUN_DIMS = ("method", "replicate")
# The summary's variables that are a single run's own, by the run's names for them
_SUMMARY_OF_ONE = {"mean": "estimate", "log_mean": "log_estimate"} | {
    name: name for name in ("std_error", "relative_error", "ci_low", "ci_high", "warnings")
}


def to_xarray(result: Result) -> xarray.DataTree:
    """Return a single result with the variables and groups that a store has for each run.

    The root has `estimate`, `std_error`, `ci_low`, `ci_high` and so on, and each of the result's
    `tables` is a group. The user's names of inputs and events are coordinates.

    Args:
        result: What `rarecore.estimate` returned.

    Example:
        >>> event = rc.StaticEvent(rc.StandardNormal(2), lambda x: x[:, 0], threshold=4.0)
        >>> tree = pipelines.to_xarray(rc.estimate(event, rc.SubsetSimulation(), rng=1))
        >>> tree["stages"]["level"].dims
        ('stage',)
    """
    if not isinstance(result, Result):
        raise InputError(
            f"to_xarray takes a result of rarecore.estimate, not {result!r:.60}. "
            "Open a store with storage.open_store."
        )
    tree = with_names_as_coordinates(as_store(result))
    del tree["summary"]
    tree.attrs = {}
    return tree.isel(dict.fromkeys(_RUN_DIMS, 0), drop=True)


def as_store(result: Result) -> xarray.DataTree:
    """Return the tree of a study whose one run has this result."""
    values = {name: variable.fill for name, variable in RUNS.items()} | run_values(result)
    groups = {"/": _dataset({k: np.array(v, RUNS[k].dtype) for k, v in values.items()}, RUNS)}
    for name, table in result.tables.items():
        groups[name] = _dataset(table, TABLES.get(name, {}))
    summary = {name: groups["/"][own].values for name, own in _SUMMARY_OF_ONE.items()}
    summary["replicates"] = np.ones((1, 1), np.int64)
    groups["summary"] = xarray.Dataset(
        {
            name: ("method", array[0], {"long_name": SUMMARY[name].long_name})
            for name, array in summary.items()
        }
    )
    groups["/"] = groups["/"].assign_coords(method=[""], replicate=[0])
    groups["/"].attrs["study"] = {}
    return xarray.DataTree.from_dict(groups)


def _dataset(table: Mapping[str, Any], schema: Mapping[str, Variable]) -> xarray.Dataset:
    """Return one run's table. A column of a user's own method gets dimensions of its own."""
    columns = {}
    for name, values in table.items():
        array = np.asarray(values)
        known = schema.get(name)
        if known is None or len(known.dims) != array.ndim:
            known = Variable(name, dims=tuple(f"{name}_{axis}" for axis in range(array.ndim)))
        attributes = {"long_name": known.long_name, **known.flags}
        columns[name] = xarray.Variable((*_RUN_DIMS, *known.dims), array[None, None], attributes)
    # Columns that share a dimension are padded to one length, as in a store.
    sizes: dict[Any, int] = {}
    for column in columns.values():
        sizes |= {dim: max(size, sizes.get(dim, 0)) for dim, size in column.sizes.items()}
    for name, column in columns.items():
        if short := {dim: (0, sizes[dim] - n) for dim, n in column.sizes.items() if n < sizes[dim]}:
            columns[name] = column.pad(short, keep_attrs=True)
    return xarray.Dataset(columns)
