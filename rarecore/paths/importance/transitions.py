"""A quadrature of one step: from each cell, some weighted draws and where they lead.

With it, the expectation of any function of the next state is a weighted sum, rare draws included.
So it gives the backward recursion for the committor h, and the best histograms for the draws:

    h(x, t) = E[h(next state, t + 1)],    ratio(bin) = E[h(next state, t + 1) | bin] / h(x, t)
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rarecore.paths.importance.design import design, sum_by_bin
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
_MIN_POINTS_PER_SLOT = 48  # Beside one for each bin
_MAX_POINTS_PER_SLOT = 384
# One round seldom has enough points on a move that needs several large draws at once.
_ROUNDS_FOR_SEVERAL_SLOTS = 2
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
            weights = sum_by_bin(self.drawn[:, :, slot], self.weights, masses.shape[2])
            sums = sum_by_bin(self.drawn[:, :, slot], values, masses.shape[2])
            # Any probability that a bin's points do not cover counts at the cell's mean.
            covered = np.maximum(weights, masses[:, slot])
            sums += (covered - weights) * values.sum(axis=1, keepdims=True)
            means[:, slot] = sums / np.maximum(covered, 1e-300)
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
        affordable //= count_rounds(bins)
        all_bins = int((bins.masses > 0).sum(axis=1)[bins.rows].sum(axis=1).max())
        least = _MIN_POINTS_PER_SLOT * n_slots + all_bins
        return max(min(affordable, _MAX_POINTS_PER_SLOT * n_slots), least)
    per_bin = max(n_origins, _POINTS_PER_BIN)
    if simulator.layout.plain:  # These are averaged over by repeating the point.
        per_bin = max(per_bin, min(affordable // n_bins, _MAX_POINTS_PER_SLOT))
    return per_bin * n_bins


def count_rounds(bins: Bins) -> int:
    """Return how often to tabulate, each time with the last one's histograms as the `focus`."""
    return _ROUNDS_FOR_SEVERAL_SLOTS if bins.rows.shape[1] > 1 else 1


def tabulate(
    simulator: Simulator,
    x: Floats,
    steps: Integers,
    origins: Integers,
    bins: Bins,
    n_points: int,
    describe: Describe,
    focus: Floats | None = None,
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
        focus: The `Histograms.ratios` that an earlier quadrature gave, near which to put points.
    """
    n_cells = len(origins)
    kinds, kind_of_cell = bins.rows, np.arange(n_cells)
    if focus is None:  # Then cells with equal bins can share their points.
        kinds, kind_of_cell = np.unique(bins.rows, axis=0, return_inverse=True)
    drawn, z, weights = design(bins, kinds, n_points, focus)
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
