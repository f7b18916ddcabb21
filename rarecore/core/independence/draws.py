"""Test that the rows of a random function draw independently of each other.

Two calls cannot be compared row by row, since a sound function may use its draws in any order. So
the function is given many copies of one row, whose values must be independent and of one
distribution, whatever the call, their place in it, and the other rows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rarecore.core.independence import seeds
from rarecore.core.independence.subject import (
    BATCH_ROUNDING,
    GROSS,
    NEGLIGIBLE,
    REPEAT_ROUNDING,
    Subject,
    discrepancies,
    spread,
)
from rarecore.stats.cautions import Caution
from rarecore.stats.rank_tests import kruskal_wallis, paired_rank_statistic, ranks_of
from rarecore.util.arrays import Floats

_N_BATCHES = 12
_BATCH_ROWS = 32
# Derived: for independent rows the Kruskal-Wallis statistic is about chi-squared, with one degree
# of freedom less than there are groups. It exceeds each limit about once in 1e13 times, and a fault
# can give up to 384. The groups are the batches, and then the places in a batch.
_MAX_BETWEEN_BATCHES = 85.0
_MAX_BETWEEN_PLACES = 130.0
# Derived: the paired statistic is about standard normal, and exceeds this once in 1e12 times.
_MAX_PAIRED = 7.0
# The copies in a paired test. The statistic is at most the square root of their number.
_N_PAIRS = 128
# An irrational offset near 1/2 keeps the median and whole numbers from the edges of a grid's cells.
_GRID_OFFSET = 2**0.5 / 3

# A step that makes at most this many single draws for `_N_PAIRS` rows does not make one for each.
_MAX_SINGLE_DRAWS = 8
# A single draw is replaced by the extreme of this many, so a shock of probability 1e-4 shows.
_EXTREME_OF = 50_000
# A single whole number above this is taken for a seed, or a count of rows, and is left alone.
_MAX_SHARED_INTEGER = 16

_SEED = np.random.SeedSequence(0)


def check_random_function(subject: Subject, rows: Floats) -> set[Caution]:
    """Test copies of the first row, alone and among the other rows, and return the warnings.

    Raises:
        ModelError: If the rows share a draw, repeat their draws or depend on each other.
    """
    refuse_common_draws(subject, rows[0])
    found = compare_among_others(subject, rows)
    if subject.takes_rng:
        found |= _check_sources(subject, rows[0])
    return found


def compare_among_others(subject: Subject, rows: Floats) -> set[Caution]:
    """Compare copies of the first row on their own and among other rows, from the same seed."""
    distances = abs(rows - rows[0]).sum(axis=1)
    if not distances.any():
        return set()
    # The farthest row comes first and often, to move whatever a function may take from its batch.
    repeats = [_N_PAIRS // 2, *[1] * len(rows), _N_PAIRS]
    mixed = rows[np.repeat([distances.argmax(), *range(len(rows)), 0], repeats)]
    alone = subject(np.repeat(rows[:1], len(mixed), axis=0), _Generator())[-_N_PAIRS:]
    values = subject(mixed, _Generator())
    among = values[-_N_PAIRS:]
    others = values[_N_PAIRS // 2 : -_N_PAIRS]
    if not _differ(alone, among, NEGLIGIBLE, others):
        return set()
    if _differ(alone, among, GROSS, others):
        raise subject.other_rows_error()
    return {Caution.BATCH_DEPENDENT}


def refuse_common_draws(subject: Subject, row: Floats) -> None:
    """Raise `ModelError` if the values of a row's copies differ by batch, or by place in it."""
    rng = np.random.default_rng(0)
    copies = np.tile(row, (_BATCH_ROWS, 1))
    values = np.concatenate([subject(copies, rng) for _ in range(_N_BATCHES)])
    # A column may be small by cancellation, so its rounding goes by the largest number in sight.
    size = max(abs(values).max(where=np.isfinite(values), initial=0), abs(row).max())
    ranges = np.ptp(values, axis=0)
    for column in np.flatnonzero(ranges > REPEAT_ROUNDING * size):
        ranks = ranks_of(values[:, column]).reshape(_N_BATCHES, _BATCH_ROWS)
        if kruskal_wallis(ranks) > _MAX_BETWEEN_BATCHES:
            raise subject.shared_draw_error()
        # Matrix products round a row differently in different places.
        is_rounding = ranges[column] <= BATCH_ROUNDING * size
        if subject.may_stratify or is_rounding:
            continue
        if kruskal_wallis(ranks.T) > _MAX_BETWEEN_PLACES:
            raise subject.repeated_draws_error()


