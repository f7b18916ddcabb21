"""The studies of the soak benchmark, each with the store of an undisturbed run."""

import shutil
import time
from pathlib import Path

from studies import numbers

from pipelines import run_study

# The calls of a study sleep this long together. With much less, it would end before its faults.
_SLEEP_SECONDS = 50.0
# For each: the builder, the keys before the first table, and the methods. Together they have every
# method of `rarecore list`, which soak.py checks.
STUDIES = {
    "splitting": (
        "walk",
        "replicates = 8\nsweep.threshold = [9, 11]",
        "monte_carlo.samples = 5000\nsplitting = {particles = 300, levels = [3, 6]}\n"
        "adaptive_splitting.particles = 300\nweighted_splitting.particles = 300",
    ),
    # One replicate of many batches, whose particles stay on the workers
    "large replicate": ("walk", "replicates = 1", "weighted_redistribution.particles = 200000"),
    "vectors": (
        "total",
        "replicates = 6\nsweep.threshold = [12, 14]",
        "subset_simulation.particles = 500\nlast_particle.particles = 5\n"
        "projected_importance = {pilot = 200, samples = 1000}\nauto = {}",
    ),
    "simulator": (
        "simulator",
        "replicates = 2",
        "lipschitz_bounds.budget = 150\nactive_learning.relative_error = 0.1\n"
        "monte_carlo.samples = 500",
    ),
    "paths to a precision": (
        "walk",
        "relative_error = 0.02",
        "path_importance = {samples = 1000, pilot = 100}\nweighted_redistribution.particles = 2000",
    ),
    "design points": (
        "parabolas",
        "replicates = 6\nsweep.threshold = [3, 4]",
        "form = {}\nsorm = {}\nline_sampling.lines = 50\naloe_splitting.particles = 100",
    ),
    "half-spaces": (
        "planes",
        "replicates = 30\nsweep.threshold = [4, 5]",
        "aloe.samples = 2000\ndirectional.samples = 2000",
    ),
    "mean time": ("queue", "replicates = 4\nsweep.threshold = [6, 8]", "auto = {}"),
    "large splitting": (
        "walk",
        "replicates = 1",
        "weighted_splitting = {particles = 100000, levels = [2, 4, 6, 8]}",
    ),
}


class Study:
    """A study in a folder of its own. Making it runs it once, undisturbed and in this process."""

    def __init__(self, name: str, folder: Path) -> None:
        self.name, self.path = name, folder / "study.toml"
        self._calls, self._pause = folder / "calls", folder / "pause"
        self._calls.mkdir(parents=True)
        shutil.copy(Path(__file__).with_name("_soak_models.py"), folder / "models.py")
        builder, keys, methods = STUDIES[name]
        self.path.write_text(
            f"name = '{name}'\nseed = 1\nmodel.use = 'models.py:{builder}'\n{keys}\n"
            f"[methods]\n{methods}"
        )
        result = run_study(self.path, folder / "undisturbed.zarr", workers=0)
        if result.failures:
            raise RuntimeError(result.failures[0])
        self._numbers = numbers(result.store)
        self._microseconds = round(1e6 * _SLEEP_SECONDS / self.calls())

    def calls(self) -> int:
        """Return the number of the model's calls so far."""
        return sum(file.stat().st_size for file in self._calls.iterdir())

    def callers(self, seconds: float) -> list[int]:
        """Return the processes that have called the model within so many seconds."""
        files = self._calls.iterdir()
        return [int(file.name) for file in files if file.stat().st_mtime > time.time() - seconds]

    def slow_down(self) -> None:
        """Make the model's calls sleep."""
        self._pause.write_bytes(bytes(self._microseconds))

    def speed_up(self) -> None:
        """Let the model's calls return at once."""
        self._pause.unlink(missing_ok=True)

    def differences(self, store: Path) -> list[str]:
        """Return the groups of a store in which any number but a timing is not the undisturbed."""
        ours, theirs = self._numbers, numbers(store)
        common = ours.keys() & theirs.keys()
        return sorted(
            ours.keys() ^ theirs.keys() | {g for g in common if not ours[g].equals(theirs[g])}
        )
