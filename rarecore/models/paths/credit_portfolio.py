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

# Table 7.5 of Jacquemart (2014), in years.
_RATE, _CORRELATION, _LEVERAGE = 0.06, 0.1, -0.06
_REVERSION, _MEAN_VOLATILITY, _VOLATILITY_NOISE = 3.5, 0.4, 0.7
_START, _BARRIER = 90.0, 36.0
_CHECKS, _SUB_STEPS = 20, 50
_DT = 1 / (_CHECKS * _SUB_STEPS)

# A state: the defaults, the volatility, each firm's log of assets over barrier, and its lowest.
_VOLATILITY, _ASSETS = 1, 2


class _Params(NamedTuple):
    firms: int
    firm_volatility: float


@compiled
def _step(x: Floats, t: int, rng: np.random.Generator, params: _Params) -> Floats:
    volatility, variance, shared = x[_VOLATILITY], 0.0, 0.0
    for _ in range(_SUB_STEPS):
        shock = math.sqrt(_DT) * rng.standard_normal()
        variance += volatility * volatility * _DT
        shared += volatility * shock
        pull = _REVERSION * (_MEAN_VOLATILITY - volatility) * _DT
        volatility = abs(volatility + pull + _VOLATILITY_NOISE * math.sqrt(volatility) * shock)
    market = math.sqrt((_CORRELATION - _LEVERAGE**2) * variance) * rng.standard_normal()
    scale = params.firm_volatility
    common = _RATE / _CHECKS - scale * scale * variance / 2 + scale * (_LEVERAGE * shared + market)
    own, defaults = scale * math.sqrt((1 - _CORRELATION) * variance), 0
    for place in range(_ASSETS, _ASSETS + params.firms):
        x[place] += common + own * rng.standard_normal()
        x[place + params.firms] = min(x[place + params.firms], x[place])
        defaults += x[place + params.firms] <= 0
    x[0], x[_VOLATILITY] = defaults, volatility
    return x


@compiled
def _importance(x: Floats, t: int, params: _Params) -> float:
    # The thesis's guide is the first term. Many defaults take a long spell of high volatility, and
    # the second term foresees the losses that the present one will bring.
    excess = (x[_VOLATILITY] - _MEAN_VOLATILITY) * params.firm_volatility
    return -x[_ASSETS + params.firms :].sum() + 0.7 * params.firms * excess * (1 - t / _CHECKS)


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
