"""The distribution of the length R of a Gaussian or Student-t vector, far into its tail.

In d dimensions, with a = d / 2 and b = dof / 2:

- for a standard normal vector, R^2 / 2 is Gamma(a);
- for a Student-t vector, R^2 / (R^2 + dof) is Beta(a, b).
"""

import functools
import math

import numpy as np
from scipy import special

from rarecore.inputs.univariate.distribution import Univariate
from rarecore.util.arrays import Floats

# SciPy's tail probabilities underflow near 1e-308. Below this, a continued fraction takes over.
_TINY = 1e-290
_FRACTION_TERMS = 20  # Tuned. That far into the tail, the fractions converge quickly.


def gaussian_radius(dimension: float) -> Univariate:
    """Return the chi distribution, that of a standard normal vector's length."""
    return _radius(*(functools.partial(curve, dimension / 2) for curve in _CHI))


def student_radius(dimension: int, dof: float) -> Univariate:
    """Return the distribution of a standard Student-t vector's length R.

    R^2 / dimension has Fisher's F distribution. In one dimension, R is abs(t).
    """
    return _radius(*(functools.partial(curve, dimension / 2, dof / 2) for curve in _FISHER))


def _radius(*curves: functools.partial[Floats]) -> Univariate:
    """Return the distribution on (0, inf) with these ppf, isf, logcdf, logsf and logpdf."""
    ppf, isf, logcdf, logsf, logpdf = curves
    return Univariate("the radius", ppf, isf, logcdf, logsf, logpdf, 0.0, float(ppf(0.5)), math.inf)


def _chi_ppf(a: float, probability: Floats) -> Floats:
    """Return the r at which P(R <= r) is the probability, for a Gaussian vector."""
    return np.sqrt(2 * special.gammaincinv(a, probability))


def _chi_isf(a: float, probability: Floats) -> Floats:
    """Return the r at which P(R > r) is the probability, for a Gaussian vector."""
    return np.sqrt(2 * special.gammainccinv(a, probability))


def _chi_logcdf(a: float, radius: Floats) -> Floats:
    """Return log P(R <= radius) for a Gaussian vector."""
    return np.log(special.gammainc(a, radius**2 / 2))


def _chi_logsf(a: float, radius: Floats) -> Floats:
    """Return log P(R > radius) for a Gaussian vector, however small that is."""
    x = radius**2 / 2
    tails = special.gammaincc(a, x)
    logs = np.log(tails)
    far = (tails < _TINY) & (x < np.inf)
    if far.any():
        x = x[far]
        fraction = np.zeros(len(x))  # Legendre's, for the incomplete gamma function
        for k in range(_FRACTION_TERMS, 0, -1):
            fraction = k * (k - a) / (x + 2 * k + 1 - a - fraction)
        logs[far] = a * np.log(x) - x - special.gammaln(a) - np.log(x + 1 - a - fraction)
    return logs


def _chi_logpdf(a: float, radius: Floats) -> Floats:
    """Return the log density of R for a Gaussian vector."""
    powers = special.xlogy(2 * a - 1, radius) + (1 - a) * math.log(2)
    return powers - radius**2 / 2 - special.gammaln(a)


def _fisher_ppf(a: float, b: float, probability: Floats) -> Floats:
    """Return the r at which P(R <= r) is the probability, for a Student-t vector."""
    x = special.betaincinv(a, b, probability)
    return np.sqrt(2 * b * x / (1 - x))


def _fisher_isf(a: float, b: float, probability: Floats) -> Floats:
    """Return the r at which P(R > r) is the probability, for a Student-t vector."""
    x = special.betaincinv(b, a, probability)
    return np.sqrt(2 * b * (1 - x) / x)


def _fisher_logcdf(a: float, b: float, radius: Floats) -> Floats:
    """Return log P(R <= radius) for a Student-t vector."""
    return np.log(special.betainc(a, b, 1 / (1 + 2 * b / radius**2)))


def _fisher_logsf(a: float, b: float, radius: Floats) -> Floats:
    """Return log P(R > radius) for a Student-t vector, however small that is."""
    log_odds = 2 * np.log(radius) - math.log(2 * b)
    tails = special.betainc(b, a, special.expit(-log_odds))
    logs = np.log(tails)
    far = (tails < _TINY) & (radius < np.inf)
    if far.any():
        log_x = special.log_expit(-log_odds[far])
        log_rest = special.log_expit(log_odds[far])  # log(1 - x)
        x = np.exp(log_x)
        fraction = np.ones(len(x))  # The continued fraction of the incomplete beta function
        for k in range(_FRACTION_TERMS, -1, -1):
            fraction = 1 - (b + k) * (a + b + k) * x / ((b + 2 * k) * (b + 2 * k + 1)) / fraction
            if k:
                fraction = 1 + k * (a - k) * x / ((b + 2 * k - 1) * (b + 2 * k)) / fraction
        logs[far] = b * log_x + a * log_rest - special.betaln(a, b) - np.log(b * fraction)
    return logs


def _fisher_logpdf(a: float, b: float, radius: Floats) -> Floats:
    """Return the log density of R for a Student-t vector."""
    log_odds = 2 * np.log(radius) - math.log(2 * b)
    powers = a * special.log_expit(log_odds) + b * special.log_expit(-log_odds)
    return powers + np.log(2 / radius) - special.betaln(a, b)


_CHI = (_chi_ppf, _chi_isf, _chi_logcdf, _chi_logsf, _chi_logpdf)
_FISHER = (_fisher_ppf, _fisher_isf, _fisher_logcdf, _fisher_logsf, _fisher_logpdf)
