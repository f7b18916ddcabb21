"""How busy a simulator of 50 ms a call keeps eight workers."""

import tempfile
from pathlib import Path

import numpy as np
from _report import aim, finish

from pipelines import run_study
from pipelines.cluster.start import local_cluster

WORKERS, SECONDS = 8, 0.05
MODEL = f"""
import os, time
from scipy import stats
import rarecore as rc

def build(log: str):
    def simulate(x):
        began = time.time()
        time.sleep({SECONDS})
        with open(f"{{log}}/{{os.getpid()}}.log", "a") as file:
            print(began, time.time(), file=file)
        return x.sum()

    laws = [stats.truncnorm(-6, 6)] * 2
    return rc.StaticEvent(laws, simulate, 5, vectorized=False, lipschitz=2)
"""


def idle_share(scheduler: str, method: str) -> float:
    """From the first call's start to the last one's end, by the simulator's own log."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "sleeper.py").write_text(MODEL)
        text = f"seed = 1\n[model]\nuse = 'sleeper.py:build'\nlog = '{name}'\n[methods.{method}"
        (folder / "study.toml").write_text(text)
        assert not run_study(folder / "study.toml", folder / "store", scheduler=scheduler).failures
        times = np.concatenate([np.loadtxt(log, ndmin=2) for log in folder.glob("*.log")])
    return 1 - np.diff(times).sum() / WORKERS / np.ptp(times)


if __name__ == "__main__":
    with local_cluster(WORKERS) as address:
        idle_share(address, "monte_carlo]\nsamples = 400")  # The workers load SciPy.
        for method in ("subset_simulation]\nparticles = 4000", "lipschitz_bounds]\nbudget = 5000"):
            aim(f"{method.split(']')[0]}: idle share", idle_share(address, method), 0.2)
    finish()
