"""Decide whether a study may write to a place, and find what it would continue there."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rarecore.util.errors import InputError
from storage.checkpoints import checkpoint_names
from storage.damage import find_damage
from storage.location import PARTIAL, Location
from storage.manifest import MANIFEST
from storage.reader import READ_FIX, stored_attributes
from storage.repair import sound_labels, status_after_repair
from storage.schema import FINISHED, JOURNAL, WORK, Layout


@dataclass(frozen=True)
class Stored:
    """What an existing store holds.

    Attributes:
        attributes: Its root attributes, with the study that wrote it.
        layout: The coordinates of its runs.
        status: Each run's `Status`. One that has lost a value to damage is pending.
    """

    attributes: dict[str, Any]
    layout: Layout
    status: NDArray[np.uint8]


def results_at(location: Location) -> Stored | None:
    """Return the store at that place if it holds any work, or None if the place is free.

    Raises:
        InputError: If anything else is there. Nothing is written.
    """
    with location.failing_as(InputError, "read", READ_FIX):
        if location.folder:
            _check_folder(location.folder)
        elif location.is_file():
            raise _is_a_file(location)
        if all(name in (WORK, JOURNAL) or name.endswith(PARTIAL) for name in location.names()):
            return None
        attributes = stored_attributes(location)
        if attributes is None:
            raise InputError(
                f"{location} holds something other than a rarecore store, and has been left "
                "alone. Give --out a new or empty folder."
            )
        damage = find_damage(location)
        contents = damage.contents
        if "status" not in contents.nodes:
            return None
        # The attributes say how far the store reaches: a writer may have died while extending it.
        study = attributes["study"]
        axes = {
            name: sound_labels(location, damage, name)[: len(values)].tolist()
            for name, values in study["sweep"].items()
        }
        layout = Layout(list(study["methods"]), axes, study["replicates"])
        status = status_after_repair(damage)[tuple(map(slice, layout.shape))]
        has_calls = "bounds" in contents.nodes  # They outlive a rerun that fails.
        pilots = contents.values("pilots/status") if "pilots/status" in contents.nodes else ()
        has_runs = np.isin(status, FINISHED).any() or np.isin(pilots, FINISHED).any()
        if has_runs or has_calls or damage.chunks or checkpoint_names(location):
            return Stored(attributes, layout, status)
        return None


def check_holds_stores(location: Location) -> None:
    """Raise `InputError` unless new stores can be put within the place."""
    with location.failing_as(InputError, "read", READ_FIX):
        if location.folder:
            _check_folder(location.folder)
        if location.read("zarr.json"):
            raise InputError(
                f"{location} is a store itself. Give --add-replicates to add to it, or another "
                "--out for dated stores."
            )


def clear(location: Location) -> None:
    """Remove a store's arrays and groups, and leave whatever else is in its folder."""
    if root := location.read("zarr.json"):
        # First these two stop listing the files, or a crash would leave a store that looks damaged.
        metadata = json.loads(root) | {"consolidated_metadata": None}
        location.write("zarr.json", json.dumps(metadata).encode())
        location.remove(MANIFEST)
        location.remove("status/zarr.json")
        location.remove_folder("status")
    for name in location.names():
        if location.is_file(f"{name}/zarr.json"):
            location.remove_folder(name)


def remove_drafts(location: Location) -> None:
    """Remove the partial files that a killed writer had not yet renamed."""
    for name in location.files() if location.folder else ():
        if name.endswith(PARTIAL) and Path(name).name.startswith(".") and not name.startswith(WORK):
            location.remove(name)


def _check_folder(path: Path) -> None:
    """Raise `InputError` unless the folder can be made or written to."""
    existing = next(place for place in (path, *path.parents) if os.path.lexists(place))
    if not existing.is_dir():
        raise _is_a_file(existing)
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"The folder {existing} is not writable. Choose another --out.")


def _is_a_file(place: object) -> InputError:
    """Return the error for a file that stands where a folder is needed."""
    return InputError(f"{place} is a file, but a store is a folder. Choose another --out.")
