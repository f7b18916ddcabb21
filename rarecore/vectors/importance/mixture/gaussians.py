"""Fit a defensive mixture of low-rank Gaussians to clusters.

Each cluster gives three components, its *layers*: the fitted Gaussian, and two wider copies of it.
One *broad* Gaussian about the origin gets the rest of the mixture's weight.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rarecore.stats.covariance import MIN_VARIANCE, Spectrum, orthonormalise
from rarecore.util.arrays import Floats, log_sum
from rarecore.vectors.importance.mixture.clusters import FEW_INPUTS, Cluster, merge
from rarecore.vectors.importance.proposals import WIDE_MARGIN, LowRank, Mixture

# Tuned: the weights of a cluster's layers, which leave 4% to the broad Gaussian. Without the wider
# ones, a fitted variance below 1/2 could give the importance weights an infinite variance.
_LAYER_WEIGHTS = np.array([0.6, 0.18, 0.18])
# Tuned: the second layer multiplies a variance by the first factor, up to 1, but at least by the
# second. The third layer multiplies it by the last, and is nowhere narrower than the normal.
_SECOND_LAYER_FACTOR = 4
_MIN_SECOND_LAYER_FACTOR = 1.5
_THIRD_LAYER_FACTOR = 2
# Tuned: the factors on the variances in `fit_widened`, for an integrand that grows outward.
_WIDENED_FACTORS = (4, 25)
# Tuned: a cluster's draws grow by this factor for each known direction in which its region ends. A
# Gaussian fits a corner less well than a half-space, so the corner's weights would otherwise stand
# out as a heavy tail. benchmarks/systems.py checks that.
_DRAWS_PER_DIRECTION = 1.5
# Tuned: more directions count as this many, or a light corner could take nearly all the draws.
_MAX_FAVOURED_DIRECTIONS = 8

# One cluster's fit. Each direction that is fitted to noise multiplies the estimate's variance.
# Tuned: below this effective sample size, only the mean is fitted.
MIN_ESS_FOR_COVARIANCE = 8
# Tuned: a variance is really small only below this fraction of the least that noise would give.
_NARROW_MARGIN = 0.6
# Tuned: an eigenvector with more of its square than this along the known directions is a noisy copy
# of them. The family `system` of benchmarks/drawn.py checks the fits that use it.
_MAX_KNOWN_OVERLAP = 0.5
# Tuned: the residual variance is 1 unless the sample's exceeds that by this many standard errors.
_RESIDUAL_ERRORS = 3
# Tuned: fitted variances are multiplied by 1 + this / (the number of independent points), since too
# narrow a proposal costs far more than too wide a one.
_INFLATION_POINTS = 4
# Tuned: but no correction takes a variance beyond both 1 and this multiple of the sample's.
_MAX_INFLATION = 1.1
# Tuned: a coordinate of a vector stands out if its square, in units of its variance, passes
# 2 log(dimension) by this much. The largest of that many null coordinates is near 2 log(dimension).
_STANDOUT_MARGIN = 3
# Tuned: James-Stein shrinkage gains nothing on a handful of coordinates.
_MIN_SHRUNK_COORDINATES = 5

# Tuned for speed: the number of log densities that are computed at once, and the fewest points.
_DENSITIES_PER_BLOCK = 2**15
_MIN_BLOCK_SIZE = 128
# Derived: a term this far below the largest is lost in rounding. Lower ones are raised to it, since
# an exponential that underflows is slow.
_MIN_LOG_TERM = -60.0


@dataclass(frozen=True)
class GaussianMixture(Mixture):
    """A mixture of low-rank Gaussians, whose densities take one matrix product with the points.

    Attributes:
        components: They come in groups, each of which differs only in its `variances`. Every
            component has at least one direction.
        n_layers: The number of components in each group.
    """

    components: tuple[LowRank, ...]
    n_layers: int

    @property
    def directions(self) -> Floats:
        """The directions of all the groups, as rows."""
        return np.vstack([first.directions for first in self.components[:: self.n_layers]])

    @property
    def without_broad(self) -> "GaussianMixture":
        """The mixture from `fit_mixture` without its last group. The weights are not rescaled."""
        end = -self.n_layers
        return replace(self, components=self.components[:end], weights=self.weights[:end])

    def log_ratios(self, points: Floats) -> Floats:
        """Return the logarithm of the mixture's density over the standard normal's, at each row.

        The log ratio of a component with the mean m is linear in these features of a point u, which
        the layers of a group share:

            ((u - m) . d)^2 for each direction d,   u . m,   |u|^2,   1
        """
        vectors, projected_means, coefficients = self._density_terms
        n_groups, rank = projected_means.shape[:2]
        dimension = points.shape[1]

        log_ratios = np.empty(len(points))
        block_size = max(_DENSITIES_PER_BLOCK // len(self.components), _MIN_BLOCK_SIZE)
        for start in range(0, len(points), block_size):
            block = points[start : start + block_size]
            products = (vectors.reshape(-1, dimension) @ block.T).reshape(n_groups, rank + 1, -1)
            features = np.empty((n_groups, rank + 3, len(block)))
            np.square(products[:, :rank] - projected_means, out=features[:, :rank])
            features[:, -3] = products[:, rank]
            features[:, -2] = np.einsum("ij,ij->i", block, block)
            features[:, -1] = 1.0

            log_terms = (coefficients @ features).reshape(len(self.components), -1)
            largest = log_terms.max(axis=0)
            log_terms -= largest
            np.maximum(log_terms, _MIN_LOG_TERM, out=log_terms)
            sums = np.exp(log_terms, out=log_terms).sum(axis=0)
            log_ratios[start : start + block_size] = largest + np.log(sums)
        return log_ratios

    @functools.cached_property
    def _density_terms(self) -> tuple[Floats, Floats, Floats]:
        """What `log_ratios` needs of each group: its vectors, each m . d, and its coefficients.

        The vectors are its directions, padded with zeros to the same rank, and then its mean.
        """
        firsts = self.components[:: self.n_layers]
        rank = max(len(first.variances) for first in firsts)
        means = np.array([first.mean for first in firsts])
        vectors = np.zeros((len(firsts), rank + 1, means.shape[1]))
        vectors[:, rank] = means
        for first, rows in zip(firsts, vectors, strict=True):
            rows[: len(first.variances)] = first.directions
        projected_means = vectors[:, :rank] @ means[:, :, np.newaxis]
        return vectors, projected_means, self._feature_coefficients(means, rank)

    def _feature_coefficients(self, means: Floats, rank: int) -> Floats:
        """Return the coefficients of the features of `log_ratios`, by group, layer and feature."""
        coefficients = np.zeros((len(self.components), rank + 3))
        for component, weight, row in zip(self.components, self.weights, coefficients, strict=True):
            variances = component.variances
            row[: len(variances)] = (1 / component.residual_variance - 1 / variances) / 2
            row[-1] = math.log(weight) - component.log_determinant / 2
        residuals = np.array([c.residual_variance for c in self.components[:: self.n_layers]])
        by_group = coefficients.reshape(len(means), self.n_layers, -1)
        by_group[..., -3] = 1 / residuals[:, np.newaxis]
        by_group[..., -2] = (1 - 1 / residuals[:, np.newaxis]) / 2
        by_group[..., -1] -= ((means**2).sum(axis=1) / residuals / 2)[:, np.newaxis]
        return by_group


def mass_fractions(clusters: Sequence[Cluster]) -> Floats:
    """Return each cluster's fraction of their total mass."""
    log_masses = np.array([cluster.log_mass for cluster in clusters])
    return np.exp(log_masses - log_sum(log_masses))


