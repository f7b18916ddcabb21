"""Families of events on dependent inputs, as in `_drawn_vectors.py`."""

import decimal
import itertools
import math
from decimal import Decimal

import numpy as np
from _drawn_exact import beyond, level_of, log_integer, log_uniform, normal_density, pick
from _drawn_vectors import _event
from scipy import special, stats

import rarecore as rc

# The trapezoidal rule for the mean of a smooth function of a standard normal
_NODES = np.linspace(-12, 12, 1201)
_WEIGHTS = normal_density(_NODES) * (_NODES[1] - _NODES[0])
_DIGITS = 120  # Inclusion and exclusion cancels all the digits of a float.


def _at_nodes(law):
    """The law's quantile at each of `_NODES`."""
    return np.where(_NODES > 0, law.isf(beyond(_NODES)), law.ppf(beyond(-_NODES)))


def _marginal(rng):
    """Draw a law of a load or a strength, in drawn units."""
    scale = log_uniform(rng, 0.01, 100)
    return pick(
        rng,
        stats.norm(5 * scale, scale),
        stats.lognorm(rng.uniform(0.1, 0.6), scale=scale),
        stats.gumbel_r(3 * scale, scale),
        stats.weibull_min(rng.uniform(1.5, 10), scale=scale),
        stats.gamma(rng.uniform(2, 10), scale=scale),
    )


def _archimedean(family, theta, upper, needs_all):
    """The function from the inputs' own tail probabilities to that of all, or any, of the tails."""
    theta = Decimal(theta)

    def cdf(u):
        if family == "clayton":
            return (1 + sum(each**-theta - 1 for each in u)) ** (-1 / theta)
        if family == "gumbel":
            return (-(sum((-each.ln()) ** theta for each in u) ** (1 / theta))).exp()
        c = 1 - (-theta).exp()
        return -(1 - c * math.prod((1 - (-theta * each).exp()) / c for each in u)).ln() / theta

    def survival(u):
        sizes = range(1, len(u) + 1)
        return 1 + sum(
            (-1) ** k * cdf(some) for k in sizes for some in itertools.combinations(u, k)
        )

    def probability(tails):
        with decimal.localcontext(prec=_DIGITS):
            u = [1 - Decimal(tail) if upper else Decimal(tail) for tail in tails]
            joint = survival(u) if upper == needs_all else cdf(u)
            return float(joint if needs_all else 1 - joint)

    return probability


def _student(dof, loadings, needs_all):
    """The same for Student's copula with one common factor, whose two tails are alike."""
    divisors = (_at_nodes(stats.chi(dof)) / math.sqrt(dof))[::4, None, None]
    factors, weights = _NODES[::4, None] * loadings, 4 * _WEIGHTS[::4]

    def probability(tails):
        distances = (stats.t.isf(tails, dof) * divisors - factors) / np.sqrt(1 - loadings**2)
        if needs_all:
            return weights @ beyond(distances).prod(axis=2) @ weights
        return weights @ -np.expm1(special.log_ndtr(distances).sum(axis=2)) @ weights

    return probability


def _nataf(rng, rarity):
    """A product of powers of lognormals that are given their Pearson or Spearman correlations."""
    dimension = log_integer(rng, 2, 10)
    spreads, loadings = rng.uniform(0.1, 1, dimension), rng.uniform(-0.9, 0.9, dimension)
    normal = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    covariance = normal * np.outer(spreads, spreads)
    deviations = np.sqrt(np.expm1(spreads**2))
    kind, correlation = pick(
        rng,
        ("pearson", np.expm1(covariance) / np.outer(deviations, deviations)),
        ("spearman", 6 / math.pi * np.arcsin(normal / 2)),
    )
    inputs = rc.GaussianCopula([stats.lognorm(each) for each in spreads], correlation, kind=kind)
    powers = rng.standard_normal(dimension)
    level = math.exp(-special.ndtri(rarity) * math.sqrt(powers @ covariance @ powers))
    return _event(rng, inputs, lambda x: (x**powers).prod(axis=1), level), rarity


