"""Families of events on paths, written as users write them, with no importance function.

A family takes a generator and a probability to aim at. It returns an event with drawn parameters,
and its exact probability. Add a family as a function here, and a line in `FAMILIES`.
"""

import math

import numpy as np
from _drawn_exact import (
    beyond,
    hit_before_stop,
    hit_within,
    level_of,
    log_integer,
    log_uniform,
    nearest_level,
    normal_density,
    pick,
    quadratic_tail,
    quadrature,
    rotation,
)
from _drawn_sums import heavy_sum, light_sum
from scipy import special, stats

import rarecore as rc


def _first(x, t):
    return x[:, 0]


def _horizon(rng, longest=300):
    """A number of steps: under 30 four times in five."""
    return log_integer(rng, 3, 30) if rng.random() < 0.8 else log_integer(rng, 30, longest)


def _units(rng):
    """The origin and the signed unit in which a user measures a state."""
    unit = pick(rng, 1, 1, -1) * log_uniform(rng, 1e-3, 1e3)
    return pick(rng, 0.0, unit * rng.uniform(-100, 100)), unit


def _accumulated(rng, draw, steps, level):
    """The event that a sum of draws, in drawn units, ends at the level or beyond."""
    origin, unit = _units(rng)
    chain = rc.MarkovChain(origin, lambda x, t, rng: x + unit * draw(rng, x.shape))
    return rc.TerminalEvent(chain, _first, origin + unit * level, steps, below=unit < 0)


def _autoregression(rng, kind, steps, memory, spread, level, is_two_sided):
    """An event on x' = memory x + z, from a normal start of this spread, in drawn units."""
    origin, unit = _units(rng)

    def step(x, t, rng):
        return origin + memory * (x - origin) + rng.normal(0, abs(unit), x.shape)

    def start(n, rng):
        return origin + unit * spread * rng.standard_normal((n, 1))

    chain = rc.MarkovChain(start if spread else origin, step)
    if is_two_sided:
        return kind(chain, lambda x, t: abs(x[:, 0] - origin), abs(unit) * level, steps)
    return kind(chain, _first, origin + unit * level, steps, below=unit < 0)


def _draw_autoregression(rng):
    """Its steps, its memory, the spread of its start, and its deviation at each time."""
    steps = _horizon(rng)
    memory = pick(rng, rng.uniform(-0.8, 0.8), 1 - log_uniform(rng, 0.01, 0.3), 1.0)
    spread = pick(rng, 0.0, 1 / math.sqrt(1 - memory**2) if memory < 1 else rng.uniform(0.5, 3))
    decay = memory ** (2 * np.arange(steps + 1))
    return steps, memory, spread, np.sqrt(spread**2 * decay + np.cumsum(decay) - decay)


def terminal_autoregression(rng, rarity):
    """A Gaussian autoregression or walk ends past a level, on one side or on either."""
    steps, memory, spread, deviations = _draw_autoregression(rng)
    sides = pick(rng, 1, 1, 2)
    level = -special.ndtri(rarity / sides) * deviations[-1]
    return _autoregression(rng, rc.TerminalEvent, steps, memory, spread, level, sides == 2), rarity


def hitting_autoregression(rng, rarity):
    """The same reaches a level at some step. Nyström's method gives the probability."""
    steps, memory, spread, deviations = _draw_autoregression(rng)
    sides, widest = pick(rng, 1, 1, 2), deviations[-1]
    level = level_of(lambda b: sides * beyond(b / deviations[1:]).sum(), rarity, 0, 10 * widest)
    low = -level if sides == 2 else -5 * widest - (level if memory < 0 else 0)
    nodes, weights = quadrature(low, level, 40 + int(2 * (level - low)))

    def outside(means, deviation):
        return beyond((level - means) / deviation) + (sides - 1) * beyond(
            (level + means) / deviation
        )

    moves = normal_density(nodes, memory * nodes[:, None]) * weights
    committor = hit_within(moves, outside(memory * nodes, 1), steps if spread else steps - 1)
    truth = outside(0, spread or 1) + (normal_density(nodes, 0, spread or 1) * weights) @ committor
    return _autoregression(rng, rc.HittingEvent, steps, memory, spread, level, sides == 2), truth


