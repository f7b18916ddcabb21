"""Problems that are no built-in models, each with its true value. Calling an entry gives both."""

import functools
import math

import numpy as np
from scipy import integrate, special, stats

import rarecore as rc

beyond = stats.norm.sf


def normal(dimension, score, threshold, truth, **options):
    return rc.StaticEvent(rc.StandardNormal(dimension), score, threshold, **options), truth


def rotation(dimension):
    return np.linalg.qr(np.random.default_rng(0).standard_normal((dimension, dimension)))[0]


def either(*chances):
    return -math.expm1(np.log1p(-np.array(chances)).sum())


def wrong_way(dimension, rotated):
    axes = (rotation(dimension) if rotated else np.eye(dimension))[:, :2]
    truth = either(beyond(5), beyond(4))
    return normal(dimension, lambda x: ((x @ axes - [5, 4]) * [1, 10]).max(axis=1), 0, truth)


def series(dimension, count, rotated):
    """Both ways along `count` axes."""
    axes = (rotation(dimension) if rotated else np.eye(dimension))[:, :count]
    truth = either(*[2 * beyond(5)] * count)
    return normal(dimension, lambda x: abs(x @ axes).max(axis=1), 5, truth)


def series_of_parallels():
    def score(x):
        return np.maximum(x[:, :3].min(axis=1) - 2, 30 * (x[:, 3:5].min(axis=1) - 2.7))

    return normal(8, score, 0, either(beyond(2) ** 3, beyond(2.7) ** 2))


def union_with_a_ball():
    scores = [lambda x: x[:, 0], lambda x: 1e3 * ((x - [-3, 2, 0]) ** 2).sum(axis=1)]
    event = rc.UnionEvent(rc.StandardNormal(3), scores, [4.5, 40.0], below=[False, True])
    return event, beyond(4.5) + stats.ncx2.cdf(0.04, 3, 13)


def two_exponentials_apart():
    distributions = [stats.expon(), stats.expon()]
    return rc.StaticEvent(distributions, lambda x: abs(x[:, 0] - x[:, 1]), 18), math.exp(-18)


def pareto_pair():
    distribution = stats.pareto(2.5)
    half = integrate.quad(
        lambda y: distribution.pdf(y) * distribution.sf(500 - y), 1, 250, epsabs=0, limit=200
    )[0]
    return rc.StaticEvent(
        [distribution] * 2, lambda x: x.sum(axis=1), 500
    ), 2 * half + distribution.sf(250) ** 2


def summed(distribution, count, threshold, truth):
    return rc.StaticEvent([distribution] * count, lambda x: x.sum(axis=1), threshold), truth


def lognormal_product():
    event = rc.StaticEvent([stats.lognorm(0.5)] * 6, lambda x: x.prod(axis=1), 400)
    return event, beyond(math.log(400) / 0.5 / math.sqrt(6))


def density():
    inputs = rc.Density(lambda x: -(x**2).sum(axis=1) / 2, 2)
    return rc.StaticEvent(inputs, lambda x: x.sum(axis=1), 5), beyond(5 / math.sqrt(2))


def mean_of(dimension, integrand, truth):
    return rc.Expectation(rc.StandardNormal(dimension), integrand), truth


def rare_excess(x):
    return np.maximum(x[:, 0] - 6, 0)


HARD = {
    "ties": lambda: normal(1, lambda x: np.floor(x[:, 0]), 4, beyond(4)),
    "plateau": lambda: normal(
        1, lambda x: np.where(abs(x[:, 0] - 2) <= 1, 1, x[:, 0]), 4, beyond(4)
    ),
    "wrong way": lambda: wrong_way(2, False),
    "thin band": lambda: normal(
        5,
        lambda x: abs(x[:, 4] - (x[:, :4] ** 2).sum(axis=1) - 3.51),
        0.01,
        2.240255e-7,
        below=True,
    ),
}

