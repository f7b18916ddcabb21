"""A script that runs a command, and ends all its processes when it ends, is late or is abandoned.

It is a process of its own, so it outlives a caller that is killed. It learns of that when its
standard input closes. On Linux it adopts the command's orphans, so it finds even those that have
started their own session and lost their parent.

Its arguments are the caller's process id, the folder of psutil, the time limit, the files of the
three standard streams, and the command. It prints one of "exited <status>", "late", "stopped" and
"unstarted <reason>". To start quickly, it imports nothing of rarecore.
"""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import threading
import time

# From <linux/prctl.h>
_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36
# Tuned: how often it checks that the caller lives, whose forks may hold the standard input open.
_POLL_SECONDS = 0.5
# Tuned: how long it goes on killing. A process that waits for a lost file server cannot die.
_KILL_SECONDS = 10.0
_KILL_PAUSE_SECONDS = 0.01


def supervise(
    caller: int, psutil_folder: str, time_limit: float, streams: list[str], command: list[str]
) -> str:
    """Run the command, and return the report."""
    wake = threading.Event()
    received: list[int] = []  # A handler that set `wake` could deadlock on its lock.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda signalled, _: received.append(signalled))
    try:
        child = _start(command, streams)
    except OSError as error:
        return f"unstarted {error.strerror}"

    def wake_after_exit() -> None:
        child.wait()
        wake.set()

    def wake_when_abandoned() -> None:
        os.read(0, 1)
        wake.set()

    deadline = time.monotonic() + time_limit
    try:
        for wait in (wake_after_exit, wake_when_abandoned):
            threading.Thread(target=wait, daemon=True).start()
        while not wake.wait(min(_POLL_SECONDS, deadline - time.monotonic())):
            if time.monotonic() >= deadline:
                return "late"
            if received or (os.name == "posix" and os.getppid() != caller):
                break
        return "stopped" if child.returncode is None else f"exited {child.returncode}"
    finally:
        _end_all(child, psutil_folder)


def _start(command: list[str], streams: list[str]) -> "subprocess.Popen[bytes]":
    """Start the command in a session of its own. On Linux it dies if this process is killed."""
    before_start = None
    if sys.platform == "linux":
        prctl = ctypes.CDLL(None).prctl
        prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)

        def before_start() -> None:
            prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)

    with (  # pathlib is slow to import.
        open(streams[0], "rb") as stdin,  # noqa: PTH123
        open(streams[1], "wb") as stdout,  # noqa: PTH123
        open(streams[2], "wb") as stderr,  # noqa: PTH123
    ):
        return subprocess.Popen(
            command,
            stdin=stdin,
            stdout=stdout,
            stderr=stderr,
            start_new_session=True,
            preexec_fn=before_start,
        )


def _end_all(child: "subprocess.Popen[bytes]", psutil_folder: str) -> None:
    """Kill every descendant, again and again, since one may start another before it dies."""
    sys.path.append(psutil_folder)
    deadline = time.monotonic() + _KILL_SECONDS
    while _has_children(child) and time.monotonic() < deadline:
        import psutil  # Slow to load, and most calls leave nothing behind.

        for process in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error):
                process.kill()
        time.sleep(_KILL_PAUSE_SECONDS)
    if sys.platform not in ("linux", "win32"):  # Its orphans were not adopted.
        with contextlib.suppress(OSError):
            os.killpg(child.pid, signal.SIGKILL)


def _has_children(child: "subprocess.Popen[bytes]") -> bool:
    """Collect the children that have ended, and return whether any is left."""
    if child.returncode is None or sys.platform != "linux":
        return child.returncode is None
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        return False
    return True


if __name__ == "__main__":
    report = supervise(
        int(sys.argv[1]), sys.argv[2], float(sys.argv[3]), sys.argv[4:7], sys.argv[7:]
    )
    with contextlib.suppress(OSError):  # The caller has gone.
        os.write(1, report.encode())
