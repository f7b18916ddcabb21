"""Randomised quasi-Monte Carlo: evenly spread points, and the error of a mean over them.

A *scrambling* is one random set of such points. The mean over it is unbiased, but its points depend
on one another, so the error comes from the spread of several independent scramblings.

A scrambling of m points has one in each of m equal intervals of the first coordinate. In that
order, their other coordinates follow Sobol's sequence under Owen's nested scrambling. So m need be
no power of 2, and the points in any interval of the first coordinate are evenly spread too.

`scipy.stats.qmc` is not used. It takes ten times as long to load as a cheap model's whole run, and
its scramblings take longer to set up than their points take to score.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rarecore.stats.intervals import LogStudent
from rarecore.util.arrays import Floats, Integers

# Cited: the first coordinates of Sobol's sequence in SciPy, after Joe and Kuo (2008). Each has the
# lags of its primitive polynomial's terms, and its first direction numbers.
_SOBOL_RECURRENCES = (
    ((), (1,)),
    ((1,), (1,)),
    ((1, 2), (1, 3)),
    ((2, 3), (1, 3, 1)),
    ((1, 3), (1, 1, 1)),
)
# The most coordinates that a point can have. A scrambling has too few points to be even in more.
MAX_DIMENSION = 1 + len(_SOBOL_RECURRENCES)

# Tuned: this fraction of the error of independent points is added to the scramblings' own, in
# quadrature. Even points remove the variance of the common weights, but not that of large ones too
# rare to have been drawn. Without it, the copulas of benchmarks/drawn.py cover in 93% of runs.
_UNSEEN_ERROR_FRACTION = 0.25


def scrambled_points(
    size: int, n_scramblings: int, dimension: int, rng: np.random.Generator
) -> Floats:
    """Return points of the unit cube, as rows. Row i belongs to scrambling i % n_scramblings."""
    sizes = scrambling_sizes(size, n_scramblings)
    n_digits = int(sizes[0] - 1).bit_length()
    points = rng.random((dimension, sizes[0], n_scramblings))
    points[0] += np.arange(sizes[0])[:, np.newaxis]
    points[0] /= sizes
    # The order is scrambled too. Otherwise the errors of all the intervals would add up in step.
    orders, *others = _nested_permutations(dimension, n_digits, n_scramblings, rng)
    sequence = sobol_cells(n_digits)
    for coordinates, cells, permuted in zip(points[1:], sequence, others, strict=False):
        coordinates += permuted[cells[orders[: sizes[0]]], np.arange(n_scramblings)]
        coordinates /= 2**n_digits
    return points.reshape(dimension, -1)[:, :size].T


def scrambling_sizes(size: int, n_scramblings: int) -> Integers:
    """Return how many of `size` rows each scrambling has."""
    return (size - 1 - np.arange(n_scramblings)) // n_scramblings + 1


@functools.cache
def sobol_cells(n_digits: int) -> Integers:
    """Return the first 2^n_digits points of Sobol's sequence as columns, times 2^n_digits."""
    numbers = np.array(
        [_direction_numbers(lags, firsts, n_digits) for lags, firsts in _SOBOL_RECURRENCES]
    )
    cells = np.zeros((len(numbers), 1), np.int64)
    for digit in range(n_digits):
        cells = np.hstack([cells, cells ^ (numbers[:, [digit]] << (n_digits - 1 - digit))])
    return cells


def _direction_numbers(lags: Sequence[int], firsts: Sequence[int], count: int) -> list[int]:
    """Continue a coordinate's first direction numbers by the recurrence of its polynomial."""
    numbers = list(firsts)
    while len(numbers) < count:
        number = numbers[-len(firsts)]
        for lag in lags:
            number ^= numbers[-lag] << lag
        numbers.append(number)
    return numbers[:count]


def _nested_permutations(
    dimension: int, n_digits: int, count: int, rng: np.random.Generator
) -> Integers:
    """Return for each coordinate `count` permutations of range(2^n_digits), as columns.

    Whether a binary digit is flipped is drawn anew for every value of the digits before it.
    """
    coins = rng.integers(2, size=(dimension, 2**n_digits, count), dtype=np.bool_)
    permuted = np.zeros((dimension, 1, count), np.int64)
    for digit in range(n_digits):
        of_zero = 2 * permuted + coins[:, 2**digit : 2 ** (digit + 1)]
        permuted = np.empty((dimension, 2 ** (digit + 1), count), np.int64)
        permuted[:, ::2] = of_zero
        permuted[:, 1::2] = of_zero ^ 1
    return permuted


@dataclass(frozen=True)
class ScramblingSums:
    """The sum of the weights in each of some independent scramblings. There may be none.

    Attributes:
        log_sums: The logarithm of each sum.
        sizes: The number of points in each scrambling, with those whose weight is 0.
    """

    log_sums: Floats = field(default_factory=lambda: np.empty(0))
    sizes: Integers = field(default_factory=lambda: np.empty(0, np.int64))

    @staticmethod
    def of(log_weights: Floats, rows: Integers, size: int, n_scramblings: int) -> "ScramblingSums":
        """Sum the weights at those rows of `scrambled_points`. The others have a weight of 0."""
        if not n_scramblings:
            return ScramblingSums()
        log_scale = log_weights.max(initial=-np.inf)
        sums = np.bincount(rows % n_scramblings, np.exp(log_weights - log_scale), n_scramblings)
        with np.errstate(divide="ignore"):
            return ScramblingSums(log_scale + np.log(sums), scrambling_sizes(size, n_scramblings))

    @staticmethod
    def join(parts: Sequence["ScramblingSums"]) -> "ScramblingSums":
        """Return the scramblings of all the parts."""
        return ScramblingSums(
            np.concatenate([part.log_sums for part in parts]),
            np.concatenate([part.sizes for part in parts]),
        )

    @property
    def count(self) -> int:
        """The number of scramblings."""
        return len(self.sizes)

    def error_bar(self, independent: LogStudent) -> LogStudent:
        """Return the mean weight's error bar, given one that takes the points as independent."""
        if self.count < 2:
            return independent
        sums = np.exp(self.log_sums - self.log_sums.max())
        deviations = sums / sums.sum() - self.sizes / self.sizes.sum()
        error = math.sqrt(deviations @ deviations * self.count / (self.count - 1))
        return replace(
            independent,
            relative_error=math.hypot(error, _UNSEEN_ERROR_FRACTION * independent.relative_error),
            dof=min(independent.dof, self.count - 1),
        )
