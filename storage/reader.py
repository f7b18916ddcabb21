"""Recognise and open a store."""

import json
import os
from pathlib import Path
from typing import Any

import xarray

from rarecore.errors import InputError
from storage.schema import FORMAT_VERSION


def stored_attributes(path: Path) -> dict[str, Any] | None:
    """The root attributes, or None if the path is not one of rarecore's stores."""
    try:
        attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
        version, _ = attributes["format_version"], attributes["library_versions"]["rarecore"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has store format {version}, and this rarecore reads format {FORMAT_VERSION}. "
            "Upgrade rarecore."
        )
    return attributes


def open_store(path: str | os.PathLike[str]) -> xarray.DataTree:
    """All the groups of a store, read lazily, after checking that it is one."""
    path = Path(path)
    if stored_attributes(path) is None:
        what = "is not a rarecore store" if path.exists() else "does not exist"
        raise InputError(f"{path} {what}. Give the folder that `rarecore run --out` wrote.")
    try:
        return xarray.open_datatree(path, engine="zarr", consolidated=True)
    except ValueError as error:
        raise InputError(
            f"{path} is incomplete ({error}). Run its study again to mend it."
        ) from None
