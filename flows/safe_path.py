"""Keep the working folder out of the imports of the processes that the command starts.

Python puts that folder first on their path, where a user's `signal.py` would hide the standard
library's. PYTHONSAFEPATH prevents that, but must not reach the user's own programs: under it,
`python sim.py` cannot import the module beside it.
"""

import contextlib
import os
from collections.abc import Iterator

import dask.config

_VARIABLE = "PYTHONSAFEPATH"
_OURS = "rarecore"  # Any text turns it on. This one tells it from a setting of the user's.
_PRELOAD = "distributed.worker.preload"
_END_ON_A_WORKER = f"import os; os.environ.pop({_VARIABLE!r}, None)"


@contextlib.contextmanager
def while_starting() -> Iterator[None]:
    """Set the variable for the processes that start meanwhile, unless the user has set it.

    Dask workers take it out once they have started. Any other that runs a model must call `end`.
    """
    if _VARIABLE in os.environ:
        yield
        return
    os.environ[_VARIABLE] = _OURS
    try:
        with dask.config.set({_PRELOAD: [*dask.config.get(_PRELOAD), _END_ON_A_WORKER]}):
            yield
    finally:
        end()


def end() -> None:
    """Take the variable out of this process's environment, if `while_starting` put it there."""
    if os.environ.get(_VARIABLE) == _OURS:
        del os.environ[_VARIABLE]
