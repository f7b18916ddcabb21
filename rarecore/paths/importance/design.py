"""Where the quadrature of a step puts its points, and what they weigh.

A single slot is stratified by its bins, and so are several if their bins have few combinations.
Otherwise the points are quasi-random draws from an equal mixture of four laws, each a product of
histograms:

    normal   The model's own.
    focus    An earlier guess at the best law. The first time, a much wider normal.
    wide     The focus, or the first time the normal, made wider. It finds what the focus lacks.
    single   The same, not widened, but with one slot spread evenly over its bins. It finds a move
             that needs one rare draw.
"""

import functools
import math

import numpy as np

from rarecore.paths.importance.histograms import Bins
from rarecore.util.arrays import Floats, Integers

_NORMAL, _FOCUS, _WIDE, _BASE, _EVEN = range(5)  # The laws of one slot
# A normal's variance is 1 + _WIDENING / sqrt(slots) in the wide law, and 1 + _FIRST_WIDENING /
# slots^2 in the first focus. With more, many slots would all be far out, and no point would count.
_WIDENING = 4.0
_FIRST_WIDENING = 40.0
# A slot with only a few bins can be widened more, so that several parts fail in one step.
_MAX_SWITCH_BINS = 4
_SWITCH_WIDENING = 10.0
# Raking changes a weight by at most this factor. Without a limit, a bin whose only points have a
# rare draw in another slot would make that draw common.
_MAX_RAKING = 2.0


def design(
    bins: Bins, rows: Integers, n_points: int, focus: Floats | None
) -> tuple[np.ndarray, Floats, Floats]:
    """Return the bins, the values and the weights of the points of some cells.

    Args:
        bins: The partitions.
        rows: The partition of each of those cells and slots.
        n_points: The number of points of a cell.
        focus: The focus's density over the normal's, by cell, slot and bin, if there is one.
    """
    n_cells, n_slots = rows.shape
    masses = bins.masses[rows]
    if n_slots > 1 and n_points >= math.prod(bins.counts):
        return _full_grid(bins, rows, n_points)
    base = masses if focus is None else masses * focus
    first_focus = masses ** (1 / (1 + _FIRST_WIDENING / max(n_slots, 1) ** 2))
    is_switch = (masses > 0).sum(axis=2, keepdims=True) <= _MAX_SWITCH_BINS
    widening = np.where(is_switch, _SWITCH_WIDENING, _WIDENING)
    wide = base ** (1 / (1 + widening / math.sqrt(max(n_slots, 1))))
    laws = np.stack([masses, first_focus if focus is None else base, wide, base, masses > 0])
    laws /= laws.sum(axis=3, keepdims=True)
    uniforms, law_of_draw = _points(n_points, n_slots)

    drawn = np.empty((n_cells, n_points, n_slots), np.uint8)
    z = np.empty(drawn.shape)
    ratios = np.ones((3, n_cells, n_points))  # Of the focus, wide and base laws, over the normal
    single = np.zeros((n_cells, n_points))
    cells = np.arange(n_cells)[:, np.newaxis]
    for slot in range(n_slots):
        own = laws[:, :, slot]
        index, fractions = _invert(own, law_of_draw[:, slot], uniforms[:, slot])
        drawn[:, :, slot] = index
        z[:, :, slot] = bins.quantiles(rows[:, [slot]], index, fractions)
        probabilities = own.reshape(len(own), -1).take(cells * own.shape[2] + index, axis=1)
        ratios *= probabilities[_FOCUS:_EVEN] / probabilities[_NORMAL]
        single += probabilities[_EVEN] / probabilities[_BASE] / n_slots
    # A point's weight is the normal's density over the mixture's, up to a constant.
    weights = 1 / (1 + ratios[0] + ratios[1] + ratios[2] * single)
    weights /= weights.sum(axis=1, keepdims=True)
    limit = _MAX_RAKING if n_slots > 1 else np.inf
    for slot in range(n_slots):  # Raking brings each bin's weight to its exact probability.
        sums = sum_by_bin(drawn[:, :, slot], weights, masses.shape[2])
        factors = (masses[:, slot] / np.maximum(sums, 1e-300)).clip(1 / limit, limit)
        weights *= np.take_along_axis(factors, drawn[:, :, slot], axis=1)
    return drawn, z, weights / weights.sum(axis=1, keepdims=True)


def _full_grid(bins: Bins, rows: Integers, n_points: int) -> tuple[np.ndarray, Floats, Floats]:
    """Return equally many points in each combination of bins, at its middle."""
    places = np.arange(n_points) * math.prod(bins.counts) // n_points
    drawn = np.column_stack(np.unravel_index(places, bins.counts))
    rows = rows[:, np.newaxis]
    masses = bins.masses[rows, drawn]
    weights = masses.prod(axis=2) / np.bincount(places)[places]
    drawn = np.where(masses > 0, drawn, 0)  # A cell may have fewer bins than the others.
    return drawn.astype(np.uint8), bins.quantiles(rows, drawn, np.array(0.5)), weights


def sum_by_bin(drawn: np.ndarray, values: Floats, n_bins: int) -> Floats:
    """Return the sum of the values of the points in each bin, for each cell."""
    places = drawn + n_bins * np.arange(len(drawn))[:, np.newaxis]
    sums = np.bincount(places.ravel(), values.ravel(), len(drawn) * n_bins)
    return np.asarray(sums, np.float64).reshape(-1, n_bins)


def _invert(laws: Floats, law_of_point: Integers, uniforms: Floats) -> tuple[Integers, Floats]:
    """Return each cell's and point's bin by inversion, and the fraction of the way into it.

    One search serves all the laws of all the cells, each shifted to an interval of its own.
    """
    _, n_cells, n_bins = laws.shape
    shifts = 2 * np.arange(len(laws) * n_cells).reshape(-1, n_cells)
    ends = (np.cumsum(laws, axis=2) + shifts[:, :, np.newaxis]).ravel()
    positions = uniforms + shifts[law_of_point].T
    places = np.searchsorted(ends, positions)
    fractions = 1 - (ends[places] - positions) / laws.ravel()[places]
    return places % n_bins, fractions.clip(1e-3, 1 - 1e-3)


@functools.lru_cache(maxsize=8)
def _points(n_points: int, n_slots: int) -> tuple[Floats, Integers]:
    """Return a uniform for each point and slot, and the law that it is to be drawn from."""
    if n_slots <= 1:
        uniforms = np.tile(np.arange(0.5, n_points)[:, np.newaxis] / n_points, n_slots)
        return uniforms, np.full(uniforms.shape, _EVEN)
    from scipy.stats import qmc  # It is slow to import.

    rng = np.random.default_rng(0)
    uniforms = qmc.Sobol(n_slots, rng=rng).random_base2((n_points - 1).bit_length())[:n_points]
    # Each of the mixture's four laws gets a quarter of the points, which its slots take in turn.
    law, slot = np.divmod(np.arange(n_points)[:, np.newaxis] * 4 * n_slots // n_points, n_slots)
    laws = np.where((law == _BASE) & (slot == np.arange(n_slots)), _EVEN, law)
    order = rng.permutation(n_points)  # So that each of a cell's states meets all kinds of point
    return uniforms[order].clip(1e-6, 1 - 1e-6), laws[order]
