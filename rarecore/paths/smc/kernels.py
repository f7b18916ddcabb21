"""The loops over all particles that every stage makes, compiled by numba.

With a cheap model and short stages, this bookkeeping can cost as much as the simulation. So the
loops avoid branches on random data, which the processor cannot predict, and most are simple enough
to compile to vector instructions. Indices are cast to unsigned, which spares numba its check for
negative ones. tests/rarecore/paths/test_smc_kernels.py compares the loops with plain NumPy, and
benchmarks/path_speed.py times them as part of a run.
"""

import math

import numpy as np

from rarecore.jit.compiling import inlined, package_kernel
from rarecore.jit.intrinsics import greater, rarely
from rarecore.util.arrays import Floats, Integers

# Heights and scores are clipped to plus or minus this, so that their differences stay finite.
MAX_MAGNITUDE = 1e300

# log(2) as the sum of two floats. The first ends in zero bits, so its product with a small whole
# number is exact (Cody and Waite's argument reduction).
_LOG_2_HIGH = 0.6931471803691238
_LOG_2_LOW = 1.9082149292705877e-10
# The coefficients of exp's Taylor series, as far as rounding can show them for |x| <= log(2) / 2.
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13))
# Adding this rounds a float to a whole number, which then stands in the lowest bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = np.float64(_ROUNDER).view(np.int64)
# The layout of a 64-bit float.
_EXPONENT_BIAS = 1023
_MANTISSA_BITS = 52
# At or below this, `_exp` returns 0. A little further down, its power of two would underflow.
_MIN_EXP_ARGUMENT = -700
# The copies of a parent that one vector instruction writes. With fewer, the processor would often
# guess wrongly whether a parent has more.
_PLACES_AT_ONCE = 4

# This array is freed at once, on purpose. glibc returns free memory to the system when there is
# more than twice the largest block that it has freed so far. After a block of 30 MiB, it keeps one
# stage's arrays for the next, whose page faults would otherwise cost more than a loop here.
np.empty(30 * 2**20, np.uint8)


@package_kernel
def count_survivors(heights: Floats, ancestors: Integers) -> tuple[int, int, int]:
    """Return the numbers of living particles, of survivors, and of lineages that have a survivor.

    The survivors are the particles that are alive or have hit. `ancestors` must be sorted, as
    selection leaves it, so that each lineage is a run of consecutive rows.
    """
    n_alive = n_survivors = n_lineages = 0
    for row in range(len(heights)):
        n_alive += abs(heights[row]) < np.inf
        n_survivors += heights[row] > -np.inf
    if n_survivors == len(heights):  # With no deaths, it is enough to count changes of ancestor.
        for row in range(len(heights) - 1):
            n_lineages += ancestors[row] != ancestors[row + 1]
        return n_alive, n_survivors, n_lineages + 1
    lineage = -1
    is_counted = False  # Whether the present lineage has had a survivor yet
    for row in range(len(heights)):
        survived = heights[row] > -np.inf
        is_counted = is_counted & (ancestors[row] == lineage)
        lineage = ancestors[row]
        n_lineages += survived > is_counted
        is_counted = is_counted | survived
    return n_alive, n_survivors, n_lineages


@package_kernel
def compute_log_potentials(
    values: Floats, heights: Floats, alpha: float, max_gap: float
) -> tuple[Floats, bool]:
    """Return log potentials, and whether any particle has hit the event.

    For the living they are `alpha * (values - max(values))`, raised to `-max_gap` wherever that is
    lower. For the others they are -inf, whatever their values.
    """
    top = top_height = -np.inf
    for row in range(len(values)):
        value, height = values[row], heights[row]
        top = greater(top, min(value, np.inf if abs(height) < np.inf else -np.inf))
        top_height = greater(top_height, height)
    top = _clip(top)
    log_potentials = np.empty(len(values))
    for row in range(len(values)):
        of_living = greater(alpha * (_clip(values[row]) - top), -max_gap)
        log_potentials[row] = of_living if abs(heights[row]) < np.inf else -np.inf
    return log_potentials, top_height == np.inf


@inlined
def _clip(value: float) -> float:
    """Return the value, limited to plus or minus `MAX_MAGNITUDE`."""
    return min(max(value, -MAX_MAGNITUDE), MAX_MAGNITUDE)


