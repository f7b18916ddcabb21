"""Where to call the model: first, then to learn the boundary, and to look for other regions."""

import math

import numpy as np
from scipy import special
from scipy.spatial import distance

from rarecore.inputs.elliptical import unit_rows
from rarecore.stats.resampling import select_representatives
from rarecore.util.arrays import Floats
from rarecore.util.streams import Stream
from rarecore.vectors.surrogates.population import Population
from rarecore.vectors.surrogates.surrogate import Surrogate

# Tuned: the radius of the first design. A much smaller one shows nothing of the branches of a rare
# event, and at a much larger one sound solvers fail.
FIRST_RADIUS = 4.0
# Tuned: the first design has this many points off the axes, which show whether inputs interact.
_OFF_AXIS_POINTS = 4
# Tuned for speed: the candidates among which a round's points are chosen.
_CANDIDATES = 300
# Tuned: a probe lies where a half-space beyond it would hold this share of the probability. Nearer
# probes would fall short of regions that matter.
_NEGLIGIBLE_SHARE = 0.005
# Tuned: in many dimensions a random direction is nearly at right angles to that of any region. So
# a probe goes further out, until each coordinate has about this share of the radius.
_COORDINATE_SHARE = 0.6
# Tuned: a point near a surprise lies at least this share of the way out to it, and has this much
# noise in each coordinate. Further away, most would not show what caused it.
_LEAST_CONTRACTION = 0.7
_SPREAD_AROUND = 0.7


def first_design(dimension: int, most: int, stream: Stream) -> Floats:
    """Return the origin, both ends of each axis, and a few points in other directions.

    The axes show each input's own effect, and find the failures that one extreme input causes. To
    keep to `most` points it drops lower ends, but never what a linear function needs.
    """
    rng = stream.child("design").generator()
    axes = np.eye(dimension)
    others = unit_rows(rng.standard_normal((_CANDIDATES, dimension)))
    known = np.r_[axes, -axes]
    others = _most_distant(others, known, _OFF_AXIS_POINTS) if dimension > 1 else known / 2
    return (
        FIRST_RADIUS
        * np.r_[np.zeros((1, dimension)), axes, others, -axes][: max(most, dimension + 2)]
    )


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
        log_doubts: The logarithm of each one's weight times its chance of being misclassified.
        count: How many to choose. Fewer are returned if the doubt lies on fewer.
        stream: For the choice of the candidates.
    """
    rows, doubts = select_representatives(log_doubts, max(_CANDIDATES, 4 * count), stream)
    candidates = latent[rows]
    covariances = surrogate.correlations(candidates, surrogate.indices(candidates)[1])
    chosen: list[int] = []
    for _ in range(min(count, len(rows))):
        variances = np.maximum(covariances.diagonal(), 1e-6)
        gains = doubts @ covariances**2 / variances
        gains[chosen] = -1
        best = int(gains.argmax())
        chosen.append(best)
        covariances = covariances - np.outer(covariances[best], covariances[best] / variances[best])
    return candidates[chosen]


def probe_radius(log_probability: float) -> float:
    """Return the distance from the origin beyond which a region is too unlikely to matter."""
    return float(-special.ndtri_exp(min(log_probability, 0.0) + math.log(_NEGLIGIBLE_SHARE)))


def probes(surrogate: Surrogate, radius: float, count: int, stream: Stream) -> Floats:
    """Return far points that the surrogate holds to be safe, where no call has been near.

    Half are ends of the axes, as far as those are untried at this radius. No coordinate exceeds it.
    """
    known = surrogate.calls.latent
    dimension = known.shape[1]
    axes = radius * np.r_[np.eye(dimension), -np.eye(dimension)]
    axes = axes[(distance.cdist(axes, known).min(axis=1) > 1) & (surrogate.indices(axes)[0] < 0)]
    axes = _most_distant(axes, known, count // 2)

    length = radius * max(_COORDINATE_SHARE * math.sqrt(dimension), 1)
    directions = unit_rows(stream.generator().standard_normal((4 * _CANDIDATES, dimension)))
    others = np.clip(length * directions, -radius, radius)
    others = others[surrogate.indices(others)[0] < 0]
    return np.r_[axes, _most_distant(others, np.r_[known, axes], count - len(axes))]


def inner_probes(surrogate: Surrogate, points: Population, count: int, stream: Stream) -> Floats:
    """Return likely points of the predicted event, where no call has been near.

    Learning calls only the boundary, so a thin window could pass for the half-space behind it.
    """
    log_weights = points.log_weights + special.log_ndtr(points.indices)
    rows = select_representatives(log_weights, _CANDIDATES, stream)[0]
    rows = rows[np.argsort(points.indices[rows])[len(rows) // 2 :]]  # The surer half
    return _most_distant(points.latent[rows], surrogate.calls.latent, count)


def points_around(surprises: Floats, count: int, stream: Stream) -> Floats:
    """Return points near those of surprising calls, and toward the origin.

    They show the surrogate which way the score rises there, and how far in that reaches.
    """
    rng = stream.generator()
    centres = surprises[np.resize(rng.permutation(len(surprises)), count)]
    factors = rng.uniform(_LEAST_CONTRACTION, 1, (count, 1))
    return factors * centres + _SPREAD_AROUND * rng.standard_normal(centres.shape)


def _most_distant(candidates: Floats, known: Floats, count: int) -> Floats:
    """Return up to `count` candidates, each the furthest from the known and the earlier ones."""
    gaps = distance.cdist(candidates, known).min(axis=1)
    chosen: list[int] = []
    while len(chosen) < count and gaps.any():
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(candidates - candidates[chosen[-1]], axis=1))
    return candidates[chosen]
