"""Families of scores that no smooth surrogate suits: a jump, a plateau, or a narrow far region.

They take and return what the families of `_drawn_vectors.py` do, with up to 10 inputs.
"""

import numpy as np
from _drawn_exact import beyond, level_of, log_uniform, pick
from _drawn_vectors import _axes, _event
from scipy import special, stats

import rarecore as rc


def jump(rng, rarity):
    """A linear score that jumps where another linear function passes a limit, or rises in steps."""
    axes = _axes(rng, 2, 10)
    inputs = rc.StandardNormal(len(axes))
    if rng.random() < 0.3:
        index = -special.ndtri(rarity)
        steps = int(rng.integers(2, 20))
        return _event(
            rng, inputs, lambda x: np.floor(x @ axes[:, 0] * steps / index), steps
        ), rarity
    limit, size = rng.uniform(-1, 3), pick(rng, -1, 1, 1) * rng.uniform(0.3, 3)

    def tail(level):
        return beyond(limit) * beyond(level - size) + beyond(-limit) * beyond(level)

    level = level_of(tail, rarity, -5, 15)
    event = _event(rng, inputs, lambda x: x @ axes[:, 0] + size * (x @ axes[:, 1] > limit), level)
    return event, tail(level)


def plateau(rng, rarity):
    """A linear score that is flat up to some distance, or over a stretch, or from the event on."""
    axes = _axes(rng, 1, 10)
    index = -special.ndtri(rarity)
    start, end = np.sort(rng.uniform(0, index - 0.1, 2))
    flatten = pick(
        rng,
        lambda s: np.maximum(s, end),
        lambda s: np.where((start < s) & (s < end), end, s),
        lambda s: np.clip(s, start, index),
        lambda s: index * (s >= index),
    )
    inputs = rc.StandardNormal(len(axes))
    return _event(rng, inputs, lambda x: flatten(x @ axes[:, 0]), index), rarity


def far_region(rng, rarity):
    """A half-space, and elsewhere a ball or a steep half-space that the score shows only nearby."""
    share = rng.uniform(0.2, 0.8)
    index = -special.ndtri(rarity * (1 - share))
    distance, slope = -special.ndtri(rarity * share), log_uniform(rng, 1, 10)
    axes = _axes(rng, 2, 10)
    angle = rng.uniform(np.pi / 2, np.pi)
    direction = np.array([np.cos(angle), np.sin(angle)])
    radius = log_uniform(rng, 0.5, 3)
    centre = level_of(lambda c: stats.ncx2.cdf(radius**2, 2, c**2), rarity * share, 0, 14)
    other = pick(
        rng,
        lambda u: u @ direction - distance,
        lambda u: radius - np.linalg.norm(u - centre * direction, axis=1),
    )

    def score(x):
        return np.maximum(x @ axes[:, 0] - index, slope * other(x @ axes))

    # The regions lie at least at right angles, so their overlap is under rarity^2.
    return _event(rng, rc.StandardNormal(len(axes)), score, 0.0), rarity


FAMILIES = (jump, plateau, far_region)
