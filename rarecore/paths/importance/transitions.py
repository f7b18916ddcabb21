"""A quadrature of one step: from each cell, some weighted draws and where they lead.

With it, the expectation of any function of the next state is a weighted sum, rare draws included.
So it gives the backward recursion for the committor h, and the best histograms for the draws:

    h(x, t) = E[h(next state, t + 1)],    ratio(bin) = E[h(next state, t + 1) | bin] / h(x, t)
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rarecore.paths.importance.histograms import Bins, Histograms
from rarecore.paths.importance.simulator import Simulator
from rarecore.util.arrays import Floats, Integers

# This share of the draws is plain, which bounds the factor on a path's weight where the learned
# law is wrong. More would waste paths on events that take many improbable steps in a row.
PLAIN_SHARE = 0.02
# A bin's ratio is at least this fraction of its neighbours'. Otherwise the bin in which the event
# begins would get no draws whenever its few quadrature points all fall short.
_NEIGHBOUR_SHARE = 0.1
# With more bins than this, a slot is taken to be ordered, so that neighbouring bins are alike.
_MAX_UNORDERED_BINS = 8
# The points of a cell: in each bin of a single slot, or for each of several slots. With fewer, the
# committor is noisy and rare bins get no point. benchmarks/user_models.py checks the total cost.
_POINTS_PER_BIN = 2
_MIN_POINTS_PER_SLOT = 96
_MAX_POINTS_PER_SLOT = 384
_MAX_NUMBERS_AT_ONCE = 2**20  # Bounds the memory of one call of the model.

# Given the cell and the state of origin of some paths, and their next states and heights, it
# returns what is to be kept of each path's destination.
Describe = Callable[[Integers, Integers, Floats, Floats], Floats]


@dataclass(frozen=True)
class Transitions:
    """The quadrature.

    Attributes:
        bins: The bins of the draws.
        drawn: The bin of each draw, by cell, point and slot.
        weights: The probability for which each point stands. A cell's weights sum to 1.
        destinations: The coordinate of each point's next state: inf for a hit, -inf for a death.
    """

    bins: Bins
    drawn: np.ndarray
    weights: Floats
    destinations: Floats

    def __getitem__(self, cells: slice) -> "Transitions":
        """Return the quadrature of some of the cells."""
        used, rows = np.unique(self.bins.rows[cells], return_inverse=True)
        bins = Bins(self.bins.edges[used], self.bins.masses[used], rows)
        return Transitions(bins, self.drawn[cells], self.weights[cells], self.destinations[cells])

    def best_histograms(self, log_committors: Floats) -> Histograms:
        """Return the laws nearest to the zero-variance one, given log h at the destinations."""
        top = log_committors.max(axis=1, keepdims=True)
        values = self.weights * np.exp(log_committors - np.where(top > -np.inf, top, 0.0))
        masses = self.bins.cell_masses
        means = np.empty(masses.shape)
        for slot in range(masses.shape[1]):
            weights = _sum_by_bin(self.drawn[:, :, slot], self.weights, masses.shape[2])
            sums = _sum_by_bin(self.drawn[:, :, slot], values, masses.shape[2])
            means[:, slot] = values.sum(axis=1, keepdims=True)  # For a bin with no point
            np.divide(sums, weights, out=means[:, slot], where=weights > 0)
        means[masses == 0] = 0.0
        is_ordered = (masses > 0).sum(axis=2, keepdims=True) > _MAX_UNORDERED_BINS
        lent = _NEIGHBOUR_SHARE * is_ordered * means
        # A far more probable bin is lent less, or it would take most of the draws.
        shares = masses[:, :, 1:] / np.maximum(masses[:, :, :-1], 1e-300)
        from_right = lent[:, :, 1:] * np.minimum(1, shares / _NEIGHBOUR_SHARE)
        from_left = lent[:, :, :-1] / np.maximum(1, shares * _NEIGHBOUR_SHARE)
        means[:, :, :-1] = np.maximum(means[:, :, :-1], from_right)
        means[:, :, 1:] = np.maximum(means[:, :, 1:], from_left)
        return Histograms.of(self.bins, means, PLAIN_SHARE)


def count_points(simulator: Simulator, bins: Bins, n_origins: int, affordable: int) -> int:
    """Return how many points a cell needs, given its number of states and what it may cost."""
    n_slots, n_bins = bins.rows.shape[1], bins.masses.shape[1]
    if n_slots > 1:
        return min(max(affordable, _MIN_POINTS_PER_SLOT * n_slots), _MAX_POINTS_PER_SLOT * n_slots)
    per_bin = max(n_origins, _POINTS_PER_BIN)
    if simulator.layout.plain:  # These are averaged over by repeating the point.
        per_bin = max(per_bin, min(affordable // n_bins, _MAX_POINTS_PER_SLOT))
    return per_bin * n_bins


def tabulate(
    simulator: Simulator,
    x: Floats,
    steps: Integers,
    origins: Integers,
    bins: Bins,
    n_points: int,
    describe: Describe,
) -> Transitions:
    """Return the quadrature of a step from each cell.

    Args:
        simulator: The model.
        x: Some states.
        steps: The step count of each.
        origins: For each cell, the rows of `x` that stand for it. Its points take them in turn.
        bins: The bins of each cell.
        n_points: The number of points for each cell.
        describe: Turns the next states into `Transitions.destinations`.
    """
    kinds, kind_of_cell = np.unique(bins.rows, axis=0, return_inverse=True)
    drawn, z, weights = _design(bins, kinds, n_points)
    n_cells = len(origins)
    destinations = np.empty(n_cells * n_points)
    at_once = max(_MAX_NUMBERS_AT_ONCE // (x.shape[1] + z.shape[2]), 1)
    for first in range(0, len(destinations), at_once):
        flat = np.arange(first, min(first + at_once, len(destinations)))
        cells, points = np.divmod(flat, n_points)
        rows = origins[cells, points % origins.shape[1]]
        moved, heights, _ = simulator.move(x[rows], steps[rows], z[kind_of_cell[cells], points])
        alive = np.isfinite(heights)
        heights[np.isnan(heights)] = -np.inf
        heights[alive] = describe(cells[alive], rows[alive], moved[alive], heights[alive])
        destinations[flat] = heights
    destinations = destinations.reshape(n_cells, n_points)
    return Transitions(bins, drawn[kind_of_cell], weights[kind_of_cell], destinations)


def _design(bins: Bins, kinds: Integers, n_points: int) -> tuple[np.ndarray, Floats, Floats]:
    """Return the bins, the values and the weights of the points, for each row of partitions.

    One slot is stratified by its bins. For several, the points are quasi-random draws from an equal
    mixture of three laws: the normal, a wider one for moves that need several large draws, and one
    that spreads a single slot evenly over its bins, for moves that need one rare draw.
    """
    n_slots = kinds.shape[1]
    masses = bins.masses[kinds]
    even = (masses > 0) / (masses > 0).sum(axis=2, keepdims=True)
    wide = masses ** (1 / (1 + 4 / math.sqrt(max(n_slots, 1))))  # With two slots, twice as wide
    wide /= wide.sum(axis=2, keepdims=True)
    cumulative = np.cumsum(np.stack([masses, wide, even]), axis=3)
    uniforms, laws = _points(n_points, n_slots)

    drawn = np.empty((len(kinds), n_points, n_slots), np.uint8)
    z = np.empty(drawn.shape)
    wide_ratios = np.ones(drawn.shape[:2])
    even_ratios = np.zeros(drawn.shape[:2])
    rows = np.arange(len(kinds))[:, np.newaxis]
    for slot in range(n_slots):
        # One search serves all the laws of all the rows, each shifted to an interval of its own.
        table = cumulative[:, :, slot].reshape(-1, masses.shape[2])
        which = laws[:, slot] * len(kinds) + rows
        shifted = (table + 2 * np.arange(len(table))[:, np.newaxis]).ravel()
        index = np.searchsorted(shifted, uniforms[:, slot] + 2 * which) - which * table.shape[1]
        low = np.where(index > 0, table[which, index - 1], 0.0)
        fractions = (uniforms[:, slot] - low) / (table[which, index] - low)
        drawn[:, :, slot] = index
        z[:, :, slot] = bins.quantiles(kinds[:, [slot]], index, fractions.clip(1e-3, 1 - 1e-3))
        wide_ratios *= wide[rows, slot, index] / masses[rows, slot, index]
        even_ratios += even[rows, slot, index] / masses[rows, slot, index] / n_slots
    weights = 1 / (1 + wide_ratios + even_ratios)
    for slot in range(n_slots):  # Raking gives each bin its exact probability.
        sums = _sum_by_bin(drawn[:, :, slot], weights, masses.shape[2])
        weights *= masses[rows, slot, drawn[:, :, slot]] / sums[rows, drawn[:, :, slot]]
    return drawn, z, weights / weights.sum(axis=1, keepdims=True)


@functools.lru_cache(maxsize=8)
def _points(n_points: int, n_slots: int) -> tuple[Floats, Integers]:
    """Return a uniform for each point and slot, and its law: 0 normal, 1 wide and 2 even."""
    if n_slots <= 1:
        uniforms = np.tile(np.arange(0.5, n_points)[:, np.newaxis] / n_points, n_slots)
        return uniforms, np.full(uniforms.shape, 2)
    from scipy.stats import qmc  # It is slow to import.

    rng = np.random.default_rng(0)
    uniforms = qmc.Sobol(n_slots, rng=rng).random_base2((n_points - 1).bit_length())[:n_points]
    part = np.arange(n_points)[:, np.newaxis] * 3 * n_slots // n_points
    laws = np.where(part < 2 * n_slots, part // n_slots, 2 * (part % n_slots == np.arange(n_slots)))
    order = rng.permutation(n_points)  # So that a cell's states meet all kinds of point
    return uniforms[order].clip(1e-9, 1 - 1e-9), laws[order]


def _sum_by_bin(drawn: np.ndarray, values: Floats, n_bins: int) -> Floats:
    """Return the sum of the values of the points in each bin, for each cell."""
    places = drawn + n_bins * np.arange(len(drawn))[:, np.newaxis]
    return np.bincount(places.ravel(), values.ravel(), len(drawn) * n_bins).reshape(-1, n_bins)
