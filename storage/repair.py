"""Make a damaged store sound again, with the runs that it has lost marked as pending."""

import json
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from rarecore.util.errors import InputError
from storage.contents import METADATA
from storage.damage import Damage
from storage.location import Location
from storage.manifest import LOST, MANIFEST, Manifest, ManifestStore, is_chunk
from storage.schema import Status


def sound_labels(location: Location, damage: Damage, dim: str) -> NDArray[Any]:
    """Return the labels along a dimension, from a group whose copy of them is undamaged.

    Raises:
        InputError: If there is no such group.
    """
    damaged = {name.rpartition("/c/")[0] for name in damage.chunks}
    for path in (dim, *(f"{group}/{dim}" for group in ("summary", *damage.contents.tables))):
        if path in damage.contents.nodes and path not in damaged:
            return damage.contents.values(path)
    raise InputError(
        f"{location} is damaged beyond repair: {dim}/c/0 and its copy in every group are lost. "
        "Restore it from a backup, or run the study with another --out."
    )


def status_after_repair(damage: Damage) -> NDArray[np.uint8]:
    """Return each run's status, in which a run that has lost a value is pending."""
    status = damage.contents.values("status")
    return np.where(damage.runs_to_repeat, Status.PENDING, status).astype(np.uint8)


def repair(location: Location, damage: Damage) -> None:
    """Drop what is damaged, and leave a true manifest. The caller must hold the store's lock.

    The coordinates and the summary are left for the `Writer` to write again. If this is cut short,
    the manifest still lists each dropped chunk until no status vouches for it.
    """
    contents = damage.contents
    for path, node in contents.nodes.items():
        if f"{path}/{METADATA}" in damage.files:
            own = {key: value for key, value in node.items() if key != "consolidated_metadata"}
            location.write(f"{path}/{METADATA}", json.dumps(own, indent=2).encode())
    entries = {name: contents.entry(name) for name in contents.sizes if is_chunk(name)}
    entries |= dict.fromkeys(damage.chunks, LOST)
    if (manifest := Manifest(entries)) != contents.manifest:
        location.write(MANIFEST, manifest.to_bytes())
    if not damage.chunks:
        return
    for name in damage.chunks:
        location.remove(name)
    store = ManifestStore(location)

    def reset(path: str, cells: NDArray[np.bool_]) -> None:
        """Give the marked cells of an array its fill value."""
        if path in contents.nodes and cells.any():
            array = zarr.open_array(store, path=path, mode="r+")
            if array.ndim == cells.ndim:
                array.vindex[np.nonzero(cells)] = array.fill_value
            else:
                for cell in np.argwhere(cells).tolist():
                    array[tuple(cell)] = array.fill_value

    with store.writing():
        lost_summaries = damage.lost_summaries
        for name in contents.variables["summary"]:
            reset(f"summary/{name}", lost_summaries)
        reset("status", damage.runs_to_repeat)
        reset("pilots/status", damage.lost("pilots"))
        for name in contents.variables["bounds"]:  # Or a run would reuse calls that are half there.
            reset(f"bounds/{name}", damage.lost("bounds"))
        for name in damage.chunks:
            if contents.has_variable(name.rpartition("/c/")[0]):
                store.forget(name)
