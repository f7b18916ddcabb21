"""The first-order Sobol index of the event's indicator, from an input's values at the hits.

With the density f of the input, and g given the event (Perrin and Defaux 2019),

    S = Var(P(event | x)) / (p (1 - p)) = p / (1 - p) * (integral of g^2 / f - 1)

The hits are cut into bins of equally many. The integral is the sum over the bins of the squared
share of the event over the bin's probability. Each square counts only the pairs of hits with
different ancestors, since a hit paired with itself would bias it upward.
"""

import math

import numpy as np
from scipy import special

from rarecore.util.arrays import Floats, Integers
from rarecore.vectors.diagnostics.sensitivity.errors import standard_error

# Tuned: a bin holds the cube root of the number of hits, and at least this many. With fewer, the
# bins' widths are so uneven that the variance is infinite. benchmarks/sensitivity.py checks it.
_MIN_BIN_HITS = 6
# Bins lose what varies within them. The change when they are this many times as wide stands for
# that bias in the error.
_COARSENING = 2


def first_order(
    scores: Floats, weights: Floats, lineages: Integers, log_probability: float, error: float
) -> tuple[float, float]:
    """Return one input's index and its standard error.

    Args:
        scores: The input's normal score at each hit.
        weights: The hits' weights, which sum to 1.
        lineages: The number of each one's ancestor, counted from 0.
        log_probability: The logarithm of the event's estimated probability p.
        error: The relative error of p.
    """
    values, ranks = np.unique(scores, return_inverse=True)
    per_bin = max(round(len(values) ** (1 / 3)), _MIN_BIN_HITS)
    if len(values) < 2 * _COARSENING * per_bin or not np.isfinite(values).all():
        return math.nan, math.nan
    probability = math.exp(log_probability)
    fine, coarse = (
        _pair_terms(values, ranks, size, weights, lineages, log_probability)
        for size in (per_bin, _COARSENING * per_bin)
    )
    shares = np.bincount(lineages, weights)
    distinct_pairs = 1 - shares @ shares
    mean = fine.sum() / distinct_pairs  # It estimates E[P(event | x) | event].
    deviations = 2 * (fine - fine.sum() * shares * (1 - shares) / distinct_pairs) / distinct_pairs
    index = (mean - probability) / (1 - probability)

    own_error = float(standard_error(deviations)) / (1 - probability)
    bias = (mean - coarse.sum() / distinct_pairs) / (1 - probability)
    from_probability = index * error / (1 - probability)
    # Both come from the same hits. Thinning blurs their correlation, so it may only add.
    spreads = math.hypot(*deviations) * math.hypot(*shares)
    correlation = max(deviations @ shares / spreads, 0.0) if spreads else 0.0
    cross_term = math.sqrt(2 * correlation * own_error) * math.sqrt(abs(from_probability))
    return index, math.hypot(own_error, bias, from_probability, cross_term)


def _pair_terms(
    values: Floats,
    ranks: Integers,
    per_bin: int,
    weights: Floats,
    lineages: Integers,
    log_probability: float,
) -> Floats:
    """Return each lineage's part of p times the sum over the bins, by its pairs with the others."""
    n_bins = len(values) // per_bin
    bins = ranks * n_bins // len(values)
    firsts = -(-np.arange(1, n_bins) * len(values) // n_bins)
    # Each edge lies half a spacing beyond a hit. The outermost ones mirror the nearest spacing.
    lowest = values[0] - (values[1] - values[0]) / 2
    highest = (3 * values[-1] - values[-2]) / 2
    edges = np.r_[lowest, (values[firsts - 1] + values[firsts]) / 2, highest]
    factors = np.exp(log_probability - _log_masses(edges[:-1], edges[1:]))

    cells, cell_of_hit = np.unique(lineages * n_bins + bins, return_inverse=True)
    own = np.bincount(cell_of_hit, weights)
    cell_lineages, cell_bins = np.divmod(cells, n_bins)
    others = np.bincount(bins, weights)[cell_bins] - own
    return np.asarray(np.bincount(cell_lineages, own * others * factors[cell_bins]), np.float64)


def _log_masses(lows: Floats, highs: Floats) -> Floats:
    """Return the log probability that a standard normal lies in each interval, in either tail."""
    is_upper = lows > 0
    inner = special.log_ndtr(np.where(is_upper, -lows, highs))
    outer = special.log_ndtr(np.where(is_upper, -highs, lows))
    return inner + np.log(-np.expm1(outer - inner))
