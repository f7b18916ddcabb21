"""Elliptical inputs: a centre plus a matrix times a spherically symmetric vector.

Three spaces are involved. The *latent* vector is standard normal. It maps to the *spherical*
vector, a random radius times a uniform direction, in which the methods for half-spaces work. That
maps to the user's inputs.
"""

import abc
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from rarecore.inputs.base import Inputs
from rarecore.inputs.matrices import matrix_root, times
from rarecore.inputs.radii import gaussian_radius, student_radius
from rarecore.inputs.univariate.check import as_univariate, check_resolved
from rarecore.inputs.univariate.distribution import Univariate, quietly
from rarecore.inputs.univariate.marginals import Marginals
from rarecore.inputs.univariate.quantiles import DistributionTail
from rarecore.inputs.univariate.tables import SmoothTable
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError


class EllipticalInputs(Inputs):
    """The inputs `location + root @ spherical`.

    Attributes:
        location: The centre.
        root: A square matrix, which may be singular, or a diagonal one as a vector.
    """

    location: Floats
    root: Floats

    @property
    @abc.abstractmethod
    def radius_distribution(self) -> Univariate:
        """The distribution of the spherical vector's length."""

    @abc.abstractmethod
    def to_spherical(self, latent: Floats) -> Floats:
        """Return the spherical vector for each latent one."""

    def from_latent(self, latent: Floats) -> Floats:
        return self.from_spherical(self.to_spherical(latent))

    def from_spherical(self, spherical: Floats) -> Floats:
        """Return the points in the user's own space."""
        return self.location + times(spherical, self.root.T)


class Conditionable(EllipticalInputs):
    """Elliptical inputs that can be drawn conditionally on a half-space, as ALOE needs.

    The *projection* is the spherical vector's component along a unit vector. By symmetry, its
    distribution is the same for every unit vector.
    """

    @abc.abstractmethod
    def log_tail_probabilities(self, distances: Floats) -> Floats:
        """Return log P(projection > distance) for each distance."""

    @abc.abstractmethod
    def tail_quantiles(self, log_probabilities: Floats) -> Floats:
        """Return the distances that have these `log_tail_probabilities`."""

    @abc.abstractmethod
    def draw_orthogonal(self, projections: Floats, rng: np.random.Generator) -> Floats:
        """Draw the rest of a spherical vector, given each value of its projection.

        Each row's part orthogonal to the unit vector has the conditional distribution. The caller
        replaces its part along that vector by the projection.
        """


class Gaussian(Conditionable):
    """A multivariate normal, whose spherical vector is the latent one."""

    def __init__(self, centre: Floats, root: Floats) -> None:
        # Plain assignment would fail in `StandardNormal`, which is frozen.
        vars(self).update(location=centre, root=root, ndim=len(centre))

    @functools.cached_property
    def radius_distribution(self) -> Univariate:
        """The chi distribution."""
        return gaussian_radius(self.ndim)

    def to_spherical(self, latent: Floats) -> Floats:
        return latent

    def log_tail_probabilities(self, distances: Floats) -> Floats:
        return special.log_ndtr(-distances)

    def tail_quantiles(self, log_probabilities: Floats) -> Floats:
        return -special.ndtri_exp(log_probabilities)

    def draw_orthogonal(self, projections: Floats, rng: np.random.Generator) -> Floats:
        """Draw standard normals, since the rest is independent of the projection."""
        return rng.standard_normal((len(projections), self.ndim))


@dataclass(frozen=True, eq=False)
class StandardNormal(validate.Checked, Gaussian):
    """Independent standard normal inputs, which need no transform.

    Attributes:
        dimension: The number of inputs.
    """

    dimension: int

    def __post_init__(self) -> None:
        self._set(dimension=validate.count("dimension", self.dimension))
        Gaussian.__init__(self, np.zeros(self.dimension), np.ones(self.dimension))

    def from_spherical(self, spherical: Floats) -> Floats:
        return spherical


class Student(Conditionable):
    """A multivariate Student-t: a standard normal vector times sqrt(dof) / chi.

    The chi variable, with `dof` degrees of freedom, is a function of one more latent normal.
    """

    def __init__(self, centre: Floats, root: Floats, dof: float) -> None:
        self.location = centre
        self.root = root
        self.ndim = len(centre)
        self._dof = dof
        self._abs_projection = student_radius(1, dof)

    @property
    def latent_ndim(self) -> int:
        """One for each input, and one for the chi variable."""
        return self.ndim + 1

    @functools.cached_property
    def radius_distribution(self) -> Univariate:
        return student_radius(self.ndim, self._dof)

    @functools.cached_property
    def _divisor(self) -> SmoothTable:
        """The transform from a standard normal to the chi variable."""
        return SmoothTable(gaussian_radius(self._dof))

    def to_spherical(self, latent: Floats) -> Floats:
        return latent[:, :-1] * math.sqrt(self._dof) / self._divisor(latent[:, -1:])

    def log_tail_probabilities(self, distances: Floats) -> Floats:
        log_tails = quietly(self._abs_projection.logsf, abs(distances)) - math.log(2)
        return np.where(distances > 0, log_tails, np.log1p(-np.exp(log_tails)))

    def tail_quantiles(self, log_probabilities: Floats) -> Floats:
        # By symmetry, the smaller of the two tails is half the tail of the absolute value.
        log_complements = np.log(-np.expm1(log_probabilities))
        log_tails = np.minimum(np.minimum(log_probabilities, log_complements) + math.log(2), 0)
        magnitudes = DistributionTail(self._abs_projection, upper=True).quantiles(log_tails)
        return np.sign(log_complements - log_probabilities) * magnitudes

    def draw_orthogonal(self, projections: Floats, rng: np.random.Generator) -> Floats:
        """Draw the rest, which is Student-t with dof + 1 degrees of freedom.

        Its scale is sqrt((dof + projection^2) / (dof + 1)), so it widens as the projection grows.
        """
        chi = np.sqrt(rng.chisquare(self._dof + 1, len(projections)))
        scales = np.hypot(math.sqrt(self._dof), projections) / chi
        return rng.standard_normal((len(projections), self.ndim)) * scales[:, np.newaxis]


@dataclass(frozen=True, eq=False)
class Elliptical(validate.Checked, EllipticalInputs):
    """Elliptical inputs with any distribution of the radius.

    They are `centre + radius * L @ direction`, with a uniform direction and `L @ L.T == shape`.

    Attributes:
        radius: A continuous SciPy distribution that is never negative.
        shape: A positive semidefinite matrix.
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
            root=matrix_root("shape", self.shape, dimension),
            location=validate.one_each("centre", self.centre, dimension, "inputs"),
        )

    @property
    def latent_ndim(self) -> int:
        """One for each input, which together give the direction, and one for the radius."""
        return self.ndim + 1

    @functools.cached_property
    def radius_distribution(self) -> Univariate:
        return as_univariate(self.radius, "radius")

    @functools.cached_property
    def _lengths(self) -> Marginals:
        """The transform from a standard normal to the radius."""
        return Marginals([self.radius_distribution])

    def check_resolved(self, probability: float) -> None:
        """Check the radius."""
        check_resolved([self.radius_distribution], probability)

    def to_spherical(self, latent: Floats) -> Floats:
        return unit_rows(latent[:, :-1]) * self._lengths(latent[:, -1:])


def unit_rows(vectors: Floats) -> Floats:
    """Return each row divided by its length."""
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
