"""How the cost of the aircraft models grows with the traffic, at one density.

    python benchmarks/sector_scaling.py [--wider] [--no-estimates] [SIZE ...]

More aircraft fly for a longer period, or with `--wider` over a larger area. Times are CPU seconds.
Memory is the peak resident size above that after the imports and compiling, so it needs Linux.
"build" is also what each further point of a sweep costs, since the plan is then read already.
"""

import argparse
import ctypes
import functools
import gc
import itertools
import math
import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from _report import finish, verdict
from _traffic import write_traffic

import rarecore as rc
from rarecore.models import aircraft_collision, aircraft_separation
from rarecore.models.aircraft import plan

# Each model, and the relative error to which `auto` takes it. With its default errors a loss of
# separation is not rare in this traffic, so that model is only built.
MODELS = {
    "separation, defaults": (aircraft_separation, None),
    "separation, rare": (
        functools.partial(aircraft_separation, along=0.14, cross=0.11, dt=0.5),
        0.2,
    ),
    "collision": (functools.partial(aircraft_collision, gross_share=1e-5), 0.05),
}
COLUMNS = ("read, s", "build, s", "both, MB", "estimate, s", "estimate, MB")
# A small plan has few encounters, so its figures are means over plans with this many aircraft.
AIRCRAFT_IN_A_MEAN = 150


def megabytes(field: str) -> float:
    """Return one of this process's sizes, as Linux gives it."""
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def restart_peak() -> float:
    """Give freed memory back, let the peak begin anew, and return the present size."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return megabytes("VmRSS")


def measure(path: Path, model: Callable, precision: float | None) -> tuple[list, rc.Result | None]:
    """Return the `COLUMNS` for one plan, and the result."""
    plan._prepare.cache_clear()
    base = restart_peak()
    started = time.process_time()
    plan.load_plan(path)
    read = time.process_time()
    problem = model(path)
    figures = [read - started, time.process_time() - read, megabytes("VmHWM") - base]
    if precision is None:
        return [*figures, math.nan, math.nan], None
    restart_peak()
    result = rc.estimate(problem, rc.Auto(relative_error=precision), rng=0)
    return [*figures, result.cpu_seconds, megabytes("VmHWM") - base], result


def show(label: str, figures: np.ndarray, note: str = "") -> None:
    cells = "".join(f"{'' if math.isnan(each) else f'{each:.4g}':>14}" for each in figures)
    print(f"{label:>22}{cells}  {note}", flush=True)


def scale(name: str, plans: dict[int, list[Path]], has_estimates: bool) -> None:
    """Print one model's figures at each size, and their ratios."""
    model, precision = MODELS[name]
    precision = precision if has_estimates else None
    measure(plans[min(plans)][0], model, precision)  # This compiles, and imports what is lazy.
    print(f"\n{name:>22}" + "".join(f"{column:>14}" for column in COLUMNS))
    means = {}
    for size, paths in plans.items():
        figures, results = zip(*(measure(path, model, precision) for path in paths), strict=True)
        means[size] = np.mean(figures, axis=0)
        note = ""
        if precision:
            note = f"p = {np.mean([result.estimate for result in results]):.2g}, "
            note += f"{np.mean([result.evaluations for result in results]):.2g} evaluations, "
            note += f"error at most {max(result.relative_error for result in results):.1%}"
            note += "".join(f", {each.name}" for result in results for each in result.warnings)
        show(f"{size} aircraft", means[size], note)
    for small, large in itertools.pairwise(means):
        with np.errstate(divide="ignore"):
            show(f"{large} over {small}", means[large] / means[small])
    check_pruning(name, results)


def check_pruning(name: str, results: tuple[rc.Result | None, ...]) -> None:
    """Hold what the collision model has left out of the largest plans to its promise."""
    for result in results:
        if result and "pruned_bound" in result.tables.get("traffic", {}):
            share = result.tables["traffic"]["pruned_bound"] / result.estimate
            verdict(f"{name}: what is pruned is at most {share:.2g} of the risk", share < 1e-3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[30, 300, 3000])
    parser.add_argument("--wider", action="store_true")
    parser.add_argument("--no-estimates", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        plans = {
            size: [
                write_traffic(Path(folder, f"{size}-{seed}.csv"), size, seed, options.wider)
                for seed in range(math.ceil(AIRCRAFT_IN_A_MEAN / size))
            ]
            for size in sorted(options.sizes)
        }
        for name in MODELS:
            scale(name, plans, not options.no_estimates)
    finish()
