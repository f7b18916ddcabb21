"""Weighted redistribution on a Gaussian walk, written for the `particles` package.

It runs in an environment of its own, since that package needs NumPy 1. For each line of JSON that
it reads, it makes one run and prints its CPU seconds and its estimate.
"""

import json
import sys
import time

import numpy as np
import particles


class TiltedWalk(particles.FeynmanKac):
    """It draws from NumPy's fastest generator, which beats the package's own distributions."""

    def __init__(self, steps: int, alpha: float) -> None:
        super().__init__(T=steps)
        self.alpha, self.rng = alpha, np.random.Generator(np.random.SFC64())

    def M0(self, size: int) -> np.ndarray:
        return self.rng.standard_normal(size)

    def M(self, t: int, before: np.ndarray) -> np.ndarray:
        return before + self.rng.standard_normal(len(before))

    def logG(self, t: int, before: np.ndarray | None, after: np.ndarray) -> np.ndarray:
        return self.alpha * (after if before is None else after - before)


def run(size: int, steps: int, threshold: float, alpha: float, ess: float) -> tuple[float, float]:
    """It selects whenever the effective share of the particles falls below `ess`."""
    started = time.thread_time()
    smc = particles.SMC(TiltedWalk(steps, alpha), size, ESSrmin=ess, collect="off")
    smc.run()
    hit = threshold <= smc.X
    estimate = np.exp(smc.logLt) * (smc.W[hit] @ np.exp(-alpha * smc.X[hit]))
    return time.thread_time() - started, float(estimate)


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(run(**json.loads(line))), flush=True)
