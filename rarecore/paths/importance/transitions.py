"""A quadrature of one step: from each cell, some weighted draws and where they lead.

With it, the expectation of any function of the next state is a weighted sum, rare draws included.
So it gives the backward recursion for the committor h, and the best histograms for the draws:

    h(x, t) = E[h(next state, t + 1)],    ratio(bin) = E[h(next state, t + 1) | bin] / h(x, t)
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rarecore.paths.importance.design import design
from rarecore.paths.importance.histograms import Bins
from rarecore.paths.importance.simulator import Simulator
from rarecore.util.arrays import Floats, Integers

# The points of a cell: in each bin of a single slot, or for each of several slots. With fewer, the
# committor is noisy and rare bins get no point. benchmarks/user_models.py checks the total cost.
_POINTS_PER_BIN = 2
_MIN_POINTS_PER_SLOT = 48  # Beside one for each bin
_MAX_POINTS_PER_SLOT = 384
# One round seldom has enough points on a move that needs several large draws at once.
_ROUNDS = 2
_FEW_SLOTS = 6
_ROUNDS_FOR_MANY_SLOTS = 3
_MAX_REPEATS = 256  # Of one point, to average over a model's plain draws
_MAX_NUMBERS_AT_ONCE = 2**20  # Bounds the memory of one call of the model.

# Given the rows of the states from which some paths came, and their next states, heights and signed
# scores, it returns `Transitions.destinations`.
Describe = Callable[[Integers, Floats, Floats, Floats], Floats]


@dataclass(frozen=True)
class Transitions:
    """The quadrature of one step from each of some cells.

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


class Effort(NamedTuple):
    """How many points a cell gets, and how often they are placed anew by the last `focus`."""

    points: int
    rounds: int


def plan_effort(simulator: Simulator, bins: Bins, n_origins: int, affordable: int) -> Effort:
    """Return what a cell needs, given its number of states and the steps that it may cost."""
    counts = bins.counts
    repeats = n_origins
    if simulator.layout.plain:  # These are averaged over by repeating each point.
        repeats *= min(max(affordable // math.prod(counts) // n_origins, 1), _MAX_REPEATS)
    if len(counts) <= 1:
        return Effort(max(repeats, _POINTS_PER_BIN) * math.prod(counts), 1)
    rounds = _ROUNDS if len(counts) <= _FEW_SLOTS else _ROUNDS_FOR_MANY_SLOTS
    least = _MIN_POINTS_PER_SLOT * len(counts) + sum(counts)
    points = max(min(affordable // rounds, _MAX_POINTS_PER_SLOT * len(counts)), least)
    if repeats * math.prod(counts) <= rounds * points:
        return Effort(repeats * math.prod(counts), 1)
    return Effort(min(points, math.prod(counts) - 1), rounds)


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
        focus: The `Mixture.ratios` that an earlier quadrature gave, near which to put points.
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
        moved, heights, scores = simulator.move(
            x[rows], steps[rows], z[kind_of_cell[cells], points]
        )
        heights[np.isnan(heights)] = -np.inf
        destinations[flat] = describe(rows, moved, heights, scores)
    by_cell = destinations.reshape(n_cells, n_points)
    return Transitions(bins, drawn[kind_of_cell], weights[kind_of_cell], by_cell)
