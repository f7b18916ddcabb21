"""Fit the committor, as a function of height, at each selection time of a stratified pilot.

A recursion goes back from the horizon. A stratum's committor is the mean of the committor at the
heights where its particles stood one selection later. Before a stage in which paths leap far, the
curve is made flatter, by the power b of `late_leaps.py`.

The constants are tuned. After a change, rerun benchmarks/auto.py and benchmarks/late_leaps.py.
"""

import math

import numpy as np

from rarecore.paths.redistribution.late_leaps import tempering_power
from rarecore.paths.redistribution.stratified_pilot import (
    MAX_STRATA,
    StratifiedPilot,
    find_first_rows,
    find_log_tails,
)
from rarecore.util.arrays import Floats

# The most that the log committor falls from one stratum to the next. Without it, a stratum whose
# pilot particles all happened to fail would be given up.
_MAX_LOG_DROP = 12.0
# A path that ends short of the event gets some credit, or a pilot with few hits learns nothing.
# If its outcome is r times as likely as the event, it counts as (e * r) to this power.
_NEAR_MISS_POWER = -3.0

# The committor at one time, or a power of it: increasing heights, and its logarithm at each.
Curve = tuple[Floats, Floats]


def fit_curves(pilot: StratifiedPilot, is_terminal: bool) -> tuple[Curve, ...]:
    """Return the curve of q^b for each selection, by a recursion back from the pilot's end.

    Args:
        pilot: After its last stage.
        is_terminal: Whether the event can be hit at the horizon only.
    """
    log_hit_weight = pilot.log_hit_weight
    log_values = _near_miss_values(pilot.particles.scores, pilot.log_weights, log_hit_weight)
    curves = list[Curve]()  # From the last selection backward
    powers = list[float]()
    for transition in reversed(pilot.transitions[1:]):  # The first begins at no selection.
        after = transition.after
        if curves:
            log_values = np.where(after > -np.inf, interpolate(curves[-1], after), -np.inf)
        log_values = np.where(after == np.inf, 0.0, log_values)
        # The weights within a stratum are equal, so its means need none.
        firsts = find_first_rows(transition.strata)
        sizes = np.diff(firsts, append=len(log_values))
        log_means = np.logaddexp.reduceat(log_values, firsts) - np.log(sizes)
        mean_heights = np.add.reduceat(transition.before, firsts) / sizes
        log_committors = _make_monotone(log_means)
        curves.append((mean_heights, log_committors))
        log_squares = np.logaddexp.reduceat(2 * log_values, firsts) - np.log(sizes)
        log_masses = transition.log_weights[firsts] + np.log(sizes)
        powers.append(
            tempering_power(
                log_committors, log_means, log_squares, log_masses, log_hit_weight, is_terminal
            )
        )
    tempered = [(nodes, power * logs) for (nodes, logs), power in zip(curves, powers, strict=True)]
    return tuple(reversed(tempered))


def _near_miss_values(scores: Floats, log_weights: Floats, log_hit_weight: float) -> Floats:
    """Return the logarithm of the credit that each final outcome gets, if it is not a hit.

    If the pilot had no hit, its rarest outcome stands in for the event.
    """
    order = np.argsort(scores, kind="stable")
    log_tails = np.empty(len(order))
    log_tails[order] = find_log_tails(scores[order], log_weights[order])
    log_goal = log_hit_weight if log_hit_weight > -math.inf else log_tails.min()
    return _NEAR_MISS_POWER * (np.maximum(log_tails - log_goal, 0) + 1)


def _make_monotone(log_committors: Floats) -> Floats:
    """Raise the values until they are finite, never fall, and rise by `_MAX_LOG_DROP` at most."""
    if log_committors.max() == -np.inf:
        return np.full(len(log_committors), -_MAX_LOG_DROP * MAX_STRATA)
    ramp = _MAX_LOG_DROP * np.arange(len(log_committors))
    slope_limited = np.maximum.accumulate((log_committors - ramp)[::-1])[::-1] + ramp
    return np.maximum.accumulate(slope_limited)


def interpolate(curve: Curve, heights: Floats) -> Floats:
    """Return the log committor at the heights, by linear interpolation, and at most 0."""
    nodes, log_committors = curve
    if len(nodes) > 1:
        nodes = _extend(nodes)
        log_committors = _extend(log_committors)
    return np.interp(heights, nodes, np.minimum(log_committors, 0.0))


def _extend(values: Floats) -> Floats:
    """Add a value at each end, which continues the last difference for two more strata."""
    first = 3 * values[0] - 2 * values[1]
    last = 3 * values[-1] - 2 * values[-2]
    return np.concatenate([[first], values, [last]])
