"""Find the direction in which a cluster's region ends from the heights of its hits.

In many dimensions, the narrowest direction of a cluster's points is noisy, and a Gaussian that is
fitted along it lies askew to the boundary. Where the height rises along one direction, a regression
finds that one far better, from calls that have already been made.

The model is height = g(u . direction) for any rising g, so the score's units do not matter. The fit
alternates two steps: replace the heights by the points' own positions along the direction, sorted
into the heights' order, and regress those on the points.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rarecore.stats.covariance import MIN_VARIANCE
from rarecore.util.arrays import Floats
from rarecore.vectors.importance.mixture.clusters import Cluster, nearest_centres

# Tuned: with fewer hits for each coefficient, a regression could fit any heights. The family
# `series` of benchmarks/drawn.py checks the fits that use it, as it does the next two.
_MIN_HITS_PER_COEFFICIENT = 5
# Tuned: with fewer alternations, the direction keeps much of the error of the cluster's mean.
_N_ALTERNATIONS = 5
# Tuned: the direction is used only if it leaves at most this fraction of the variance unexplained.
# A corner or a curved boundary ends in several directions, which the points show better.
_MAX_UNEXPLAINED = 0.2


def add_slopes(clusters: Sequence[Cluster], latent: Floats, heights: Floats) -> list[Cluster]:
    """Give each cluster without known directions the one that explains its hits, if any does."""
    labels = nearest_centres(latent, np.array([cluster.mean for cluster in clusters]))
    directed = list(clusters)
    for index, cluster in enumerate(clusters):
        if cluster.known_directions is None:
            rows = np.flatnonzero(labels == index)
            direction = _fit_direction(latent[rows], heights[rows], cluster.mean)
            directed[index] = replace(cluster, known_directions=direction)
    return directed


def _fit_direction(points: Floats, heights: Floats, start: Floats) -> Floats | None:
    """Return as one row the direction in which the heights rise, or None if there is none."""
    size, dimension = points.shape
    _, levels, counts = np.unique(heights, return_inverse=True, return_counts=True)
    if size < _MIN_HITS_PER_COEFFICIENT * (dimension + 1) or len(counts) == 1:
        return None
    centred = points - points.mean(axis=0)
    inverse = np.linalg.inv(centred.T @ centred + size * MIN_VARIANCE * np.eye(dimension))
    firsts = np.cumsum(counts) - counts
    positions = centred @ start
    for _ in range(_N_ALTERNATIONS):
        # Hits of equal height share the mean of their sorted positions.
        targets = (np.add.reduceat(np.sort(positions), firsts) / counts)[levels]
        slope = inverse @ (targets @ centred)
        positions = centred @ slope
    if np.square(targets - positions).sum() >= _MAX_UNEXPLAINED * (targets @ targets):
        return None
    return slope[np.newaxis] / np.linalg.norm(slope)
