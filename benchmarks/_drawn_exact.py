"""Exact probabilities by quadrature and linear algebra. Nothing here uses rarecore.

The recursions add positive terms only, so that a probability of 1e-12 keeps its digits.
"""

import functools
import math

import numpy as np
from scipy import interpolate, optimize, sparse, special
from scipy.sparse.linalg import spsolve

_legendre = functools.cache(special.roots_legendre)


def log_uniform(rng, low, high, size=None):
    """Draw numbers whose logarithms are uniform."""
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def log_integer(rng, low, high):
    """Draw an integer from `low` to `high`, whose logarithm is about uniform."""
    return int(log_uniform(rng, low, high + 1))


def pick(rng, *options):
    """Draw one of the options, all equally likely."""
    return options[rng.integers(len(options))]


def rotation(rng, dimension):
    """Draw an orthogonal matrix."""
    return np.linalg.qr(rng.standard_normal((dimension, dimension)))[0]


def beyond(z):
    """The upper tail of the standard normal."""
    return special.ndtr(-z)


def normal_density(x, mean=0.0, deviation=1.0):
    """The density of a normal law."""
    return np.exp(-0.5 * ((x - mean) / deviation) ** 2) / (math.sqrt(2 * math.pi) * deviation)


def quadrature(low, high, count):
    """The nodes and weights of Gauss and Legendre's rule."""
    nodes, weights = _legendre(count)
    return low + (nodes + 1) * (high - low) / 2, weights * (high - low) / 2


def level_of(tail, rarity, low, high):
    """The level at which the monotone function `tail` is `rarity`, or else the nearer end."""

    def excess(level):
        return math.log(max(tail(level), 1e-300) / rarity)

    if excess(low) * excess(high) > 0:
        return min(low, high, key=lambda level: abs(excess(level)))
    return optimize.brentq(excess, low, high, xtol=1e-12 * abs(high - low), rtol=1e-3)


def nearest_level(tail, rarity, levels):
    """Of the rising `levels`, the one at which the falling `tail` is nearest to `rarity`."""
    low, high = 0, len(levels) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if tail(levels[middle]) > rarity else (low, middle)
    pair = levels[low], levels[high]
    return min(pair, key=lambda level: abs(math.log(max(tail(level), 1e-300) / rarity)))


def hit_within(moves, hits, steps):
    """From each state, the probability of a hit within so many steps.

    `moves` is the transition matrix among the states outside the event, and `hits` has the
    probability of entering the event in one step.
    """
    committor = np.zeros_like(hits)
    for _ in range(steps):
        committor = hits + moves @ committor
    return committor


def hit_before_stop(start, successors, has_hit):
    """The probability that a finite chain hits before it stops.

    `successors(state)` lists pairs of a next state and its weight, with None for a stop.
    """
    states, index, entries, hits = [start], {start: 0}, [], []
    for row, state in enumerate(states):  # The list grows as new states are found.
        moves = [(to, weight) for to, weight in successors(state) if weight > 0 and to != state]
        total = sum(weight for _, weight in moves)
        hits.append(sum(weight for to, weight in moves if to is not None and has_hit(to)) / total)
        entries.append((1.0, row, row))
        for to, weight in moves:
            if to is not None and not has_hit(to):
                if to not in index:
                    index[to] = len(states)
                    states.append(to)
                entries.append((-weight / total, row, index[to]))
    values, rows, columns = zip(*entries, strict=True)
    return float(spsolve(sparse.csc_array((values, (rows, columns))), np.array(hits))[0])


def quadratic_tail(weights, level, means=0.0):
    """P(sum of weights * (z + means)^2 >= level), for standard normals z and a positive level.

    It inverts the moment generating function along a parabola through the saddle point. At least
    one weight must be positive.
    """
    weights = np.asarray(weights)[:, None]
    squares = np.square(means).reshape(-1, 1)

    def exponent(s):
        rest = 1 - 2 * weights * s
        terms = squares * weights * s / rest - np.log(rest) / 2
        return terms.sum(axis=0) - s * level - np.log(s)

    pole = 0.5 / weights.max()
    candidates = pole * special.expit(np.linspace(-8, 8, 200))
    saddle = candidates[exponent(candidates).argmin()]
    width = min(saddle, pole - saddle)
    u = np.linspace(0, 7, 500)
    height = width * np.sinh(u)
    bend = 0.02 / width
    s = saddle + 1j * height + bend * height**2
    slope = (1j + 2 * bend * height) * width * np.cosh(u)
    return float(np.trapezoid((np.exp(exponent(s)) * slope).imag, u) / math.pi)


def heavy_sum_tail(law, count):
    """The function b -> P(S >= b), where S adds `count` draws of a positive, heavy-tailed law.

    The law's scale must be near 1. If g and h are the densities of log X and log Y, that of
    log(X + Y) at y is the integral of g(y + log expit(v)) h(y + log expit(-v)) over v.
    """
    highest = math.log(count * law.isf(1e-20))
    spacing = min(0.2, highest / 60)
    grid = np.arange(math.log(law.ppf(1e-7)), highest, spacing)
    points = grid[:, None] + special.log_expit(spacing * np.arange(-len(grid), len(grid) + 1))

    def spread(log_density):  # Below the grid, the density goes on as a power.
        spline = interpolate.CubicSpline(grid, log_density)
        return spline(np.maximum(points, grid[0])) + spline(grid[0], 1) * np.minimum(
            points - grid[0], 0
        )

    def convolve(first, second):
        terms = first + second[:, ::-1]
        most = terms.max(axis=1)
        return most + np.log(np.exp(terms - most[:, None]).sum(axis=1) * spacing)

    total = law.logpdf(np.exp(grid)) + grid
    single = spread(total)
    for bit in f"{count:b}"[1:]:
        half = spread(total)
        total = convolve(half, half)
        if bit == "1":
            total = convolve(spread(total), single)
    log_density = interpolate.CubicSpline(grid, total)

    def tail(level):
        nodes, weights = quadrature(math.log(level), grid[-1], 100)
        return float(weights @ np.exp(log_density(nodes)))

    return tail
