"""The Zarr format of rarecore's results. Plain xarray reads it; see docs/store.md."""

from storage.reader import open_store
from storage.schema import FORMAT_VERSION, Status

__all__ = ["FORMAT_VERSION", "Status", "open_store"]
