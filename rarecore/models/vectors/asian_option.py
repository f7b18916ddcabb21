"""The price of an Asian call that is far out of the money."""

import math

import numpy as np

from rarecore.inputs.elliptical import StandardNormal
from rarecore.util.arrays import Floats
from rarecore.vectors.problems.expectation import Expectation

# The parameters of El Masri et al. (2024)
_SPOT = 50.0
_STRIKE = 55.0
_RATE = 0.05
_VOLATILITY = 0.1
_YEARS = 0.5


def _discounted_payoff(x: Floats) -> Floats:
    """Return exp(-rate * years) * max(mean price - strike, 0), for one normal shock a date."""
    step = _YEARS / x.shape[1]
    log_returns = (_RATE - _VOLATILITY**2 / 2) * step + _VOLATILITY * math.sqrt(step) * x
    average = _SPOT * np.exp(log_returns.cumsum(axis=1)).mean(axis=1)
    return math.exp(-_RATE * _YEARS) * np.maximum(average - _STRIKE, 0)


def asian_option(dimension: int = 100) -> Expectation:
    """A call on the mean of a Black-Scholes price (El Masri et al. 2024, eq. 14).

    It runs for half a year, from 50 with a strike of 55, at a rate of 5% and a volatility of 10%.

    Args:
        dimension: The number of dates in the mean.
    """
    return Expectation(StandardNormal(dimension), _discounted_payoff)
