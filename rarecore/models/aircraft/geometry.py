"""Vectors, segments and covariances, as arrays whose last axis has the coordinates.

A segment is given as its first point, `start`, and the vector to its last, `travel`.
"""

import numpy as np

from rarecore.util.arrays import Floats


def lengths(vectors: Floats) -> Floats:
    """Return the length of each vector."""
    return np.sqrt((vectors * vectors).sum(axis=-1))


def to_the_left(vectors: Floats) -> Floats:
    """Return the horizontal vectors, turned left by a right angle."""
    return np.stack([-vectors[..., 1], vectors[..., 0]], axis=-1)


def nearest_fractions(
    start: Floats, travel: Floats, first: Floats | float = 0.0, last: Floats | float = 1.0
) -> Floats:
    """Return the fraction of each segment, from `first` to `last`, that is nearest the origin."""
    squares = (travel * travel).sum(axis=-1)
    nearest = -(start * travel).sum(axis=-1) / np.where(squares > 0, squares, 1.0)
    return np.clip(nearest, first, last)


def least_lengths(
    start: Floats, travel: Floats, first: Floats | float = 0.0, last: Floats | float = 1.0
) -> Floats:
    """Return the least length of start + fraction * travel, for fractions from first to last."""
    return lengths(start + nearest_fractions(start, travel, first, last)[..., np.newaxis] * travel)


def nearest_points(start: Floats, travel: Floats) -> tuple[Floats, Floats]:
    """Return the distance from the origin to each segment, and the unit vector toward it."""
    point = start + nearest_fractions(start, travel)[..., np.newaxis] * travel
    distance = np.hypot(point[..., 0], point[..., 1])
    return distance, point / np.maximum(distance, 1e-300)[..., np.newaxis]


def quadratic_form(covariance: Floats, x: Floats, y: Floats) -> Floats:
    """Return the quadratic form at (x, y) of each covariance, which is a row of (xx, xy, yy)."""
    return covariance[:, 0] * x * x + 2 * covariance[:, 1] * x * y + covariance[:, 2] * y * y
