"""Gaussian process regression of one score's margins, with hyperparameters at their posterior mode.

The covariance is a sum, whose terms each have a variance of their own. The likelihood then decides
which of them a score needs:

- a constant, and polynomials of the first and second degree in the latent point;
- a linear function of the inputs in the user's own units, which many scores nearly are;
- two Matern kernels, of smoothness 3/2 and 9/2;
- a nugget, for jumps and for a solver's noise.

The Matern kernels share the squared distance sum_i (du_i / length_i)^2 + sum_j (a_j . du)^2. The
vectors a_j are fitted too. They follow a score that turns sharply along a combination of inputs,
as at a resonance (the factor analysis distance of Rasmussen and Williams, 2006, section 5.1).

scikit-learn builds the derivative of the covariance matrix for each hyperparameter, and cannot fit
a warp. Here all the derivatives take one matrix product. benchmarks/active_learning_speed.py
compares the two, and checks that they predict the same.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from rarecore.util.arrays import Floats
from rarecore.vectors.surrogates.warping import Warp

# Where the hyperparameters stand in their vector. All are logarithms.
_WARP_GAPS = slice(0, 2)
_TREND_VARIANCES = slice(2, 6)
_MATERN_VARIANCES = slice(6, 8)
_NUGGET = 8
_METRIC = slice(9, None)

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
_FIRST_VECTOR_DEVIATION = 0.05  # At 0 their gradient would be 0.
# Tuned for speed: the search for the mode ends after this many steps. The next one starts there.
_MAX_ITERATIONS = 30
# Tuned for speed: the covariances of this many pairs are computed at once, within the cache.
_PAIRS_PER_BLOCK = 2**15
# Derived: the unit of a latent coordinate in the polynomial terms, which keeps those near 1.
_LATENT_UNIT = 4.0


class Points(NamedTuple):
    """Some points, with a row for each in both of their forms.

    Attributes:
        latent: The standard normal coordinates.
        inputs: The inputs in the user's own units, centred and scaled to about 1.
    """

    latent: Floats
    inputs: Floats

    def select(self, rows: slice | np.ndarray) -> "Points":
        """Return some of the points."""
        return Points(self.latent[rows], self.inputs[rows])


@dataclass(frozen=True)
class Hyperparameters:
    """What is fitted by the likelihood.

    Attributes:
        values: Their vector.
        warp: The warp that its first two entries gave, for the margins that they were fitted to.
    """

    values: Floats
    warp: Warp


class GaussianProcess:
    """The posterior of the warped margin, given its values at some points.

    Args:
        points: Where the score was called.
        margins: Its finite margins there.
        fitted: From `fit_hyperparameters`. The overall variance is estimated anew.
    """

    def __init__(self, points: Points, margins: Floats, fitted: Hyperparameters) -> None:
        self._points = points
        self._values = fitted.values
        self._metric = _metric(fitted.values, points.latent.shape[1])
        self._nugget = math.exp(fitted.values[_NUGGET])
        self.warp = fitted.warp
        factor = _cholesky(self._prior_covariance(points, points), self._nugget)
        self._inverse_factor = linalg.lapack.dtrtri(factor, lower=True)[0]
        self._whitened = self._inverse_factor @ self.warp(margins)
        self._variance = float(self._whitened @ self._whitened) / len(margins)

    def predict(self, points: Points) -> tuple[Floats, Floats]:
        """Return the mean and the standard deviation of a new call's warped margin at each point."""
        size = len(points.latent)
        means, explained = np.empty((2, size))
        block_size = max(_PAIRS_PER_BLOCK // len(self._whitened), 64)
        for start in range(0, size, block_size):
            block = slice(start, start + block_size)
            projections = self._project(points.select(block))
            means[block] = self._whitened @ projections
            explained[block] = np.einsum("ij,ij->j", projections, projections)
        variances = np.maximum(self._prior_variances(points) - explained, 0) + self._nugget
        return means, np.sqrt(self._variance * variances)

    def correlations(self, points: Points) -> Floats:
        """Return the posterior correlation of new calls at each pair of the points."""
        projections = self._project(points)
        covariances = self._prior_covariance(points, points) - projections.T @ projections
        variances = np.maximum(covariances.diagonal(), 0) + self._nugget
        np.fill_diagonal(covariances, variances)
        return np.clip(covariances / np.sqrt(np.outer(variances, variances)), -1, 1)

    def _project(self, points: Points) -> Floats:
        """Return L^-1 k for each point, as columns, where L L' is the data's covariance."""
        covariances = self._prior_covariance(points, self._points).T
        return linalg.blas.dtrmm(1.0, self._inverse_factor, covariances, lower=True, overwrite_b=1)

    def _prior_covariance(self, first: Points, second: Points) -> Floats:
        """Return the covariance of each pair, without the nugget and the overall variance."""
        distances = _distances(first.latent @ self._metric, second.latent @ self._metric)
        covariances = _matern(distances, *np.exp(self._values[_MATERN_VARIANCES]))
        trends = _trend_covariances(first, second)
        for variance, term in zip(np.exp(self._values[_TREND_VARIANCES]), trends, strict=True):
            term *= variance
            covariances += term
        covariances += 1
        return covariances

    def _prior_variances(self, points: Points) -> Floats:
        """Return the diagonal of `_prior_covariance`."""
        latent, squares, inputs = ((each**2).sum(axis=1) for each in _trend_features(points))
        trends = np.exp(self._values[_TREND_VARIANCES]) @ [latent, squares, inputs, latent**2]
        return 1 + trends + np.exp(self._values[_MATERN_VARIANCES]).sum()


def fit_hyperparameters(
    points: Points, margins: Floats, previous: Hyperparameters | None, restarts: bool
) -> Hyperparameters:
    """Search for the posterior mode from the previous fit, and with `restarts` from a fixed start."""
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
        + [(-20, 20)] * len(entries)
    )
    starts = [previous.values] if previous else []
    if restarts or not previous:
        log_length = math.log(_USUAL_LENGTH * math.sqrt(dimension))
        starts.append(np.r_[1.0, 1.0, [-3.0] * 4, -5.0, -1.0, -16.0, [log_length] * dimension])
    starts = [np.r_[start, entries][: len(bounds)] for start in starts]
    trends = np.array(_trend_covariances(points, points))
    objective = functools.partial(negative_log_posterior, points.latent, trends, margins)
    options = {"maxiter": _MAX_ITERATIONS, "ftol": 1e-5}
    found = [
        optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        for start in starts
    ]
    values = min(found, key=lambda each: each.fun).x
    return Hyperparameters(values, Warp.around(margins, values[_WARP_GAPS]))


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
    trend_variances = np.exp(values[_TREND_VARIANCES])
    rough, smooth = np.exp(values[_MATERN_VARIANCES])
    nugget = math.exp(values[_NUGGET])
    metric = _metric(values, dimension)
    scaled = latent @ metric
    distances = _distances(scaled, scaled)
    decays = np.exp(-distances)
    rough_part = rough * (1 + distances) * decays
    matern = _matern(distances, rough, smooth)
    factor = _cholesky(matern + np.tensordot(trend_variances, trends, 1) + 1, nugget)

    warp = Warp.around(margins, values[_WARP_GAPS])
    warped = warp(margins)
    of_warped, mean_log_slope, of_log_slope = warp.log_gap_derivatives(margins)
    solved = linalg.cho_solve((factor, True), warped, check_finite=False)
    squares = float(warped @ solved)
    value = size * (math.log(squares) / 2 - mean_log_slope) + np.log(factor.diagonal()).sum()

    lower = linalg.lapack.dpotri(factor, lower=True)[0]
    weights = (lower + np.tril(lower, -1).T - np.outer(solved, solved * (size / squares))) / 2
    gradient = np.empty_like(values)
    gradient[_WARP_GAPS] = size * (of_warped @ solved / squares - of_log_slope)
    gradient[_TREND_VARIANCES] = trend_variances * np.tensordot(trends, weights, 2)
    gradient[_MATERN_VARIANCES] = [np.vdot(weights, k) for k in (rough_part, matern - rough_part)]
    gradient[_NUGGET] = nugget * weights.trace()
    # A kernel's derivative by a log length is -k'(r) / r times that scaled difference, squared.
    smooth_slopes = (15 + distances * (15 + distances * (6 + distances))) * (smooth / 105)
    weights *= (rough + smooth_slopes) * decays
    of_metric = 2 * latent.T @ (weights @ scaled - weights.sum(axis=1, keepdims=True) * scaled)
    of_lengths = -of_metric.diagonal() * metric.diagonal()
    penalty, of_penalty = _negative_log_prior(values[_METRIC], dimension)
    gradient[_METRIC] = np.r_[of_lengths, of_metric[:, dimension:].T.ravel()] + of_penalty
    return value + penalty, gradient