@package_kernel
def systematic_resample(
    log_weights: Floats, log_potentials: Floats, uniform: float
) -> tuple[Integers, float]:
    """Draw N rows in proportion to weight times potential, by systematic resampling.

    This is the compiled counterpart of `stats.resampling.resample`. With C_i for the normalised
    cumulative sum of the products, the copies of row i end before place floor(N * C_i + uniform).

    Args:
        log_weights: Of the N particles.
        log_potentials: Of the same particles.
        uniform: The one random number that is needed, from [0, 1).

    Returns:
        The sorted rows of the N parents, and the logarithm of the sum of weight times potential.
    """
    size = len(log_weights)
    top = -np.inf
    for row in range(size):
        top = greater(top, log_weights[row] + log_potentials[row])
    cumulative = np.empty(size)
    for row in range(size):
        cumulative[row] = _exp(log_weights[row] + log_potentials[row] - top)
    total = 0.0
    for row in range(size):
        total += cumulative[row]
        cumulative[row] = total
    if not (math.isfinite(top) and total >= 1):
        raise FloatingPointError("The particles' weights have no finite, positive sum.")
    return _parents(cumulative, uniform), top + math.log(total)


@inlined
def _parents(cumulative: Floats, uniform: float) -> Integers:
    """Return each place's parent, from the cumulative sums, which it overwrites."""
    size, total = len(cumulative), cumulative[-1]
    for row in range(size):
        cumulative[row] = min(np.floor(cumulative[row] / total * size + uniform), size) + _ROUNDER
    ends = cumulative.view(np.int64)
    parents = np.empty(size + _PLACES_AT_ONCE, np.int64)
    start = 0
    for row in range(size):
        # Most rows fill more places than they own, and the next row overwrites the surplus.
        end = ends[row] - _ROUNDER_BITS
        while True:
            for place in range(_PLACES_AT_ONCE):
                parents[np.uint64(start + place)] = row
            start += _PLACES_AT_ONCE
            if not rarely(start < end):
                break
        start = end
    return parents[:size]


@inlined
def _exp(x: float) -> float:
    """Return exp(x) for x <= 0, to within a few units of rounding.

    A loop that calls the C library's exp cannot use vector instructions, and one that calls this
    can. It writes x = k log(2) + r with a whole k, and returns 2^k times a Taylor polynomial in r.
    """
    k = (x * (1 / math.log(2)) + _ROUNDER) - _ROUNDER
    r = x - k * _LOG_2_HIGH - k * _LOG_2_LOW
    # Estrin's scheme: the three groups of terms do not wait for each other.
    c = _TAYLOR
    r2 = r * r
    r4 = r2 * r2
    low = c[0] + c[1] * r + (c[2] + c[3] * r) * r2
    middle = c[4] + c[5] * r + (c[6] + c[7] * r) * r2
    high = c[8] + c[9] * r + (c[10] + c[11] * r) * r2 + c[12] * r4
    # Build 2^k by writing k into a float's exponent field.
    biased_exponent = np.float64(k + _ROUNDER).view(np.int64) + _EXPONENT_BIAS
    two_to_the_k = np.int64(biased_exponent << _MANTISSA_BITS).view(np.float64)
    return (low + (middle + high * r4) * r4) * two_to_the_k if x > _MIN_EXP_ARGUMENT else 0.0


@package_kernel
def weigh_offspring(
    parents: Integers, ancestors: Integers, log_potentials: Floats, log_mean: float
) -> tuple[Floats, Integers]:
    """Return the log weights and the ancestors of the population after a selection.

    Row i is a copy of row `parents[i]`. Its weight is `exp(log_mean)`, the old population's mean
    of weight times potential, divided by its parent's potential.
    """
    new_log_weights = np.empty(len(parents))
    new_ancestors = np.empty_like(ancestors)
    for row in range(len(parents)):
        parent = np.uint64(parents[row])
        new_log_weights[row] = log_mean - log_potentials[parent]
        new_ancestors[row] = ancestors[parent]
    return new_log_weights, new_ancestors


@package_kernel
def count_reached(levels: Floats, scores: Floats) -> Integers:
    """Return how many of a few levels each score reaches, which is faster than a binary search."""
    counts = np.zeros(len(scores), np.int64)
    for level in levels:
        for row in range(len(scores)):
            counts[row] += scores[row] >= level
    return counts
