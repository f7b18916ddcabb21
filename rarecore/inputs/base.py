"""The interface between the methods and any distribution of the inputs."""

import abc
import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import ClassVar

import numpy as np

from rarecore.stats.cautions import Caution
from rarecore.util.arrays import Floats


class Inputs(abc.ABC):
    """A random vector, as a function of a latent one that is standard normal by default.

    A subclass sets `ndim` and defines `from_latent`. If its latent vector is not normal, it also
    overrides `draw_latent`, `propose` and `log_density_ratios`.

    Attributes:
        ndim: The dimension of the vector that the user's functions see.
        names: The user's name for each input, or None if they have none.
        constants: The value of each input that was given as a plain number, by its column.
        is_normal: Whether the latent vector is standard normal.
        max_step: The largest step size that tuning may give to `propose`.
    """

    ndim: int
    names: tuple[str, ...] | None = None
    constants: Mapping[int, float] = MappingProxyType({})
    is_normal: ClassVar[bool] = True
    max_step: ClassVar[float] = 5.0  # Tuned. This leaves a correlation of 0.2, nearly a fresh draw.

    @property
    def latent_ndim(self) -> int:
        """The dimension of the latent vector."""
        return self.ndim

    @property
    def random_columns(self) -> list[int]:
        """The columns of the inputs that are not `constants`."""
        return [column for column in range(self.ndim) if column not in self.constants]

    @property
    def random_part(self) -> "Inputs":
        """The distribution of the `random_columns` alone, which has the same latent vector."""
        return self

    def insert_constants(self, random: Floats) -> Floats:
        """Return whole rows of inputs, given rows of the `random_columns`."""
        if not self.constants:
            return random
        x = np.empty((len(random), self.ndim))
        x[:, self.random_columns] = random
        x[:, list(self.constants)] = list(self.constants.values())
        return x

    @property
    def has_discrete_input(self) -> bool:
        """Whether an input is known to be a step function of the latent vector."""
        return False

    @property
    def thinning(self) -> int:
        """How many moves by `propose` go as far as one preconditioned Crank-Nicolson move."""
        return 1

    @property
    def standing_warnings(self) -> tuple[Caution, ...]:
        """The warnings that hold for any run on these inputs."""
        return ()

    def check_resolved(self, probability: float) -> None:  # noqa: B027
        """Raise `ModelError` if the inputs' tails are too rough for an estimate this small."""

    @abc.abstractmethod
    def from_latent(self, latent: Floats) -> Floats:
        """Return the points in the user's own space. The result may be `latent` itself."""

    def draw_latent(self, size: int, rng: np.random.Generator) -> Floats:
        """Draw `size` independent latent vectors, one in each row."""
        return rng.standard_normal((size, self.latent_ndim))

    def propose(self, latent: Floats, step: float, rng: np.random.Generator) -> Floats:
        """Return a Metropolis proposal from each point.

        The default is the preconditioned Crank-Nicolson (pCN) proposal

            (latent + step * noise) / sqrt(1 + step^2)

        with standard normal noise. It is reversible for the standard normal in any dimension, so
        it is rejected only if it falls below a level.
        """
        moved = rng.standard_normal(latent.shape)
        moved *= step
        moved += latent
        moved *= 1 / math.hypot(1, step)
        return moved

    def log_density_ratios(self, latent: Floats) -> Floats | None:
        """Return the log of the latent density over the one for which `propose` is reversible.

        Its differences are the log acceptance ratios. None means that the two are the same.
        """
        return None
