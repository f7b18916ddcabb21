"""Weighted means over the hits, with standard errors from their independent ancestors."""

import math

import numpy as np
from scipy import special

from rarecore.util.arrays import Floats, Integers, log_sum
from rarecore.vectors.diagnostics.event_samples import WeightedSamples

# Tuned: terms whose tail index is above this by two of its errors have too few moments for a
# standard error to mean anything. Those at a uniform's end have 0.5, and must pass.
# tests/rarecore/vectors/test_sensitivity.py checks both sides.
_MAX_TAIL_INDEX = 0.75
# Tuned: the index is judged from this share of the terms that are not 0, if that gives so many.
_TAIL_SHARE = 0.03
_MIN_TAIL_TERMS = 10
# A term counts as 0 if it is this fraction of that quantile of their sizes. A uniform's likelihood
# ratio is 0 but for the error of the differences, beside which any other term would look huge.
_NEGLIGIBLE_TERM = 0.01
_LARGE_QUANTILE = 0.99


def normalised_weights(hits: WeightedSamples) -> Floats:
    """Return the hits' weights, scaled to sum to 1."""
    return np.exp(hits.log_weights - log_sum(hits.log_weights))


def sum_by_ancestor(values: Floats, origins: Integers) -> Floats:
    """Return the sum of the rows of `values` that share each ancestor, in the ancestors' order."""
    order = np.argsort(origins, kind="stable")
    return np.add.reduceat(values[order], np.unique(origins[order], return_index=True)[1])


def effective_ancestors(hits: WeightedSamples) -> float:
    """Return the effective sample size of the ancestors' total weights."""
    return 1 / float((sum_by_ancestor(normalised_weights(hits), hits.origins) ** 2).sum())


def standard_error(deviations: Floats) -> Floats:
    """Return the error of a sum of independent rows whose means are 0.

    If a few rows carry the variance, it is itself uncertain. The error is then widened by Student's
    factor at 95%, with Satterthwaite's degrees of freedom, so that 1.96 errors still cover.
    """
    scale = abs(deviations).max(axis=0)
    squares = (deviations / np.where(scale > 0, scale, 1.0)) ** 2
    variance = squares.sum(axis=0)
    dof = 2 * np.maximum(variance, 1) ** 2 / np.maximum((squares**2).sum(axis=0), 1)
    return scale * np.sqrt(variance) * special.stdtrit(dof, 0.975) / special.ndtri(0.975)


def weighted_mean(terms: Floats, hits: WeightedSamples) -> tuple[Floats, Floats]:
    """Return the mean of each column of `terms` over the event, and its standard error.

    Both are NaN for a column that is not finite, or whose tail is too heavy.
    """
    weights = normalised_weights(hits)[:, np.newaxis]
    is_sound = np.isfinite(terms).all(axis=0)
    weighted = weights * np.where(is_sound, terms, 0.0)
    is_sound &= [not has_heavy_tail(column) for column in weighted.T]
    mean = weighted.sum(axis=0)
    error = standard_error(sum_by_ancestor(weighted - weights * mean, hits.origins))
    return np.where(is_sound, mean, np.nan), np.where(is_sound, error, np.nan)


def has_heavy_tail(terms: Floats, max_index: float = _MAX_TAIL_INDEX) -> bool:
    """Return whether Hill's estimate of the terms' tail index is clearly above `max_index`."""
    sizes = abs(terms)
    sizes = sizes[sizes > _NEGLIGIBLE_TERM * np.quantile(sizes, _LARGE_QUANTILE)]
    count = int(_TAIL_SHARE * len(sizes))
    if count < _MIN_TAIL_TERMS:
        return False
    logs = np.log(np.sort(sizes)[::-1][: 2 * count + 1])
    indices = np.cumsum(logs[:-1]) / np.arange(1, len(logs)) - logs[1:]
    # Terms of a few distinct sizes make the estimate swing with the count, so it is averaged.
    return float(indices[count // 2 :].mean()) > max_index * (1 + 2 / math.sqrt(count))
