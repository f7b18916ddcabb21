"""The variance of redistribution on a Brownian bridge, by quadrature, for the process itself.

Let h be the committor, and v_k(x) its variance at the end of stage k, given the start x. With N
particles and the potential G, the stages' propagations give the estimate the variance

    sum_k E[G] * E[v_k / G] / N

to first order in 1 / N. The expectations are over the paths that have not hit. Resampling, and the
particles that are spent on hits, only add to it. By the Cauchy-Schwarz inequality, no potential
gives less than sum_k E[sqrt(v_k)]^2 / N, whatever N is.
"""

import math

import numpy as np
from scipy import special, stats

# The midpoint rule's cells. With half the width, the deviations at 4 change by under 1%.
_CELL = 0.005
_LOWEST_POSITION = -3.0


def deviations(
    threshold: float, stages: int, particles: int, alphas: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return one run's least relative deviation, and that with exp(alpha * running maximum)."""
    positions = np.arange(_LOWEST_POSITION + _CELL / 2, threshold, _CELL)
    maxima = positions[positions > 0]
    potentials = np.exp(np.outer(alphas, maxima))
    least = float(_stage_variances(np.zeros(1), threshold, 0, stages)[0])
    by_alpha = np.full(len(alphas), least)
    for stage in range(1, stages):
        masses = _density(maxima[:, None], positions, stage / stages) * _CELL**2
        variances = _stage_variances(positions, threshold, stage, stages)
        least += (masses @ np.sqrt(variances)).sum() ** 2
        by_alpha += (potentials @ masses.sum(axis=1)) * (1 / potentials @ (masses @ variances))
    scale = particles * math.exp(-2 * threshold**2) ** 2
    return math.sqrt(least / scale), np.sqrt(by_alpha / scale)


def _density(maximum: np.ndarray, x: np.ndarray, t: float) -> np.ndarray:
    """Return the joint density of the bridge's running maximum and position, by reflection."""
    reflected = 2 * maximum - x
    free = 2 * reflected / t * stats.norm.pdf(reflected, scale=math.sqrt(t))
    inside = np.heaviside(maximum - x, 0.5)  # The edge cuts its cells in half.
    return inside * free * stats.norm.pdf(x, scale=math.sqrt(1 - t)) / stats.norm.pdf(0)


def _stage_variances(x: np.ndarray, threshold: float, stage: int, stages: int) -> np.ndarray:
    """Return the variance of the committor at the end of a stage, for each start x."""
    start, end = stage / stages, (stage + 1) / stages
    committors = np.exp(-2 * threshold * (threshold - x) / (1 - start))
    if end == 1:
        return committors * (1 - committors)
    shrink = (1 - end) / (1 - start)
    mean_gap, spread = threshold - shrink * x, math.sqrt(shrink / stages)

    def below(rate: float | np.ndarray) -> np.ndarray:
        """Return E[exp(-rate * gap); gap > 0], for the normal gap to the threshold at the end."""
        exponent = (rate * spread) ** 2 / 2 - rate * mean_gap
        return np.exp(exponent + special.log_ndtr(mean_gap / spread - rate * spread))

    # A path that ends below has crossed with the chance exp(-crossing * gap). If it has not, its
    # squared committor is exp(-squared * gap).
    crossing, squared = 2 * (threshold - x) * stages, 4 * threshold / (1 - end)
    hit = special.ndtr(-mean_gap / spread) + below(crossing)
    return np.maximum(hit + below(squared) - below(squared + crossing) - committors**2, 0)
