"""Divide weighted latent points into clusters, each compact enough for one Gaussian.

Clusters are split by their extreme coordinate, bisected while they are wide, and merged if they are
near. Distances need no scaling, since the latent coordinates have unit variance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from rarecore.stats.covariance import Spectrum
from rarecore.stats.resampling import next_tempering_step
from rarecore.util.arrays import Floats, Integers, log_sum

# Tuned: up to this dimension, the noise in a sample's mean and covariance matters little, and the
# rules for many dimensions are left out.
FEW_INPUTS = 8
# Tuned: in so few dimensions, a state of a chain counts as this fraction of an independent point.
_CHAIN_EFFICIENCY = 0.15
# Derived: fewer points have at most one eigenvalue, and so no spread of them.
_MIN_POINTS_FOR_SPREAD = 3
# Derived: any tiny number, so that equal eigenvalues cause no division by 0.
_MIN_SPREAD = 1e-9
# Tuned: weights are tempered until their effective sample size is this fraction of the points, or
# the greater of the two numbers below if that is less. A fit to a few heavy points would collapse.
_TARGET_ESS_FRACTION = 0.1
_TARGET_ESS = 100
_TARGET_ESS_PER_INPUT = 3
# Tuned: a cluster with less than this fraction of the mass is dropped. It would take samples from
# the others, and add nothing that shows. The family `system` of benchmarks/drawn.py checks it.
_LOG_NEGLIGIBLE_FRACTION = math.log(1e-5)

# Splitting by axis.
# Tuned: a coordinate is extreme if a standard normal vector has one as large with this probability.
_EXTREME_PROBABILITY = 0.01
# Tuned: unless this fraction of the points has an extreme coordinate, single inputs are no cause.
_MIN_EXTREME_FRACTION = 0.3
# Tuned: a split into more clusters than this would leave too few points in each.
_MAX_AXIS_CLUSTERS = 400

# Bisection.
# Tuned: a cluster with this variance in some direction is bisected. It may span two modes, and one
# Gaussian would put most of its samples between them.
_WIDE_VARIANCE = 2.0
# Tuned: that variance must also pass the largest that sampling noise would give, by this factor.
_BISECTION_MARGIN = 1.3
# Tuned: the effective sample sizes of a cluster that may be bisected, and of each half. Smaller
# ones would be fitted to noise.
_MIN_ESS_TO_BISECT = 16.0
_MIN_ESS_OF_HALF = 4.0
# Tuned: bisection stops at this many clusters, which a ring or a shell would otherwise pass.
_MAX_BISECTED_CLUSTERS = 64
# Tuned: the iterations of Lloyd's algorithm that improve a cut.
_LLOYD_ITERATIONS = 3

# Merging.
# Tuned: clusters are merged if their means are within this squared distance. It is below that of
# the halves of a normal with `_WIDE_VARIANCE`, 5.1, or merging would undo the bisection.
_NEAR_SQUARED_DISTANCE = 4.0
# Tuned: beyond this dimension, many fragments of one normal can lie further apart than that.
_MANY_INPUTS = 2 * FEW_INPUTS
# Tuned: two such fragments are within this squared distance, and along the line between them the
# means of all the clusters have less than this variance. Unmerged, each would have a noisy fit.
_FRAGMENT_SQUARED_DISTANCE = 16.0
_MAX_FRAGMENT_VARIANCE = 0.5


@dataclass(frozen=True)
class Cluster:
    """Weighted latent points that stand for one region.

    Attributes:
        points: A row for each.
        weights: One for each point. They sum to 1.
        log_mass: The logarithm of the region's mass, up to a factor that all the clusters share.
        from_chains: Whether the points are states of Markov chains, and so are dependent.
        power: The power to which the importance weights were tempered. Below 1, the points are only
            part of the way from their proposal to the optimal density.
        known_directions: Orthonormal rows across which the region is known to end, if any.
    """

    points: Floats
    weights: Floats
    log_mass: float
    from_chains: bool = False
    power: float = 1.0
    known_directions: Floats | None = None

    @staticmethod
    def from_weighted(points: Floats, log_weights: Floats) -> "Cluster":
        """Return the cluster of independent points, with their weights tempered if too uneven."""
        size, dimension = points.shape
        enough_ess = max(_TARGET_ESS, _TARGET_ESS_PER_INPUT * dimension)
        power = next_tempering_step(log_weights, 1.0, min(_TARGET_ESS_FRACTION, enough_ess / size))
        weights = np.exp(power * (log_weights - log_weights.max()))
        return Cluster(points, weights / weights.sum(), log_sum(log_weights), power=power)

    @cached_property
    def mean(self) -> Floats:
        """The weighted mean of the points."""
        return self.weights @ self.points

    @cached_property
    def ess(self) -> float:
        """The effective sample size of the weights, 1 / sum(weight^2), which ignores dependence."""
        return 1 / float(self.weights @ self.weights)

    @cached_property
    def n_independent(self) -> float:
        """The number of independent, equally weighted points that would be as informative.

        For chains in many dimensions it is read from the covariance. Most inputs matter little, so
        the true eigenvalues are mostly equal, and those of n independent points have a squared
        coefficient of variation near dimension / n.
        """
        dimension = self.points.shape[1]
        if not self.from_chains:
            return self.ess
        if dimension <= FEW_INPUTS or self.ess < _MIN_POINTS_FOR_SPREAD:
            return max(self.ess * _CHAIN_EFFICIENCY, 1.0)
        variances = self.spectrum.variances
        spread = dimension * float(variances @ variances) / variances.sum() ** 2 - 1
        return min(dimension / max(spread, _MIN_SPREAD), self.ess)

    @cached_property
    def scatter(self) -> Floats:
        """The centred points times the roots of their weights: the covariance is S' S."""
        return (self.points - self.mean) * np.sqrt(self.weights)[:, np.newaxis]

    @cached_property
    def spectrum(self) -> Spectrum:
        """The eigenvalues and eigenvectors of the covariance."""
        return Spectrum.of_scatter(self.scatter)

    @property
    def noise_edge(self) -> float:
        """About the largest variance that such a sample of the standard normal would show.

        It is the upper Marchenko-Pastur edge, plus what the heaviest point adds along itself.
        """
        dimension = self.points.shape[1]
        return (1 + math.sqrt(dimension / self.n_independent)) ** 2 + dimension * self.weights.max()

    def scale_mass(self, log_factor: float) -> "Cluster":
        """Return the cluster with its mass multiplied by `exp(log_factor)`."""
        return replace(self, log_mass=self.log_mass + log_factor)

    def split(self, labels: Integers) -> list["Cluster"]:
        """Return a cluster for each label whose points have some weight."""
        parts = []
        for rows in group_rows(labels):
            if fraction := float(self.weights[rows].sum()):
                part = replace(
                    self, points=self.points[rows], weights=self.weights[rows] / fraction
                )
                parts.append(part.scale_mass(math.log(fraction)))
        return parts


