"""The family of systems of parts, as `_drawn_vectors.py` describes a family.

Each part rests on a standard normal, and those have one common factor. Given that factor the parts
are independent, so the exact probability is one integral over it.
"""

import itertools

import numpy as np
from _drawn_exact import beyond, level_of, log_integer, log_uniform, normal_density, pick, rotation
from scipy import optimize, special

import rarecore as rc

# The trapezoidal rule for the mean of a smooth function of the common factor
_NODES = np.linspace(-12, 12, 601)
_WEIGHTS = normal_density(_NODES) * (_NODES[1] - _NODES[0])
# A part's score is one of these rising functions of its normal: linear, or with a heavy tail, a
# bound or a flat middle.
_SHAPES = (np.positive, np.positive, np.exp, lambda z: -np.exp(-z / 2), lambda z: z**3)


def probability(limits, loadings, cut_sets=None, at_least=1):
    """The probability that a system fails, if each part does when its normal passes a limit."""
    chances = beyond((limits - _NODES[:, None] * loadings) / np.sqrt(1 - loadings**2))
    if cut_sets is None:
        counts = np.zeros((len(limits) + 1, len(_NODES)))
        counts[0] = 1
        for chance in chances.T:
            counts = counts * (1 - chance) + np.roll(counts, 1, axis=0) * chance
        return counts[at_least:].sum(axis=0) @ _WEIGHTS
    states = np.array(list(itertools.product([False, True], repeat=len(limits))))
    states = states[np.any([states[:, parts].all(axis=1) for parts in cut_sets], axis=0)]
    return np.where(states[:, None], chances, 1 - chances).prod(axis=2).sum(axis=0) @ _WEIGHTS


def _series(rng):
    """2 to 30 parts. Like the next two, it returns the structure and the parts' rarities."""
    return {}, rng.uniform(0.85, 1.15, log_integer(rng, 2, 30))


def _voting(rng):
    """k of 2 to 12 parts, which may be all of them."""
    count = log_integer(rng, 2, 12)
    needed = int(rng.integers(2, count + 1))
    return {"at_least": needed}, rng.uniform(0.75, 1.25, count) / needed


def _overlapping(rng):
    """Up to 12 minimal cut sets of 1 to 4 of 3 to 9 parts, whose probabilities are made alike."""
    count = int(rng.integers(3, 10))
    cut_sets = []
    for _ in range(log_integer(rng, 3, 12)):
        size = min(pick(rng, 1, 2, 2, 2, 3, 3, 4), count - 1)
        parts = set(rng.choice(count, size, replace=False).tolist())
        if not any(parts <= other or other <= parts for other in cut_sets):
            cut_sets.append(parts)
    holds = np.array([[part in parts for part in range(count)] for parts in cut_sets], float)
    rarities = optimize.lsq_linear(holds, np.ones(len(holds)), bounds=(0.1, 1)).x
    return {"cut_sets": list(map(sorted, cut_sets))}, rarities * rng.uniform(0.9, 1.1, count)


def system(rng, rarity):
    """A system in series, k of n or of overlapping cut sets, in units that span nine orders."""
    structure, rarities = pick(rng, _series, _voting, _overlapping)(rng)
    count = len(rarities)
    signs = pick(rng, 1, 1, rng.choice([-1, 1], count))
    loadings = pick(rng, 0, 1) * signs * rng.uniform(0.2, 0.9, count)

    def limits_at(level):
        return -special.ndtri_exp(-level * rarities)

    level = level_of(lambda at: probability(limits_at(at), loadings, **structure), rarity, 2, 150)
    limits = limits_at(level)

    dimension = log_integer(rng, count + 1, 50)
    axes = pick(rng, np.eye(dimension), rotation(rng, dimension))
    columns = axes[:, :1] * loadings + axes[:, 1 : count + 1] * np.sqrt(1 - loadings**2)
    units = rng.choice([-1, 1], count) * log_uniform(rng, 1e-3, 1e6, count)
    is_linear = rng.random() < 0.4
    shapes = [np.positive if is_linear else pick(rng, *_SHAPES) for _ in range(count)]
    scores = [lambda x, i=i: units[i] * shapes[i](x @ columns[:, i]) for i in range(count)]
    event = rc.SystemEvent(
        rc.StandardNormal(dimension),
        pick(rng, scores, lambda x: np.column_stack([score(x) for score in scores])),
        units * [shape(limit) for shape, limit in zip(shapes, limits, strict=True)],
        below=units < 0,
        **structure,
    )
    return event, probability(limits, loadings, **structure)


FAMILIES = (system,)
