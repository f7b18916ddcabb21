"""Defaults in a portfolio of firms that share a stochastic volatility."""

import math
from typing import NamedTuple

import numpy as np

from rarecore.jit.compiling import compiled
from rarecore.models.paths.linear_importance import first_coordinate
from rarecore.paths.events import TerminalEvent
from rarecore.paths.processes.markov import MarkovChain
from rarecore.util import validate
from rarecore.util.arrays import Floats

# The parameters follow table 7.5 of Jacquemart (2014). Time is in years.
_RATE = 0.06  # The interest rate, at which assets grow on average
_CORRELATION = 0.1  # Between the noises of two firms
_LEVERAGE = -0.06  # The correlation between a firm's noise and the volatility's
_REVERSION = 3.5  # The rate at which the volatility returns to its mean
_MEAN_VOLATILITY = 0.4
_VOLATILITY_NOISE = 0.7
_START = 90.0  # Each firm's assets at time 0
_BARRIER = 36.0  # A firm defaults if its assets are at most this at a check.
_CHECKS = 20  # The checks in the year. Each is one step of the chain.
_SUB_STEPS = 50  # The volatility's Euler steps between two checks
_DT = 1 / (_CHECKS * _SUB_STEPS)

# Tuned: the weight of the volatility in the importance function. It affects only the variance.
_VOLATILITY_WEIGHT = 0.7

# The places in a state. From `_ASSETS` on come each firm's log(assets / barrier), and then the
# lowest that each of those has been.
_DEFAULTS = 0
_VOLATILITY = 1
_ASSETS = 2


class _Params(NamedTuple):
    """The arguments of `credit_portfolio` that its compiled functions need."""

    firms: int
    firm_volatility: float


@compiled
def _step(x: Floats, t: int, rng: np.random.Generator, params: _Params) -> Floats:
    """Move the volatility and every firm's assets to the next check, and count the defaults.

    The volatility v follows dv = reversion * (mean - v) dt + noise * sqrt(v) dW, reflected at 0.
    Given its path, the changes of the log assets are normal, and are drawn in one go.
    """
    volatility = x[_VOLATILITY]
    variance = 0.0  # The integral of v^2 dt
    shared = 0.0  # The integral of v dW
    for _ in range(_SUB_STEPS):
        shock = math.sqrt(_DT) * rng.standard_normal()
        variance += volatility * volatility * _DT
        shared += volatility * shock
        pull = _REVERSION * (_MEAN_VOLATILITY - volatility) * _DT
        volatility = abs(volatility + pull + _VOLATILITY_NOISE * math.sqrt(volatility) * shock)
    market = math.sqrt((_CORRELATION - _LEVERAGE**2) * variance) * rng.standard_normal()
    scale = params.firm_volatility
    common = _RATE / _CHECKS - scale * scale * variance / 2 + scale * (_LEVERAGE * shared + market)
    own_deviation = scale * math.sqrt((1 - _CORRELATION) * variance)
    defaults = 0
    for place in range(_ASSETS, _ASSETS + params.firms):
        x[place] += common + own_deviation * rng.standard_normal()
        x[place + params.firms] = min(x[place + params.firms], x[place])
        defaults += x[place + params.firms] <= 0
    x[_DEFAULTS] = defaults
    x[_VOLATILITY] = volatility
    return x


@compiled
def _importance(x: Floats, t: int, params: _Params) -> float:
    """Return minus the sum of the firms' lowest log assets, plus the losses that are foreseen.

    The first term is the thesis's importance function. Many defaults take a long spell of high
    volatility, and the second term stands for the losses that the present spell will bring.
    """
    excess = (x[_VOLATILITY] - _MEAN_VOLATILITY) * params.firm_volatility
    foreseen = _VOLATILITY_WEIGHT * params.firms * excess * (1 - t / _CHECKS)
    return -x[_ASSETS + params.firms :].sum() + foreseen


def credit_portfolio(
    defaults: int = 10, firms: int = 125, firm_volatility: float = 0.4
) -> TerminalEvent:
    """At least a number of firms default within a year.

    The model of Jacquemart (2014), section 7.4.3. Assets start at 90, and a firm defaults if they
    are at most 36 at one of 20 checks. The state is the number of defaults, the volatility, each
    firm's logarithm of assets over 36, and the lowest that each of those has been.

    Args:
        defaults: How many must default.
        firms: How many there are.
        firm_volatility: The factor by which a firm feels the shared volatility.
    """
    firms = validate.count("firms", firms)
    params = _Params(firms, validate.number("firm_volatility", firm_volatility, above=0))
    start = np.append([0, _MEAN_VOLATILITY], np.full(2 * firms, math.log(_START / _BARRIER)))
    return TerminalEvent(
        MarkovChain(start, _step, params=params),
        score=first_coordinate,
        threshold=validate.count("defaults", defaults, at_least=0),
        horizon=_CHECKS,
        importance=_importance,
    )
