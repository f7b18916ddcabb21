"""The passes over all particles that each stage makes, compiled so that there are few of them.

They avoid branches that depend on chance, and most use the processor's vector instructions.
"""

import math

import numpy as np

from rarecore.jit.compiling import inlined, package_kernel
from rarecore.jit.intrinsics import greater
from rarecore.paths.simulation.particles import Columns
from rarecore.util.arrays import Floats, Integers

# Values are kept within this, so that their differences stay finite.
LARGE = 1e300

_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13))
# Adding this rounds a number to a whole one, which is then the last of the sum's bits.
_ROUNDER = 1.5 * 2.0**52

# glibc hands freed memory back to the system beyond twice the largest block that it has freed.
# After this one it keeps a stage's arrays for the next, whose page faults cost more than a pass.
np.empty(30 * 2**20, np.uint8)


@package_kernel
def count_survivors(heights: Floats, ancestors: Integers) -> tuple[int, int, int]:
    """How many particles are alive, how many have not died, and of how many families those are.

    The ancestors are sorted, since selection keeps the order.
    """
    alive = survivors = families = 0
    for row in range(len(heights)):
        alive += abs(heights[row]) < np.inf
        survivors += heights[row] > -np.inf
    if survivors == len(heights):
        for row in range(len(heights) - 1):
            families += ancestors[row] != ancestors[row + 1]
        return alive, survivors, families + 1
    counted, family = False, -1
    for row in range(len(heights)):
        survived = heights[row] > -np.inf
        counted, family = counted & (ancestors[row] == family), ancestors[row]
        families, counted = families + (survived > counted), counted | survived
    return alive, survivors, families


@package_kernel
def lags(values: Floats, alpha: float, most: float) -> Floats:
    """Alpha times how far each value is below the greatest, down to `-most`."""
    top = -np.inf
    for row in range(len(values)):
        top = greater(top, _bounded(values[row]))
    behind = np.empty(len(values))
    for row in range(len(values)):
        behind[row] = greater(alpha * (_bounded(values[row]) - top), -most)
    return behind


@inlined
def _bounded(value: float) -> float:
    return min(max(value, -LARGE), LARGE)


@package_kernel
def systematic_resample(
    log_weights: Floats, log_potentials: Floats, shift: float
) -> tuple[Integers, float]:
    """`selection.resample` by weight times potential, given its uniform draw."""
    size, top, total = len(log_weights), -np.inf, 0.0
    for row in range(size):
        top = greater(top, log_weights[row] + log_potentials[row])
    cumulative = np.empty(size)
    for row in range(size):
        cumulative[row] = _exp(log_weights[row] + log_potentials[row] - top)
    for row in range(size):
        total += cumulative[row]
        cumulative[row] = total
    if not (math.isfinite(top) and total >= 1):
        raise FloatingPointError("The particles' weights have no finite, positive sum.")
    # A place's parent is the number of rows whose offspring end at or before it.
    parents = np.zeros(size + 1, np.int64)
    for row in range(size):
        end = np.int64(cumulative[row] / total * size + shift)
        parents[min(np.uint64(end), np.uint64(size))] += 1
    parent = 0
    for place in range(size):
        parent += parents[place]
        parents[place] = parent
    return parents[:size], top + math.log(total)


@inlined
def _exp(x: float) -> float:
    """For x up to 0, within a few units of rounding. The library's takes one number at a time."""
    twos = (x * (1 / math.log(2)) + _ROUNDER) - _ROUNDER
    rest = x - twos * _LOG_2_HIGH - twos * _LOG_2_LOW
    c, square = _TAYLOR, rest * rest
    fourth = square * square
    low = c[0] + c[1] * rest + (c[2] + c[3] * rest) * square
    middle = c[4] + c[5] * rest + (c[6] + c[7] * rest) * square
    high = c[8] + c[9] * rest + (c[10] + c[11] * rest) * square + c[12] * fourth
    power = np.int64((np.float64(twos + _ROUNDER).view(np.int64) + 1023) << 52).view(np.float64)
    return (low + (middle + high * fourth) * fourth) * power if x > -700 else 0.0


@package_kernel
def offspring(
    parents: Integers,
    columns: Columns,
    ancestors: Integers,
    log_potentials: Floats,
    log_mean: float,
) -> tuple[Columns, Floats, Integers]:
    """Copies of the parents' columns, weights that undo the potentials, and their ancestors."""
    states, steps, heights, scores = columns
    copies = (
        np.empty_like(states),
        np.empty_like(steps),
        np.empty_like(heights),
        np.empty_like(scores),
    )
    log_weights, lines = np.empty(len(parents)), np.empty_like(ancestors)
    if states.shape[1] == 1:
        for row in range(len(parents)):
            copies[0][row, 0] = states[np.uint64(parents[row]), 0]
    else:
        for row in range(len(parents)):
            for i in range(states.shape[1]):
                copies[0][row, i] = states[np.uint64(parents[row]), i]
    for row in range(len(parents)):
        parent = np.uint64(parents[row])
        copies[1][row], copies[2][row], copies[3][row] = (
            steps[parent],
            heights[parent],
            scores[parent],
        )
        log_weights[row], lines[row] = log_mean - log_potentials[parent], ancestors[parent]
    return copies, log_weights, lines
