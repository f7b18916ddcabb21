"""The transforms F^-1(Phi(u)) of the common families, in closed form.

Each takes standard normals u and the family's shape parameters, as SciPy names and orders them,
and leaves out the location and the scale. It is written so that neither tail's probability rounds
to 0 or 1 on the way.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from rarecore.util.arrays import Floats

# Derived. Beyond this u, -log Phi(u) equals Phi(-u) to the last digit, and it underflows near 38.
_GUMBEL_TAIL = 30


def _exponential(u: Floats) -> Floats:
    """Return the standard exponential variable, -log(1 - Phi(u))."""
    return -special.log_ndtr(-u)


def _gumbel(u: Floats) -> Floats:
    """Return the standard Gumbel variable of maxima, -log(-log Phi(u))."""
    values = -np.log(_exponential(-np.minimum(u, _GUMBEL_TAIL)))
    far = u > _GUMBEL_TAIL
    values[far] = _exponential(u[far])
    return values


def _logistic(u: Floats) -> Floats:
    """Return the standard logistic variable, log(Phi(u) / (1 - Phi(u)))."""
    return _exponential(u) - _exponential(-u)


def _expm1_over_shape(values: Floats, shape: Floats) -> Floats:
    """Return (exp(shape * values) - 1) / shape, or its limit `values` where the shape is 0."""
    return values * special.exprel(shape * values)


def _triangular(u: Floats, mode: Floats) -> Floats:
    """Return the triangular variable on [0, 1] with this mode."""
    below = special.ndtr(u)
    above = special.ndtr(-u)
    rising = np.where(u < 0, below < mode, above >= 1 - mode)
    # 1 - sqrt((1 - mode) * above), without its cancellation near 0
    falling = (mode + (1 - mode) * below) / (1 + np.sqrt((1 - mode) * above))
    return np.where(rising, np.sqrt(mode * below), falling)


def _half_normal(u: Floats) -> Floats:
    """Return the variable that is distributed as the absolute value of a standard normal."""
    upper = -special.ndtri_exp(special.log_ndtr(-u) - math.log(2))
    return np.where(u > 0, upper, math.sqrt(2) * special.erfinv(special.ndtr(u)))


def _truncated_normal(u: Floats, low: Floats, high: Floats) -> Floats:
    """Return the standard normal variable truncated to [low, high].

    It solves Phi(x) = Phi(low) * (1 - Phi(u)) + Phi(high) * Phi(u), or the same equation for the
    upper tail if that is the smaller.
    """
    log_below = special.log_ndtr(u)
    log_above = special.log_ndtr(-u)
    left = np.logaddexp(special.log_ndtr(low) + log_above, special.log_ndtr(high) + log_below)
    right = np.logaddexp(special.log_ndtr(-low) + log_above, special.log_ndtr(-high) + log_below)
    values = np.sign(right - left) * special.ndtri_exp(np.minimum(left, right))
    return np.clip(values, low, high)


def _log_uniform(u: Floats, low: Floats, high: Floats) -> Floats:
    """Return the variable on [low, high] whose logarithm is uniform."""
    return np.minimum(low * (high / low) ** special.ndtr(u), high)


# By the families' names in scipy.stats
CLOSED_FORMS: dict[str, Callable[..., Floats]] = {
    "cauchy": lambda u: np.sign(u) / np.tan(math.pi * special.ndtr(-abs(u))),
    "expon": _exponential,
    "fisk": lambda u, c: np.exp(_logistic(u) / c),
    "genextreme": lambda u, c: _expm1_over_shape(_gumbel(u), -c),
    "genpareto": lambda u, c: _expm1_over_shape(_exponential(u), c),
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
