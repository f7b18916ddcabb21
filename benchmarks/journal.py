"""What it costs to keep a call of a simulator: in a file, in a store, and through a cluster."""

import tempfile
from pathlib import Path

import numpy as np

import rarecore as rc
from pipelines import run_study
from pipelines.cluster.start import local_cluster

CALLS = 300
MODEL = """
import time
import rarecore as rc

def build(log: str, seconds: float):
    def simulate(x):
        began = time.time()
        time.sleep(seconds)
        with open(log, "a") as file:
            print(began, time.time(), file=file)
        return x[0]

    return rc.StaticEvent(rc.StandardNormal(2), simulate, 0, vectorized=False)
"""


def gap(folder: Path) -> str:
    """The mean time from the end of one of the run's calls to the start of the next."""
    times = np.loadtxt(folder / "log")[-CALLS:]
    return f"{1000 * (times[1:, 0] - times[:-1, 1]).mean():.2f} ms between calls"


def in_a_file(folder: Path, seconds: float) -> None:
    exec(MODEL, scope := {"__name__": "__main__"})
    event = scope["build"](str(folder / "log"), seconds)
    rc.estimate(event, rc.MonteCarlo(samples=CALLS), rng=1, journal=folder / "calls.db")


def in_a_study(folder: Path, seconds: float, **place) -> None:
    (folder / "own.py").write_text(MODEL)
    model = f"[model]\nuse = 'own.py:build'\nlog = '{folder}/log'\nseconds = {seconds}"
    (folder / "s.toml").write_text(f"seed = 1\n{model}\n[methods.monte_carlo]\nsamples = {CALLS}")
    assert not run_study(folder / "s.toml", folder / "store", **place).failures


if __name__ == "__main__":
    with local_cluster(1) as address:
        places = {
            "estimate": in_a_file,
            "a study without workers": lambda *given: in_a_study(*given, workers=0),
            "a study on a worker": lambda *given: in_a_study(*given, scheduler=address),
        }
        for name, run in places.items():
            for seconds in (0.001, 0.02):
                with tempfile.TemporaryDirectory() as folder:
                    run(Path(folder), seconds)
                    print(f"{name}, calls of {1000 * seconds:g} ms: {gap(Path(folder))}")