def fit_mixture(clusters: Sequence[Cluster], uniform_fraction: float) -> GaussianMixture:
    """Return the mixture of each cluster's layers and the broad Gaussian.

    Of the clusters' total weight, `uniform_fraction` goes to all alike, and the rest by their mass.
    """
    masses = mass_fractions(clusters)
    by_mass = mass_fractions(_favour_corners(clusters))
    cluster_weights = (1 - uniform_fraction) * by_mass + uniform_fraction / len(clusters)
    weights = np.outer(cluster_weights, _LAYER_WEIGHTS).ravel()
    layers = [layer for cluster in clusters for layer in _make_layers(_fit_gaussian(cluster))]

    # The broad Gaussian has the points' mean squared length, and is no narrower than the normal.
    dimension = clusters[0].points.shape[1]
    squares = [c.mean @ c.mean + np.square(c.scatter).sum() for c in clusters]
    variance = max(float(masses @ squares) / dimension, 1.0)
    broad = LowRank(np.zeros(dimension), np.eye(1, dimension), np.full(1, variance), variance)

    n_layers = len(_LAYER_WEIGHTS)  # The broad Gaussian is repeated to fill a group.
    broad_weight = (1 - float(weights.sum())) / n_layers
    return GaussianMixture(
        (*layers, *[broad] * n_layers), (*weights.tolist(), *[broad_weight] * n_layers), n_layers
    )


