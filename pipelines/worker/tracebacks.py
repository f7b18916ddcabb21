"""Word an error of the user's code, with the line of that code at which it arose."""

import functools
import os
import traceback
from collections.abc import Sequence
from pathlib import Path

from rarecore.util.errors import RarecoreError
from rarecore.util.source import package_folder

_DAEMON_FIX = (
    ". The model uses multiprocessing, which Dask forbids on this cluster's workers. Start them "
    "with DASK_DISTRIBUTED__WORKER__DAEMON=False, or have rarecore start them by --workers or "
    "[cluster]."
)


def describe(error: BaseException) -> str:
    """Return the message for any error.

    One of rarecore's own stays as it is. Another gets its type, and the innermost line of the
    user's code in its traceback.
    """
    if isinstance(error, RarecoreError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    place = place_in_user_code([(frame.filename, frame.lineno) for frame in frames])
    fix = _DAEMON_FIX if "daemonic processes are not allowed" in str(error) else ""
    return f"{type(error).__name__}: {error}{place}{fix}"


def place_in_user_code(lines: Sequence[tuple[str, int | None]]) -> str:
    """Return the last of these files and lines that is the user's, as " (model.py, line 3)"."""
    for file, line in reversed(lines):
        if not file.startswith((*_own_folders(), "<")) and "site-packages" not in file:
            return f" ({Path(file).name}, line {line})"
    return ""


@functools.cache
def _own_folders() -> tuple[str, ...]:
    """Return the folders of rarecore and of the standard library, each with a final separator."""
    standard_library = Path(traceback.__file__).parent
    folders = (package_folder("rarecore"), package_folder("pipelines"), standard_library)
    return tuple(f"{folder}{os.sep}" for folder in folders)
