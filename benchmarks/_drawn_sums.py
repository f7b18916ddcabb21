"""Sums of independent draws with exact tails, which the families on paths and on vectors share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from _drawn_exact import heavy_sum_tail, level_of, log_integer, log_uniform, nearest_level, pick
from scipy import special, stats


@dataclass(frozen=True)
class Sum:
    """The event that a sum of independent terms of one law is at a level or above.

    Attributes:
        law: The law of a term, as a SciPy distribution.
        draw: `draw(rng, size)` draws terms of that law with NumPy.
        level: The level. For whole terms it lies between two sums, so that rounding is harmless.
        probability: The exact probability.
    """

    law: Any
    draw: Callable
    level: float
    probability: float


def _continuous(law, draw, tail, rarity, low, high):
    level = level_of(tail, rarity, low, high)
    return Sum(law, draw, level, float(tail(level)))


def _whole(law, draw, tail, rarity, levels):
    level = nearest_level(tail, rarity, levels)
    return Sum(law, draw, level - 0.5, float(tail(level)))


def _uniform_tail(count, level):
    """Irwin and Hall's formula, in exact fractions since its terms cancel."""
    rest = Fraction(count - level)
    terms = ((-1) ** k * math.comb(count, k) * (rest - k) ** count for k in range(int(rest) + 1))
    return float(sum(terms) / math.factorial(count))


def _laplace_tail(count, level):
    """The sum is a difference of two gamma variables, whose tail is a mixture of gamma tails."""
    k = np.arange(count)
    return stats.nbinom.pmf(k, count, 0.5) @ special.gammaincc(count - k, level)


def light_sum(rng, count, rarity):
    """A sum of `count` terms of a drawn light-tailed law, with a probability near `rarity`."""
    kind = pick(rng, "exponential", "gamma", "laplace", "uniform", "poisson", "binomial", "table")
    shape, far = log_uniform(rng, 0.3, 5), 20 * count + 100
    if kind == "exponential":
        law, draw = stats.expon(), lambda rng, size: rng.exponential(size=size)
        return _continuous(law, draw, lambda b: special.gammaincc(count, b), rarity, 0, far)
    if kind == "gamma":
        law, draw = stats.gamma(shape), lambda rng, size: rng.gamma(shape, size=size)
        return _continuous(law, draw, lambda b: special.gammaincc(count * shape, b), rarity, 0, far)
    if kind == "laplace":
        law, draw = stats.laplace(), lambda rng, size: rng.laplace(size=size)
        return _continuous(law, draw, lambda b: _laplace_tail(count, b), rarity, 0, far)
    if kind == "uniform":
        law, draw = stats.uniform(), lambda rng, size: rng.uniform(size=size)
        return _continuous(law, draw, lambda b: _uniform_tail(count, b), rarity, count / 2, count)
    if kind == "poisson":
        law, draw = stats.poisson(shape), lambda rng, size: rng.poisson(shape, size)
        return _whole(
            law, draw, lambda b: special.gammainc(b, count * shape), rarity, range(1, far)
        )
    if kind == "binomial":
        trials, chance = log_integer(rng, 1, 20), log_uniform(rng, 0.01, 0.5)
        law, draw = (
            stats.binom(trials, chance),
            lambda rng, size: rng.binomial(trials, chance, size),
        )
        levels = range(1, count * trials + 1)
        return _whole(law, draw, lambda b: special.bdtrc(b - 1, levels[-1], chance), rarity, levels)
    masses = np.cumprod(rng.uniform(0.1, 1, rng.integers(3, 8)))
    masses, total = masses / masses.sum(), np.ones(1)
    for _ in range(count):
        total = np.convolve(total, masses)
    law = stats.rv_discrete(values=(np.arange(len(masses)), masses))()
    return _whole(
        law,
        lambda rng, size: rng.choice(len(masses), size, p=masses),
        lambda b: total[b:].sum(),
        rarity,
        range(1, len(total)),
    )


def heavy_sum(rng, count, rarity):
    """A sum of `count` terms of a drawn heavy-tailed law, with a probability near `rarity`."""
    kind = pick(rng, "lomax", "lomax", "lognormal", "weibull", "cauchy")
    if kind == "cauchy":
        level = count / math.tan(math.pi * rarity)
        return Sum(stats.cauchy(), lambda rng, size: rng.standard_cauchy(size), level, rarity)
    if kind == "lomax":
        shape = rng.uniform(1.1, 4)
        law, draw = stats.lomax(shape), lambda rng, size: rng.pareto(shape, size)
    elif kind == "lognormal":
        shape = rng.uniform(0.8, 2)
        law, draw = stats.lognorm(shape), lambda rng, size: rng.lognormal(0, shape, size)
    else:
        shape = rng.uniform(0.35, 0.7)
        law, draw = stats.weibull_min(shape), lambda rng, size: rng.weibull(shape, size)
    single = law.isf(rarity / count)
    return _continuous(law, draw, heavy_sum_tail(law, count), rarity, single, count * single)
