"""An event that is narrow in two directions, both at right angles to its mean."""

import math

from scipy import special

from rarecore.inputs.elliptical import StandardNormal
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.vectors.problems.events import StaticEvent


def _score(x: Floats) -> Floats:
    """Return x1 - 25 x2^2 - 30 x3^2."""
    return x[:, 0] - 25 * x[:, 1] ** 2 - 30 * x[:, 2] ** 2


def quadratic(dimension: int = 100) -> StaticEvent:
    """Standard normals have x1 - 25 x2^2 - 30 x3^2 of at least 1 (El Masri et al. 2024, eq. 11).

    Args:
        dimension: The number of inputs, of which only the first three matter.
    """
    from scipy import integrate  # Slow to load.

    def integrand(loss: float) -> float:
        """Return the density of 25 x2^2 + 30 x3^2 at `loss`, times P(x1 >= 1 + loss)."""
        density = math.exp(-loss / 60) * special.i0e(loss / 600) / (2 * math.sqrt(750))
        return density * special.ndtr(-1 - loss)

    inputs = StandardNormal(validate.count("dimension", dimension, at_least=3))
    reference = integrate.quad(integrand, 0, 12, epsabs=0)[0]  # Beyond 12 it is negligible.
    return StaticEvent(inputs, _score, 1.0, reference=reference)