def _favour_corners(clusters: Sequence[Cluster]) -> Sequence[Cluster]:
    """Raise the masses of the clusters that end in more known directions than others do."""
    counts = {
        index: min(len(cluster.known_directions), _MAX_FAVOURED_DIRECTIONS)
        for index, cluster in enumerate(clusters)
        if cluster.known_directions is not None
    }
    least = min(counts.values(), default=0)
    return [
        cluster.scale_mass((counts.get(index, least) - least) * math.log(_DRAWS_PER_DIRECTION))
        for index, cluster in enumerate(clusters)
    ]


def _make_layers(fitted: LowRank) -> list[LowRank]:
    """Return a fitted Gaussian and its two wider copies."""
    variances = fitted.variances
    second = np.maximum(
        np.minimum(_SECOND_LAYER_FACTOR * variances, 1), _MIN_SECOND_LAYER_FACTOR * variances
    )
    third = np.maximum(_THIRD_LAYER_FACTOR * variances, 1)
    return [fitted, replace(fitted, variances=second), replace(fitted, variances=third)]


def fit_widened(clusters: Sequence[Cluster]) -> GaussianMixture:
    """Return one fit to all the clusters at two greater widths, for tails that lead out of them."""
    fitted = _fit_gaussian(merge(clusters))
    layers = tuple(replace(fitted, variances=f * fitted.variances) for f in _WIDENED_FACTORS)
    return GaussianMixture(layers, (0.5, 0.5), n_layers=2)


def fit_pooled(clusters: Sequence[Cluster]) -> LowRank:
    """Return one Gaussian for all the clusters together, nowhere narrower than the normal.

    Clusters that tile one curved region, such as a shell, leave gaps in which the weights are
    heavy. This Gaussian has no gaps, and for a quadratic score it is near the exponential tilt.
    """
    pooled = merge(clusters)
    variances = pooled.spectrum.variances
    is_wide = variances >= min(1, variances.max())
    return LowRank(pooled.mean, pooled.spectrum.directions[is_wide], variances[is_wide].clip(1))