def cluster_chain_states(points: Floats, log_mass: float) -> list[Cluster]:
    """Divide equally weighted states of Markov chains into compact clusters, of that total mass."""
    whole = Cluster(points, np.full(len(points), 1 / len(points)), log_mass, from_chains=True)
    return merge_near(bisect_wide(split_by_axis(whole)))


def drop_negligible(clusters: Sequence[Cluster], log_total: float) -> list[Cluster]:
    """Return the clusters that hold enough of a total mass to matter.

    Weights that needed tempering may put a mass far too low, so it is then judged leniently.
    """
    return [
        cluster
        for cluster in clusters
        if (cluster.log_mass - log_total) * cluster.power**2 > _LOG_NEGLIGIBLE_FRACTION
    ]


def group_rows(labels: Integers) -> list[Integers]:
    """Return the rows of each label that occurs, in the order of the labels."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def nearest_centres(points: Floats, centres: Floats) -> Integers:
    """Return the index of the centre that is nearest to each point."""
    return (points @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)


def extreme_coordinate(dimension: int) -> float:
    """Return the size that some coordinate passes in about one standard normal vector in 100."""
    return float(-special.ndtri(_EXTREME_PROBABILITY / 2 / dimension))


def split_by_axis(cluster: Cluster) -> list[Cluster]:
    """If single inputs cause the event, return a cluster for each half-axis and one for the rest.

    With many such inputs, each adds too little variance for bisection to find it.
    """
    size, dimension = cluster.points.shape
    magnitudes = abs(cluster.points)
    axes = magnitudes.argmax(axis=1)
    largest = magnitudes.max(axis=1)
    other_squares = float(np.mean((magnitudes**2).sum(axis=1) - largest**2))
    other_variance = other_squares / max(dimension - 1, 1)
    is_extreme = largest > extreme_coordinate(dimension) * math.sqrt(max(other_variance, 1))

    is_positive = cluster.points[np.arange(size), axes] > 0
    half_axes = np.where(is_positive, 2 * axes + 1, 2 * axes)
    labels = np.where(is_extreme, half_axes + 1, 0)
    has_single_causes = dimension > FEW_INPUTS and is_extreme.mean() >= _MIN_EXTREME_FRACTION
    if has_single_causes and len(np.unique(labels)) <= _MAX_AXIS_CLUSTERS:
        return cluster.split(labels)
    return [cluster]


def bisect_wide(clusters: Sequence[Cluster]) -> list[Cluster]:
    """Bisect the wide clusters and their wide halves, the heaviest first, up to a limit."""
    waiting = list(clusters)
    compact: list[Cluster] = []
    while waiting and len(waiting) + len(compact) < _MAX_BISECTED_CLUSTERS:
        waiting.sort(key=lambda cluster: cluster.log_mass)
        heaviest = waiting.pop()
        halves = _bisect(heaviest)
        if len(halves) == 2:
            waiting += halves
        else:
            compact.append(heaviest)
    return compact + waiting


def _bisect(cluster: Cluster) -> list[Cluster]:
    """Return a wide cluster's two halves by 2-means, or fewer clusters if it should stay whole."""
    if cluster.ess < _MIN_ESS_TO_BISECT:
        return []
    dimension = cluster.points.shape[1]
    variances = cluster.spectrum.variances
    min_variance = max(_WIDE_VARIANCE, _BISECTION_MARGIN * cluster.noise_edge)
    has_full_rank = len(variances) == dimension
    if dimension > FEW_INPUTS and has_full_rank:
        # A few cuts cannot narrow a cluster that is wide in most directions.
        min_variance *= max(float(np.median(variances)), 1)
    widest = variances.argmax()
    if variances[widest] < min_variance:
        return []

    in_second = cluster.scatter @ cluster.spectrum.directions[widest] > 0
    for _ in range(_LLOYD_ITERATIONS):
        weights = np.where([~in_second, in_second], cluster.weights, 0.0)
        if not weights.any(axis=1).all():
            return []
        centres = weights @ cluster.points / weights.sum(axis=1)[:, np.newaxis]
        in_second = nearest_centres(cluster.points, centres) > 0
    halves = cluster.split(in_second.astype(np.int64))
    return halves if min(half.ess for half in halves) >= _MIN_ESS_OF_HALF else []


