"""What the benchmarks share: timing side by side, many runs, and saying whether a target holds."""

import math
import sys
from collections.abc import Callable, Mapping

import numpy as np

import rarecore as rc

_missed: list[str] = []


def interleaved(
    contenders: Mapping[str, Callable[[], float]], rounds: int
) -> dict[str, np.ndarray]:
    """Each one's measurements, taken in turn so that a busy machine slows them all alike."""
    for measure in contenders.values():
        measure()
    table = np.array([[measure() for measure in contenders.values()] for _ in range(rounds)])
    return dict(zip(contenders, table.T, strict=True))


def target(name: str, value: float, at_most: float, note: str = "") -> None:
    holds = value <= at_most
    print(f"{name}: {value:.3g} {note}(at most {at_most:g}: {'holds' if holds else 'MISSED'})")
    if not holds:
        _missed.append(name)


def ratio_target(name: str, ratios: np.ndarray, at_most: float) -> None:
    low, middle, high = np.percentile(ratios, [25, 50, 75])
    target(name, middle, at_most, f"[quartiles {low:.3g} to {high:.3g}] ")


def study(
    name, problem, method, truth, truth_error=0.0, runs=200, check_mean=True, **keywords
) -> float:
    """Hold many runs against the true value. Returns the relative standard deviation of one."""
    results = [rc.estimate(problem, method, rng=seed, **keywords) for seed in range(runs)]
    ratios = np.array([result.estimate / truth for result in results])
    intervals = np.array([result.interval() for result in results])
    covered = (intervals[:, 0] <= truth) & (truth <= intervals[:, 1])
    quiet = np.array([not result.warnings for result in results])
    error, spread = ratios.std(ddof=1) / math.sqrt(runs), ratios.std(ddof=1) / ratios.mean()
    print(
        f"{name}: {ratios.mean():.4f} ± {error:.4f} of the truth; one run {spread:.1%}; "
        f"{covered.mean():.1%} covered, {1 - quiet.mean():.0%} warned, "
        f"{(quiet & ~covered).mean():.1%} missed without a warning; "
        f"{np.mean([result.cpu_seconds for result in results]):.2f} s a run"
    )
    if check_mean:
        distance = abs(ratios.mean() - 1) / math.hypot(error, truth_error)
        target(f"{name}: standard errors", distance, 4)
    return spread


def finish() -> None:
    sys.exit(1 if _missed else 0)
