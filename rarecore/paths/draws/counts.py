"""The quantiles of the Poisson, binomial and negative binomial laws at Phi(z).

Where the mean is small, the probabilities are summed from 0. Otherwise, and in the upper tail,
where that sum would lose its accuracy, the quantile is found by a search of the nearer tail's
probability. SciPy's `ppf` is a hundred times slower, and loses the upper tail.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload, register_jitable

from rarecore.jit.compiling import package_kernel
from rarecore.paths.draws.special import INLINE, betainc, gammainc, gammaincc, normal_cdf
from rarecore.util.arrays import Floats

POISSON = 0
BINOMIAL = 1
NEGATIVE_BINOMIAL = 2

MAX_COUNT = 9.2e18  # About the greatest integer of 64 bits
# Above this z, the rounding error of the sum exceeds 1e-9 of the tail's probability.
_MAX_SUMMED_Z = 4.5
# Above this mean the search is faster than the sum, whose first term would at last underflow.
_MAX_SUMMED_MEAN = 100.0
_MAX_TERMS = 1000  # A law with a long tail is left to the search after this many.
_MIN_LOG_TERM = -600.0  # A sum from a smaller first term might underflow.


def count_quantile(law: int, z: Any, n: Any, p: Any) -> Any:
    """Return the least count at which the distribution function reaches Phi(z).

    Args:
        law: `POISSON`, `BINOMIAL` or `NEGATIVE_BINOMIAL`.
        z: The latent variables.
        n: NumPy's parameter of that name, or the Poisson mean.
        p: NumPy's parameter of that name, which the Poisson law ignores.
    """
    arguments = np.empty((3, *np.shape(z)))
    arguments[0], arguments[1], arguments[2] = z, n, p
    counts = np.empty(np.shape(z), np.int64)
    _fill(law, arguments.reshape(3, -1), counts.reshape(-1))
    return counts


@overload(count_quantile, jit_options=INLINE, strict=False)
def _count_quantile(law: Any, z: Any, n: Any, p: Any) -> Callable[..., Any]:
    """Return the compiled form of `count_quantile`."""
    return lambda law, z, n, p: np.int64(_quantile(np.int64(law), z, float(n), float(p)))


@package_kernel
def _fill(law: int, arguments: Floats, counts: Any) -> None:
    """Write the quantile for each column (z, n, p) of the arguments."""
    for i in range(len(counts)):
        counts[i] = _quantile(law, arguments[0, i], arguments[1, i], arguments[2, i])


@register_jitable(error_model="numpy")
def _quantile(law: int, z: float, n: float, p: float) -> float:
    """Return one quantile. Each law obeys Panjer's recursion, P(k) = P(k - 1) (a + b / k)."""
    # The dispersion is the variance over the mean, and `log_first` is log P(0).
    if law == POISSON:
        mean = n
        dispersion = 1.0
        log_first = -n
        a, b = 0.0, n
    elif law == BINOMIAL:
        if p == 1:
            return n
        odds = p / (1 - p)
        mean = n * p
        dispersion = 1 - p
        log_first = n * math.log1p(-p)
        a, b = -odds, (n + 1) * odds
    else:
        q = 1 - p
        mean = n * q / p
        dispersion = 1 / p
        log_first = n * math.log(p)
        a, b = q, (n - 1) * q
    if not mean > 0 or math.isnan(z):
        return 0.0
    if z < _MAX_SUMMED_Z and mean < _MAX_SUMMED_MEAN and log_first > _MIN_LOG_TERM:
        term = math.exp(log_first)
        remaining = normal_cdf(z) - term
        for count in range(_MAX_TERMS):
            if remaining <= 0:
                return float(count)
            term *= a + b / (count + 1)
            remaining -= term

    # From the Cornish-Fisher guess, take doubling strides until the quantile is bracketed, and
    # then bisect. The quantile is above `low`, and at most `high`.
    low, high = -1.0, n if law == BINOMIAL else MAX_COUNT
    guess = mean + math.sqrt(mean * dispersion) * z + (2 * dispersion - 1) * (z * z - 1) / 6
    k = np.floor(guess + 0.5)
    if k < 0:
        k = 0.0
    elif not k < high:
        k = np.floor(high * (1 - 2e-16))  # A huge `high`, less 1, would round to itself.
    tail = normal_cdf(-abs(z))
    stride = 1.0
    while low < k < high:
        probability = _tail_probability(law, k, n, p, z > 0)
        is_reached = probability <= tail if z > 0 else probability >= tail
        if is_reached:
            high = k
            k -= stride
        else:
            low = k
            k += stride
        stride *= 2
        if not low < k < high:
            k = np.floor((low + high) / 2)
    return high


@register_jitable(error_model="numpy")
def _tail_probability(law: int, k: float, n: float, p: float, is_upper: bool) -> float:
    """Return the probability of a count above k if `is_upper`, and otherwise of one up to k."""
    if law == POISSON:
        return gammainc(k + 1, n) if is_upper else gammaincc(k + 1, n)
    if law == BINOMIAL:
        return betainc(k + 1, n - k, p) if is_upper else betainc(n - k, k + 1, 1 - p)
    return betainc(k + 1, n, 1 - p) if is_upper else betainc(n, k + 1, p)
