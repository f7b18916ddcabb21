"""One bounded input, and a score with a known Lipschitz constant."""

import numpy as np

from rarecore.util.arrays import Floats
from rarecore.vectors.problems.events import StaticEvent

_THRESHOLD = 1.3


def _score(x: Floats) -> Floats:
    """Return the test function of Bernard et al. (2022), for a batch or for one point."""
    x = x[..., 0]
    return 0.8 * x - 0.3 + np.exp(-11.534 * x**1.95) + np.exp(-2 * (x - 0.9) ** 2)


def lipschitz_toy() -> StaticEvent:
    """A function of a normal truncated to [0, 1] reaches 1.3 (Bernard et al. 2022, section 5).

    The score is 0.8 x - 0.3 + exp(-11.534 x^1.95) + exp(-2 (x - 0.9)^2), whose Lipschitz constant
    is 1.61. Before its truncation, the normal has a mean and a standard deviation of 0.2.
    """
    from scipy import optimize, stats  # Slow to load.

    marginal = stats.truncnorm(-1, 4, loc=0.2, scale=0.2)
    # The event is the interval from this root to 1.
    start = optimize.brentq(lambda x: _score(np.array([x])) - _THRESHOLD, 0.5, 1, xtol=1e-15)
    reference = float(marginal.sf(start))
    return StaticEvent([marginal], _score, _THRESHOLD, lipschitz=1.61, reference=reference)
