"""Fit the hyperparameters of the Gaussian process, at the mode of their posterior.

scikit-learn builds the derivative of the covariance matrix for each hyperparameter, and fits
neither a warp nor a metric off the axes. Here all the derivatives take a few matrix products.
benchmarks/surrogate_speed.py compares the two, and checks that they predict the same.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rarecore.util.arrays import Floats
from rarecore.vectors.surrogates.kernels import (
    MATERN_VARIANCES,
    METRIC,
    NUGGET,
    TREND_VARIANCES,
    WARP_GAPS,
    Points,
    cholesky,
    matern_covariances,
    metric_matrix,
    pair_distances,
    trend_covariances,
)
from rarecore.vectors.surrogates.warping import Warp

# Derived: the constant term has the variance 1. With a smaller nugget beside it, a predicted
# variance would be lost in rounding.
_MIN_LOG_NUGGET = math.log(1e-10)
_MIN_LOG_VARIANCE = math.log(1e-12)
# Derived: at the upper limit the warp is linear to within the nugget.
_LOG_GAP_LIMITS = (-25.0, 14.0)

# The prior of the log length scales: normal about their mean, which is normal about that of
# `_USUAL_LENGTH * sqrt(dimension)`. Without it, a few calls make some inputs seem unused, and the
# process is then sure of regions that it has never seen. benchmarks/active_learning.py checks it.
_USUAL_LENGTH = 2.0
_MEAN_LOG_LENGTH_DEVIATION = 1.0
_LOG_LENGTH_DEVIATION = 1.0
_LOG_LENGTH_LIMITS = (math.log(0.05), math.log(1000))
# Tuned: one more vector a_j is fitted for this many calls for each coordinate, up to the limit.
# With fewer calls they would fit noise. Without them, `damped_oscillator` does not converge.
_CALLS_PER_FITTED_ENTRY = 5
_MAX_VECTORS = 4
_VECTOR_DEVIATION = 0.5  # That of the normal prior of each entry
_MAX_VECTOR_ENTRY = 20.0  # As short a length as the least above
_FIRST_VECTOR_DEVIATION = 0.05  # At 0 their gradient would be 0.
# Tuned for speed: the search for the mode ends after this many steps. The next one starts there.
_MAX_ITERATIONS = 30
# Tuned: where a fresh search starts, up to the lengths: a mild warp, and mostly the smooth kernel.
_FRESH_START = np.array([1.0, 1.0, -3.0, -3.0, -3.0, -3.0, -5.0, -1.0, -16.0])


@dataclass(frozen=True)
class Hyperparameters:
    """What is fitted by the likelihood.

    Attributes:
        values: Their vector.
        warp: The warp that its first two entries gave, for the margins that they were fitted to.
    """

    values: Floats
    warp: Warp


def fit_hyperparameters(
    points: Points, margins: Floats, previous: Hyperparameters | None, restarts: bool
) -> Hyperparameters:
    """Search for the posterior mode from the previous fit, and with `restarts` afresh too."""
    from scipy import optimize  # Slow to load.

    dimension = points.latent.shape[1]
    n_vectors = min(
        len(margins) // (_CALLS_PER_FITTED_ENTRY * dimension), dimension - 1, _MAX_VECTORS
    )
    entries = np.random.default_rng(len(margins)).normal(
        0, _FIRST_VECTOR_DEVIATION, n_vectors * dimension
    )
    bounds = np.array(
        [_LOG_GAP_LIMITS] * 2
        + [(_MIN_LOG_VARIANCE, 0.0)] * 6
        + [(_MIN_LOG_NUGGET, 0.0)]
        + [_LOG_LENGTH_LIMITS] * dimension
        + [(-_MAX_VECTOR_ENTRY, _MAX_VECTOR_ENTRY)] * len(entries)
    )
    starts = [previous.values] if previous else []
    if restarts or not previous:
        log_length = math.log(_USUAL_LENGTH * math.sqrt(dimension))
        starts.append(np.r_[_FRESH_START, [log_length] * dimension])
    starts = [np.r_[start, entries][: len(bounds)] for start in starts]
    trends = np.array(trend_covariances(points, points))
    objective = functools.partial(negative_log_posterior, points.latent, trends, margins)
    options = {"maxiter": _MAX_ITERATIONS, "ftol": 1e-5}
    found = [
        optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        for start in starts
    ]
    values = min(found, key=lambda each: each.fun).x
    return Hyperparameters(values, Warp.around(margins, values[WARP_GAPS]))


def negative_log_posterior(
    latent: Floats, trends: Floats, margins: Floats, values: Floats
) -> tuple[float, Floats]:
    """Return what the fit minimises, and its gradient.

    With the warped margins y, their covariance K and the overall variance at its best value, it is

        n/2 log(y' K^-1 y) + 1/2 log det K - sum log(slope of the warp) - log prior

    A change dK of the covariance changes it by sum(W * dK), for W = (K^-1 - n a a' / y'a) / 2 and
    a = K^-1 y.
    """
    size, dimension = latent.shape
    trend_variances = np.exp(values[TREND_VARIANCES])
    rough, smooth = np.exp(values[MATERN_VARIANCES])
    nugget = math.exp(values[NUGGET])
    metric = metric_matrix(values, dimension)
    scaled = latent @ metric
    distances = pair_distances(scaled, scaled)
    decays = np.exp(-distances)
    rough_part = rough * (1 + distances) * decays
    matern = matern_covariances(distances, rough, smooth)
    factor = cholesky(matern + np.tensordot(trend_variances, trends, 1) + 1, nugget)

    warp = Warp.around(margins, values[WARP_GAPS])
    warped = warp(margins)
    of_warped, mean_log_slope, of_log_slope = warp.log_gap_derivatives(margins)
    solved = linalg.cho_solve((factor, True), warped, check_finite=False)
    squares = float(warped @ solved)
    value = size * (math.log(squares) / 2 - mean_log_slope) + np.log(factor.diagonal()).sum()

    lower = linalg.lapack.dpotri(factor, lower=True)[0]
    weights = (lower + np.tril(lower, -1).T - np.outer(solved, solved * (size / squares))) / 2
    gradient = np.empty_like(values)
    gradient[WARP_GAPS] = size * (of_warped @ solved / squares - of_log_slope)
    gradient[TREND_VARIANCES] = trend_variances * np.tensordot(trends, weights, 2)
    gradient[MATERN_VARIANCES] = [np.vdot(weights, k) for k in (rough_part, matern - rough_part)]
    gradient[NUGGET] = nugget * weights.trace()
    # A kernel's derivative by a log length is -k'(r) / r times that scaled difference, squared.
    smooth_slopes = (15 + distances * (15 + distances * (6 + distances))) * (smooth / 105)
    weights *= (rough + smooth_slopes) * decays
    of_metric = 2 * latent.T @ (weights @ scaled - weights.sum(axis=1, keepdims=True) * scaled)
    of_lengths = -of_metric.diagonal() * metric.diagonal()
    penalty, of_penalty = _negative_log_prior(values[METRIC], dimension)
    gradient[METRIC] = np.r_[of_lengths, of_metric[:, dimension:].T.ravel()] + of_penalty
    return value + penalty, gradient


def _negative_log_prior(values: Floats, dimension: int) -> tuple[float, Floats]:
    """Return minus the log prior of the log lengths and the vectors' entries, and its gradient."""
    log_lengths = values[:dimension]
    entries = values[dimension:] / _VECTOR_DEVIATION
    mean = log_lengths.mean()
    deviations = (log_lengths - mean) / _LOG_LENGTH_DEVIATION
    offset = (mean - math.log(_USUAL_LENGTH * math.sqrt(dimension))) / _MEAN_LOG_LENGTH_DEVIATION
    of_lengths = deviations / _LOG_LENGTH_DEVIATION + offset / (
        _MEAN_LOG_LENGTH_DEVIATION * dimension
    )
    squares = deviations @ deviations + offset**2 + entries @ entries
    return squares / 2, np.r_[of_lengths, entries / _VECTOR_DEVIATION]
