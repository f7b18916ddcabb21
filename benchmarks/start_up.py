"""How long the command takes to start, beside a Python that imports `scipy.stats`."""

import itertools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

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


def seconds(*command: str | Path) -> float:
    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        stores = (Path(folder, f"{index}.zarr") for index in itertools.count())
        built_in = Path(folder, "study.toml")
        built_in.write_text(BUILT_IN)

        def study(path: Path) -> float:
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
    print(f"import scipy.stats, in seconds: {quartiles(floor)}")
    for (name, values), at_most in zip(taken.items(), (1, 4, 4), strict=True):
        ratio_target(f"{name} / import scipy.stats", values / floor, at_most)
    finish()
