"""Studies: read one, plan its runs, fan them out, and store, summarise and plot the results.

A *study* is a file that names a model, some methods and a sweep of their arguments. A *case* is one
method at one point of the sweep, and a *replicate* is one independent run of a case.

Read in this order:

- `runner.py`: `run_study`, which ties the rest together.
- `study/`: from the file to a checked plan. `dry_run.py` tries a plan on a few samples.
- `rounds.py`: which replicates are run next.
- `cluster/`: where they run. `worker/`: what runs there.
- `stats/`: the statistics over replicates. `results/`: into and out of the store.
- `report/`: the plots and the HTML report.
- `defaults.py`: the timeouts that the command's help shows.

It may import `storage` and `rarecore`, and never `flows`, Prefect or Typer.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipelines.report.page import write_report
    from pipelines.report.plots import plot
    from pipelines.results.single import to_xarray
    from pipelines.runner import StudyResult, run_study
    from rarecore.util.errors import StoppedError

__all__ = ["StoppedError", "StudyResult", "plot", "run_study", "to_xarray", "write_report"]

# The module that defines each public name
_HOMES = {
    "StoppedError": "rarecore.util.errors",
    "StudyResult": "pipelines.runner",
    "plot": "pipelines.report.plots",
    "run_study": "pipelines.runner",
    "to_xarray": "pipelines.results.single",
    "write_report": "pipelines.report.page",
}


def __getattr__(name: str) -> Any:
    """Load a public name on demand: workers import this package, and need no Zarr or plots."""
    if name in __all__:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
