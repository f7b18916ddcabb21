"""Gaussian process regression of one score's margins (Rasmussen and Williams, 2006, chapter 2)."""

import math

import numpy as np
from scipy import linalg

from rarecore.util.arrays import Floats, Integers
from rarecore.vectors.surrogates.kernels import (
    MATERN_VARIANCES,
    NUGGET,
    TREND_VARIANCES,
    Points,
    cholesky,
    matern_covariances,
    metric_matrix,
    pair_distances,
    trend_covariances,
    trend_features,
)
from rarecore.vectors.surrogates.likelihood import Hyperparameters

# Tuned for speed: the covariances of this many pairs are computed at once, within the cache.
_PAIRS_PER_BLOCK = 2**15
_MIN_BLOCK_SIZE = 64  # With fewer points in a block, the time would go to Python.


class GaussianProcess:
    """The posterior of the warped margin, given its values at some points.

    Args:
        points: Where the score was called.
        margins: Its finite margins there.
        fitted: From `fit_hyperparameters`. The overall variance is estimated anew.

    Attributes:
        warp: The map from margins to what it predicts.
        left_out_indices: Each call's predicted mean over its deviation, given only the other calls.
        left_out_residuals: How many such deviations the call lies above that mean.
    """

    def __init__(self, points: Points, margins: Floats, fitted: Hyperparameters) -> None:
        self._points = points
        self._values = fitted.values
        self._metric = metric_matrix(fitted.values, points.latent.shape[1])
        self._nugget = math.exp(fitted.values[NUGGET])
        self.warp = fitted.warp
        factor = cholesky(self._prior_covariance(points, points)[0], self._nugget)
        self._inverse_factor = linalg.lapack.dtrtri(factor, lower=True)[0]
        warped = self.warp(margins)
        self._whitened = self._inverse_factor @ warped
        self._variance = float(self._whitened @ self._whitened) / len(margins)
        # The leave-one-out residual of point i is (K^-1 y)_i / sqrt((K^-1)_ii) deviations.
        precisions = (self._inverse_factor**2).sum(axis=0)
        residuals = self._whitened @ self._inverse_factor / np.sqrt(precisions * self._variance)
        self.left_out_residuals = residuals
        self.left_out_indices = warped * np.sqrt(precisions / self._variance) - residuals

    def predict(self, points: Points) -> tuple[Floats, Floats]:
        """Return the mean and the standard deviation of a new call's warped margin at each point.

        The deviation is multiplied by the size of the nearest call's leave-one-out residual, if
        that is over 1 (after Le Gratiet and Cannamela, 2015). One overall variance would make the
        process as sure near a kink, or a branch that few calls have seen, as anywhere else.
        """
        size = len(points.latent)
        means, explained, factors = np.empty((3, size))
        block_size = max(_PAIRS_PER_BLOCK // len(self._whitened), _MIN_BLOCK_SIZE)
        for start in range(0, size, block_size):
            block = slice(start, start + block_size)
            projections, nearest = self._project(points.select(block))
            factors[block] = np.maximum(abs(self.left_out_residuals[nearest]), 1)
            means[block] = self._whitened @ projections
            explained[block] = np.einsum("ij,ij->j", projections, projections)
        variances = np.maximum(self._prior_variances(points) - explained, 0) + self._nugget
        return means, factors * np.sqrt(self._variance * variances)

    def correlations(self, points: Points) -> Floats:
        """Return the posterior correlation of new calls at each pair of the points."""
        projections = self._project(points)[0]
        covariances = self._prior_covariance(points, points)[0] - projections.T @ projections
        variances = np.maximum(covariances.diagonal(), 0) + self._nugget
        np.fill_diagonal(covariances, variances)
        return np.clip(covariances / np.sqrt(np.outer(variances, variances)), -1, 1)

    def _project(self, points: Points) -> tuple[Floats, Integers]:
        """Return L^-1 k for each point, as columns, and its nearest call. The data's K is L L'."""
        covariances, distances = self._prior_covariance(points, self._points)
        product = linalg.blas.dtrmm(1.0, self._inverse_factor, covariances.T, lower=True)
        return product, distances.argmin(axis=1)

    def _prior_covariance(self, first: Points, second: Points) -> tuple[Floats, Floats]:
        """Return each pair's covariance, without nugget and overall variance, and its distance."""
        distances = pair_distances(first.latent @ self._metric, second.latent @ self._metric)
        covariances = matern_covariances(distances, *np.exp(self._values[MATERN_VARIANCES]))
        trends = trend_covariances(first, second)
        for variance, term in zip(np.exp(self._values[TREND_VARIANCES]), trends, strict=True):
            term *= variance
            covariances += term
        covariances += 1
        return covariances, distances

    def _prior_variances(self, points: Points) -> Floats:
        """Return the diagonal of `_prior_covariance`."""
        latent, squares, inputs = ((each**2).sum(axis=1) for each in trend_features(points))
        trends = np.exp(self._values[TREND_VARIANCES]) @ [latent, squares, inputs, latent**2]
        return 1 + trends + np.exp(self._values[MATERN_VARIANCES]).sum()