def _check_sources(subject: Subject, row: Floats) -> set[Caution]:
    """Warn if `rng` does not fix the values, and refuse a single draw from it that moves all rows.

    Such a draw may matter too seldom to show by chance, as in `rng.random() < 0.001`.
    """
    copies = np.tile(row, (_N_PAIRS, 1))
    rng = _Generator()
    first = seeds.observe(subject, copies, 0, rng)
    second = seeds.observe(subject, copies, 1, _Generator())
    values = first.values
    if 0 < rng.single_draws <= _MAX_SINGLE_DRAWS:
        for extreme in (np.min, np.max):
            if _differ(values, subject(copies, _Generator(extreme)), GROSS, values):
                raise subject.shared_draw_error()
    differs = (discrepancies(values, second.values, BATCH_ROUNDING) > NEGLIGIBLE).any()
    # Draws from np.random may seldom change a value. They are sound if rng has seeded it.
    has_own_draws = differs or first.numpy_words != second.numpy_words
    return {Caution.OWN_RANDOMNESS} if has_own_draws else set()


def _differ(first: Floats, second: Floats, tolerance: float, others: Floats) -> bool:
    """Return whether two paired samples differ in location or scale, by more than a tolerance.

    The values are first rounded to a grid, which hides changes under that fraction of their spread.
    It is at least the spread of other rows' values, since a coordinate may have no noise at all.
    """
    if np.array_equal(first, second):
        return False
    centre, scale = spread(first)
    scale = np.maximum(scale, spread(others)[1])
    cell = 2 * tolerance * scale + BATCH_ROUNDING * abs(centre) + np.finfo(float).tiny
    cells = np.floor((np.stack([first, second]) - centre) / cell + _GRID_OFFSET)
    return any(
        abs(paired_rank_statistic(*pair)) > _MAX_PAIRED
        for column in np.moveaxis(cells, 2, 0)
        for pair in (column, abs(column))
    )


def _watching_single_draws(name: str) -> Callable[..., Any]:
    """Return a method of NumPy's generator, changed as `_Generator` describes."""
    method = getattr(np.random.Generator, name)

    def draw(self: "_Generator", *arguments: Any, **keywords: Any) -> Any:
        value = method(self, *arguments, **keywords)
        if np.ndim(value):
            return value
        self.single_draws += 1
        if self.extreme is None or self.single_draws > _MAX_SINGLE_DRAWS:
            return value
        try:
            many = method(np.random.default_rng(0), *arguments, **keywords | {"size": _EXTREME_OF})
        except TypeError:  # The size was given by position.
            return value
        is_count = many.dtype.kind != "f" and many.max() > _MAX_SHARED_INTEGER
        return value if is_count else self.extreme(many)

    return draw


class _Generator(np.random.Generator):
    """A generator with a fixed seed, which counts its draws of a single number.

    Given `extreme`, it replaces the first of those by the least or the greatest of many.
    """

    def __init__(self, extreme: Callable[[Any], Any] | None = None) -> None:
        super().__init__(np.random.SFC64(_SEED))
        self.extreme = extreme
        self.single_draws = 0

    random = _watching_single_draws("random")
    uniform = _watching_single_draws("uniform")
    normal = _watching_single_draws("normal")
    standard_normal = _watching_single_draws("standard_normal")
    exponential = _watching_single_draws("exponential")
    poisson = _watching_single_draws("poisson")
    binomial = _watching_single_draws("binomial")
