"""Recognise and open a store."""

import json
import os
import warnings
from typing import Any

import numpy as np
import xarray
from numpy.typing import ArrayLike, NDArray

from rarecore.stats.cautions import from_bits
from rarecore.util.errors import InputError
from storage.damage import find_damage
from storage.labels import with_names_as_coordinates
from storage.location import Location
from storage.names import find_variable
from storage.schema import FORMAT_VERSION, RUNS, Status

READ_FIX = "Check the address and your access to it."
_REPAIR = "Run its study again with the same --out, which recomputes what is lost"


def stored_attributes(location: Location) -> dict[str, Any] | None:
    """Return the root attributes, or None if the place is not one of rarecore's stores."""
    data = location.read("zarr.json")
    try:
        root = json.loads(data or b"")
    except ValueError:
        root = None
        if sum(location.is_file(f"{name}/zarr.json") for name in RUNS) > len(RUNS) / 2:
            raise InputError(
                f"{location} is damaged: zarr.json is {'missing' if data is None else 'corrupt'}, "
                "and only that file says which study and seed the results belong to. Restore it "
                "from a backup, or run the study with another --out."
            ) from None
    try:
        attributes = root["attributes"]
        version = attributes["format_version"]
        _ = attributes["library_versions"]["rarecore"]  # Another program's store would lack it.
    except (KeyError, TypeError):
        return None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{location} has store format {version}, and this rarecore reads format "
            f"{FORMAT_VERSION}. Upgrade rarecore."
        )
    return attributes


def check_is_store(location: Location) -> None:
    """Raise `InputError` unless the place is one of rarecore's stores."""
    if stored_attributes(location) is None:
        exists = location.names() or location.is_file()
        what = "is not a rarecore store" if exists else "does not exist, or is empty"
        raise InputError(f"{location} {what}. Give the folder that `rarecore run --out` wrote.")


def open_store(path: str | os.PathLike[str], *, for_netcdf: bool = False) -> xarray.DataTree:
    """Return all the groups of the store in a folder or at a URL, after checking its files.

    The status is read at once, and all else lazily. So even while a study writes, a run that the
    status calls done has all its values. The user's names of inputs and events become coordinates.

    Args:
        path: The store's folder or URL.
        for_netcdf: Whether to give the root's nested attributes as JSON text, and load all the
            values, so that `to_netcdf` can write the tree.

    Raises:
        InputError: If it is no store, or its runs or its summary are damaged.

    Warns:
        UserWarning: If some run warned or failed, or if a damaged table is left out.
    """
    location = Location(path)
    tree, damage = read_store(location)
    if damage:
        warnings.warn(f"rarecore: {damage}", stacklevel=2)
    with location.failing_as(InputError, "read", READ_FIX):
        summary = tree["summary"].dataset if "summary" in tree.children else {}
        bits = summary["warnings"].values if "warnings" in summary else np.zeros(0, int)
        steps = suggested_steps(tree)
        tree = with_names_as_coordinates(tree)
    failed = int(np.count_nonzero(tree["status"].values == Status.FAILED))
    if doubts := describe_doubts(location, bits, failed, steps):
        warnings.warn(f"rarecore: {doubts}", stacklevel=2)
    return _for_netcdf(tree) if for_netcdf else tree


def _for_netcdf(tree: xarray.DataTree) -> xarray.DataTree:
    """Return the tree without what netCDF lacks: nested attributes, and NumPy's string type."""
    groups = {}
    for node in tree.subtree:
        group = node.to_dataset(inherit=False).drop_encoding().load()
        texts = {k: v.astype(object) for k, v in group.variables.items() if v.dtype.kind == "T"}
        groups[node.path] = group.assign(texts)
    groups["/"].attrs = {
        name: value if type(value) in (str, int, float) else json.dumps(value)
        for name, value in tree.attrs.items()
    }
    return xarray.DataTree.from_dict(groups)


def read_store(location: Location) -> tuple[xarray.DataTree, str]:
    """Open a store as `open_store` does, but issue no warning.

    Returns:
        The tree, without any table that is damaged, and a message on damage or else "".
    """
    with location.failing_as(InputError, "read", READ_FIX):
        check_is_store(location)
        damage = find_damage(location)
        found = f"{location} is damaged: {damage}."
        tables = set(damage.contents.tables)
        if not damage.groups <= tables:
            raise InputError(f"{found} {_REPAIR}, or restore the store from a backup.")
        if not damage.groups:
            message = f"{found} No result is lost. Run its study again to repair it."
            return open_unchecked(location), message if damage else ""
        sound = sorted(damage.contents.nodes.keys() & {"summary", *tables} - damage.groups)
        left_out = ", ".join(sorted(damage.groups))
        message = f"{found} The estimates are whole, but the table {left_out} is left out."
        return open_unchecked(location, ["/", *sound]), f"{message} {_REPAIR}."


def open_unchecked(location: Location, groups: list[str] | None = None) -> xarray.DataTree:
    """Return these groups, or by default all, of a store that is known to be sound."""
    with location.failing_as(InputError, "read", READ_FIX):
        while True:
            metadata = location.read("zarr.json")
            store: Any = location.zarr_store(read_only=True)
            options: dict[str, Any] = {"engine": "zarr", "consolidated": True}
            try:
                if groups:
                    datasets = {g: xarray.open_dataset(store, group=g, **options) for g in groups}
                    tree = xarray.DataTree.from_dict(datasets)
                else:
                    tree = xarray.open_datatree(store, **options)
            except ValueError as error:
                raise InputError(
                    f"{location} is incomplete ({error}). Run its study again to repair it."
                ) from None
            tree["status"].variable.load()
            if location.read("zarr.json") == metadata:  # No table has grown meanwhile.
                return tree


def suggested_steps(tree: xarray.DataTree) -> NDArray[np.float64]:
    """Return the smallest time step that each case's runs suggest, or NaN where none does."""
    if (steps := find_variable(tree, "auto", "suggested_dt")) is not None:
        return np.fmin.reduce(steps.values, axis=-1)
    return np.full(tree.dataset["status"].shape[:-1], np.nan)


def describe_doubts(
    location: Location, bits: NDArray[Any], failed: int, steps: ArrayLike = ()
) -> str:
    """Say how many cases warned or have failed runs, or return "" if none does.

    Args:
        location: The store.
        bits: The summary's `warnings`.
        failed: The number of runs that failed.
        steps: From `suggested_steps`.
    """
    lines = []
    if bits.any():
        cautions = from_bits(int(np.bitwise_or.reduce(bits, axis=None)))
        lines.append(f"{np.count_nonzero(bits):,} of {bits.size:,} estimates came with warnings.")
        lines += [f"{caution.name.lower()}: {caution}" for caution in cautions]
    if np.isfinite(steps).any():
        lines.append(f"The smallest step that a run suggests is dt={np.nanmin(steps):g}.")
    if failed:
        lines.append(f"{failed:,} of the runs failed, and the means leave them out.")
    if not lines:
        return ""
    return f"{location}: " + "\n".join([*lines, f"`rarecore show {location}` says which."])
