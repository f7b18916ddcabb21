"""Inputs of which some are constants.

A constant keeps its column in the user's `x`, but has no latent coordinate. So the methods work in
the space of the random inputs alone, and a constant costs them nothing.
"""

import copy
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rarecore.inputs.base import Inputs
from rarecore.inputs.elliptical import Gaussian
from rarecore.inputs.named import constants_of
from rarecore.inputs.radii import gaussian_radius
from rarecore.inputs.univariate.distribution import Univariate
from rarecore.stats.cautions import Caution
from rarecore.util.arrays import Floats


def with_names_and_constants(
    random: Inputs, names: tuple[str, ...] | None, laws: Sequence[Any]
) -> Inputs:
    """Return the whole vector, given what `names_and_laws` read and the law of the random inputs.

    `random` has a column for each law that is no constant, and a standard normal latent vector.
    """
    constants = constants_of(laws)
    if not constants:
        whole = copy.copy(random)
    elif isinstance(random, Gaussian):
        whole = GaussianWithConstants(random, constants)
    else:
        whole = WithConstants(random, constants)
    vars(whole)["names"] = names  # Plain assignment would fail in a frozen class.
    return whole


class WithConstants(Inputs):
    """Random inputs, with columns of constants among theirs."""

    def __init__(self, random: Inputs, constants: Mapping[int, float]) -> None:
        self._random = random
        self.constants = constants
        self.ndim = random.ndim + len(constants)

    @property
    def random_part(self) -> Inputs:
        return self._random

    @property
    def latent_ndim(self) -> int:
        """That of the random inputs."""
        return self._random.latent_ndim

    @property
    def has_discrete_input(self) -> bool:
        """Whether one of the random inputs is discrete."""
        return self._random.has_discrete_input

    @property
    def standing_warnings(self) -> tuple[Caution, ...]:
        """Those of the random inputs."""
        return self._random.standing_warnings

    def check_resolved(self, probability: float) -> None:
        """Check the random inputs."""
        self._random.check_resolved(probability)

    def from_latent(self, latent: Floats) -> Floats:
        return self.insert_constants(self._random.from_latent(latent))


class GaussianWithConstants(WithConstants, Gaussian):
    """The same for normal inputs, which stay normal so that the methods for half-spaces take them.

    `root` is not square: it has a column for each random input, and a row of zeros for a constant.
    """

    def __init__(self, random: Gaussian, constants: Mapping[int, float]) -> None:
        super().__init__(random, constants)
        self.location = self.insert_constants(random.location[np.newaxis])[0]
        self.root = np.zeros((self.ndim, random.ndim))
        square = np.diag(random.root) if random.root.ndim == 1 else random.root
        self.root[self.random_columns] = square

    @functools.cached_property
    def radius_distribution(self) -> Univariate:
        """The chi distribution, in the dimension of the random inputs."""
        return gaussian_radius(self.latent_ndim)

    def draw_orthogonal(self, projections: Floats, rng: np.random.Generator) -> Floats:
        """Draw a standard normal for each random input."""
        return self.draw_latent(len(projections), rng)
