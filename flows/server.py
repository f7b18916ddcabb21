"""Reach the Prefect server, start a temporary one, and wait for one that is down."""

import subprocess
import sys
import time
from typing import Any

import httpx
from prefect import get_client
from prefect.settings import get_current_settings

from flows import display
from rarecore.util.errors import InputError

RETRY_SECONDS = 2.0  # Between two questions to a server that is down
# Its input ends when the process that started it does, even by `kill -9`.
_GUARD = "import os, signal, sys; sys.stdin.read(); os.kill(int(sys.argv[1]), signal.SIGTERM)"


def reach(other_fix: str = "") -> None:
    """Connect to the Prefect server or start a temporary one, or raise `InputError`."""
    url = get_current_settings().api.url
    if url:
        display.say("Connecting to the Prefect server that PREFECT_API_URL names")
    else:
        display.say("Starting Prefect's temporary server (up to a minute; --no-prefect skips it)")
        _guard_temporary_server()
    if failure := _failure():
        what = "The server that PREFECT_API_URL names" if url else "Prefect's temporary server"
        fix = "Start it, correct PREFECT_API_URL" if url else "Try again"
        raise InputError(
            f"{what} does not answer ({type(failure).__name__}). {fix}{other_fix}."
        ) from failure


def is_outage(error: BaseException | None) -> bool:
    """Tell whether an error means that the server is down, and not that it refused a request."""
    if isinstance(error, httpx.HTTPStatusError):
        return error.response.is_server_error
    return isinstance(error, httpx.TransportError)


def wait_while_down(seconds: float) -> None:
    """Return when the server answers, or after that time. A temporary one does not come back."""
    deadline = time.monotonic() + seconds
    if get_current_settings().api.url and is_outage(_failure()):
        display.say("The Prefect server is down. Waiting to tell it that this run has ended")
        while is_outage(_failure()) and time.monotonic() < deadline:
            time.sleep(RETRY_SECONDS)


def _failure() -> Exception | None:
    """Ask the server whether it is healthy, and return the error if it is not."""
    try:
        # With settings it is a new client, which reports a closed port at once. The flow's own
        # would try again for a minute.
        with get_client(httpx_settings={}, sync_client=True) as client:
            return client.api_healthcheck()
    except Exception as error:
        return error


def _guard_temporary_server() -> None:
    """Have the temporary server end with this process. Prefect stops it only at a clean exit."""
    from prefect.server.api.server import SubprocessASGIServer

    class GuardedServer(SubprocessASGIServer):
        """Keeps a guard beside the server's process, from the moment that it is started."""

        _guard: subprocess.Popen[bytes] | None = None

        def __setattr__(self, name: str, value: Any) -> None:
            super().__setattr__(name, value)
            if name != "server_process":
                return
            if self._guard:
                with self._guard:
                    self._guard.kill()
            self._guard = value and subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _GUARD, str(value.pid)],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,  # Or Ctrl-C would end it first.
            )

    GuardedServer()  # Prefect keeps the first instance, and starts it when a client needs it.
