"""Run the SLURM example on a real SLURM, cancel a job midway, and compare with a local run.

Three jobs ask for the node's two processors, so the third joins late, in place of the cancelled
one. `make slurm` installs SLURM and runs this.
"""

import os
import re
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
sys.path += [str(ROOT / "benchmarks"), str(ROOT / "tests/support")]

from _report import finish, verdict  # noqa: E402
from cluster import ask, is_loopback, jobs, listening, slurm  # noqa: E402
from servers import Process  # noqa: E402
from studies import numbers  # noqa: E402

from pipelines import run_study  # noqa: E402

REPLICATES = 2


def small_example(folder: Path) -> Path:
    """Write the example for jobs of one worker, with every address on loopback."""
    text = (ROOT / "examples/slurm.toml").read_text()
    keys = {
        "replicates": REPLICATES,
        "scale": 3,
        "cores": 1,
        "processes": 1,
        "memory": "'2GB'",
        "shared_temp_directory": f"'{folder.parent}'",  # Dask removes its files after the folder.
        "scheduler_options": "{ host = '127.0.0.1', dashboard_address = '127.0.0.1:0' }",
    }
    for key, value in keys.items():
        text = re.sub(rf"(?m)^{key} = .*", f"{key} = {value}", text)
    text = text.replace('["--no-dashboard"', '["--host", "127.0.0.1", "--no-dashboard"')
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


def log_of(job: str) -> str:
    """Return what a job has printed so far."""
    log = Path(f"slurm-{job}.out")
    return log.read_text() if log.exists() else ""


def main(folder: Path) -> None:
    study, cancelled = small_example(folder), []

    def cancel_midway(ended: int, total: int) -> None:
        running = jobs("RUNNING") if total / 5 <= ended < total and not cancelled else []
        if working := [job for job in running if "Registered to" in log_of(job)]:
            tasks = ask("scontrol", "listpids")[5::5]  # The first column, below its heading
            addresses = listening([os.getpid(), *map(int, tasks)])
            verdict(f"All listen on {sorted(addresses)}", all(map(is_loopback, addresses)))
            ask("scancel", working[0])
            cancelled.append(working[0])
            print(f"Cancelled job {working[0]} when {ended} of {total} runs had ended", flush=True)

    with slurm(folder):
        print(*ask("sinfo", "--version"), flush=True)
        result = run_study(study, folder / "slurm.zarr", progress=cancel_midway, worker_timeout=120)
        left = jobs("PENDING", "RUNNING")
        workers = [job for job in jobs("all") if re.search("Registered to: +tls://", log_of(job))]
    verdict("A job was cancelled while runs were unfinished", bool(cancelled))
    verdict(f"{len(workers)} jobs joined over TLS, of 3", len(workers) == 3)
    verdict("No job outlived the study", not left)
    verdict("No run failed", not result.failures)
    run_study(study, folder / "local.zarr", workers=0)
    there, here = numbers(folder / "slurm.zarr"), numbers(folder / "local.zarr")
    is_same = there.keys() == here.keys() and all(there[name].equals(here[name]) for name in here)
    verdict("The numbers are those of a local run, bit for bit", is_same)


if __name__ == "__main__":
    Process.prints_output = False
    with tempfile.TemporaryDirectory(prefix="slurm-") as place:
        os.chdir(place)  # Where the jobs write their logs
        main(Path(place))
    finish()