def _negative_log_prior(values: Floats, dimension: int) -> tuple[float, Floats]:
    """Return that of the log lengths and the vectors' entries, and its gradient."""
    log_lengths, entries = values[:dimension], values[dimension:] / _VECTOR_DEVIATION
    mean = log_lengths.mean()
    deviations = (log_lengths - mean) / _LOG_LENGTH_DEVIATION
    offset = (mean - math.log(_USUAL_LENGTH * math.sqrt(dimension))) / _MEAN_LOG_LENGTH_DEVIATION
    of_lengths = deviations / _LOG_LENGTH_DEVIATION + offset / (
        _MEAN_LOG_LENGTH_DEVIATION * dimension
    )
    squares = deviations @ deviations + offset**2 + entries @ entries
    return squares / 2, np.r_[of_lengths, entries / _VECTOR_DEVIATION]


def _metric(values: Floats, dimension: int) -> Floats:
    """Return the matrix that maps latent rows to where the kernels' distance is Euclidean."""
    log_lengths, *vectors = values[_METRIC].reshape(-1, dimension)
    return np.column_stack([np.diag(np.exp(-log_lengths)), *vectors])


def _trend_features(points: Points) -> tuple[Floats, Floats, Floats]:
    """Return the latent coordinates, their squares and the inputs, of which the trends are sums."""
    latent = points.latent / _LATENT_UNIT
    return latent, latent**2, points.inputs


