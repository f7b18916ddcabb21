"""Draw from a mixture of Gaussians by randomised quasi-Monte Carlo.

A weight depends mostly on which component drew the point, and on where it lies along the few
directions in which that component departs from the standard normal. Scrambled points decide those,
and independent normals all the rest.
"""

import math

import numpy as np
from scipy import special

from rarecore.stats.scrambling import MAX_DIMENSION, scrambled_points
from rarecore.util.arrays import Floats, Integers
from rarecore.vectors.importance.proposals import LowRank, Mixture, Proposal

# Derived: rounding can put a point on a face of the cube, where a normal quantile is infinite.
_MARGIN = 2.0**-53


def draw_scrambled(
    proposal: Proposal, size: int, n_scramblings: int, rng: np.random.Generator
) -> tuple[Floats, Integers]:
    """Return `size` points grouped by their component, and each one's row of `scrambled_points`.

    The components share out the first coordinate's range by their weights. The place within a
    component's share then gives its first direction, which is the one that departs most.
    """
    components, weights = zip(*_list_gaussians(proposal, 1.0), strict=True)
    rank = min(max(len(each.variances) for each in components), MAX_DIMENSION)
    uniforms = scrambled_points(size, n_scramblings, rank, rng)

    edges = np.cumsum([0.0, *weights]) / sum(weights)
    labels = np.searchsorted(edges[1:-1], uniforms[:, 0], side="right")
    uniforms[:, 0] = (uniforms[:, 0] - edges[labels]) / np.diff(edges)[labels]
    rows = np.argsort(labels.astype(np.min_scalar_type(len(edges))), kind="stable")  # By radix
    normals = special.ndtri(uniforms.clip(_MARGIN, 1 - _MARGIN))[rows]

    points = rng.standard_normal((size, len(components[0].mean)))
    ends = np.cumsum(np.bincount(labels, minlength=len(components))).tolist()
    for component, start, end in zip(components, [0, *ends], ends, strict=False):
        if start < end:
            _place(component, points[start:end], normals[start:end])
    return points, rows


def _list_gaussians(proposal: Proposal, weight: float) -> list[tuple[LowRank, float]]:
    """Return the Gaussians of a mixture, which may hold other mixtures, with their weights."""
    if isinstance(proposal, LowRank):
        return [(proposal, weight)]
    assert isinstance(proposal, Mixture)
    parts = zip(proposal.components, proposal.weights, strict=True)
    return [pair for part, share in parts for pair in _list_gaussians(part, weight * share)]


def _place(gaussian: LowRank, points: Floats, leading: Floats) -> None:
    """Make standard normal points the Gaussian's, with `leading` along its first directions."""
    along = points @ gaussian.directions.T
    rank = along.shape[1]
    wanted = np.hstack([leading[:, :rank], along[:, leading.shape[1] :]])
    deviation = math.sqrt(gaussian.residual_variance)
    if deviation != 1:
        points *= deviation
    # The mean is one more row of the product, which saves a pass over the points.
    steps = np.ones((len(points), rank + 1))
    steps[:, :rank] = np.sqrt(gaussian.variances) * wanted - deviation * along
    points += steps @ np.vstack([gaussian.directions, gaussian.mean])
