"""A model that is another program: it reads a file of inputs, and writes a file with its answer.

Each call gets a folder of its own and a time limit. A call that goes wrong raises, so that rarecore
tries it again, and then fails the run and names the input. Never return a safe value instead.
"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

import rarecore as rc


def call(command: list[str], x: np.ndarray, time_limit: float) -> float:
    with tempfile.TemporaryDirectory(prefix="simulator-") as folder:
        np.savetxt(Path(folder, "input.txt"), x)
        log = Path(folder, "log.txt")
        with log.open("wb") as output:
            process = subprocess.Popen(
                command,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        try:
            status = process.wait(time_limit)
        finally:
            end(process)
        if status:
            last_words = log.read_text(errors="replace").strip()[-300:]
            raise RuntimeError(f"exit status {status}: {last_words}")
        return float(Path(folder, "output.txt").read_text())


def end(process: subprocess.Popen) -> None:
    """Stop the program, and whatever it started."""
    if sys.platform == "win32":
        process.kill()
    else:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def build(program: Path, limit: float = 1.6, time_limit: float = 60.0) -> rc.StaticEvent:
    """A beam sags by more than `limit`, under an uncertain load and stiffness.

    As a `Path`, the program travels to the workers. One that is installed there need not.
    """
    command = [sys.executable, "-S", str(Path(program).resolve())]
    load, stiffness = stats.truncnorm(-4, 4, 1, 0.125), stats.truncnorm(-4, 4, 1, 0.0625)
    return rc.StaticEvent(
        inputs=[load, stiffness],
        score=lambda x: call(command, x, time_limit),
        threshold=limit,
        vectorized=False,
        lipschitz=4.0,  # The greatest 1 / stiffness + load / stiffness^2
    )
