"""Studies: read one, plan its runs, fan them out, and store and summarise the results."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipelines.runner import StudyResult, run_study

__all__ = ["StudyResult", "run_study"]


def __getattr__(name: str) -> Any:
    # Loaded on demand, since workers import this package and need neither Zarr nor xarray.
    if name in __all__:
        return getattr(importlib.import_module("pipelines.runner"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