def second_order(rng, rarity):
    """A damped oscillation, as an autoregression of order 2 from rest, reaches a level."""
    steps, radius, angle = log_integer(rng, 8, 100), rng.uniform(0.6, 0.95), rng.uniform(0.5, 1.5)
    a, b, lags = 2 * radius * math.cos(angle), -(radius**2), np.arange(steps)
    deviations = np.sqrt(np.cumsum((radius**lags * np.sin((lags + 1) * angle)) ** 2))
    deviations /= math.sin(angle)
    level = level_of(lambda y: beyond(y / deviations).sum(), rarity, 0, 10 * deviations[-1])
    low = -level - 2 * deviations[-1]
    nodes, weights = quadrature(low, level, 20 + int(1.4 * (level - low)))
    means = a * nodes[:, None] + b * nodes  # By the present value, and then the one before
    moves, hits = normal_density(nodes, means[:, :, None]) * weights, beyond(level - means)
    committor = np.zeros_like(hits)
    for _ in range(steps - 2):
        committor = hits + (moves @ committor.T.copy()[:, :, None])[:, :, 0]
    second = normal_density(nodes, a * nodes[:, None]) * weights
    after_one = beyond(level - a * nodes) + (second * committor.T).sum(axis=1)
    truth = beyond(level) + (normal_density(nodes) * weights) @ after_one
    unit = log_uniform(rng, 1e-3, 1e3)

    def step(x, t, rng):  # The state is the position and its last change.
        position = (a + b) * x[:, 0] - b * x[:, 1] + unit * rng.standard_normal(len(x))
        return np.column_stack([position, position - x[:, 0]])

    return rc.HittingEvent(rc.MarkovChain([0.0, 0.0], step), _first, unit * level, steps), truth


def linear_system(rng, rarity):
    """A linear Gaussian system of 2 to 20 dimensions ends with a large output or energy."""
    dimension, steps = log_integer(rng, 2, 20), _horizon(rng, 100)
    sources = pick(rng, dimension, log_integer(rng, 1, dimension))
    matrix = pick(rng, rotation(rng, dimension), rng.standard_normal((dimension, dimension)))
    matrix *= rng.uniform(0.6, 1.0) / abs(np.linalg.eigvals(matrix)).max()
    noise, units = rng.standard_normal((dimension, sources)), log_uniform(rng, 0.1, 10, dimension)
    matrix, noise = units[:, None] * matrix / units, units[:, None] * noise
    mean = start = pick(rng, 0, 1) * units * rng.standard_normal(dimension)
    covariance = np.zeros((dimension, dimension))
    for _ in range(steps):
        mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T + noise @ noise.T

    def step(x, t, rng):
        return x @ matrix.T + rng.standard_normal((len(x), sources)) @ noise.T

    chain = rc.MarkovChain(start, step)
    if start.any() or rng.random() < 0.4:
        output = rng.standard_normal(dimension) / units
        level = output @ mean - special.ndtri(rarity) * math.sqrt(output @ covariance @ output)
        return rc.TerminalEvent(chain, lambda x, t: x @ output, level, steps), rarity
    weights = np.linalg.eigvalsh(covariance / np.outer(units, units))
    level = level_of(
        lambda b: quadratic_tail(weights, b), rarity, weights.sum(), 70 * weights.sum()
    )
    event = rc.TerminalEvent(chain, lambda x, t: ((x / units) ** 2).sum(axis=1), level, steps)
    return event, quadratic_tail(weights, level)


def light_steps(rng, rarity):
    """A sum of light-tailed steps that are not normal ends past a level."""
    steps = _horizon(rng, 200)
    summed = light_sum(rng, steps, rarity)
    return _accumulated(rng, summed.draw, steps, summed.level), summed.probability


def heavy_steps(rng, rarity):
    """A sum of heavy-tailed steps ends past a level."""
    steps = log_integer(rng, 2, 40)
    summed = heavy_sum(rng, steps, rarity)
    return _accumulated(rng, summed.draw, steps, summed.level), summed.probability


