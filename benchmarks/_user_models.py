"""Five path models as users write them, with no importance function, and their true values.

Each function returns the event, its probability, and the relative error of that probability, which
is computed without rarecore. `way` chooses among programs for the same law. `ROWS` lists the
versions that are measured. Run this file to compute the oscillator's recorded values again.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from _drawn_exact import beyond, heavy_sum_tail, hit_before_stop
from scipy import linalg, special, stats

import rarecore as rc


def first(x, t):
    """The first coordinate of the state."""
    return x[:, 0]


@rc.compiled
def _compiled_first(x, t, params):
    return x[0]


@rc.compiled
def _compiled_shock(x, t, rng, params):
    chance, mean, deviation = params
    moved = x[0] + rng.standard_normal()
    if rng.random() < chance:
        moved += rng.normal(mean, deviation)
    return moved


def shocked_walk(steps=30, chance=2e-9, mean=40.0, deviation=4.0, threshold=30.0, way="plain"):
    """A Gaussian walk, with a rare normal shock at each step, ends at the threshold or more."""

    def plain(x, t, rng):
        moved = x + rng.standard_normal(x.shape)
        is_shocked = rng.random(x.shape) < chance
        return moved + np.where(is_shocked, rng.normal(mean, deviation, x.shape), 0.0)

    def by_binomial(x, t, rng):
        shocks = rng.binomial(1, chance, len(x)) * rng.normal(mean, deviation, len(x))
        return x + (shocks + rng.normal(size=len(x)))[:, None]

    def masked(x, t, rng):
        is_shocked = rng.uniform(size=len(x)) > 1 - chance
        x[is_shocked, 0] += rng.normal(mean, deviation, is_shocked.sum())
        return x + rng.standard_normal(x.shape)

    def reserve(x, t, rng):  # A reserve of 5,000 falls in thousandths, and the shocks are counted.
        is_shocked = rng.choice([0, 1], size=len(x), p=[1 - chance, chance])
        loss = stats.norm.rvs(mean, deviation, size=len(x), random_state=rng) * is_shocked
        loss += rng.standard_normal(len(x))
        return np.column_stack([x[:, 0] - 1000 * loss, x[:, 1] + is_shocked])

    shocks = np.arange(steps + 1)
    tails = beyond((threshold - shocks * mean) / np.sqrt(steps + shocks * deviation**2))
    truth = float(stats.binom.pmf(shocks, steps, chance) @ tails)
    if way == "compiled":
        chain = rc.MarkovChain(0.0, _compiled_shock, params=(chance, mean, deviation))
        return rc.TerminalEvent(chain, _compiled_first, threshold, steps), truth, 0.0
    if way == "reserve":
        chain = rc.MarkovChain([5000.0, 0.0], reserve)
        return (
            rc.TerminalEvent(chain, first, 5000 - 1000 * threshold, steps, below=True),
            truth,
            0.0,
        )
    step = {"plain": plain, "binomial": by_binomial, "masked": masked}[way]
    return rc.TerminalEvent(rc.MarkovChain(0.0, step), first, threshold, steps), truth, 0.0


def common_cause(units=5, failure=0.004, common=5e-8, way="plain"):
    """From one unit down, all are down before all are up. One rare move fails them all."""

    def plain(x, t, rng):
        failures = failure * (units - x)
        u = rng.random(x.shape) * (1 + failures + common)
        return np.where(u < 1, x - 1, np.where(u < 1 + failures, x + 1, units))

    def in_the_middle(x, t, rng):
        total = 1 + failure * (units - x) + common
        u = rng.random(x.shape)
        return np.select([u < 1 / total, u < (1 + common) / total], [x - 1, units], x + 1)

    def by_clocks(x, t, rng):
        down = x[:, 0]
        repair = rng.exponential(1.0, len(x))
        one_fails = rng.exponential(1 / (failure * np.maximum(units - down, 1)))
        all_fail = rng.exponential(1 / common, len(x))
        winner = np.argmin([repair, one_fails, all_fail], axis=0)
        return np.choose(winner, [down - 1, down + 1, units])[:, None]

    def two_draws(x, t, rng):  # The state is the number of units that are up.
        failures = failure * x
        all_fail = rng.random(x.shape) < common / (1 + failures + common)
        one_fails = rng.random(x.shape) < failures / (1 + failures)
        return np.where(all_fail, 0, np.where(one_fails, x - 1, x + 1))

    def successors(down):
        return [(down - 1 or None, 1.0), (down + 1, failure * (units - down)), (units, common)]

    truth = hit_before_stop(1, successors, lambda down: down >= units)
    if way == "two draws":
        chain = rc.MarkovChain(units - 1, two_draws)
        event = rc.HittingEvent(chain, first, 0, stop=lambda x, t: x[:, 0] - units, below=True)
    elif way == "compiled":
        chain = rc.MarkovChain(1, _compiled_failure, params=(float(units), failure, common))
        event = rc.HittingEvent(chain, _compiled_first, units, stop=_compiled_all_up)
    else:
        step = {"plain": plain, "middle": in_the_middle, "clocks": by_clocks}[way]
        event = rc.HittingEvent(rc.MarkovChain(1, step), first, units, stop=lambda x, t: -x[:, 0])
    return event, truth, 0.0


@rc.compiled
def _compiled_failure(x, t, rng, params):
    units, failure, common = params
    u = rng.random() * (1 + failure * (units - x[0]) + common)
    if u < common:
        return units
    return x[0] - 1 if u < common + 1 else x[0] + 1


@rc.compiled
def _compiled_all_up(x, t, params):
    return -x[0]


@rc.compiled
def _compiled_claim(x, t, rng, shape):
    return x[0] + rng.pareto(shape)


def lomax_sum(steps=20, shape=2.0, threshold=5000.0, way="plain"):
    """A sum of Lomax claims ends at the threshold or more."""

    def plain(x, t, rng):
        return x + rng.pareto(shape, x.shape)

    def by_inversion(x, t, rng):
        return x + (1 - rng.random(x.shape)) ** (-1 / shape) - 1

    def by_scipy(x, t, rng):  # The state also has the largest claim so far.
        claims = stats.lomax.rvs(shape, size=len(x), random_state=rng)
        return np.column_stack([x[:, 0] + claims, np.maximum(x[:, 1], claims)])

    def by_mixing(x, t, rng):  # A capital in millions pays exponential claims of a gamma rate.
        return x - 1e-6 * rng.exponential(size=x.shape) / rng.gamma(shape, size=x.shape)

    truth = heavy_sum_tail(stats.lomax(shape), steps)(threshold)
    if way == "compiled":
        chain = rc.MarkovChain(0.0, _compiled_claim, params=shape)
        event = rc.TerminalEvent(chain, _compiled_first, threshold, steps)
    elif way == "mixing":
        chain = rc.MarkovChain(1e-6 * threshold, by_mixing)
        event = rc.TerminalEvent(chain, first, 0.0, steps, below=True)
    else:
        step = {"plain": plain, "inversion": by_inversion, "scipy": by_scipy}[way]
        start = [0.0, 0.0] if way == "scipy" else 0.0
        event = rc.TerminalEvent(rc.MarkovChain(start, step), first, threshold, steps)
    return event, truth, 1e-4


def _oscillator_matrices(damping, dt):
    """The matrix that moves the state by a step, and the vector that multiplies the noise."""
    generator = np.array([[0, 1], [-4 * math.pi**2, -4 * math.pi * damping]])
    kick = math.sqrt(32 * math.pi**3 * damping * dt) * linalg.expm(generator * dt / 2)[:, 1]
    return linalg.expm(generator * dt), kick


def first_passage(damping, dt, threshold, steps, samples=400_000):
    """The oscillator's probability and its relative error, by Au and Beck's sampler (2001).

    It draws a step in proportion to the probability of being past the threshold there, and a path
    given that. The estimate is the sum of those probabilities over the path's steps past it.
    """
    matrix, kick = _oscillator_matrices(damping, dt)
    response = [(np.linalg.matrix_power(matrix, lag) @ kick)[0] for lag in range(steps)]
    positions = linalg.toeplitz(response, np.zeros(steps))
    covariance = positions @ positions.T
    deviations = np.sqrt(np.diag(covariance))
    tails = beyond(threshold / deviations)
    rng, rows, values = np.random.default_rng(0), np.arange(10_000), []
    for _ in range(samples // len(rows)):
        at = rng.choice(steps, len(rows), p=tails / tails.sum())
        paths = rng.standard_normal((len(rows), steps)) @ positions.T
        past = -deviations[at] * special.ndtri(tails[at] * (1 - rng.random(len(rows))))
        paths += ((past - paths[rows, at]) / deviations[at] ** 2)[:, None] * covariance[at]
        values.append(tails.sum() / np.maximum((paths >= threshold).sum(axis=1), 1))
    return np.mean(values), np.std(values) / np.mean(values) / math.sqrt(samples)


# What `first_passage` returns, by damping, dt, threshold and steps. Each takes some seconds.
_FIRST_PASSAGES = {
    (0.02, 0.05, 5.5, 400): (1.41983e-06, 8.9e-04),
    (0.05, 0.05, 6.5, 200): (2.37637e-09, 6.1e-04),
    (0.01, 0.1, 4.5, 300): (1.35685e-04, 1.1e-03),
}


@rc.compiled
def _compiled_swing(x, t, rng, params):
    a, b, c, d, to_position, to_velocity = params
    z = rng.standard_normal()
    return a * x[0] + b * x[1] + to_position * z, c * x[0] + d * x[1] + to_velocity * z


def oscillator(damping=0.02, dt=0.05, threshold=5.5, steps=400, way="plain"):
    """A linear oscillator under white noise, from rest, reaches the threshold in so many steps."""
    matrix, kick = _oscillator_matrices(damping, dt)

    def plain(x, t, rng):
        return x @ matrix.T + rng.standard_normal((len(x), 1)) * kick

    def by_covariance(x, t, rng):
        return x @ matrix.T + rng.multivariate_normal([0, 0], np.outer(kick, kick), len(x))

    def by_inversion(x, t, rng):
        return x @ matrix.T + np.outer(stats.norm.ppf(rng.random(len(x))), kick)

    def in_millimetres(x, t, rng):  # The velocity comes first, and the third coordinate is a clock.
        force = rng.normal(0.0, 1000.0, len(x))
        position = matrix[0, 0] * x[:, 1] + matrix[0, 1] * x[:, 0] + kick[0] * force
        velocity = matrix[1, 0] * x[:, 1] + matrix[1, 1] * x[:, 0] + kick[1] * force
        return np.column_stack([velocity, position, x[:, 2] + dt])

    key = damping, dt, threshold, steps
    truth, error = _FIRST_PASSAGES.get(key) or first_passage(*key)
    if way == "compiled":
        chain = rc.MarkovChain([0.0, 0.0], _compiled_swing, params=(*matrix.ravel(), *kick))
        event = rc.HittingEvent(chain, _compiled_first, threshold, steps)
    elif way == "millimetres":
        chain = rc.MarkovChain([0.0, 0.0, 0.0], in_millimetres)
        event = rc.HittingEvent(chain, lambda x, t: x[:, 1], -1000 * threshold, steps, below=True)
    else:
        step = {"plain": plain, "covariance": by_covariance, "inversion": by_inversion}[way]
        event = rc.HittingEvent(rc.MarkovChain([0.0, 0.0], step), first, threshold, steps)
    return event, truth, error


@rc.compiled
def _compiled_queues(x, t, rng, shares):
    u = rng.random()
    if u < shares[0]:
        return x[0] + 1, x[1]
    if u < shares[0] + shares[1]:
        return (x[0] - 1, x[1] + 1) if x[0] > 0 else (x[0], x[1])
    return x[0], max(x[1] - 1, 0.0)


@rc.compiled
def _compiled_total(x, t, shares):
    return x[0] + x[1]


@rc.compiled
def _compiled_empty(x, t, shares):
    return -x[0] - x[1]


def tandem(rates=(0.08, 0.5, 0.42), threshold=25, way="plain"):
    """Two queues in a row, from (1, 0), hold `threshold` customers in all before they are empty.

    The rates are those of an arrival, and of a service at the first queue and at the second.
    """
    shares = np.array(rates) / sum(rates)
    changes = np.array([[1, 0], [-1, 1], [0, -1]])

    def apply(x, move):
        moved = x + changes[move]
        return np.where((moved < 0).any(axis=1, keepdims=True), x, moved)

    def plain(x, t, rng):
        u = rng.random(len(x))
        arrives = u < shares[0]
        passes = ~arrives & (u < shares[0] + shares[1]) & (x[:, 0] > 0)
        leaves = (u >= shares[0] + shares[1]) & (x[:, 1] > 0)
        return np.column_stack([x[:, 0] + arrives - passes, x[:, 1] + passes - leaves])

    def by_choice(x, t, rng):
        return apply(x, rng.choice(3, size=len(x), p=shares))

    def by_clocks(x, t, rng):  # An idle server has no clock, and the state has the time too.
        clocks = rng.exponential(1 / np.array(rates), (len(x), 3))
        clocks[:, 1:][x[:, :2] == 0] = np.inf
        queues = x[:, :2] + changes[clocks.argmin(axis=1)]
        return np.column_stack([queues, x[:, 2] + clocks.min(axis=1)])

    def two_draws(x, t, rng):
        arrives = rng.binomial(1, shares[0], len(x)) == 1
        is_first = rng.random(len(x)) < shares[1] / (shares[1] + shares[2])
        return apply(x, np.where(arrives, 0, np.where(is_first, 1, 2)))

    def successors(state):
        a, b = state
        moves = zip([(a + 1, b), (a - 1, b + 1), (a, b - 1)], rates, strict=True)
        return [(to if any(to) else None, rate) for to, rate in moves if min(to) >= 0]

    def total(x, t):
        return x[:, 0] + x[:, 1]

    truth = hit_before_stop((1, 0), successors, lambda state: sum(state) >= threshold)
    if way == "compiled":
        chain = rc.MarkovChain([1, 0], _compiled_queues, params=tuple(shares))
        return rc.HittingEvent(chain, _compiled_total, threshold, stop=_compiled_empty), truth, 0.0
    step = {"plain": plain, "choice": by_choice, "clocks": by_clocks, "two draws": two_draws}[way]
    chain = rc.MarkovChain([1, 0, 0] if way == "clocks" else [1, 0], step)
    return rc.HittingEvent(chain, total, threshold, stop=lambda x, t: -total(x, t)), truth, 0.0


@dataclass(frozen=True)
class Row:
    """One version of a model.

    Attributes:
        build: Returns the event, its probability, and the relative error of that probability.
        limit: The most that `auto` may cost, in relative variance times steps, with its learning.
    """

    build: Callable[[], tuple]
    limit: float


def _rows(model, limit, versions):
    """The rows of a model: its defaults, and then each version's arguments."""
    name = model.__name__.replace("_", " ")
    named = {name: {}} | {f"{name}, {version}": options for version, options in versions.items()}
    return {key: Row(functools.partial(model, **options), limit) for key, options in named.items()}


