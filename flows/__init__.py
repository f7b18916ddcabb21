"""Studies as Prefect flows, and the `rarecore` command.

`cli.py` has the commands, `study.py` the flow. `launch.py` starts it and `schedule.py` serves it,
with `server.py`, `names.py` and `safe_path.py`. `monitor.py` reports to the Prefect UI,
`display.py` to the terminal, and `listing.py` describes the options.

It may import all the other packages, and it alone imports Prefect and Typer.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flows.study import RunsFailedError, study_flow

__all__ = ["RunsFailedError", "study_flow"]

# Prefect reads its settings when it is first imported. Those that the user has set stand.
_PREFECT_DEFAULTS = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    # The first start migrates a database, which outlasts the default of 20 s.
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "300",
}
for _name, _value in _PREFECT_DEFAULTS.items():
    os.environ.setdefault(_name, _value)


def __getattr__(name: str) -> Any:
    # Loaded on demand, since importing Prefect takes seconds and most commands need none of it.
    if name in __all__:
        return getattr(importlib.import_module("flows.study"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