def counts(rng, rarity):
    """A count with binomial and Poisson draws, whose rates depend on it, reaches or ends high."""
    steps, kind = _horizon(rng, 100), pick(rng, "survivors", "offspring", "infections")
    keep, arrivals, size = (
        rng.uniform(0.1, 0.8),
        log_uniform(rng, 0.2, 8),
        log_integer(rng, 30, 150),
    )
    states = np.arange(size + 1 if kind == "infections" else 250)
    start, is_terminal = int(rng.integers(2 + int(arrivals))), rng.random() < 0.5

    def infection(count):
        return -np.expm1(-(arrivals + keep * count) / size)

    def step(x, t, rng):
        if kind == "survivors":
            return rng.binomial(x.astype(int), keep) + rng.poisson(arrivals, x.shape)
        if kind == "offspring":
            return rng.poisson(arrivals + keep * x)
        return rng.binomial(size, infection(x))

    if kind == "survivors":
        added = stats.poisson.pmf(states - states[:, None], arrivals)
        moves = stats.binom.pmf(states, states[:, None], keep) @ added
    elif kind == "offspring":
        moves = stats.poisson.pmf(states, arrivals + keep * states[:, None])
    else:
        moves = stats.binom.pmf(states, size, infection(states[:, None]))

    def tail(level):
        if is_terminal:
            committor = (states >= level).astype(float)
            for _ in range(steps):
                committor = moves @ committor
            return committor[start]
        return hit_within(moves[:level, :level], moves[:level, level:].sum(axis=1), steps)[start]

    level = nearest_level(tail, rarity, range(start + 1, min(len(states), 170)))
    event = rc.TerminalEvent if is_terminal else rc.HittingEvent
    return event(rc.MarkovChain(start, step), _first, level, steps), tail(level)


def birth_and_death(rng, rarity):
    """A queue with several servers and impatient customers fills before it empties."""
    servers, load = log_integer(rng, 1, 5), rng.uniform(0.1, 0.75)
    impatience, start = pick(rng, 0.0, log_uniform(rng, 0.01, 0.3)), log_integer(rng, 1, 3)

    def odds(count):  # Of a departure against an arrival
        return (np.minimum(count, servers) + impatience * count) / (load * servers)

    def step(x, t, rng):
        return x + np.where(rng.random(x.shape) < 1 / (1 + odds(x)), 1, -1)

    scale = np.cumsum(np.cumprod(np.r_[1, odds(np.arange(1, 120))]))
    level = nearest_level(lambda b: scale[start - 1] / scale[b - 1], rarity, range(start + 1, 120))
    event = rc.HittingEvent(rc.MarkovChain(start, step), _first, level, stop=lambda x, t: -x[:, 0])
    return event, scale[start - 1] / scale[level - 1]


def two_queues(rng, rarity):
    """Two queues, in a row or side by side, hold many customers in all before both are empty."""
    loads = rng.uniform(0.1, 0.5, 2)
    if rng.random() < 0.6:
        changes, rates = [(1, 0), (-1, 1), (0, -1)], np.r_[1, 1 / loads]
    else:
        arrivals = np.array([1, log_uniform(rng, 0.3, 3)])
        changes, rates = [(1, 0), (0, 1), (-1, 0), (0, -1)], np.r_[arrivals, arrivals / loads]
    level = round(math.log(rarity) / math.log(loads.max())) + 2

    def step(x, t, rng):
        moved = x + np.array(changes)[rng.choice(len(rates), len(x), p=rates / rates.sum())]
        return np.where((moved < 0).any(axis=1, keepdims=True), x, moved)

    def successors(state):
        moves = zip([(state[0] + a, state[1] + b) for a, b in changes], rates, strict=True)
        return [(to if any(to) else None, rate) for to, rate in moves if min(to) >= 0]

    chain = rc.MarkovChain([1, 0], step)
    event = rc.HittingEvent(chain, lambda x, t: x.sum(1), level, stop=lambda x, t: -x.sum(1))
    return event, hit_before_stop((1, 0), successors, lambda state: sum(state) >= level)


def repairable(rng, rarity):
    """Units fail one by one, or all from a common cause, before all are repaired."""
    units, share, has_crews = log_integer(rng, 3, 10), rng.uniform(0.05, 0.95), rng.random() < 0.5
    ways = 1 if has_crews else math.factorial(units - 1)
    failure, common = ((1 - share) * rarity / ways) ** (1 / (units - 1)), share * rarity

    def rates(down):
        return down if has_crews else 1.0, failure * (units - down)

    def step(x, t, rng):
        repairs, failures = rates(x)
        u = rng.uniform(0, repairs + failures + common)
        return np.where(u < failures, x + 1, np.where(u < failures + repairs, x - 1, units))

    def successors(down):
        return zip([down - 1 or None, down + 1, units], [*rates(down), common], strict=True)

    event = rc.HittingEvent(rc.MarkovChain(1, step), _first, units, stop=lambda x, t: x[:, 0] == 0)
    return event, hit_before_stop(1, successors, lambda down: down >= units)


