"""A linear score of standard normals."""

import math

from scipy import special

from rarecore.inputs.elliptical import StandardNormal
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.vectors.problems.events import StaticEvent


def _score(x: Floats) -> Floats:
    """Return sum(x) / sqrt(d), which is itself a standard normal."""
    return x.sum(axis=1) / math.sqrt(x.shape[1])


def linear(dimension: int = 100, threshold: float = 3.0) -> StaticEvent:
    """The sum of d standard normals, divided by sqrt(d), is at least a threshold.

    The probability is Phi(-threshold) in every dimension.

    Args:
        dimension: The number d of inputs.
        threshold: What the scaled sum must reach.
    """
    reference = float(special.ndtr(-validate.number("threshold", threshold)))
    return StaticEvent(StandardNormal(dimension), _score, threshold, reference=reference)
