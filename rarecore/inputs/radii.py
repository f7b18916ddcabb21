"""The radius and the projections of Gaussian and Student vectors, past where SciPy underflows."""

import functools
import math

import numpy as np
from scipy import special

from rarecore.inputs.univariate.distribution import Univariate
from rarecore.util.arrays import Floats

_TINY = 1e-290


def gaussian_radius(dimension: float) -> Univariate:
    """The chi law."""
    return _radius(*(functools.partial(curve, dimension / 2) for curve in _CHI))


def student_radius(dimension: int, freedom: float) -> Univariate:
    """Its square over the dimension has Fisher's law. In one dimension it is abs(t)."""
    return _radius(*(functools.partial(curve, dimension / 2, freedom / 2) for curve in _FISHER))


def _radius(*curves: functools.partial[Floats]) -> Univariate:
    ppf, isf, logcdf, logsf, logpdf = curves
    return Univariate("the radius", ppf, isf, logcdf, logsf, logpdf, 0.0, float(ppf(0.5)), math.inf)


def _chi_ppf(a: float, share: Floats) -> Floats:
    return np.sqrt(2 * special.gammaincinv(a, share))


def _chi_isf(a: float, share: Floats) -> Floats:
    return np.sqrt(2 * special.gammainccinv(a, share))


def _chi_logcdf(a: float, radius: Floats) -> Floats:
    return np.log(special.gammainc(a, radius**2 / 2))


def _chi_logsf(a: float, radius: Floats) -> Floats:
    x = radius**2 / 2
    tails = special.gammaincc(a, x)
    logs, far = np.log(tails), (tails < _TINY) & (x < np.inf)
    if far.any():
        x = x[far]
        fraction = np.zeros(len(x))  # Legendre's continued fraction, which is quick this far out
        for k in range(20, 0, -1):
            fraction = k * (k - a) / (x + 2 * k + 1 - a - fraction)
        logs[far] = a * np.log(x) - x - special.gammaln(a) - np.log(x + 1 - a - fraction)
    return logs


def _chi_logpdf(a: float, radius: Floats) -> Floats:
    powers = special.xlogy(2 * a - 1, radius) + (1 - a) * math.log(2)
    return powers - radius**2 / 2 - special.gammaln(a)


def _fisher_ppf(a: float, b: float, share: Floats) -> Floats:
    x = special.betaincinv(a, b, share)
    return np.sqrt(2 * b * x / (1 - x))


def _fisher_isf(a: float, b: float, share: Floats) -> Floats:
    x = special.betaincinv(b, a, share)
    return np.sqrt(2 * b * (1 - x) / x)


def _fisher_logcdf(a: float, b: float, radius: Floats) -> Floats:
    return np.log(special.betainc(a, b, 1 / (1 + 2 * b / radius**2)))


def _fisher_logsf(a: float, b: float, radius: Floats) -> Floats:
    log_odds = 2 * np.log(radius) - math.log(2 * b)
    tails = special.betainc(b, a, special.expit(-log_odds))
    logs, far = np.log(tails), (tails < _TINY) & (radius < np.inf)
    if far.any():
        log_x, log_rest = special.log_expit(-log_odds[far]), special.log_expit(log_odds[far])
        x, fraction = np.exp(log_x), np.ones(len(log_x))
        for k in range(20, -1, -1):  # The incomplete beta function's continued fraction
            fraction = 1 - (b + k) * (a + b + k) * x / ((b + 2 * k) * (b + 2 * k + 1)) / fraction
            if k:
                fraction = 1 + k * (a - k) * x / ((b + 2 * k - 1) * (b + 2 * k)) / fraction
        logs[far] = b * log_x + a * log_rest - special.betaln(a, b) - np.log(b * fraction)
    return logs


def _fisher_logpdf(a: float, b: float, radius: Floats) -> Floats:
    log_odds = 2 * np.log(radius) - math.log(2 * b)
    powers = a * special.log_expit(log_odds) + b * special.log_expit(-log_odds)
    return powers + np.log(2 / radius) - special.betaln(a, b)


_CHI = (_chi_ppf, _chi_isf, _chi_logcdf, _chi_logsf, _chi_logpdf)
_FISHER = (_fisher_ppf, _fisher_isf, _fisher_logcdf, _fisher_logsf, _fisher_logpdf)