def copula(rng, rarity):
    """Of 2 to 8 inputs with a copula, up to 4 are watched: all, or any, are high, or are low."""
    family = pick(rng, "clayton", "gumbel", "frank", "student", "gaussian")
    if family == "gaussian":
        return _nataf(rng, rarity)
    dimension = log_integer(rng, 2, 8)
    marginals = [_marginal(rng) for _ in range(dimension)]
    watched = rng.permutation(dimension)[: pick(rng, 1, 2, 2, 3, 4)]
    upper, needs_all = pick(rng, False, True), pick(rng, False, True, True)
    if family == "student":
        dof, loadings = log_uniform(rng, 2, 30), rng.uniform(0, 0.9, dimension)
        correlation = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
        inputs = rc.Copula(marginals, family, dof, correlation=correlation)
        probability = _student(dof, loadings[watched], needs_all)
    else:
        ranges = {"clayton": (0.2, 6), "gumbel": (1.1, 4), "frank": (1, 15)}
        theta = float(log_uniform(rng, *ranges[family]))
        inputs = rc.Copula(marginals, family, theta)
        probability = _archimedean(family, theta, upper, needs_all)
    offsets = rng.uniform(-0.3, 0.3, len(watched))
    tails = beyond(offsets + level_of(lambda b: probability(beyond(b + offsets)), rarity, 0, 8))
    laws = [marginals[index] for index in watched]
    limits = [(law.isf if upper else law.ppf)(tail) for law, tail in zip(laws, tails, strict=True)]
    units = np.array([law.std() if upper else -law.std() for law in laws])
    if not needs_all and rng.random() < 0.5:
        scores = [lambda x, index=index: x[:, index] for index in watched]
        return rc.UnionEvent(inputs, scores, limits, below=not upper), probability(tails)
    combine = np.min if needs_all else np.max
    event = _event(rng, inputs, lambda x: combine((x[:, watched] - limits) / units, axis=1), 0.0)
    return event, probability(tails)


def _autoregression(rng, rarity):
    """A linear function of 2 to 10 normals, of which each has the one before it in its mean."""
    dimension = log_integer(rng, 2, 10)
    memory, spreads = rng.uniform(-0.95, 0.95), log_uniform(rng, 0.3, 3, dimension)
    later = [lambda x, each=each: stats.norm(memory * x[:, -1], each) for each in spreads[1:]]
    inputs = rc.Conditional([stats.norm(0, spreads[0]), *later])
    root = np.linalg.inv(np.eye(dimension) - memory * np.eye(dimension, k=-1)) * spreads
    weights = rng.standard_normal(dimension)
    level = -special.ndtri(rarity) * np.linalg.norm(weights @ root)
    return _event(rng, inputs, lambda x: x @ weights, level), rarity


def _uncertain_rate(rng, rarity):
    """A waiting time, a normal error or a count, whose rate or precision has a gamma law."""
    shape, order = log_uniform(rng, 2, 30), rng.uniform(1, 5)
    law, marginal = pick(
        rng,
        (lambda x: stats.gamma(order, scale=1 / x[:, 0]), stats.betaprime(order, shape)),
        (lambda x: stats.norm(0, np.sqrt(shape / x[:, 0])), stats.t(2 * shape)),
        (lambda x: stats.poisson(order * x[:, 0]), stats.nbinom(shape, 1 / (1 + order))),
    )
    inputs = rc.Conditional([stats.gamma(shape), law])
    level = marginal.isf(rarity)
    if hasattr(marginal, "pmf"):
        level += 0.5
    return _event(rng, inputs, lambda x: x[:, 1], level), marginal.sf(level)


def _sea_state(rng, rarity):
    """A wave height to a power, times a second input whose shape and scale vary with it."""
    height = stats.weibull_min(rng.uniform(1.2, 3), rng.uniform(0.1, 1), rng.uniform(1, 4))
    growth, slope, power = rng.uniform(0.2, 1), rng.uniform(0.05, 0.5), rng.uniform(-0.5, 1)
    law = pick(
        rng,
        lambda h: stats.lognorm(0.15 + 0.3 * np.exp(-slope * h), scale=2 + h**growth),
        lambda h: stats.weibull_min(2 + slope * h, scale=2 + h**growth),
        lambda h: stats.gamma(2 + slope * h, scale=2 + h**growth),
    )
    inputs = rc.Conditional({"height": height, "second": lambda x: law(x[:, 0])})
    heights = _at_nodes(height)

    def tail(log_level):
        return law(heights).sf(math.exp(log_level) / heights**power) @ _WEIGHTS

    log_level = level_of(tail, rarity, 0, 15)
    event = _event(rng, inputs, lambda x: x[:, 0] ** power * x[:, 1], math.exp(log_level))
    return event, tail(log_level)


def conditional(rng, rarity):
    """A hierarchical model: an autoregression, an uncertain rate or a sea state."""
    return pick(rng, _autoregression, _uncertain_rate, _sea_state)(rng, rarity)


FAMILIES = (copula, conditional)
