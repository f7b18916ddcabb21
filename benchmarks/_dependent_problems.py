"""Events on dependent inputs, with their true probabilities."""

import numpy as np
from scipy import stats

import rarecore as rc


def gumbel_highs():
    """Two inputs with Gumbel's copula are both over their own upper 1e-7 quantile."""
    laws = {"wind": stats.gumbel_r(20, 3), "wave": stats.weibull_min(1.5, scale=3)}
    limits = [law.isf(1e-7) for law in laws.values()]
    return rc.StaticEvent(rc.Copula(laws, "gumbel", 2), lambda x: (x / limits).min(axis=1), 1)


def clayton_lows():
    """Two inputs with Clayton's copula are both under their own 1e-7 quantile."""
    law = stats.lognorm(0.2)
    inputs = rc.Copula([law, law], "clayton", 0.5)
    return rc.StaticEvent(inputs, lambda x: x.max(axis=1), law.ppf(1e-7), below=True)


def frank_sum():
    """A weighted sum of two exponentials with Frank's copula is small."""
    inputs = rc.Copula([stats.expon(), stats.expon(scale=1 / 3)], "frank", 4.73)
    return rc.StaticEvent(inputs, lambda x: x @ [8, 2], 1, below=True)


def _period(x):
    height = x[:, 0]
    median = np.exp(0.1 + 1.489 * height**0.1901)
    return stats.lognorm(0.04 + 0.1748 * np.exp(-0.2243 * height), scale=median)


def sea_state():
    """A structure that resonates at a period of 12 responds too much to the waves."""
    inputs = rc.Conditional({"height": stats.weibull_min(1.471, 0.8888, 2.776), "period": _period})
    return rc.StaticEvent(inputs, lambda x: x[:, 0] / (1 + (x[:, 1] / 12 - 1) ** 2), 16)


# The first two are closed forms, and the others quadratures.
TRUTHS = {
    gumbel_highs: 5.857865e-8,
    clayton_lows: 2.500791e-8,
    frank_sum: 0.09322525,
    sea_state: 3.339892e-6,
}
