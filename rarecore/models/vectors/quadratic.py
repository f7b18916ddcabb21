"""An event that is narrow in two directions, both at right angles to its mean."""

import math

from scipy import special

from rarecore.inputs.elliptical import StandardNormal
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.vectors.problems.events import StaticEvent


def _score(x: Floats) -> Floats:
    return x[:, 0] - 25 * x[:, 1] ** 2 - 30 * x[:, 2] ** 2


def quadratic(dimension: int = 100) -> StaticEvent:
    """Standard normals have x1 - 25 x2^2 - 30 x3^2 of at least 1 (El Masri et al. 2024, eq. 11).

    Args:
        dimension: How many there are, those that play no part included.
    """
    from scipy import integrate  # Slow to load.

    def through(loss: float) -> float:
        """The density of 25 x2^2 + 30 x3^2, times the chance that x1 makes up for it."""
        density = math.exp(-loss / 60) * special.i0e(loss / 600) / (2 * math.sqrt(750))
        return density * special.ndtr(-1 - loss)

    inputs = StandardNormal(validate.count("dimension", dimension, at_least=3))
    return StaticEvent(inputs, _score, 1.0, reference=integrate.quad(through, 0, 12, epsabs=0)[0])
