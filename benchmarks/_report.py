"""What the benchmarks share: timing side by side, and saying whether a target holds."""

import sys
from collections.abc import Callable, Mapping

import numpy as np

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


def finish() -> None:
    sys.exit(1 if _missed else 0)