def merge_near(clusters: Sequence[Cluster]) -> list[Cluster]:
    """Let each cluster, the heaviest first, absorb the lighter ones with a mean near its own."""
    clusters = sorted(clusters, key=lambda cluster: -cluster.log_mass)
    means = np.array([cluster.mean for cluster in clusters])
    dimension = means.shape[1]
    # The squared error of each mean, which inflates its distance from the others.
    errors = np.array([dimension / cluster.n_independent for cluster in clusters])
    errors = errors.clip(max=_NEAR_SQUARED_DISTANCE)

    owners = np.full(len(clusters), -1)  # The index of the cluster that absorbs each
    for index, mean in enumerate(means):
        if owners[index] >= 0:
            continue
        squares = ((means - mean) ** 2).sum(axis=1)
        is_near = squares < _NEAR_SQUARED_DISTANCE + errors + errors[index]
        if dimension > _MANY_INPUTS:
            may_be_fragment = squares < _FRAGMENT_SQUARED_DISTANCE + errors + errors[index]
            rows = np.flatnonzero(~is_near & may_be_fragment)
            # The lines are not unit vectors, so these variances are times their squared lengths.
            scaled_variances = (means @ (means[rows] - mean).T).var(axis=0)
            is_near[rows] = scaled_variances < _MAX_FRAGMENT_VARIANCE * squares[rows]
        owners[is_near & (owners < 0)] = index
    return [merge([clusters[row] for row in rows]) for rows in group_rows(owners)]


def merge(clusters: Sequence[Cluster]) -> Cluster:
    """Return one cluster of all their points, with the first one's `from_chains` and `power`."""
    if len(clusters) == 1:
        return clusters[0]
    log_mass = log_sum(np.array([cluster.log_mass for cluster in clusters]))
    weights = [cluster.weights * math.exp(cluster.log_mass - log_mass) for cluster in clusters]
    points = np.concatenate([cluster.points for cluster in clusters])
    return replace(clusters[0], points=points, weights=np.concatenate(weights), log_mass=log_mass)
