"""Inputs that are a centre plus a matrix times a spherical vector: Gaussian, Student, others."""

import abc
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from rarecore.inputs.base import Inputs
from rarecore.inputs.matrices import root_of, times
from rarecore.inputs.radii import gaussian_radius, student_radius
from rarecore.inputs.univariate.distribution import Univariate, law_of, quietly
from rarecore.inputs.univariate.marginals import Marginals
from rarecore.inputs.univariate.quantiles import Side
from rarecore.inputs.univariate.tables import SmoothTable
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError


class EllipticalInputs(Inputs):
    """`root` is lower triangular, or a diagonal as a vector."""

    location: Floats
    root: Floats

    @property
    @abc.abstractmethod
    def radius_distribution(self) -> Univariate:
        """The law of the spherical vector's length."""

    @abc.abstractmethod
    def to_spherical(self, latent: Floats) -> Floats: ...

    def from_latent(self, latent: Floats) -> Floats:
        return self.from_spherical(self.to_spherical(latent))

    def from_spherical(self, spherical: Floats) -> Floats:
        return self.location + times(spherical, self.root.T)


class Conditionable(EllipticalInputs):
    """A spherical vector that can be drawn given its projection on a unit vector."""

    @abc.abstractmethod
    def log_tail_probabilities(self, distances: Floats) -> Floats:
        """The logarithm of the chance that the projection exceeds each distance."""

    @abc.abstractmethod
    def tail_quantiles(self, log_chances: Floats) -> Floats:
        """The inverse of `log_tail_probabilities`."""

    @abc.abstractmethod
    def draw_across(self, projections: Floats, rng: np.random.Generator) -> Floats:
        """Vectors whose parts at right angles to any unit vector have that conditional law."""


class Gaussian(Conditionable):
    def __init__(self, centre: Floats, root: Floats) -> None:
        vars(self).update(location=centre, root=root, ndim=len(centre))

    @functools.cached_property
    def radius_distribution(self) -> Univariate:
        return gaussian_radius(self.ndim)

    def to_spherical(self, latent: Floats) -> Floats:
        return latent

    def log_tail_probabilities(self, distances: Floats) -> Floats:
        return special.log_ndtr(-distances)

    def tail_quantiles(self, log_chances: Floats) -> Floats:
        return -special.ndtri_exp(log_chances)

    def draw_across(self, projections: Floats, rng: np.random.Generator) -> Floats:
        return rng.standard_normal((len(projections), self.ndim))


@dataclass(frozen=True, eq=False)
class StandardNormal(validate.Checked, Gaussian):
    """Independent standard normal inputs, which need no transform.

    Attributes:
        dimension: How many.
    """

    dimension: int

    def __post_init__(self) -> None:
        self._set(dimension=validate.count("dimension", self.dimension))
        Gaussian.__init__(self, np.zeros(self.dimension), np.ones(self.dimension))

    def from_spherical(self, spherical: Floats) -> Floats:
        return spherical


class Student(Conditionable):
    """A Gaussian vector times a random scale, which one more latent normal sets."""

    def __init__(self, centre: Floats, root: Floats, freedom: float) -> None:
        self.location, self.root, self._freedom = centre, root, freedom
        self.ndim = len(centre)
        self._size = student_radius(1, freedom)

    @property
    def latent_ndim(self) -> int:
        return self.ndim + 1

    @functools.cached_property
    def radius_distribution(self) -> Univariate:
        return student_radius(self.ndim, self._freedom)

    @functools.cached_property
    def _divisor(self) -> SmoothTable:
        return SmoothTable(gaussian_radius(self._freedom))

    def to_spherical(self, latent: Floats) -> Floats:
        return latent[:, :-1] * math.sqrt(self._freedom) / self._divisor(latent[:, -1:])

    def log_tail_probabilities(self, distances: Floats) -> Floats:
        log_tails = quietly(self._size.logsf, abs(distances)) - math.log(2)
        return np.where(distances > 0, log_tails, np.log1p(-np.exp(log_tails)))

    def tail_quantiles(self, log_chances: Floats) -> Floats:
        log_rest = np.log(-np.expm1(log_chances))
        log_tails = np.minimum(np.minimum(log_chances, log_rest) + math.log(2), 0)
        return np.sign(log_rest - log_chances) * Side(self._size, upper=True).quantiles(log_tails)

    def draw_across(self, projections: Floats, rng: np.random.Generator) -> Floats:
        # Student with one more degree of freedom, and wider the further out the projection is.
        chi = np.sqrt(rng.chisquare(self._freedom + 1, len(projections)))
        scales = np.hypot(math.sqrt(self._freedom), projections) / chi
        return rng.standard_normal((len(projections), self.ndim)) * scales[:, np.newaxis]


@dataclass(frozen=True, eq=False)
class Elliptical(validate.Checked, EllipticalInputs):
    """`centre + radius * L @ direction`, with a uniform direction and `L @ L.T == shape`.

    Attributes:
        radius: A continuous SciPy distribution that is never negative.
        shape: A positive definite matrix.
        centre: A vector, or one number for every input.
    """

    radius: Any
    shape: Any
    centre: Any = 0.0

    def __post_init__(self) -> None:
        dimension = len(np.atleast_2d(validate.array("shape", self.shape, max_ndim=2)))
        if self.radius_distribution.low < 0 or self.radius_distribution.discrete:
            raise InputError(
                f"{self.radius_distribution.name} must be continuous and never negative."
            )
        self._set(
            ndim=dimension,
            root=root_of("shape", self.shape, dimension),
            location=validate.one_each("centre", self.centre, dimension, "inputs"),
        )

    @property
    def latent_ndim(self) -> int:
        return self.ndim + 1

    @functools.cached_property
    def radius_distribution(self) -> Univariate:
        return law_of(self.radius, "radius")

    @functools.cached_property
    def _lengths(self) -> Marginals:
        return Marginals([self.radius_distribution])

    def to_spherical(self, latent: Floats) -> Floats:
        return unit_rows(latent[:, :-1]) * self._lengths(latent[:, -1:])


def unit_rows(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
