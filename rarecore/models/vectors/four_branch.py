"""A series system with four separate ways to fail."""

import math

import numpy as np
from scipy import special

from rarecore.inputs.elliptical import StandardNormal
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.vectors.problems.events import StaticEvent


def _score(x: Floats) -> Floats:
    """Return the greatest of the four branches' scores."""
    u = (x[:, 0] + x[:, 1]) / math.sqrt(2)
    v = (x[:, 0] - x[:, 1]) / math.sqrt(2)
    return np.maximum(abs(u) - 3 - 0.2 * v**2, abs(v) - 3.5)


def four_branch(margin: float = 0.0) -> StaticEvent:
    """The four-branch series system: two standard normals pass one of two parabolas or two lines.

    With u = (x1 + x2) / sqrt(2) and v = (x1 - x2) / sqrt(2), the score is the greater of
    abs(u) - 3 - 0.2 v^2 and abs(v) - 3.5.

    Args:
        margin: What the score must reach.
    """
    from scipy import integrate  # Slow to load.

    margin = validate.number("margin", margin)

    def through_a_parabola(v: float) -> float:
        """Return exp(-v^2 / 2) times the probability that u lies beyond a parabola, given v."""
        return math.exp(-(v**2) / 2) * min(2 * special.ndtr(-3 - margin - 0.2 * v**2), 1)

    # Either v lies beyond a line, or it lies between them and u beyond a parabola. The integrand
    # underflows before v = 40.
    line = max(3.5 + margin, 0)
    between = integrate.quad(through_a_parabola, 0, min(line, 40), epsabs=0, epsrel=1e-10)[0]
    reference = 2 * special.ndtr(-line) + between * math.sqrt(2 / math.pi)
    return StaticEvent(StandardNormal(2), _score, margin, reference=float(reference))
