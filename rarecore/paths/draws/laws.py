"""The quantile of each of NumPy's laws at Phi(z), accurate far into both tails.

Each function takes `z` and then the parameters of the generator's method of the same name. It
takes arrays in Python, and numbers in compiled code. It does not check its parameters.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import register_jitable

from rarecore.jit.rng_arguments import REQUIREMENTS
from rarecore.paths.draws import counts, special
from rarecore.paths.draws.counts import MAX_COUNT, count_quantile
from rarecore.paths.draws.special import INLINE, log_normal_cdf, normal_cdf, select, stdtrit
from rarecore.paths.draws.tables import tabulated

# With more integers than this to choose from, rounding would make some likelier than others.
MAX_SPAN = 2**32
_BELOW_ONE = 1 - 2.0**-53

QUANTILES: dict[str, Callable[..., Any]] = {}
COUNTS = ("binomial", "geometric", "negative_binomial", "poisson")  # The laws that give integers
# These laws take a pair of latent variables. Each is exact, but is a mixture and no quantile.
PAIRED = ("noncentral_chisquare", "wald")
# The laws whose method takes a `dtype` and an `out`
TYPED = ("random", "standard_exponential", "standard_gamma", "standard_normal")


def signature_of(name: str) -> tuple[str, list[str], str]:
    """Return a law's parameters as source code, their names, and what NumPy requires of them."""
    parameters, requirement = REQUIREMENTS.get(name, ("", ""))
    if name == "poisson":
        parameters, requirement = "lam=1.0", f"{requirement} and lam <= {MAX_COUNT}"
    if name == "gumbel":  # numba lacks it.
        parameters, requirement = REQUIREMENTS["laplace"]
    names = [item.partition("=")[0] for item in parameters.split(", ") if item]
    return parameters, names, requirement


def _law(function: Callable[..., Any]) -> Callable[..., Any]:
    """Enter a quantile function in `QUANTILES`, and let compiled code call it."""
    QUANTILES[function.__name__] = function
    return register_jitable(**INLINE)(function)


_exact_beta = special.from_nearer_tail(special.betaincinv, special.betainccinv)


@register_jitable(**INLINE)
def _exact_odds(z: Any, a: Any, b: Any) -> Any:
    """Return B / (1 - B) for a beta variable B. Its complement is found as a quantile too."""
    return _exact_beta(z, a, b) / _exact_beta(-z, b, a)


@register_jitable(**INLINE)
def _exact_t(z: Any, df: Any) -> Any:
    """Return Student's quantile, by symmetry from the lower tail."""
    return np.copysign(stdtrit(df, normal_cdf(-np.abs(z))), z)


_gamma = tabulated(special.from_nearer_tail(special.gammaincinv, special.gammainccinv))
_beta = tabulated(_exact_beta)
_odds = tabulated(_exact_odds)
_student = tabulated(_exact_t, np.arcsinh, np.sinh)


@_law
def random(z: Any) -> Any:
    """Return a uniform number in [0, 1)."""
    return np.minimum(normal_cdf(z), _BELOW_ONE)


@_law
def uniform(z: Any, low: Any, high: Any) -> Any:
    """Return a uniform number between the bounds."""
    return low + (high - low) * random(z)


@_law
def standard_normal(z: Any) -> Any:
    """Return z itself."""
    return z


@_law
def normal(z: Any, loc: Any, scale: Any) -> Any:
    """Return z, scaled and shifted."""
    return loc + scale * z


@_law
def lognormal(z: Any, mean: Any, sigma: Any) -> Any:
    """Return the exponential of a normal variable."""
    return np.exp(mean + sigma * z)


@_law
def standard_exponential(z: Any) -> Any:
    """Return minus the logarithm of the upper tail's probability."""
    return -log_normal_cdf(-z)


@_law
def exponential(z: Any, scale: Any) -> Any:
    """Return a standard exponential variable, scaled."""
    return scale * standard_exponential(z)


@_law
def standard_gamma(z: Any, shape: Any) -> Any:
    """Return a gamma variable, which is 0 if its shape is."""
    return select(shape == 0, 0.0, _gamma(z, shape))


@_law
def gamma(z: Any, shape: Any, scale: Any) -> Any:
    """Return a standard gamma variable, scaled."""
    return scale * standard_gamma(z, shape)


@_law
def chisquare(z: Any, df: Any) -> Any:
    """Return twice a gamma variable of shape df / 2."""
    return 2 * _gamma(z, df / 2)