VECTORS = HARD | {
    "wrong way, turned in 30": lambda: wrong_way(30, True),
    "wrong way in 100": lambda: wrong_way(100, False),
    "series of 40": lambda: series(20, 20, False),
    "series of 200": lambda: series(100, 100, False),
    "series of 12, turned": lambda: series(20, 6, True),
    "series of 2, turned in 100": lambda: series(100, 1, True),
    "parallel of 10": lambda: normal(10, lambda x: x.min(axis=1), 0.8, beyond(0.8) ** 10),
    "three out of 8": lambda: normal(
        8, lambda x: np.sort(x)[:, -3], 2.6, stats.binom.sf(2, 8, beyond(2.6))
    ),
    "series of parallels": series_of_parallels,
    "union with a ball": union_with_a_ball,
    "outside a sphere in 3": lambda: normal(3, lambda x: (x**2).sum(1), 35, stats.chi2.sf(35, 3)),
    "outside a sphere in 30": lambda: normal(
        30, lambda x: (x**2).sum(1), 85, stats.chi2.sf(85, 30)
    ),
    "yes or no": lambda: normal(4, lambda x: 1.0 * (x.sum(axis=1) > 10), 1, beyond(5)),
    "product of two": lambda: normal(
        2, lambda x: x.prod(axis=1), 12, integrate.quad(special.k0, 12, 60, epsabs=0)[0] / math.pi
    ),
    "exponentials": lambda: summed(stats.expon(), 10, 35, stats.gamma.sf(35, 10)),
    "exponentials apart": two_exponentials_apart,
    "uniforms": lambda: summed(stats.uniform(), 6, 5.7, 0.3**6 / 720),
    "counts": lambda: summed(stats.poisson(1), 5, 20, stats.poisson.sf(19, 5)),
    "Pareto pair": pareto_pair,
    "lognormal product": lognormal_product,
    "linear in 500": lambda: (rc.models.linear(500, 4), beyond(4)),
    "density": density,
    "mean of a cosh": lambda: mean_of(10, lambda x: np.cosh(5 * x[:, 0]), math.exp(12.5)),
    "mean of a rare excess": lambda: mean_of(5, rare_excess, stats.norm.pdf(6) - 6 * beyond(6)),
    "mean of a square": lambda: mean_of(20, lambda x: (x**2).sum(axis=1), 20.0),
}


def by_grid(mean, spread, low, threshold, start, steps):
    """The probability that a Gaussian chain reaches the threshold, by the midpoint rule."""
    edges = np.linspace(low, threshold, 1501)
    centres = mean(np.append((edges[1:] + edges[:-1]) / 2, start))[:, np.newaxis]
    tails = beyond((edges - centres) / spread)
    chances = np.zeros(len(centres))
    for _ in range(steps):
        chances = tails[:, -1] + -np.diff(tails) @ chances[:-1]
    return chances[-1]


def first(x, t):
    return x[:, 0]


def chain(mean, spread, low, threshold, start, steps, **options):
    process = rc.MarkovChain(
        start=start, step=lambda x, t, rng: mean(x) + spread * rng.standard_normal(x.shape)
    )
    event = rc.HittingEvent(process, first, threshold, horizon=steps, **options)
    return event, by_grid(mean, spread, low, threshold, start, steps)


def queue(horizon):
    """A queue that grows three times in ten fills before it empties."""
    process = rc.MarkovChain(
        start=1.0, step=lambda x, t, rng: x + np.where(rng.random(x.shape) < 0.3, 1, -1)
    )
    chances = np.eye(21)[20]
    for _ in range(horizon or 5000):
        chances[1:-1] = 0.3 * chances[2:] + 0.7 * chances[:-2]
    event = rc.HittingEvent(process, first, 20, horizon, stop=lambda x, t: x[:, 0] <= 0)
    return event, chances[1]


def at_the_end(matrix, steps, deviations):
    """The first coordinate of a linear chain, whose last alone is driven."""
    matrix, driven = np.array(matrix), np.eye(len(matrix))[-1]
    process = rc.MarkovChain(
        start=np.zeros(len(matrix)),
        step=lambda x, t, rng: x @ matrix.T + driven * rng.standard_normal((len(x), 1)),
    )
    variance = sum((np.linalg.matrix_power(matrix, k) @ driven)[0] ** 2 for k in range(steps))
    threshold = deviations * math.sqrt(variance)
    return rc.TerminalEvent(process, first, threshold, steps), beyond(deviations)


_double_well = functools.partial(chain, lambda x: x + 0.1 * (x - x**3), 0.06, -2, 0.5, -1.0, 100)

PATHS = {
    "double well": _double_well,
    "double well, misled": lambda: _double_well(importance=lambda x, t: -abs(x[:, 0] + 0.8)),
    "mixing chain": lambda: chain(lambda x: 0.8 * x, 0.6, -6, 5.5, 0.0, 60),
    "queue": lambda: queue(None),
    "queue in a hurry": lambda: queue(30),
    "mixing chain at the end": lambda: at_the_end([[0.9]], 40, 5),
    "oscillator at the end": lambda: at_the_end([[1, 0.3], [-0.3, 0.85]], 30, 4),
    "integrator at the end": lambda: at_the_end([[1, 1], [0, 1]], 20, 4.5),
}
