"""Studies: read one, plan its runs, fan them out, and store and summarise the results."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipelines.runner import StudyResult, run_study
    from rarecore.errors import StoppedError

__all__ = ["StoppedError", "StudyResult", "run_study"]


def __getattr__(name: str) -> Any:
    # Loaded on demand, since workers import this package and need neither Zarr nor xarray.
    if name in __all__:
        home = "rarecore.errors" if name == "StoppedError" else "pipelines.runner"
        return getattr(importlib.import_module(home), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
