"""Recognise and open a store."""

import json
import os
from typing import Any

import xarray

from rarecore.util.errors import InputError
from storage.location import Location
from storage.schema import FORMAT_VERSION

READ_FIX = "Check the address and your access to it."


def stored_attributes(location: Location) -> dict[str, Any] | None:
    """Return the root attributes, or None if the place is not one of rarecore's stores."""
    try:
        attributes = json.loads(location.read("zarr.json") or b"")["attributes"]
        version, _ = attributes["format_version"], attributes["library_versions"]["rarecore"]
    except (ValueError, KeyError, TypeError):
        return None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{location} has store format {version}, and this rarecore reads format "
            f"{FORMAT_VERSION}. Upgrade rarecore."
        )
    return attributes


def open_store(path: str | os.PathLike[str]) -> xarray.DataTree:
    """Return all the groups of the store in a folder or at a URL, after checking that it is one.

    The status is read at once, and all else lazily. So even while a study writes, a run that the
    status calls done has all its values.
    """
    location = Location(path)
    with location.failing_as(InputError, "read", READ_FIX):
        if stored_attributes(location) is None:
            exists = location.names() or location.is_file()
            what = "is not a rarecore store" if exists else "does not exist, or is empty"
            raise InputError(f"{location} {what}. Give the folder that `rarecore run --out` wrote.")
        while True:
            metadata = location.read("zarr.json")
            try:
                store: Any = location.zarr_store(read_only=True)
                tree = xarray.open_datatree(store, engine="zarr", consolidated=True)
            except ValueError as error:
                raise InputError(
                    f"{location} is incomplete ({error}). Run its study again to repair it."
                ) from None
            tree["status"].variable.load()
            if location.read("zarr.json") == metadata:  # No table has grown meanwhile.
                return tree
