"""A linear score of standard normals."""

import math

from scipy import special

from rarecore.inputs.elliptical import StandardNormal
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.vectors.problems.events import StaticEvent


def _score(x: Floats) -> Floats:
    return x.sum(axis=1) / math.sqrt(x.shape[1])


def linear(dimension: int = 100, threshold: float = 3.0) -> StaticEvent:
    """The sum of standard normals, over the root of their number, is at least a threshold.

    Args:
        dimension: How many are summed.
        threshold: What the scaled sum must reach.
    """
    reference = float(special.ndtr(-validate.number("threshold", threshold)))
    return StaticEvent(StandardNormal(dimension), _score, threshold, reference=reference)