def _fit_gaussian(cluster: Cluster) -> LowRank:
    """Return a Gaussian that departs from the standard normal only where the points clearly do."""
    dimension = cluster.points.shape[1]
    mean = _shrink_mean(cluster)
    if cluster.ess < MIN_ESS_FOR_COVARIANCE:
        return LowRank(mean, np.eye(1, dimension), np.ones(1))

    # Keep the eigenvectors whose variances lie outside the Marchenko-Pastur range of noise.
    variances = cluster.spectrum.variances
    n_independent = cluster.n_independent
    ignores_dependence = cluster.from_chains and dimension <= FEW_INPUTS
    aspect_ratio = dimension / (cluster.ess if ignores_dependence else n_independent)
    lower_edge = max(1 - math.sqrt(aspect_ratio), 0) ** 2
    is_narrow = variances < _NARROW_MARGIN * lower_edge
    typical_variance = max(float(variances.sum() - variances.max()) / dimension, 1.0)
    is_wide = variances > WIDE_MARGIN * typical_variance * cluster.noise_edge
    kept = cluster.spectrum.directions[is_narrow | is_wide]
    if dimension > FEW_INPUTS and len(kept):
        kept = _shrink_directions(kept, variances[is_narrow | is_wide], n_independent)
    if (known := cluster.known_directions) is not None and len(known):
        is_other = np.square(kept @ known.T).sum(axis=1) < _MAX_KNOWN_OVERLAP
        kept = orthonormalise(np.vstack([known, kept[is_other]])[:dimension])
    mean += (cluster.mean - mean) @ kept.T @ kept  # Along those, the mean is not shrunk.

    # Fit a full covariance within their span and the mean's, and one variance outside it.
    basis = orthonormalise(np.vstack([kept, mean])[:dimension])
    projected = cluster.scatter @ basis.T
    within = Spectrum.of(projected.T @ projected)
    outside = (variances.sum() - within.variances.sum()) / max(dimension - len(basis), 1)
    standard_error = math.sqrt(2 / n_independent / dimension)
    residual_variance = outside if outside > 1 + _RESIDUAL_ERRORS * standard_error else 1.0

    # A direction that was picked for being narrow in the sample is wider than it seems.
    selection_bias = (1 - aspect_ratio) ** 2 if is_narrow.any() else 1.0
    corrected = within.variances / np.where(within.variances < 1, selection_bias, 1)
    inflated = corrected * (1 + _INFLATION_POINTS / n_independent)
    fitted = np.minimum(inflated, np.maximum(_MAX_INFLATION * within.variances, 1))
    return LowRank(
        mean, within.directions @ basis, np.maximum(fitted, MIN_VARIANCE), float(residual_variance)
    )


def _shrink_mean(cluster: Cluster) -> Floats:
    """Return the cluster's mean, shrunk in all but its known directions.

    The mean's squared error multiplies the weights' second moment by about its exponential.
    """
    known = cluster.known_directions
    unshrunk = np.zeros(len(cluster.mean)) if known is None else cluster.mean @ known.T @ known
    return _shrink(cluster.mean - unshrunk, 1 / cluster.n_independent) + unshrunk


def _shrink_directions(directions: Floats, variances: Floats, n_independent: float) -> Floats:
    """Return the shrunk eigenvectors of a sample's covariance, given their variances.

    Where the other variances are near 1, each coordinate of an eigenvector with the variance v has
    a squared error of v / (1 - v)^2 / n. It sets a narrow Gaussian askew to its region.
    """
    noises = variances / (1 - variances) ** 2 / n_independent
    return orthonormalise(np.array(list(map(_shrink, directions, noises))))


def _shrink(vector: Floats, coordinate_variance: float) -> Floats:
    """Return a noisy vector with James-Stein shrinkage of the coordinates that are small.

    Most inputs matter little, so drawing theirs toward their average removes most of the error.
    """
    shrunk = vector.copy()
    is_small = vector**2 < coordinate_variance * (2 * math.log(len(vector)) + _STANDOUT_MARGIN)
    if is_small.sum() >= _MIN_SHRUNK_COORDINATES:
        average = vector[is_small].mean()
        offsets = vector[is_small] - average
        squares = max(float(offsets @ offsets), MIN_VARIANCE)
        factor = max(1 - coordinate_variance * len(offsets) / squares, 0)
        shrunk[is_small] = average + factor * offsets
    return shrunk