def _trend_covariances(first: Points, second: Points) -> list[Floats]:
    """Return the covariances of a random sum of each kind of feature, and of a quadratic form."""
    pairs = zip(_trend_features(first), _trend_features(second), strict=True)
    sums = [one @ other.T for one, other in pairs]
    return [*sums, sums[0] ** 2]


def _distances(first: Floats, second: Floats) -> Floats:
    """Return the Euclidean distance of each pair of rows, by one matrix product."""
    squares = first @ (-2 * second.T)
    squares += (first**2).sum(axis=1)[:, np.newaxis]
    squares += (second**2).sum(axis=1)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def _matern(distances: Floats, rough: float, smooth: float) -> Floats:
    """Return the sum of the Matern kernels of smoothness 3/2 and 9/2, with those variances."""
    total = distances * (smooth / 105)
    for coefficient in (smooth * 2 / 21, smooth * 3 / 7, rough + smooth):  # Horner's rule
        total += coefficient
        total *= distances
    total += rough + smooth
    total *= np.exp(-distances)
    return total


def _cholesky(covariances: Floats, nugget: float) -> Floats:
    """Return the lower Cholesky factor with the nugget, which is raised if rounding needs it."""
    while True:
        matrix = covariances + nugget * np.eye(len(covariances))
        factor, failed = linalg.lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if not failed:
            return factor
        if not np.isfinite(covariances).all():
            raise linalg.LinAlgError("The surrogate's covariances are not finite.")
        nugget *= 10
