"""Functions of a positive number t that take log t, and neither overflow nor underflow."""

import math

import numpy as np
from scipy import special

from rarecore.util.arrays import Floats

# Derived. Below this log t, both log(1 + t) and exp(t) - 1 equal t to the last digit.
_LOG_LINEAR = -40.0


def log_add(first: Floats | float, second: Floats) -> Floats:
    """Return `np.logaddexp`, several times as quickly. They must not both be the same infinity."""
    return np.maximum(first, second) + np.log1p(np.exp(-abs(first - second)))


def log_log1p(log_t: Floats) -> Floats:
    """Return log(log(1 + t))."""
    return np.where(log_t < _LOG_LINEAR, log_t, np.log(log_add(0.0, log_t)))


def log_complement(log_t: Floats) -> Floats:
    """Return log(1 - exp(-t))."""
    t = np.exp(log_t)
    logs = np.where(t < math.log(2), np.log(-np.expm1(-t)), np.log1p(-np.exp(-t)))
    return np.where(log_t < _LOG_LINEAR, log_t, logs)


def log_expm1(log_t: Floats) -> Floats:
    """Return log(exp(t) - 1)."""
    return np.exp(log_t) + log_complement(log_t)


def log_minus_log(log_p: Floats, log_q: Floats) -> Floats:
    """Return log(-log p) for a probability p, given the logarithms of p and of q = 1 - p."""
    return log_log1p(log_q - log_p)


def normal_score(log_p: Floats, log_q: Floats) -> Floats:
    """Return Phi^-1(p), from the smaller of p and q = 1 - p."""
    return np.copysign(special.ndtri_exp(np.minimum(log_p, log_q)), log_p - log_q)
