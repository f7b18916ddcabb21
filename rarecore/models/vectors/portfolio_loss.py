"""A credit portfolio, whose defaults a common factor and a common shock make dependent."""

import math

import numpy as np

from rarecore.inputs.elliptical import StandardNormal
from rarecore.inputs.radii import gaussian_radius
from rarecore.inputs.univariate.tables import SmoothTable
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.vectors.problems.events import StaticEvent

# The parameters of El Masri et al. (2024)
_LOADING = 0.25
_DOF = 12  # A gamma of shape 6 and rate 6 is a chi-square with 12 degrees of freedom, over 12.


def portfolio_loss(obligors: int = 100, defaults: int = 26) -> StaticEvent:
    """At least so many obligors default, under a Student-t copula (El Masri et al. 2024, eq. 13).

    Obligor j defaults if (q U + 3 sqrt(1 - q^2) E_j) / sqrt(G) >= 0.5 sqrt(obligors), where q is
    0.25. The common factor U and each E_j are standard normal, and the common shock G is gamma with
    shape 6 and rate 6. The inputs are standard normals: U, one that gives G, and the E_j.

    Args:
        obligors: The number of obligors.
        defaults: How many of them must default.
    """
    obligors = validate.count("obligors", obligors)
    chi = SmoothTable(gaussian_radius(_DOF))

    def score(x: Floats) -> Floats:
        """Return the number of obligors that default."""
        barrier = 0.5 * math.sqrt(obligors / _DOF) * chi(x[:, 1:2]) - _LOADING * x[:, :1]
        return np.count_nonzero(3 * math.sqrt(1 - _LOADING**2) * x[:, 2:] >= barrier, axis=1)

    return StaticEvent(StandardNormal(obligors + 2), score, validate.count("defaults", defaults))
