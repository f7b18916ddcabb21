"""The integral of a banana-shaped density."""

import math

import numpy as np

from rarecore.inputs.elliptical import StandardNormal
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.vectors.problems.expectation import Expectation

# The parameters of El Masri et al. (2024)
_VARIANCE = 0.0025
_BEND = 800.0


def _density_ratio(x: Floats) -> Floats:
    """Return the banana's density divided by the standard normal one.

    Under the banana, x1 is N(0, _VARIANCE), and x2 + _BEND * (x1^2 - _VARIANCE) is standard normal,
    as the other inputs are.
    """
    first, second = x[:, 0], x[:, 1]
    straightened = second + _BEND * (first**2 - _VARIANCE)
    squares = first**2 * (1 - 1 / _VARIANCE) + second**2 - straightened**2
    return np.exp(squares / 2) / math.sqrt(_VARIANCE)


def banana(dimension: int = 100) -> Expectation:
    """The integral of a banana-shaped density, which is 1 (El Masri et al. 2024, eq. 12).

    The integrand is that density over the standard normal one. Every Gaussian proposal gives its
    importance weights an infinite variance.

    Args:
        dimension: The number of inputs, of which two are bent.
    """
    inputs = StandardNormal(validate.count("dimension", dimension, at_least=2))
    return Expectation(inputs, _density_ratio, reference=1.0)
