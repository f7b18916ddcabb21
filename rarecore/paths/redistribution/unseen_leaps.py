"""The variance of the leaps that a run's last stage could have made, and by chance did not.

The usual error bar sees only the weights that have hit. But a particle of weight w that hits with
probability q adds the variance w^2 q (1 - q), and the largest weights hit in few runs. A run
without them is low, and its error bar narrow. So q is fitted to the whole stage, by a probit
regression on the normal quantile of a particle's height, and the variance is summed over all
particles. That is exact for Gaussian steps, and too low for steps with heavier tails.

benchmarks/late_leaps.py checks the constants.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rarecore.core.result import Result
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import LogStudent
from rarecore.util.arrays import Floats

# The particles are grouped by log weight into this many bins, so that the fit costs little.
_BINS = 64
# With fewer hits, or fewer bins that have any, the fit is mostly noise.
_MIN_HITS = 20
_MIN_BINS_WITH_HITS = 3
# Bins with a higher rate of hits are left out, since the fit is to hold where hits are rare.
_MAX_HIT_RATE = 0.25
# Unseen variance under this fraction of the seen is within the error of the fit, and is left out.
# Otherwise `auto` would run a tenth longer on the optical fibre, whose error bars are sound.
_MIN_UNSEEN_RATIO = 0.5
# A run warns if the unseen variance is this many times the seen. Its error bar would then rest on
# little but the regression.
_MAX_UNSEEN_RATIO = 8


def add_unseen_variance(result: Result, log_weights: Floats, hit: NDArray[np.bool_]) -> Result:
    """Return the result with the variance that its last stage did not show, and any warning.

    Args:
        result: With the error bar from the lineages.
        log_weights: Those of the particles that moved in the last stage. The potential rises with
            the height, so a greater weight stands for a lower height.
        hit: Whether each of them has hit the event.
    """
    bar = result.error_bar
    if not isinstance(bar, LogStudent) or hit.sum() < _MIN_HITS or not np.ptp(log_weights):
        return result
    unseen = _unseen_variance(log_weights, hit, bar.log_estimate)
    seen = bar.relative_error**2
    if unseen < _MIN_UNSEEN_RATIO * seen:
        return result
    warnings = (Caution.HEAVY_WEIGHTS,) if unseen > _MAX_UNSEEN_RATIO * seen else ()
    bar = replace(bar, relative_error=math.sqrt(seen + unseen))
    return replace(result, error_bar=bar, warnings=result.warnings + warnings)


def _unseen_variance(log_weights: Floats, hit: NDArray[np.bool_], log_estimate: float) -> float:
    """Return by how much the hits' expected sum of squared relative weights exceeds their own."""
    bins = ((log_weights - log_weights.min()) * (_BINS / np.ptp(log_weights))).astype(np.int64)
    sizes = np.bincount(bins)
    used = sizes > 0
    hits = np.bincount(bins[hit], minlength=len(sizes))[used]
    log_bin_weights = np.bincount(bins, log_weights)[used] / sizes[used]
    sizes = sizes[used]
    # The weight of all higher particles and half of the bin's own. By chance it may exceed 1.
    log_masses = log_bin_weights + np.log(sizes)
    log_totals = np.logaddexp.accumulate(log_masses)
    log_tails = log_totals + np.log1p(-np.exp(log_masses - log_totals) / 2) - max(log_totals[-1], 0)
    quantiles = -special.ndtri_exp(log_tails)

    is_rare = hits <= _MAX_HIT_RATE * sizes
    if hits[is_rare].sum() < _MIN_HITS or np.count_nonzero(hits[is_rare]) < _MIN_BINS_WITH_HITS:
        return 0.0
    quantiles, sizes, hits = quantiles[is_rare], sizes[is_rare], hits[is_rare]
    log_squares = 2 * (log_bin_weights[is_rare] - log_estimate)
    expected = np.exp(log_squares + _fit_log_rates(quantiles, sizes, hits)) @ sizes
    return max(float(expected - np.exp(log_squares[hits > 0]) @ hits[hits > 0]), 0.0)


def _fit_log_rates(quantiles: Floats, sizes: NDArray[np.int64], hits: NDArray[np.int64]) -> Floats:
    """Return each bin's log probability of a hit, from a probit regression on its quantile."""
    from scipy import optimize  # Slow to load.

    centred = quantiles - np.average(quantiles, weights=hits)

    def deviance(line: Floats) -> float:
        """Return minus the log likelihood of an intercept and a slope, for each hit."""
        probits = line[0] + line[1] * centred
        log_likelihood = hits @ special.log_ndtr(probits)
        return -(log_likelihood + (sizes - hits) @ special.log_ndtr(-probits)) / hits.sum()

    intercept, slope = optimize.minimize(deviance, [special.ndtri(hits.sum() / sizes.sum()), 1]).x
    return special.log_ndtr(intercept + slope * centred)
