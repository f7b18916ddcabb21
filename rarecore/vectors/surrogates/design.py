"""Where to call the model: at first, and then to learn the boundary."""

import numpy as np

from rarecore.inputs.elliptical import unit_rows
from rarecore.stats.resampling import select_representatives
from rarecore.util.arrays import Floats
from rarecore.util.streams import Stream
from rarecore.vectors.surrogates.surrogate import Surrogate

# Tuned: the radius of the first design. A much smaller one shows nothing of the branches of a rare
# event, and at a much larger one sound solvers fail.
FIRST_RADIUS = 4.0
# Tuned: the first design has this many points off the axes, which show whether inputs interact.
_OFF_AXIS_POINTS = 4
# Tuned for speed: the candidates among which a round's points are chosen.
CANDIDATES = 300
# Derived: any tiny number, since the points that were chosen leave others no variance to divide by.
_MIN_VARIANCE = 1e-6


def first_design(dimension: int, max_points: int, stream: Stream) -> Floats:
    """Return the origin, both ends of each axis, and a few points in other directions.

    The axes show each input's own effect, and find the failures that one extreme input causes. To
    keep to `max_points` it drops lower ends, but never what a linear function needs.
    """
    rng = stream.child("design").generator()
    axes = np.eye(dimension)
    others = unit_rows(rng.standard_normal((CANDIDATES, dimension)))
    known = np.r_[axes, -axes]
    others = most_distant(others, known, _OFF_AXIS_POINTS) if dimension > 1 else known / 2
    points = np.r_[np.zeros((1, dimension)), axes, others, -axes]
    return FIRST_RADIUS * points[: max(max_points, dimension + 2)]


def learning_points(
    surrogate: Surrogate, latent: Floats, log_doubts: Floats, count: int, stream: Stream
) -> Floats:
    """Return the `count` points whose calls would remove the most doubt from the population.

    A call removes the share rho^2 of the variance at a point with which it has the correlation
    rho. Each point is chosen for the greatest sum of those shares, weighted by the doubts, given
    that the points before it are called. That approximates the stepwise uncertainty reduction of
    Bect, Li and Vazquez (2017), and it spreads a batch over the boundary.

    Args:
        surrogate: The present one.
        latent: The population's points.
        log_doubts: The logarithm of each one's weight times its probability of being misclassified.
        count: How many to choose. Fewer are returned if the doubt lies on fewer.
        stream: For the choice of the candidates.
    """
    rows, doubts = select_representatives(log_doubts, max(CANDIDATES, 4 * count), stream)
    candidates = latent[rows]
    covariances = surrogate.correlations(candidates, surrogate.indices(candidates)[1])
    chosen: list[int] = []
    for _ in range(min(count, len(rows))):
        variances = np.maximum(covariances.diagonal(), _MIN_VARIANCE)
        gains = doubts @ covariances**2 / variances
        gains[chosen] = -1
        best = int(gains.argmax())
        chosen.append(best)
        covariances = covariances - np.outer(covariances[best], covariances[best] / variances[best])
    return candidates[chosen]


def most_distant(candidates: Floats, known: Floats, count: int) -> Floats:
    """Return up to `count` candidates, each the furthest from the known and the earlier ones."""
    from scipy.spatial import distance  # Slow to load.

    gaps = distance.cdist(candidates, known).min(axis=1)
    chosen: list[int] = []
    while len(chosen) < count and gaps.any():
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(candidates - candidates[chosen[-1]], axis=1))
    return candidates[chosen]
