"""Studies: read one, plan its runs, fan them out, and store, summarise and plot the results."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipelines.report.page import write_report
    from pipelines.report.plots import plot
    from pipelines.runner import StudyResult, run_study
    from rarecore.util.errors import StoppedError

__all__ = ["StoppedError", "StudyResult", "plot", "run_study", "write_report"]

_HOMES = {
    "StoppedError": "rarecore.util.errors",
    "StudyResult": "pipelines.runner",
    "plot": "pipelines.report.plots",
    "run_study": "pipelines.runner",
    "write_report": "pipelines.report.page",
}


def __getattr__(name: str) -> Any:
    # Loaded on demand, since workers import this package and need no Zarr, xarray or matplotlib.
    if name in __all__:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
