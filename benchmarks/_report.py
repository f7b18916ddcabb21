"""What the benchmarks share: timing side by side, many runs, and saying whether a target holds."""

import math
import sys
from collections.abc import Callable, Mapping

import numpy as np
from _coverage import Coverage

import rarecore as rc

_missed: list[str] = []


def interleaved(
    contenders: Mapping[str, Callable[[], float]], rounds: int
) -> dict[str, np.ndarray]:
    """Each one's measurements, taken in turn so that a busy machine slows them all alike."""
    for measure in contenders.values():
        measure()
    table = np.array([[measure() for measure in contenders.values()] for _ in range(rounds)])
    return dict(zip(contenders, np.moveaxis(table, 0, -1), strict=True))


def target(name: str, value: float, at_most: float, note: str = "") -> None:
    verdict(f"{name}: {value:.3g} {note}(at most {at_most:g})", value <= at_most)


def verdict(line: str, holds: bool) -> None:
    print(f"{line}: {'holds' if holds else 'WRONG'}", flush=True)
    if not holds:
        _missed.append(line)


def aim(name: str, value: float, at_most: float, note: str = "") -> None:
    """Like `target`, for a cost or a precision. To miss that is no wrong result, and no failure."""
    remark(f"{name}: {value:.3g} {note}(at most {at_most:g})", value <= at_most)


def remark(line: str, holds: bool) -> None:
    print(f"{line}: {'holds' if holds else 'missed'}", flush=True)


def quartiles(values: np.ndarray) -> str:
    low, middle, high = np.percentile(values, [25, 50, 75])
    return f"{middle:.3g} [quartiles {low:.3g} to {high:.3g}]"


def ratio_target(name: str, ratios: np.ndarray, at_most: float) -> None:
    remark(f"{name}: {quartiles(ratios)} (at most {at_most:g})", np.median(ratios) <= at_most)


def ratio_floor(name: str, ratios: np.ndarray, at_least: float) -> None:
    remark(f"{name}: {quartiles(ratios)} (at least {at_least:g})", np.median(ratios) >= at_least)


def study(
    name, problem, method, truth, truth_error=0.0, runs=200, check_mean=True, **keywords
) -> float:
    """Hold many runs against the true value. Returns the relative standard deviation of one."""
    results = [rc.estimate(problem, method, rng=seed, **keywords) for seed in range(runs)]
    found = Coverage.of(results, truth, truth_error)
    print(f"{name}: {found}; {np.mean([result.cpu_seconds for result in results]):.2f} s a run")
    ratios = found.ratios
    error, spread = ratios.std(ddof=1) / math.sqrt(runs), ratios.std(ddof=1) / ratios.mean()
    if check_mean:
        distance = abs(ratios.mean() - 1) / math.hypot(error, truth_error)
        target(f"{name}: standard errors", distance, 4)
    else:
        verdict(f"{name}: nine runs in ten cover the truth or warn", found.is_honest)
    return spread


def finish() -> None:
    sys.exit(1 if _missed else 0)
