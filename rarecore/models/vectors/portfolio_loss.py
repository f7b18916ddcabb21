"""Defaults that a common factor and a common shock bring about together."""

import math

import numpy as np

from rarecore.inputs.elliptical import StandardNormal
from rarecore.inputs.radii import gaussian_radius
from rarecore.inputs.univariate.tables import SmoothTable
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.vectors.problems.events import StaticEvent

_LOADING, _FREEDOM = 0.25, 12  # A gamma of shape 6 and rate 6 is a chi-square of 12, over 12.


def portfolio_loss(obligors: int = 100, defaults: int = 26) -> StaticEvent:
    """At least so many obligors default, under a Student-t copula (El Masri et al. 2024, eq. 13).

    The inputs are standard normals: the common factor, the shock, and one for each obligor.

    Args:
        obligors: How many there are.
        defaults: How many must default.
    """
    obligors, chi = validate.count("obligors", obligors), SmoothTable(gaussian_radius(_FREEDOM))

    def score(x: Floats) -> Floats:
        barrier = 0.5 * math.sqrt(obligors / _FREEDOM) * chi(x[:, 1:2]) - _LOADING * x[:, :1]
        return np.count_nonzero(3 * math.sqrt(1 - _LOADING**2) * x[:, 2:] >= barrier, axis=1)

    return StaticEvent(StandardNormal(obligors + 2), score, validate.count("defaults", defaults))
