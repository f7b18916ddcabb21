"""One line on a terminal that shows how a long estimate is getting on."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

_QUIET_SECONDS = 2.0  # A shorter run shows nothing.
_SECONDS_BETWEEN_UPDATES = 0.5


@contextlib.contextmanager
def progress_line(name: str, is_wanted: bool) -> Iterator[Callable[[int | None], None]]:
    """Yield a function to call after each stage, with the evaluations so far if they are known.

    The line is drawn only if standard error is a terminal, and is erased at the end. A thread draws
    it, so that its clock also runs within a long stage.
    """
    terminal = sys.stderr
    if not (is_wanted and _is_terminal(terminal)):
        yield lambda evaluations: None
        return

    started = time.monotonic()
    has_ended = threading.Event()
    stage = 1
    cost = ""

    def note_stage(evaluations: int | None) -> None:
        nonlocal stage, cost
        stage += 1
        cost = f", {evaluations:,} evaluations" if evaluations else ""

    def draw() -> None:
        width = 0
        while not has_ended.wait(_SECONDS_BETWEEN_UPDATES if width else _QUIET_SECONDS):
            line = f"rarecore: {name}, {time.monotonic() - started:.0f} s, stage {stage:,}{cost}"
            width = max(width, len(line))
            print(f"\r{line:{width}}", end="", file=terminal, flush=True)
        if width:
            print(f"\r{'':{width}}\r", end="", file=terminal, flush=True)

    thread = threading.Thread(target=draw, daemon=True)
    thread.start()
    try:
        yield note_stage
    finally:
        has_ended.set()
        thread.join()


def _is_terminal(stream: object) -> bool:
    """Return whether the stream is an open terminal. A program with no console has no stream."""
    try:
        return bool(stream.isatty())  # type: ignore[attr-defined]
    except (AttributeError, ValueError):
        return False
