"""What the soak benchmark disturbs: a cluster, a driver, a Prefect server and a small disk."""

import contextlib
import os
import random
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import psutil
from _soak_studies import Study
from servers import Cluster, Process, answers, free_port, http, prefect_process

# A wait of this length is a hang. The longest sound one, for a frozen worker, takes about 15 s.
HANG_SECONDS = 180
_DISK_MEGABYTES = 64


class Failure(Exception):
    """Something hung, or the driver did not end as the manual says."""


class Site(contextlib.ExitStack):
    """Real processes on loopback, with a method for each kind of fault.

    Each such method returns whether it struck, and leaves the site able to go on. After a fault
    that ends the driver, `driver` is None.
    """

    def __init__(self, folder: Path, has_disk: bool) -> None:
        super().__init__()
        self._folder, self._has_disk = folder, has_disk
        self.disk = folder / "disk"
        self.driver: Process | None = None
        self.has_prefect = False  # Whether the latest driver ran as a flow
        self._server: Process | None = None
        self._port = free_port()
        self._api = f"http://127.0.0.1:{self._port}/api"
        self._thaws: dict[psutil.Process, float] = {}

    def __enter__(self) -> "Site":
        self.disk.mkdir(parents=True)
        if self._has_disk:
            options = ["-t", "tmpfs", "-o", f"size={_DISK_MEGABYTES}m"]
            subprocess.run(["mount", *options, "tmpfs", self.disk], check=True)
            self.callback(subprocess.run, ["umount", "--lazy", self.disk], check=True)
        self._start_cluster()
        self.callback(self._stop)
        return self

    def start_driver(self, study: Study, store: Path, has_prefect: bool) -> None:
        """Run the command that a user would, whether to start the study or to resume it."""
        if has_prefect:
            self._server = self._server or self._start_server()
            self._wait_for_server()
        self.has_prefect = has_prefect
        options = ["--out", store, "--scheduler", self._cluster.address]
        options += [] if has_prefect else ["--no-prefect"]
        env = {"PREFECT_API_URL": self._api}
        self.driver = Process("rarecore", "run", study.path, *options, env=env)

    def wait(self, what: str, condition: Callable[[], object]) -> None:
        """Wait for a condition, and meanwhile continue the frozen workers whose time is over."""
        deadline = time.monotonic() + HANG_SECONDS
        while not condition():
            if time.monotonic() > deadline:
                said = self.driver.output[-2000:] if self.driver else ""
                raise Failure(f"Waited {HANG_SECONDS} s for {what}. The driver said:\n{said}")
            for worker in [each for each, when in self._thaws.items() if when < time.monotonic()]:
                del self._thaws[worker]
                with contextlib.suppress(psutil.NoSuchProcess):
                    worker.resume()
            time.sleep(0.1)

    def has_connected(self) -> bool:
        """Tell whether the driver has reached the cluster."""
        return "Dask dashboard" in self.driver.output

    def has_ended(self) -> bool:
        """Tell whether the driver has exited."""
        return self.driver.poll() is not None

    def end_driver(self, cause: str = "") -> bool:
        """Wait for the driver to finish, or to stop and name this cause. Return if it stopped."""
        self.wait("the driver's end", self.has_ended)
        driver, self.driver = self.driver, None
        with driver:
            said = driver.output
        has_stopped = bool(cause) and driver.returncode == 1 and cause in said
        if (driver.returncode and not has_stopped) or "Traceback" in said:
            raise Failure(f"The driver exited with {driver.returncode}, and said:\n{said[-3000:]}")
        return has_stopped

    def last_state(self) -> str:
        """Return the type of the state in which Prefect shows the latest flow run."""
        body, found = {"sort": "START_TIME_DESC", "limit": 1}, []

        def ask() -> bool:  # It answers 503 while its database is locked.
            found[:] = [http().post(f"{self._api}/flow_runs/filter", json=body)]
            return found[0].is_success

        self.wait("Prefect's answer", ask)
        return found[0].json()[0]["state_type"]

    def kill_worker(self, study: Study, rng: random.Random) -> bool:
        """Kill a worker, which its nanny replaces."""
        if worker := self._working(study, rng):
            worker.kill()
        return bool(worker)

    def freeze_worker(self, study: Study, rng: random.Random) -> bool:
        """Stop a worker for a moment, or until after rarecore has given up on it, or for good."""
        seconds = rng.choice([rng.uniform(0.5, 5), rng.uniform(9, 15), float("inf")])
        if worker := self._working(study, rng):
            worker.suspend()
            self._thaws[worker] = time.monotonic() + seconds
        return bool(worker)

    def kill_driver(self, study: Study, rng: random.Random) -> bool:
        """Kill the driver, which leaves its lock and its drafts behind."""
        driver, self.driver = self.driver, None
        with driver:
            driver.kill()
        return True

    def kill_scheduler(self, study: Study, rng: random.Random) -> bool:
        """Kill the scheduler, and once the driver has stopped, start a new cluster."""
        self._cluster.scheduler.kill()
        has_stopped = self.end_driver("scheduler at")
        self._cluster.close()
        self._start_cluster()
        return has_stopped

    def restart_prefect(self, study: Study, rng: random.Random) -> bool:
        """Kill Prefect's server, and start it again on the same port and database."""
        self._server.__exit__()  # By `kill -9`
        self._server = self._start_server()
        self._wait_for_server()
        return True

    def fill_disk(self, study: Study, rng: random.Random) -> bool:
        """Leave a few blocks of the disk, so that the driver runs out at any point of a write."""
        ballast = self.disk / "ballast"
        with ballast.open("wb", buffering=0) as file:
            with contextlib.suppress(OSError):
                while True:
                    file.write(bytes(2**20))
            file.truncate(file.tell() - rng.randrange(4) * os.statvfs(self.disk).f_bsize)
        try:
            return self.end_driver("No space left on device")
        finally:
            ballast.unlink()

    def _working(self, study: Study, rng: random.Random) -> psutil.Process | None:
        """Return a running worker that has just called the model, itself or in a subprocess."""
        nannies, found = [nanny.pid for nanny in self._nannies], {}
        for caller in study.callers(2.0):
            with contextlib.suppress(psutil.NoSuchProcess):
                for process in [psutil.Process(caller), *psutil.Process(caller).parents()]:
                    is_running = process.status() not in ("stopped", "zombie")
                    if is_running and process.ppid() in nannies:
                        found[nannies.index(process.ppid())] = process
        return found[sorted(found)[int(rng.random() * len(found))]] if found else None

    def _start_cluster(self) -> None:
        """Start a scheduler, and two workers that join it when they are ready."""
        self._cluster = Cluster(self._folder / "cluster").__enter__()
        self._nannies = [self._cluster.add_worker(wait=False) for _ in range(2)]

    def _start_server(self) -> Process:
        """Start Prefect's server, without waiting for it."""
        return prefect_process(self._port, "--no-ui")

    def _wait_for_server(self) -> None:
        """Wait until Prefect's server answers, or raise `Failure` with its log."""
        server, health = self._server, f"{self._api}/health"
        self.wait("Prefect's server", lambda: server.poll() is not None or answers(health))
        if server.returncode is not None:
            raise Failure(f"Prefect's server did not start:\n{server.output[-2000:]}")

    def _stop(self) -> None:
        """End every process of the site."""
        for each in filter(None, (self.driver, self._server, self._cluster)):
            each.__exit__(None, None, None)
