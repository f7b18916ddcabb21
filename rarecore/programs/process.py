"""Run a command in a folder, under the supervisor, and say what went wrong."""

import contextlib
import math
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

from rarecore.util.errors import InputError, ModelError

# The files in a call's folder that get the program's standard output and error
STDOUT = "stdout.log"
STDERR = "stderr.log"
# Tuned: the end of the output that a message quotes. The rest is in the folder.
_QUOTED_BYTES = 300


def run(command: list[str], folder: Path, stdin: str | None, time_limit: float | None) -> None:
    """Run the command to its end. However this returns, none of its processes is left.

    Raises:
        InputError: If the program cannot be started.
        ModelError: If it passes the time limit, or its exit status is not 0.
    """
    import psutil  # Slow to load.

    script = [sys.executable, "-S", "-P", str(Path(__file__).with_name("supervisor.py"))]
    settings = [os.getpid(), Path(psutil.__file__).parents[1], time_limit or math.inf]
    supervisor = subprocess.Popen(
        [*script, *map(str, settings), stdin or os.devnull, STDOUT, STDERR, *command],
        bufsize=0,
        cwd=folder,
        env=os.environ | {"PWD": str(folder)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,  # A signal to the caller's whole group must leave it to clean up.
    )
    assert supervisor.stdin
    assert supervisor.stdout
    try:
        outcome, _, detail = supervisor.stdout.read().decode().partition(" ")
    finally:
        with contextlib.suppress(OSError):  # It has ended, unless this call was interrupted.
            supervisor.stdin.write(b".")
        supervisor.stdin.close()
        supervisor.stdout.close()
        supervisor.wait()

    if outcome == "unstarted":
        raise InputError(
            f"{command[0]} cannot be started on {socket.gethostname()}: {detail}. Install it, or "
            "give its full path. A script needs its interpreter before it in the command."
        )
    if outcome == "late":
        raise ModelError(f"it timed out after its time_limit of {time_limit:g} s")
    if outcome != "exited":
        raise ModelError("it was stopped from outside")
    if status := int(detail):
        cause = f"exit status {status}"
        if status < 0:
            cause = f"signal {-status} ({signal.strsignal(-status)})"
        quoted = _quote_end(folder / STDERR) or _quote_end(folder / STDOUT)
        raise ModelError(f"it ended with {cause}: {quoted or 'no output'}")


def _quote_end(path: Path) -> str:
    """Return the end of a file as one printable line, or "" if there is no such file."""
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _QUOTED_BYTES, 0))
        text = file.read().decode(errors="replace")
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())
