"""How long the command takes to start, beside a Python that imports `scipy.stats`."""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from _report import finish, interleaved, quartiles, ratio_target

COMMAND = Path(sys.executable).with_name("rarecore")
OWN_MODEL = Path(__file__).parents[1] / "examples/double_well.toml"
BUILT_IN = """
seed = 1
replicates = 4
[model]
use = "drifted_brownian"
[methods.adaptive_splitting]
particles = 1000
"""


def seconds(*command: str | Path) -> np.ndarray:
    """By the clock, and of the processor."""
    began = np.array([time.perf_counter(), sum(os.times()[2:4])])
    subprocess.run(command, check=True, capture_output=True)
    return np.array([time.perf_counter(), sum(os.times()[2:4])]) - began


if __name__ == "__main__":
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # SciPy has its bytecode, from its install.
    with tempfile.TemporaryDirectory() as folder:
        stores = (Path(folder, f"{index}.zarr") for index in itertools.count())
        built_in = Path(folder, "study.toml")
        built_in.write_text(BUILT_IN)

        def study(path: Path) -> np.ndarray:
            options = ("--out", next(stores), "--no-prefect", "--workers", "0")
            return seconds(COMMAND, "run", path, *options)

        contenders = {
            "import scipy.stats": lambda: seconds(sys.executable, "-c", "import scipy.stats"),
            "rarecore --help": lambda: seconds(COMMAND, "--help"),
            "a study of a built-in model": lambda: study(built_in),
            "a study of one's own compiled model": lambda: study(OWN_MODEL),
        }
        taken = interleaved(contenders, rounds=7)  # Its first, untimed turn caches the kernels.
    floor = taken.pop("import scipy.stats")
    print(f"import scipy.stats, in seconds: {quartiles(floor[0])}")
    for (name, values), at_most in zip(taken.items(), (1, 4, 4), strict=True):
        by_clock, by_processor = values / floor
        ratio_target(f"{name} / import scipy.stats", by_clock, at_most)
        print(f"  in CPU time: {quartiles(by_processor)}")
    finish()