ROWS = {
    **_rows(shocked_walk, 5000, {
        "short": {"steps": 12, "chance": 1e-6, "mean": 15.0, "deviation": 5.0, "threshold": 20.0},
        "rarer": {"steps": 40, "chance": 3e-12, "mean": 60.0, "deviation": 10.0, "threshold": 42.0},
        "by binomial": {"way": "binomial"},
        "masked": {"way": "masked"},
        "as a reserve": {"way": "reserve"},
        "compiled": {"way": "compiled"},
    }),
    **_rows(common_cause, 200, {
        "3 units": {"units": 3, "failure": 1e-4, "common": 1e-8},
        "8 units": {"units": 8, "failure": 0.01, "common": 2e-10},
        "in the middle": {"way": "middle"},
        "by clocks": {"way": "clocks"},
        "by two draws": {"way": "two draws"},
        "compiled": {"way": "compiled"},
    }),
    **_rows(lomax_sum, 5000, {
        "heavier": {"steps": 10, "shape": 1.2, "threshold": 1e8},
        "lighter": {"steps": 25, "shape": 3.5, "threshold": 300.0},
        "by inversion": {"way": "inversion"},
        "by scipy": {"way": "scipy"},
        "by mixing": {"way": "mixing"},
        "compiled": {"way": "compiled"},
    }),
    **_rows(oscillator, 20_000, {
        "more damped": {"damping": 0.05, "threshold": 6.5, "steps": 200},
        "less damped": {"damping": 0.01, "dt": 0.1, "threshold": 4.5, "steps": 300},
        "by multivariate_normal": {"way": "covariance"},
        "by inversion": {"way": "inversion"},
        "in millimetres": {"way": "millimetres"},
        "compiled": {"way": "compiled"},
    }),
    **_rows(tandem, 2000, {
        "slow first": {"rates": (0.1, 0.4, 0.5), "threshold": 20},
        "busier": {"rates": (0.18, 0.42, 0.4), "threshold": 30},
        "by choice": {"way": "choice"},
        "by clocks": {"way": "clocks"},
        "by two draws": {"way": "two draws"},
        "compiled": {"way": "compiled"},
    }),
}  # fmt: skip

if __name__ == "__main__":
    for arguments in _FIRST_PASSAGES:
        print("{}: ({:.5e}, {:.1e}),".format(arguments, *first_passage(*arguments)))
