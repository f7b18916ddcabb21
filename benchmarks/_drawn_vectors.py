"""Families of events on random vectors.

A family takes a generator and a probability to aim at. It returns an event with drawn parameters,
and its exact probability. Add a family as a function here, and a line in `FAMILIES`.
"""

import math

import numpy as np
from _drawn_exact import (
    beyond,
    level_of,
    log_integer,
    log_uniform,
    normal_density,
    pick,
    quadratic_tail,
    rotation,
)
from _drawn_sums import heavy_sum, light_sum
from scipy import special, stats

import rarecore as rc

# The trapezoidal rule for the mean of a smooth function of a standard normal
_NODES = np.linspace(-12, 12, 1201)
_WEIGHTS = normal_density(_NODES) * (_NODES[1] - _NODES[0])


def _event(rng, inputs, score, level):
    """The event that the score reaches the level, as it is or as a margin in drawn units."""
    if rng.random() < 0.5:
        return rc.StaticEvent(inputs, score, level)
    unit = log_uniform(rng, 1e-3, 1e3)
    return rc.StaticEvent(inputs, lambda x: unit * (level - score(x)), 0.0, below=True)


def _axes(rng, count, most):
    """Orthonormal columns in up to `most` dimensions: along the inputs, or rotated."""
    dimension = log_integer(rng, count, max(count, most))
    return pick(rng, np.eye(dimension), rotation(rng, dimension))[:, :count]


def linear(rng, rarity):
    """A linear function of 1 to 100 correlated normals, or a product of powers of lognormals."""
    dimension, index = log_integer(rng, 1, 100), -special.ndtri(rarity)
    weights = rng.standard_normal(dimension)
    if rng.random() < 0.3:
        spreads = rng.uniform(0.05, 0.5, dimension)
        level = math.exp(index * np.linalg.norm(weights * spreads))
        inputs = [stats.lognorm(spread) for spread in spreads]
        return _event(rng, inputs, lambda x: (x**weights).prod(axis=1), level), rarity
    root = rotation(rng, dimension) * log_uniform(rng, 0.1, 10, dimension)
    mean = rng.normal(0, 10, dimension)
    level = weights @ mean + index * np.linalg.norm(weights @ root)
    inputs = stats.multivariate_normal(mean, root @ root.T)
    return _event(rng, inputs, lambda x: x @ weights, level), rarity


def _margins(rng, count):
    """Inputs, and the columns that give `count` standard normals with one common factor.

    The last item maps their limits to each one's probability of passing, at each of `_NODES`.
    """
    axes = _axes(rng, count + 1, 50)
    loadings = pick(rng, 0, 1) * rng.uniform(0.2, 0.9, count)
    rest = np.sqrt(1 - loadings**2)
    columns = axes[:, :1] * loadings + axes[:, 1:] * rest

    def passes(limits):
        return beyond((limits - _NODES[:, None] * loadings) / rest)

    return rc.StandardNormal(len(axes)), columns, passes


def _at_least(needed, chances):
    """The probability that so many parts fail, given each one's at each of `_NODES`."""
    failed = np.zeros((chances.shape[1] + 1, len(chances)))
    failed[0] = 1
    for chance in chances.T:
        failed = failed * (1 - chance) + np.roll(failed, 1, axis=0) * chance
    return failed[needed:].sum(axis=0) @ _WEIGHTS


def series(rng, rarity):
    """One of 2 to 20 linear limits, in unlike units, is passed: as one score, or as a union."""
    count = log_integer(rng, 2, 20)
    inputs, columns, passes = _margins(rng, count)
    shares = rng.dirichlet(np.ones(count))
    limits, units = -special.ndtri(rarity * shares), log_uniform(rng, 0.3, 3, count)
    normals, offsets, truth = columns * units, limits * units, _at_least(1, passes(limits))
    kind = pick(rng, "score", "score", "union", "half-spaces")
    if kind == "half-spaces":
        return rc.HalfSpaceUnion(inputs, normals.T, offsets), truth
    if kind == "union":
        scores = [lambda x, normal=normal: x @ normal for normal in normals.T]
        return rc.UnionEvent(inputs, scores, offsets), truth
    return _event(rng, inputs, lambda x: (x @ normals - offsets).max(axis=1), 0.0), truth


