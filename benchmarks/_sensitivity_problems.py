"""Events whose sensitivities are known by formulas and quadrature, with no use of rarecore's."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

import rarecore as rc

KINDS = ("shift", "stretch", "first_order")
_NORMALS = np.linspace(-9, 9, 36_001)
_WEIGHTS = stats.norm.pdf(_NORMALS) / stats.norm.pdf(_NORMALS).sum()


@dataclass(frozen=True)
class Known:
    event: rc.StaticEvent | rc.SystemEvent
    probability: float
    exact: dict[str, np.ndarray]

    def distances(self, result) -> np.ndarray:
        """How many of its standard errors each figure is from the truth, as (kinds, inputs)."""
        table = result.tables["sensitivity"]
        return np.array([(table[k] - self.exact[k]) / table[f"{k}_error"] for k in KINDS])


def _nodes(law):
    return np.where(_NORMALS < 0, law.ppf(special.ndtr(_NORMALS)), law.isf(special.ndtr(-_NORMALS)))


def _index(conditional, probability):
    return (_WEIGHTS @ conditional**2 - probability**2) / (probability * (1 - probability))


def exceedance(first, second, margin=0.0) -> Known:
    """The event `second - first >= margin`, for two independent laws."""
    x, y = _nodes(first), _nodes(second)
    given_x, given_y = second.sf(x + margin), first.cdf(y - margin)
    p = _WEIGHTS @ given_y
    # The density is that of the first law, which must be bounded.
    density = first.pdf(y - margin)
    shift = _WEIGHTS @ density / p
    levers = (first.mean() - (y - margin), y - second.mean())
    exact = {
        "shift": np.array([-shift, shift]),
        "stretch": np.array([_WEIGHTS @ (density * lever) / p for lever in levers]),
        "first_order": np.array([_index(given_x, p), _index(given_y, p)]),
    }
    event = rc.StaticEvent([first, second], lambda x: x[:, 1] - x[:, 0], margin)
    return Known(event, p, exact)


def strength_and_load() -> Known:
    return exceedance(stats.lognorm(0.1, scale=10), stats.uniform(2, 4.5))


def linear(covariance, coefficients, beta, inputs=None) -> Known:
    """A linear score of normal inputs with the mean 1, `beta` standard deviations out."""
    covariance, c = np.array(covariance, float), np.array(coefficients, float)
    scale = math.sqrt(c @ covariance @ c)
    p = special.ndtr(-beta)
    shift = stats.norm.pdf(beta) / p * c / scale
    correlations = covariance @ c / scale / np.sqrt(np.diag(covariance))
    indices = [
        _index(special.ndtr((r * _NORMALS - beta) / math.sqrt(1 - r**2)), p) for r in correlations
    ]
    exact = {
        "shift": shift,
        "stretch": shift * beta * (covariance @ c) / scale,
        "first_order": np.array(indices),
    }
    inputs = inputs or stats.multivariate_normal(np.ones(len(c)), covariance)
    return Known(rc.StaticEvent(inputs, lambda x: x @ c, c.sum() + beta * scale), p, exact)


def correlated_normals() -> Known:
    return linear([[1, 0.8, 0], [0.8, 4, -0.3], [0, -0.3, 0.25]], [2, 0.5, -2], 3.5)


def weibull_and_normal() -> Known:
    """The Weibull is likeliest near its end at 0, where its likelihood ratio has no variance."""
    return exceedance(stats.weibull_min(1.2, scale=2), stats.norm(0, 0.5), 1.5)


def short_life_or_overload(share=1e-4) -> Known:
    """A normal beyond 4, or an exponential life so short that it adds that share to the risk."""
    overload = special.ndtr(-4.0)
    short = share * overload
    limit = -math.log1p(-short)
    p = overload + short - overload * short
    shift = np.array([-(1 - short) * (1 - overload), stats.norm.pdf(4.0) * (1 - short)]) / p
    parts = np.array([short, overload])
    exact = {
        "shift": shift,
        "stretch": shift * [limit - 1, 4.0],
        "first_order": parts * (1 - parts) * (1 - parts[::-1]) ** 2 / (p * (1 - p)),
    }
    inputs = [stats.expon(), stats.norm()]
    return Known(rc.SystemEvent(inputs, np.positive, [limit, 4.0], below=[True, False]), p, exact)


def clayton_load() -> Known:
    """One of two normals under a Clayton copula falls below -3.5. The other has no effect."""
    p = special.ndtr(-3.5)
    shift = np.array([-stats.norm.pdf(3.5) / p, 0.0])
    inputs = rc.Copula([stats.norm(), stats.norm()], "clayton", 2.0)
    event = rc.StaticEvent(inputs, lambda x: -x[:, 0], 3.5)
    # With C(v | u) = dC / du, the event's chance given the other input is C(p | v).
    v = special.ndtr(_NORMALS)
    given_other = (1 + v**2 * (p**-2 - 1)) ** -1.5
    indices = np.array([1.0, _index(given_other, p)])
    return Known(event, p, {"shift": shift, "stretch": -3.5 * shift, "first_order": indices})
