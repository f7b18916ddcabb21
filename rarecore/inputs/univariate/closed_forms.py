"""The common families as closed functions of a standard normal u, by SciPy's names and shapes.

Each is the quantile at Phi(u) before its location and scale, written so that neither tail rounds
to 0 or 1 on the way.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from rarecore.util.arrays import Floats


def _exponential(u: Floats) -> Floats:
    return -special.log_ndtr(-u)


def _gumbel(u: Floats) -> Floats:
    # Past 30, -log Phi(u) is Phi(-u) to the last digit, and about to underflow.
    values = -np.log(_exponential(-np.minimum(u, 30)))
    far = u > 30
    values[far] = _exponential(u[far])
    return values


def _logistic(u: Floats) -> Floats:
    return _exponential(u) - _exponential(-u)


def _bent(values: Floats, curvature: Floats) -> Floats:
    """(exp(curvature * values) - 1) / curvature, also where the curvature is 0."""
    return values * special.exprel(curvature * values)


def _triangular(u: Floats, mode: Floats) -> Floats:
    below, above = special.ndtr(u), special.ndtr(-u)
    rising = np.where(u < 0, below < mode, above >= 1 - mode)
    # 1 - sqrt((1 - mode) * above), without its cancellation near 0
    falling = (mode + (1 - mode) * below) / (1 + np.sqrt((1 - mode) * above))
    return np.where(rising, np.sqrt(mode * below), falling)


def _half_normal(u: Floats) -> Floats:
    upper = -special.ndtri_exp(special.log_ndtr(-u) - math.log(2))
    return np.where(u > 0, upper, math.sqrt(2) * special.erfinv(special.ndtr(u)))


def _truncated_normal(u: Floats, low: Floats, high: Floats) -> Floats:
    log_below, log_above = special.log_ndtr(u), special.log_ndtr(-u)
    left = np.logaddexp(special.log_ndtr(low) + log_above, special.log_ndtr(high) + log_below)
    right = np.logaddexp(special.log_ndtr(-low) + log_above, special.log_ndtr(-high) + log_below)
    values = np.sign(right - left) * special.ndtri_exp(np.minimum(left, right))
    return np.clip(values, low, high)


def _log_uniform(u: Floats, low: Floats, high: Floats) -> Floats:
    return np.minimum(low * (high / low) ** special.ndtr(u), high)


CLOSED_FORMS: dict[str, Callable[..., Floats]] = {
    "cauchy": lambda u: np.sign(u) / np.tan(math.pi * special.ndtr(-abs(u))),
    "expon": _exponential,
    "fisk": lambda u, c: np.exp(_logistic(u) / c),
    "genextreme": lambda u, c: _bent(_gumbel(u), -c),
    "genpareto": lambda u, c: _bent(_exponential(u), c),
    "gumbel_l": lambda u: -_gumbel(-u),
    "gumbel_r": _gumbel,
    "halfnorm": _half_normal,
    "invweibull": lambda u, c: np.exp(_gumbel(u) / c),
    "laplace": lambda u: np.sign(u) * (_exponential(abs(u)) - math.log(2)),
    "logistic": _logistic,
    "lognorm": lambda u, s: np.exp(s * u),
    "loguniform": _log_uniform,
    "lomax": lambda u, c: np.expm1(_exponential(u) / c),
    "norm": lambda u: u,
    "pareto": lambda u, b: np.exp(_exponential(u) / b),
    "rayleigh": lambda u: np.sqrt(2 * _exponential(u)),
    "reciprocal": _log_uniform,
    "triang": _triangular,
    "truncnorm": _truncated_normal,
    "uniform": special.ndtr,
    "weibull_max": lambda u, c: -(_exponential(-u) ** (1 / c)),
    "weibull_min": lambda u, c: _exponential(u) ** (1 / c),
}
