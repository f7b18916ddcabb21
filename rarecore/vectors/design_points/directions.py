"""Directions in the latent space, which the search needs and which call no score."""

import math

import numpy as np

from rarecore.util.arrays import Floats

# Tuned: how far `beside` moves each coordinate. It is a few steps of the differences, so that they
# do not straddle the kink that the least of several equal strengths has at the origin.
_OFFSET = 0.03


def generic_direction(dimension: int) -> Floats:
    """Return a unit vector that no symmetry of a model singles out. It is the same in every run."""
    return unit(np.random.default_rng(0).standard_normal(dimension))


def beside(point: Floats) -> Floats:
    """Return a point close by, at which a symmetric score has neither a kink nor a zero slope."""
    return point + _OFFSET * math.sqrt(len(point)) * generic_direction(len(point))


def unit(vector: Floats) -> Floats:
    """Return the vector over its length, which may be as small as 1e-200. Zeros stay zeros."""
    return vector / (math.hypot(*vector) or 1.0)


def tangent_basis(normal: Floats) -> Floats:
    """Return orthonormal rows that span the plane orthogonal to a unit vector.

    They are Householder's reflection of the axes, so an axis that lies in the plane stays a row.
    """
    pivot = int(abs(normal).argmax())
    mirror = normal.copy()
    mirror[pivot] += math.copysign(1.0, normal[pivot])
    reflection = np.eye(len(normal)) - 2 * np.outer(mirror, mirror) / (mirror @ mirror)
    return np.delete(reflection, pivot, axis=0)