def parallel(rng, rarity):
    """All of 2 to 8 linear limits are passed, or at least so many of them."""
    count = log_integer(rng, 2, 8)
    needed = pick(rng, count, int(rng.integers(2, count + 1)))
    inputs, columns, passes = _margins(rng, count)
    offsets = rng.uniform(-0.5, 0.5, count)
    level = level_of(lambda b: _at_least(needed, passes(b + offsets)), rarity, -2, 9)
    event = _event(rng, inputs, lambda x: np.sort(x @ columns - offsets)[:, -needed], level)
    return event, _at_least(needed, passes(level + offsets))


def quadratic_form(rng, rarity):
    """A weighted sum of 1 to 20 squares of normals, central or not, and at times of both signs."""
    count = log_integer(rng, 1, 20)
    axes = _axes(rng, count, 40)
    weights = np.r_[1, rng.uniform(pick(rng, -1, 0, 0, 0.9), 1, count - 1)]
    means = pick(rng, 0, 1) * rng.normal(0, 0.7, count)
    level = level_of(lambda b: quadratic_tail(weights, b, means), rarity, 1, 300)
    inputs = rc.StandardNormal(len(axes))
    event = _event(rng, inputs, lambda x: (x @ axes + means) ** 2 @ weights, level)
    return event, quadratic_tail(weights, level, means)


def curved(rng, rarity):
    """A paraboloid, bent toward the origin or away from it, or a ball far from the origin."""
    count = log_integer(rng, 1, 10)
    axes = _axes(rng, count + 1, 40)
    inputs = rc.StandardNormal(len(axes))
    if rng.random() < 0.3:
        centre = np.r_[-special.ndtri(rarity) + rng.uniform(-0.5, 2), np.zeros(count)]
        squared = stats.ncx2(count + 1, centre[0] ** 2)
        level = squared.ppf(rarity)
        event = _event(rng, inputs, lambda x: -((x @ axes - centre) ** 2).sum(axis=1), -level)
        return event, squared.cdf(level)
    bend = pick(rng, rng.uniform(0, 0.15), -log_uniform(rng, 0.02, 1))
    squares = np.exp(np.arange(-30, 6, 0.05))
    weights = stats.chi2.pdf(squares, count) * squares * 0.05

    def tail(level):
        return beyond(level - bend * squares) @ weights

    def score(x):
        return x @ axes[:, 0] + bend * ((x @ axes[:, 1:]) ** 2).sum(axis=1)

    level = level_of(tail, rarity, -20, 30)
    return _event(rng, inputs, score, level), tail(level)


def light_terms(rng, rarity):
    """A sum of 2 to 40 light-tailed inputs that are not normal, continuous or discrete."""
    count = log_integer(rng, 2, 40)
    summed = light_sum(rng, count, rarity)
    event = _event(rng, [summed.law] * count, lambda x: x.sum(axis=1), summed.level)
    return event, summed.probability


def heavy_terms(rng, rarity):
    """A sum of 2 to 20 heavy-tailed inputs."""
    count = log_integer(rng, 2, 20)
    summed = heavy_sum(rng, count, rarity)
    event = _event(rng, [summed.law] * count, lambda x: x.sum(axis=1), summed.level)
    return event, summed.probability


def strength_and_load(rng, rarity):
    """A load exceeds the weakest of 1 to 5 strengths, each of a law that engineers use."""
    count, spread = log_integer(rng, 1, 5), rng.uniform(0.05, 0.2)
    strength = pick(
        rng, stats.lognorm(spread), stats.weibull_min(1.2 / spread), stats.gamma(spread**-2)
    )
    load = pick(
        rng,
        stats.gumbel_r(1, rng.uniform(0.1, 0.3)),
        stats.lognorm(rng.uniform(0.1, 0.4)),
        stats.weibull_min(rng.uniform(1.5, 4)),
    )
    loads = np.where(_NODES > 0, load.isf(beyond(_NODES)), load.ppf(beyond(-_NODES)))

    def tail(log_factor):
        return -np.expm1(count * strength.logsf(loads / math.exp(log_factor))) @ _WEIGHTS

    log_factor = level_of(tail, rarity, -8, 8)
    factor, inputs = math.exp(log_factor), [load] + [strength] * count
    event = _event(rng, inputs, lambda x: x[:, 0] - factor * x[:, 1:].min(axis=1), 0.0)
    return event, tail(log_factor)


FAMILIES = (
    linear,
    series,
    parallel,
    quadratic_form,
    curved,
    light_terms,
    heavy_terms,
    strength_and_load,
)