@_law
def beta(z: Any, a: Any, b: Any) -> Any:
    """Return a beta variable."""
    return np.minimum(_beta(z, a, b), 1.0)


@_law
def f(z: Any, dfnum: Any, dfden: Any) -> Any:
    """Return the odds of a beta variable, scaled."""
    return dfden / dfnum * _odds(z, dfnum / 2, dfden / 2)


@_law
def standard_t(z: Any, df: Any) -> Any:
    """Return a variable of Student's law."""
    return _student(z, df)


@_law
def standard_cauchy(z: Any) -> Any:
    """Return the cotangent of a uniform angle."""
    return np.sign(z) / np.tan(np.pi * normal_cdf(-np.abs(z)))


@_law
def laplace(z: Any, loc: Any, scale: Any) -> Any:
    """Return an exponential variable with the sign of z, scaled and shifted."""
    return loc - scale * np.sign(z) * np.log(2 * normal_cdf(-np.abs(z)))


@_law
def logistic(z: Any, loc: Any, scale: Any) -> Any:
    """Return the log odds of Phi(z), scaled and shifted."""
    return loc + scale * (log_normal_cdf(z) - log_normal_cdf(-z))


@_law
def gumbel(z: Any, loc: Any, scale: Any) -> Any:
    """Return a variable of Gumbel's law for maxima."""
    return loc - scale * np.log(-log_normal_cdf(z))


@_law
def pareto(z: Any, a: Any) -> Any:
    """Return a variable of Lomax's law, which NumPy names after Pareto."""
    return np.expm1(standard_exponential(z) / a)


@_law
def power(z: Any, a: Any) -> Any:
    """Return a root of a uniform number."""
    return np.exp(log_normal_cdf(z) / a)


@_law
def rayleigh(z: Any, scale: Any) -> Any:
    """Return the root of twice an exponential variable, scaled."""
    return scale * np.sqrt(2 * standard_exponential(z))


@_law
def weibull(z: Any, a: Any) -> Any:
    """Return a root of an exponential variable, or 0 if `a` is 0."""
    return select(a == 0, 0.0, standard_exponential(z) ** np.divide(1.0, a))


@_law
def triangular(z: Any, left: Any, mode: Any, right: Any) -> Any:
    """Return a triangular variable, measured from the end on its side of the mode."""
    width = right - left
    below, above = normal_cdf(z) * width, normal_cdf(-z) * width
    rising = left + np.sqrt(below * (mode - left))
    falling = right - np.sqrt(above * (right - mode))
    return select(select(z > 0, above >= right - mode, below <= mode - left), rising, falling)


@_law
def geometric(z: Any, p: Any) -> Any:
    """Return the number of trials up to the first success."""
    trials = np.ceil(standard_exponential(z) / -np.log1p(-p))
    return np.int64(np.minimum(np.maximum(trials, 1.0), MAX_COUNT))


@_law
def poisson(z: Any, lam: Any) -> Any:
    """Return a Poisson count."""
    return count_quantile(counts.POISSON, z, lam, 0.0)


@_law
def binomial(z: Any, n: Any, p: Any) -> Any:
    """Return the number of successes in n trials."""
    return count_quantile(counts.BINOMIAL, z, np.floor(n), p)


@_law
def negative_binomial(z: Any, n: Any, p: Any) -> Any:
    """Return the number of failures before n successes."""
    return count_quantile(counts.NEGATIVE_BINOMIAL, z, n, p)


@_law
def noncentral_chisquare(z: Any, other: Any, df: Any, nonc: Any) -> Any:
    """Return a chi-square variable, with twice a Poisson count of further degrees of freedom."""
    return chisquare(z, df + 2 * poisson(other, nonc / 2)) + 0 * nonc  # NaN must give NaN.


@_law
def wald(z: Any, other: Any, mean: Any, scale: Any) -> Any:
    """Return one of the two roots of Michael, Schucany and Haas (1976), which `other` chooses."""
    half = mean * z * z / (2 * scale)
    ratio = 1 + half + np.sqrt(half * (2 + half))
    return select(normal_cdf(-other) * (1 + ratio) < 1, mean * ratio, mean / ratio)


@register_jitable(**INLINE)
def index_below(z: Any, span: Any) -> Any:
    """Return one of the integers from 0 to `span - 1`, which are equally likely."""
    return np.int64(np.minimum(np.floor(normal_cdf(z) * span), span - 1.0))
