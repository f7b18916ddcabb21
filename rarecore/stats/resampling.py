"""Resample particles, and choose the next level or temperature, on paths and on vectors alike."""

import math

import numpy as np

from rarecore.util.arrays import Floats, Integers, log_sum
from rarecore.util.streams import Stream

# Tuned: the factor between the tempering steps that are tried. Nearer to 1, it takes more tries.
_STEP_SHRINKAGE = 0.8


def resample(log_weights: Floats, size: int, stream: Stream) -> tuple[Integers, float]:
    """Draw `size` indices in proportion to the weights, by systematic resampling.

    Each index gets its expected number of copies, rounded up or down, which usually has less
    variance than independent draws. The indices are in order, so each lineage stays together.

    Returns:
        The indices, and the logarithm of the sum of the weights.
    """
    top = log_weights.max()
    cumulative = np.cumsum(np.exp(log_weights - top))
    total = cumulative[-1]
    ends = np.floor(cumulative / total * size + stream.generator().random()).astype(np.int64)
    counts = np.diff(np.minimum(ends, size), prepend=0)
    return np.repeat(np.arange(len(log_weights)), counts), top + math.log(total)


def select_representatives(
    log_weights: Floats, count: int, stream: Stream
) -> tuple[Integers, Floats]:
    """Return the indices of at most `count` particles that stand for all, and their weights.

    If there are more particles, they are resampled and the copies merged. The weights sum to 1.
    """
    if len(log_weights) <= count:
        return np.arange(len(log_weights)), np.exp(log_weights - log_sum(log_weights))
    drawn, copies = np.unique(resample(log_weights, count, stream)[0], return_counts=True)
    return drawn, copies / count


def next_level(peaks: Floats, level: float, success: float) -> float:
    """Return the height that the fraction `success` of the peaks reach, but always above `level`.

    If ties leave too few peaks above `level`, it is the lowest of those. If there is none, it is
    the next float.

    Args:
        peaks: The greatest height that each particle has reached.
        level: The present level.
        success: The target conditional probability of the next level.
    """
    ranked = np.sort(peaks)[::-1]
    higher = ranked[ranked > level]
    if not len(higher):
        return math.nextafter(level, math.inf)
    return float(higher[min(math.ceil(success * len(peaks)), len(higher)) - 1])


def next_tempering_step(log_ratios: Floats, max_step: float, kept: float = 0.5) -> float:
    """Return how far the inverse temperature may rise before the weights degenerate.

    The step is shrunk until the weights exp(step * log_ratios) have an effective sample size of at
    least `kept` times the number of particles whose weight is not zero.

    Args:
        log_ratios: Each particle's log of the final density over the initial one.
        max_step: The first step to try.
        kept: The least effective sample size, as a fraction.
    """
    log_ratios = log_ratios[np.isfinite(log_ratios)] - log_ratios.max()
    step = max_step
    while True:
        weights = np.exp(step * log_ratios)
        if weights.sum() ** 2 >= kept * len(weights) * (weights @ weights):
            return step
        step *= _STEP_SHRINKAGE
