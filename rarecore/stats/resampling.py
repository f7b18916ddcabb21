"""Choose levels and particles: what splitting on paths and on random vectors have in common."""

import math

import numpy as np

from rarecore.util.arrays import Floats, Integers, log_sum
from rarecore.util.streams import Stream


def resample(log_weights: Floats, size: int, stream: Stream) -> tuple[Integers, float]:
    """Draw `size` rows in proportion to their weights. Returns the logarithm of their sum too.

    Systematic resampling shares the draws as evenly as whole numbers allow, which has less variance
    than independent ones, and keeps each family together.
    """
    top = log_weights.max()
    cumulative = np.cumsum(np.exp(log_weights - top))
    total = cumulative[-1]
    ends = np.floor(cumulative / total * size + stream.generator().random()).astype(np.int64)
    counts = np.diff(np.minimum(ends, size), prepend=0)
    return np.repeat(np.arange(len(log_weights)), counts), top + math.log(total)


def representatives(log_weights: Floats, count: int, stream: Stream) -> tuple[Integers, Floats]:
    """At most `count` rows that stand for all, and weights that sum to 1."""
    if len(log_weights) <= count:
        return np.arange(len(log_weights)), np.exp(log_weights - log_sum(log_weights))
    drawn, times = np.unique(resample(log_weights, count, stream)[0], return_counts=True)
    return drawn, times / count


def next_level(peaks: Floats, level: float, success: float) -> float:
    """The height that the share `success` of the peaks reach, and in any case above `level`."""
    ranked = np.sort(peaks)[::-1]
    higher = ranked[ranked > level]
    if not len(higher):
        return math.nextafter(level, math.inf)
    return float(higher[min(math.ceil(success * len(peaks)), len(higher)) - 1])


def next_tempering_step(gains: Floats, most: float, kept: float = 0.5) -> float:
    """The rise in heat, up to `most`, whose weights keep that share of the points that count."""
    gains = gains[np.isfinite(gains)] - gains.max()
    rise = most
    while True:
        weights = np.exp(rise * gains)
        if weights.sum() ** 2 >= kept * len(weights) * (weights @ weights):
            return rise
        rise *= 0.8
