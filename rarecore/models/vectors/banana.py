"""The integral of a bent Gaussian density."""

import math

import numpy as np

from rarecore.inputs.elliptical import StandardNormal
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.vectors.problems.expectation import Expectation

_VARIANCE, _BEND = 0.0025, 800.0


def _over_the_normal(x: Floats) -> Floats:
    first, second = x[:, 0], x[:, 1]
    straightened = second + _BEND * (first**2 - _VARIANCE)
    squares = first**2 * (1 - 1 / _VARIANCE) + second**2 - straightened**2
    return np.exp(squares / 2) / math.sqrt(_VARIANCE)


def banana(dimension: int = 100) -> Expectation:
    """A banana-shaped density over the normal one, with mean 1 (El Masri et al. 2024, eq. 12).

    Every Gaussian proposal gives its weights an infinite variance.

    Args:
        dimension: The number of inputs, of which two are bent.
    """
    inputs = StandardNormal(validate.count("dimension", dimension, at_least=2))
    return Expectation(inputs, _over_the_normal, reference=1.0)
