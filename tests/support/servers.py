"""Real servers as processes on loopback, which a test starts and stops."""

import contextlib
import functools
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import httpx
import psutil

IDLE_SERVICES = ("FOREMAN", "LATE_RUNS", "PAUSE_EXPIRATIONS", "REPOSSESSOR", "TRIGGERS")
# At Dask's defaults, watching itself takes a tenth of a small cluster's processor time.
NO_PROFILING = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500ms",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def until(condition, seconds=300):
    """Wait for the condition's first true value. The limit only ends a test that would hang."""
    start = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - start
        assert waited < seconds, "It never happened."
        time.sleep(min(0.05 + waited / 20, 1))  # Or a long wait would keep a core busy with asking.
    return value


@functools.cache
def http():
    """One client for all requests, since making one loads the system's certificates."""
    return httpx.Client(trust_env=False, timeout=60, limits=httpx.Limits(keepalive_expiry=0))


def answers(url):
    with contextlib.suppress(httpx.TransportError):
        return http().get(url).is_success


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Process(subprocess.Popen):
    """A program of this environment, in a process group that ends with the `with` block."""

    prints_output = True  # At its end, which pytest shows if the test has failed

    def __init__(self, program, *arguments, env=None, cwd=None):
        self._log = tempfile.NamedTemporaryFile("w")  # noqa: SIM115
        super().__init__(
            [Path(sys.executable).parent / program, *map(str, arguments)],
            env=os.environ | (env or {}),
            cwd=cwd,
            stdout=self._log,
            stderr=subprocess.STDOUT,
            start_new_session=True,
            # A shell's background jobs ignore Ctrl-C, and would hand that down.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )

    @property
    def output(self):
        return Path(self._log.name).read_text()

    def until(self, condition):
        def holds():
            is_running = self.poll() is None
            value = condition()
            assert value or is_running, self.output
            return value

        return until(holds)

    def __exit__(self, *_):
        with contextlib.suppress(psutil.Error):
            for child in psutil.Process(self.pid).children(True) if self.poll() is None else ():
                child.kill()
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.pid, signal.SIGKILL)
        self.wait()
        if self.prints_output:
            print(self.output[-3000:], file=sys.stderr)


class Relay(contextlib.ExitStack):
    """Passes connections on to a port of ours. Outside its `with` blocks, that seems to be down."""

    def __init__(self, target):
        super().__init__()
        self._target, self.port = target, free_port()

    def __enter__(self):
        self._start(self._accept, self._keep(socket.create_server(("127.0.0.1", self.port))))
        return self

    def _keep(self, end):
        self.enter_context(end)
        self.callback(self._quietly, end.shutdown, socket.SHUT_RDWR)  # Which wakes its thread
        return end

    def _accept(self, listener):
        while near := self._keep(listener.accept()[0]):
            far = self._keep(socket.create_connection(("127.0.0.1", self._target)))
            self._start(self._pass_on, near, far)
            self._start(self._pass_on, far, near)

    def _pass_on(self, source, sink):
        while data := source.recv(65536):
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)

    def _start(self, *call):
        threading.Thread(target=self._quietly, args=call, daemon=True).start()

    def _quietly(self, function, *arguments):
        with contextlib.suppress(OSError):
            function(*arguments)


class Cluster(contextlib.ExitStack):
    """`dask scheduler`, and a `dask worker` for each call of `add_worker`."""

    def __init__(self, folder, env=None, protocol="tcp"):
        super().__init__()
        folder.mkdir(exist_ok=True)
        self._place, self._protocol = {"cwd": folder, "env": NO_PROFILING | (env or {})}, protocol
        self.port = free_port()
        self.address = f"{protocol}://127.0.0.1:{self.port}"

    def __enter__(self):
        hosts = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        listening = ("--port", self.port, "--protocol", self._protocol)
        self.scheduler = self.enter_context(
            Process("dask", "scheduler", *hosts, *listening, **self._place)
        )
        self.scheduler.until(lambda: listens(self.port))
        return self

    def add_worker(self, *options, threads=1, env=None, wait=True):
        hosts = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        place = self._place | {"env": self._place["env"] | (env or {})}
        arguments = ("worker", self.address, "--nthreads", threads, *hosts, *options)
        worker = self.enter_context(Process("dask", *arguments, **place))
        if wait:
            worker.until(lambda: "Registered to" in worker.output)
        return worker


@contextlib.contextmanager
def prefect_server(*options):
    port = free_port()
    url = f"http://127.0.0.1:{port}/api"
    with prefect_process(port, *options) as server:
        server.until(lambda: answers(f"{url}/health"))
        yield url


def prefect_process(port, *options):
    url = f"http://127.0.0.1:{port}/api"
    env = {
        "DO_NOT_TRACK": "1",
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "2",
        "PREFECT_SERVER_UI_API_URL": url,
        # No test needs these services, which poll the database every few seconds.
        **{f"PREFECT_SERVER_SERVICES_{name}_ENABLED": "false" for name in IDLE_SERVICES},
    }
    arguments = ("server", "start", "--host", "127.0.0.1", "--port", port, *options)
    return Process("prefect", *arguments, env=env)
