"""What every kind of inputs offers to the methods."""

import abc
import math
from typing import ClassVar

import numpy as np

from rarecore.stats.cautions import Caution
from rarecore.util.arrays import Floats


class Inputs(abc.ABC):
    """A random vector, as a function of a latent one: independent standard normals, by default.

    Attributes:
        _dimension: Of the vector that the user's functions see.
        _is_normal: Whether the latent vector is standard normal.
    """

    ndim: int
    is_normal: ClassVar[bool] = True
    max_step: ClassVar[float] = 5.0

    @property
    def latent_ndim(self) -> int:
        return self.ndim

    @property
    def thinning(self) -> int:
        """How many of its moves go as far as one Crank-Nicolson move."""
        return 1

    @property
    def standing_warnings(self) -> tuple[Caution, ...]:
        return ()

    @abc.abstractmethod
    def from_latent(self, latent: Floats) -> Floats:
        """In the user's own space. It may be the same array."""

    def draw_latent(self, size: int, rng: np.random.Generator) -> Floats:
        return rng.standard_normal((size, self.latent_ndim))

    def propose(self, latent: Floats, step: float, rng: np.random.Generator) -> Floats:
        """A reversible move from each point.

        This one, preconditioned Crank-Nicolson, keeps the normal law in any dimension. So only a
        level can refuse it. The step is the ratio of the new noise to the old point.
        """
        moved = rng.standard_normal(latent.shape)
        moved *= step
        moved += latent
        moved *= 1 / math.hypot(1, step)
        return moved

    def log_density_ratios(self, latent: Floats) -> Floats | None:
        """The log density over the one that `propose` keeps, or None if they are the same."""
        return None