def shocks(rng, rarity):
    """An autoregression with rare normal shocks reaches a level, by a shock or by its noise."""
    steps, memory = _horizon(rng, 100), pick(rng, 1.0, rng.uniform(0.3, 0.98))
    widest = math.sqrt((memory ** (2 * np.arange(steps))).sum())
    level = -special.ndtri(rarity * log_uniform(rng, 1e-3, 1) / math.sqrt(steps)) * widest
    mean, deviation = level * rng.uniform(0.5, 1.5), 1 + level * rng.uniform(0, 0.2)
    chance = rarity / steps / beyond((level - mean) / math.hypot(deviation, widest))
    chance, spread = min(chance, 0.01), math.hypot(1, deviation)
    nodes, weights = quadrature(-6 * widest, level, 40 + int(2 * (level + 6 * widest)))
    nodes, weights = np.r_[0, nodes], np.r_[0, weights]  # The first is the start.
    means = memory * nodes[:, None]
    moves = (1 - chance) * normal_density(nodes, means)
    moves += chance * normal_density(nodes, means + mean, spread)
    hits = (1 - chance) * beyond(level - means) + chance * beyond((level - means - mean) / spread)
    unit = log_uniform(rng, 1e-3, 1e3)

    def step(x, t, rng):
        shock = (rng.random(x.shape) < chance) * rng.normal(mean, deviation, x.shape)
        return memory * x + unit * (rng.standard_normal(x.shape) + shock)

    event = rc.HittingEvent(rc.MarkovChain(0.0, step), _first, unit * level, steps)
    return event, hit_within(moves * weights, hits[:, 0], steps)[0]


def brownian(rng, rarity):
    """A Brownian motion with a drift ends past a plane, or reaches it by a time or before a stop.

    Euler steps are exact here. What remains is the error of the correction for crossings between
    steps, about 0.0035 (2 drift sqrt(dt) / noise)^3, which the step keeps under 0.1%. Crossings
    just before the horizon would add over 1%, so the drift is strong enough to make them rare.
    """
    dimension, kind = log_integer(rng, 1, 4), pick(rng, "ends", "ends", "reaches", "ruin")
    horizon, normal = log_uniform(rng, 0.01, 100), rng.standard_normal(dimension)
    noise = rng.standard_normal((dimension, dimension)) * log_uniform(rng, 0.01, 100)
    unit = np.linalg.norm(normal @ noise) * math.sqrt(horizon)  # The score's spread at the horizon
    against = -1.25 - math.sqrt(1.25**2 - math.log(rarity) / 2)
    pull = {"ends": rng.uniform(-3, 3), "reaches": against, "ruin": -1.0}[kind]  # Its mean there
    drift = normal * pull * unit / horizon / (normal @ normal)

    def process(steps):
        return rc.Diffusion(np.zeros(dimension), drift, noise, horizon / steps)

    def score(x, t):
        return x @ normal

    def reaches(level):
        return beyond(level - pull) + math.exp(2 * pull * level) * beyond(level + pull)

    if kind == "ends":
        level = unit * (pull - special.ndtri(rarity))
        return rc.TerminalEvent(process(_horizon(rng)), score, level, horizon), rarity
    if kind == "reaches":
        level = level_of(reaches, rarity, 0, 10)
        steps = math.ceil(16 * pull**2)
        return rc.HittingEvent(process(steps), score, unit * level, horizon), reaches(level)
    depth = rng.uniform(1, 2)
    level = math.log1p(math.expm1(2 * depth) / rarity) / 2 - depth
    event = rc.HittingEvent(
        process(16), score, unit * level, stop=lambda x, t: -unit * depth - x @ normal
    )
    return event, rarity


FAMILIES = (
    terminal_autoregression,
    hitting_autoregression,
    second_order,
    linear_system,
    light_steps,
    heavy_steps,
    counts,
    birth_and_death,
    two_queues,
    repairable,
    shocks,
    brownian,
)
